"""Draws of the observed variables that depend on ability, beside the answers."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr

from pmcore._data.cells import show_some
from pmcore._guards import warn
from pmcore._models.reading.structure import Structure
from pmcore._models.reading.terms import Observation
from pmcore._ops.graphs import depends_on, interpreting, substitute, value_of
from pmcore._results.fitted import Fitted, by_model_dims
from pmcore._results.labels import SAMPLE_DIMS


def drawn_outcomes(
    fitted: Fitted,
    index: np.ndarray | None,
    picks: np.ndarray,
    points: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return chains x draws of ``picks`` at these persons' ``points``, and what was observed.

    Both have NaN where a value was missing. Long rows need all persons.
    """
    structure, n = fitted.structure, fitted.structure.store.shape[0]
    model, latents = structure.model, structure.latents
    is_whole = index is None or index.size == n
    kept = [v for v in structure.observations if is_whole or _is_by_person(structure, v)]
    if left_out := [v.name for v in structure.observations if all(v is not k for k in kept)]:
        warn(
            f"{show_some(left_out)} are in long rows, which cannot be drawn for some persons only, "
            "so they are left out. Pass persons=None, for a model in which everybody has weight."
        )
    if latents is None or not kept:
        return xr.Dataset(), xr.Dataset()
    with interpreting() as options:
        # Each is drawn given the observed values of the others, as its logp is.
        known = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs} | latents.values
        graphs = [
            substitute([v.rv], {k: g for k, g in known.items() if k is not v.rv})[0] for v in kept
        ]
        used = depends_on(graphs, structure.parameters)
        inputs = [rv.type() for rv in used]
        graphs = substitute(graphs, dict(zip(used, inputs, strict=True)))
        options = options | {"random_seed": int(rng.integers(2**30)), "on_unused_input": "ignore"}
        function = pm.pytensorf.compile([latents.point, *inputs], graphs, **options)
        rows = slice(None) if is_whole else index
        parameters, draws = fitted.evaluator(used), []
        for k, point in zip(picks.flat, points, strict=True):
            everybody = np.repeat(point[:1], n, axis=0)
            everybody[rows] = point
            found = function(everybody, *parameters(k))
            draws.append([_masked(v, values)[rows] for v, values in zip(kept, found, strict=True)])
    names = [each.name for each in kept]
    arrays = (np.reshape(each, picks.shape + each[0].shape) for each in zip(*draws, strict=True))
    observed = (_masked(each, value_of(each.value))[rows] for each in kept)
    found = (
        by_model_dims(model, zip(names, arrays, strict=True), SAMPLE_DIMS),
        by_model_dims(model, zip(names, observed, strict=True)),
    )
    # The answers beside them bring the chosen persons' labels.
    drawn, seen = (each.drop_vars(structure.dims[0], errors="ignore") for each in found)
    return drawn, seen


def _is_by_person(structure: Structure, observation: Observation) -> bool:
    n, dims = structure.store.shape[0], structure.model.named_vars_to_dims.get(observation.name)
    if dims and dims[0]:
        return dims[0] == structure.dims[0]
    inputs = structure.latents.inputs if structure.latents else ()
    # Without dimensions, as many long rows as persons cannot be told from a row a person.
    long = [each.padding.real.sum() for each in inputs if each.padding]
    return len(value_of(observation.value)) == n and n not in long


def _masked(observation: Observation, values: np.ndarray) -> np.ndarray:
    if observation.present is None:
        return np.array(values)
    return np.where(observation.present.T, values.T, np.nan).T
