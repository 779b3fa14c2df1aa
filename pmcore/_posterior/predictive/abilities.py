"""Draws of the persons' abilities, each given one draw of everything else."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pmcore._compat import Result
from pmcore._data.cells import show_some
from pmcore._families.items import Items
from pmcore._guards import require_memory, warn
from pmcore._models.reading.structure import Structure
from pmcore._ops.graphs import depends_on, substitute, take_rows
from pmcore._persons.choice import integrator_for
from pmcore._posterior.predictive.persons import chosen_rows, labels_at
from pmcore._results.ability_group import scale_coords
from pmcore._results.fitted import Fitted, by_model_dims
from pmcore._results.labels import SAMPLE_DIMS, storable

_DRAWS_AT_A_MODE = 100


def sample_abilities(
    fit: Result,
    model: pm.Model | None = None,
    *,
    persons: Any = None,
    draws: int | None = None,
    random_seed: Any = None,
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
        Thin every group to at most this many draws a chain. By default a posterior keeps all, and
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
    fitted = Fitted.of(fit, model)
    fitted = fitted.with_draws(_DRAWS_AT_A_MODE if draws is None and fitted.is_mode else draws)
    structure, index = fitted.structure, chosen_rows(persons, fitted.structure)
    labels, person = labels_at(structure, index), structure.dims[0]
    draw = ability_draws(fitted, index, np.random.default_rng(random_seed))
    stand_in = pt.dvector()
    graphs = _dependents(structure, index, stand_in)
    function = fitted.evaluator(list(graphs.values()), [stand_in])
    arrays: list[np.ndarray] = []
    for k in range(fitted.size):
        theta = draw(k)[1]
        values = [theta, *(function(k, theta.ravel()) if graphs else ())]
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
    own = (*SAMPLE_DIMS, person, *coords), arrays[0]
    added = added.assign(dict.fromkeys(_names(structure), own)).assign_coords(coords)
    kept = _without_persons(fitted, list(added))
    return fitted.result(
        {"posterior": kept.assign(added.assign_coords({person: storable(labels)}))}
    )


def ability_draws(
    fitted: Fitted, index: np.ndarray | None, rng: np.random.Generator, *, given: bool = True
) -> Callable[[int], tuple[Items, np.ndarray]]:
    """Return a function from a draw's number to the items and abilities, ``given`` any answers.

    Abilities that cannot be integrated out are the result's own.
    """
    structure, parameters = fitted.structure, fitted.parameters(index)
    n = len(labels_at(structure, index))
    store = fitted.answers(index) if given and structure.answered and structure.marginal else None

    def draw(k: int) -> tuple[Items, np.ndarray]:
        items, population = parameters(k)
        if not structure.marginal:
            return items, np.full(n, population.mean)
        if store is None:
            return items, population.draw(rng, n)
        integrator = integrator_for(items, population)
        return items, integrator.draw(store, population, rng.random((n, 1)))[:, 0]

    return draw


def _names(structure: Structure) -> list[str]:
    own = structure.theta if structure.marginal else structure.mu
    names = [own.name] if own is not None and own.name in structure.model.named_vars else []
    if "theta" not in structure.model.named_vars:
        names.append("theta")
    return names or [f"{structure.rv.name}_theta"]


def _dependents(
    structure: Structure, index: np.ndarray | None, stand_in: TensorVariable
) -> dict[str, TensorVariable]:
    """Return the variables that vary with the persons, as graphs of the chosen ones' abilities."""
    model, person, graphs, left_out = structure.model, structure.dims[0], {}, []
    theta = [structure.theta] if structure.marginal and structure.theta is not None else []

    unknown = [variable for variable in structure.hidden if variable is not structure.theta]

    def select(variable: TensorVariable) -> TensorVariable:
        return stand_in if variable in theta else variable[index]

    for variable in (*structure.parameters, *model.deterministics):
        if not structure.is_per_person(variable) or depends_on([variable], unknown):
            continue
        graph, dims = variable, model.named_vars_to_dims.get(variable.name, ())
        if index is None:
            (graph,) = substitute(
                [variable], {v: pt.specify_shape(stand_in, v.type.shape) for v in theta}
            )
        elif person in dims[1:]:
            graph = variable.take(index, axis=dims.index(person))
        elif person in dims or (
            not dims and (theta or variable in (structure.mu, structure.sigma))
        ):
            graph = take_rows(variable, select, model.free_RVs)
        if depends_on([graph], theta):
            left_out.append(variable.name)
        else:
            graphs[variable.name] = graph
    if left_out:
        warn(
            f"{show_some(left_out)} may need every person's ability, and so is not computed. "
            "Leave out persons=, and lower draws= if memory is short."
        )
    return graphs


def _without_persons(fitted: Fitted, replaced: list[Any]) -> xr.Dataset:
    """Drop what the result had of its persons, who may be others or have other abilities."""
    structure, posterior = fitted.structure, fitted.posterior
    stale = [v.name for v in structure.model.deterministics if structure.is_per_person(v)]
    posterior = posterior.drop_vars([*stale, *replaced], errors="ignore")
    return posterior.drop_dims(structure.dims[0], errors="ignore")
