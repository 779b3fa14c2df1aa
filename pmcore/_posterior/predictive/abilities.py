"""Draws of the persons' abilities, each given one draw of everything else."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmcore._compat import Result
from pmcore._data.cells import show_some
from pmcore._families.items import Items
from pmcore._guards import require_memory, warn
from pmcore._models.reading.structure import Latents, Structure
from pmcore._ops.graphs import depends_on, substitute, take_rows
from pmcore._ops.lock import graph_lock
from pmcore._persons.choice import integrator_for
from pmcore._persons.latent import Latent, without_one_scale
from pmcore._persons.nodes import OnNodes
from pmcore._posterior.predictive.persons import chosen_rows, labels_at
from pmcore._results.ability_group import scale_coords
from pmcore._results.fitted import Fitted, by_model_dims
from pmcore._results.labels import SAMPLE_DIMS, storable

# Their mean is right to a tenth of an ability's SD.
_DRAWS_AT_A_MODE = 100


class Drawn(NamedTuple):
    """One draw's items and abilities, and the persons' rows of all their latent variables."""

    items: Items
    theta: np.ndarray
    point: np.ndarray


def sample_abilities(
    fit: Result,
    model: pm.Model | None = None,
    *,
    persons: int | ArrayLike | None = None,
    draws: int | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> Result:
    """Add draws of the persons' abilities to a result.

    Each is drawn given the person's answers, the same draw of the items, and the person's own
    population at that draw. So they complete the joint posterior, and serve as plausible values.

    Parameters
    ----------
    fit : InferenceData, DataTree, Approximation or dict
        What `sample`, `find_map`, PyMC or pymc-extras returned. A mode's parameters are repeated,
        so its draws leave out their uncertainty.
    model : pymc.Model, optional
        The model of the full data, or the same model of new persons; by default the one in context.
        Persons with no answers are drawn from their population.
    persons : int or array, optional
        Row positions, text labels, or how many to pick. By default everybody.
    draws : int, optional
        Thin every group to at most this many draws per chain. By default a posterior keeps all, and
        a mode gets 100.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    InferenceData or DataTree
        A new result whose ``posterior`` has ``theta``, also under a joint model's own name for it,
        and the model's Deterministics by person or of the abilities. If the model uses the name
        ``theta`` for something else, the abilities of the responses ``y`` are ``y_theta``.
    """
    fitted = Fitted.of(fit, model).with_own_abilities()
    fitted = fitted.with_draws(_DRAWS_AT_A_MODE if draws is None and fitted.is_mode else draws)
    structure, index = fitted.structure, chosen_rows(persons, fitted.structure)
    labels, person = labels_at(structure, index), structure.dims[0]
    draw = ability_draws(fitted, index, np.random.default_rng(random_seed))
    point, graphs = _dependents(structure, index)
    if "unrotated" in fitted.groups:  # The model's own variables are of the old factors.
        graphs = {}
    function = fitted.evaluator(list(graphs.values()), [point])
    arrays: list[np.ndarray] = []
    for k in range(fitted.size):
        _, theta, rows = draw(k)
        values = [theta, *(function(k, rows) if graphs else ())]
        if not arrays:
            require_memory(
                fitted.size * sum(value.nbytes for value in values),
                f"{fitted.size:,} draws of {show_some(['theta', *graphs])} for {len(labels):,} "
                "persons",
                "Take fewer, as in draws=5 or persons=10_000.",
            )
            arrays = [np.empty((*fitted.shape, *v.shape), v.dtype) for v in values]
        for array, value in zip(arrays, values, strict=True):
            array[divmod(k, fitted.shape[1])] = value
    added = by_model_dims(structure.model, zip(graphs, arrays[1:], strict=True), SAMPLE_DIMS)
    coords = scale_coords(structure.itemset)
    of_theta = (*SAMPLE_DIMS, person, *coords), arrays[0]
    added = added.assign(dict.fromkeys(_names(structure), of_theta)).assign_coords(coords)
    kept = _without_persons(fitted, list(map(str, added)))
    return fitted.result(
        {"posterior": kept.assign(added.assign_coords({person: storable(labels)}))}
    )


def ability_draws(
    fitted: Fitted, index: np.ndarray | None, rng: np.random.Generator, *, given: bool = True
) -> Callable[[int], Drawn]:
    """Return a function from a draw's number to the items and abilities, ``given`` any answers.

    Abilities that cannot be integrated out are the result's own.
    """
    structure, parameters = fitted.structure, fitted.parameters(index)
    n = len(labels_at(structure, index))
    store = fitted.answers(index) if given and structure.answered and structure.marginal else None

    def draw(k: int) -> Drawn:
        items, population = parameters(k)
        if isinstance(population, Latent):
            if store is None:
                points = population.draw_points(rng, n)[:, None]
            else:
                integrator = integrator_for(items, population)
                assert isinstance(integrator, OnNodes)
                points = integrator.draw_points(store, population, rng.random((n, 1)))
            theta = without_one_scale(population.log_density(points)[1][:, 0])
            return Drawn(items, theta, points[:, 0])
        if not structure.marginal:
            theta = np.full((n, *np.shape(population.mean)[1:]), population.mean)
        elif store is None:
            theta = population.draw(rng, n)
        else:
            levels = rng.random((n, 1))
            theta = integrator_for(items, population).draw(store, population, levels)[:, 0]
        return Drawn(items, theta, theta.reshape(n, -1))

    return draw


def _names(structure: Structure) -> list[str]:
    ability = structure.theta if structure.marginal else structure.mu
    names = (
        [ability.name] if ability is not None and ability.name in structure.model.named_vars else []
    )
    if "theta" not in structure.model.named_vars:
        names.append("theta")
    return names or [f"{structure.rv.name}_theta"]


def _latents(structure: Structure) -> Latents:
    """Return the variables that are integrated out, which may be the abilities alone or none."""
    point, theta = pt.dmatrix(), structure.theta
    if structure.latents or theta is None or not structure.marginal:
        return structure.latents or Latents(point, (), {})
    column = point[:, 0] if theta.ndim == 1 else point[:, :]
    return Latents(point, (column,), {theta: column})


@graph_lock
def _dependents(
    structure: Structure, index: np.ndarray | None
) -> tuple[TensorVariable, dict[str, TensorVariable]]:
    """Return the chosen persons' point, and the variables that vary with them as graphs of it."""
    model, person, graphs, left_out = structure.model, structure.dims[0], {}, []
    point, columns, values, *_ = _latents(structure)
    unknown = [v for v in structure.hidden if v is not structure.theta and v not in values]
    # Whatever is picked from all persons' values must not involve the point, which has only these.
    everybody = pt.dmatrix()

    def select(variable: TensorVariable) -> TensorVariable:
        if variable in columns:
            return variable
        return substitute([variable], {point: everybody})[0][index]

    def of_chosen(variable: TensorVariable, graph: TensorVariable) -> TensorVariable:
        dims = model.named_vars_to_dims.get(variable.name, ())
        if person in dims[1:]:
            return select(graph.swapaxes(0, dims.index(person))).swapaxes(0, dims.index(person))
        has_rows = person in dims if dims else values or variable in (structure.mu, structure.sigma)
        if graph.ndim and has_rows:
            return take_rows(graph, select, [*model.free_RVs, *columns])
        return substitute([graph], {point: everybody})[0]

    for variable in (*structure.parameters, *values, *model.deterministics):
        if not structure.is_per_person(variable) or depends_on([variable], unknown):
            continue
        (graph,) = substitute([variable], values)
        graph = graph if index is None else of_chosen(variable, graph)
        if depends_on([graph], [everybody]):
            left_out.append(variable.name)
        else:
            graphs[variable.name] = graph
    if left_out:
        warn(
            f"{show_some(left_out)} may need every person's ability, and so is not computed. "
            "Leave out persons=, and lower draws= if memory is short."
        )
    return point, graphs


def _without_persons(fitted: Fitted, replaced: list[str]) -> xr.Dataset:
    """Drop what the result had of its persons, who may be others or have other abilities."""
    structure, posterior = fitted.structure, fitted.posterior
    stale = [v.name for v in structure.model.deterministics if structure.is_per_person(v)]
    posterior = posterior.drop_vars([*stale, *replaced], errors="ignore")
    return posterior.drop_dims(structure.dims[0], errors="ignore")
