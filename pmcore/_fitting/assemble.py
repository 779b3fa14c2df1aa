"""Turning a fit into the groups of a result."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from pmcore._families.items import Items
from pmcore._fitting.checks.review import Review
from pmcore._fitting.fit import Fit
from pmcore._fitting.loadings import (
    error_covariances,
    error_directions,
    pooled_covariance,
    reported_jacobian,
)
from pmcore._fitting.start import layout
from pmcore._models.building.metric import LEARNED
from pmcore._models.labels import labels_of
from pmcore._models.reading.structure import Structure
from pmcore._passes.run import cut
from pmcore._persons.population import Population
from pmcore._results.ability_group import ability_group
from pmcore._results.format import weights_fingerprint
from pmcore._results.item_group import item_group
from pmcore._results.labels import SAMPLE_DIMS, storable
from pmcore._results.persons import person_variables


def labelled(
    structure: Structure, values: dict[str, np.ndarray], lead: tuple[str, ...]
) -> xr.Dataset:
    """Label the model's variables, whose first axes are ``lead``, with the model's dimensions."""
    model, variables = structure.model, {}
    coords: dict[str, ArrayLike] = {}
    known = dict(
        zip(structure.dims, (structure.responses.persons, structure.responses.items), strict=True)
    )
    width, threshold = structure.itemset.n_categories.max(initial=2) - 1, "threshold"
    if threshold in model.coords and len(labels_of(model, threshold)) != width:
        threshold = "item_threshold"
    for name, value in values.items():
        second = "scale" if structure.itemset.dims_of(name)[1] == "scale" else threshold
        unnamed = (structure.dims[0], "scale") if name == "theta" else (structure.dims[1], second)
        given = model.named_vars_to_dims.get(name) if name in model.named_vars else unnamed
        dims = [
            given[axis] if given and given[axis] else f"{name}_dim_{axis}"
            for axis in range(value.ndim - len(lead))
        ]
        variables[name] = ((*lead, *dims), value)
        coords.update(zip(lead, map(np.arange, value.shape), strict=False))
        for dim in set(dims) & {*model.coords, *known} - set(coords):
            coords[dim] = storable(known[dim] if dim in known else labels_of(model, dim))
        if threshold in dims:
            coords.setdefault(threshold, np.arange(1, width + 1))
    return xr.Dataset(variables, coords)


def completed(
    structure: Structure,
    variables: dict[str, np.ndarray],
    items: dict[str, np.ndarray],
    axis: int,
    **extra: np.ndarray,
) -> dict[str, np.ndarray]:
    """Add pmcore's usual variables to the model's, under the names that the model leaves free.

    The ``items`` run along an ``axis``. Of those that differ by group, the first group's are kept.
    """
    if structure.versions:
        items = {k: v.take(structure.versions.columns[0], axis) for k, v in items.items()}
    extra = (items if structure.itemset.size else {}) | extra
    taken = {*structure.model.named_vars, *structure.model.coords}
    return variables | {name: value for name, value in extra.items() if name not in taken}


def item_statistics(
    fit: Fit, draws: dict[str, np.ndarray], errors: dict[str, np.ndarray], review: Review | None
) -> xr.Dataset:
    """Return the items' group: their parameters by chain and draw, their counts and their fit."""
    structure, summary = fit.problem.structure, fit.problem.summary
    measures = {"n_answers": summary.item_given, "n_right": summary.item_score}
    group = item_group(
        structure.itemset,
        structure.labels["item"],
        structure.categories,
        (draws, errors),
        measures | (review.items if review else {}),
        structure.versions,
    )
    return group.assign(n_persons_checked=review.n_persons) if review else group


def abilities(
    fit: Fit,
    estimates: tuple[np.ndarray, np.ndarray],
    populations: list[Population],
    shape: tuple[int, ...],
    review: Review | None,
) -> xr.Dataset:
    """Return the persons' group, with the pooled population of each of chains x draws."""
    everybody, structure, (theta, se) = fit.everybody, fit.problem.structure, estimates
    mean, square, error = (
        everybody.total(v) / everybody.total_weight for v in (theta, theta**2, se**2)
    )
    # Posterior means vary less than abilities do; standardised joint estimates include their error.
    variance = square - mean**2 + (error if structure.marginal else 0.0)
    reliability = (1 - error / np.maximum(variance, error)) * (review.signal if review else 1.0)
    group = ability_group(structure, estimates, reliability, populations, shape)
    has_more = structure.populations_differ or structure.terms
    by_person = everybody.parameters(fit.answer)[1] if has_more else populations[0]
    return group.assign(person_variables(structure, by_person) | error_covariances(fit, theta, se))


def coreset(fit: Fit) -> xr.Dataset:
    """Return the rows that were used and their weights, and any coreset of items."""
    objective, structure = fit.objective, fit.problem.structure
    index, weight = objective.index, objective.weights
    if index is None:
        index = np.arange(structure.store.shape[0])
        weight = np.full(index.size, structure.weights)
    variables = {"index": ("coreset_row", index), "weight": ("coreset_row", weight)}
    if (subset := objective.item_coreset) is not None:
        variables["item_index"] = ("coreset_item", subset.index)
        variables["item_weight"] = ("coreset_item", subset.weight)
        return xr.Dataset(
            variables, {"coreset_item": storable(structure.labels["item"][subset.index])}
        )
    return xr.Dataset(variables)


def _log_likelihood(fit: Fit) -> float:
    """Count every observed variable by person, so that models of it can be compared."""
    if fit.full is None:
        return np.nan
    everybody, beside = fit.everybody, fit.problem.compiled.person_terms
    others = beside.total(fit.full.x, everybody.sample.rows, everybody.weights)[0] if beside else 0
    return fit.full.loglik + others


def record(fit: Fit, estimator: str, seconds: float) -> xr.Dataset:
    """Return how the optimisation went, and in the attributes what was fitted."""
    problem, structure, method = fit.problem, fit.problem.structure, fit.plan.method
    trace = np.array(fit.trace, float).reshape(-1, 4)
    variables = {
        "converged": fit.stop == "converged",
        "n_passes": problem.passes.done,
        "log_likelihood": _log_likelihood(fit),
        "distance": fit.distance,
        "coreset_size": fit.objective.store.shape[0],
        "n_parameters": int(
            (~problem.compiled.flags(problem.compiled.slices.keys() & LEARNED)).sum()
        ),
        "total_weight": fit.everybody.total_weight,
        "seconds": seconds,
        "x": ("parameter", fit.answer),
        "trace_pass": ("step", trace[:, 0].astype(int)),
        "trace_rows": ("step", trace[:, 1].astype(int)),
        "trace_distance": ("step", trace[:, 2]),
        "trace_is_full": ("step", trace[:, 3].astype(bool)),
    }
    attrs = {
        "estimator": estimator,
        "abilities": "marginal" if structure.marginal else "joint",
        "calibration": fit.calibration,
        "method": method if isinstance(method, str) else "custom",
        "stop": fit.stop,
        "layout": layout(problem),
        "fingerprint": problem.summary.fingerprints.rough,
        "exact_fingerprint": problem.summary.fingerprints.exact,
        "weights_fingerprint": weights_fingerprint(structure.weights),
    }
    if fit.integration:
        variables |= dict(
            zip(("integration_error", "log_likelihood_error"), fit.integration, strict=True)
        )
    if structure.terms:
        variables["integration_level"] = fit.everybody.accuracy
    attrs["populations"] = "several" if structure.populations_differ else "one"
    if problem.components.names:
        attrs["variance_components"] = ", ".join(problem.components.names)
    if problem.components.effects:
        attrs["integrated_out"] = ", ".join(problem.components.effects)
    return xr.Dataset(variables, attrs=attrs)


def map_groups(fit: Fit, review: Review | None) -> dict[str, xr.Dataset]:
    """Return the groups of a MAP result, but for its record."""
    problem, structure, x = fit.problem, fit.problem.structure, fit.answer
    items = Items(structure.itemset, problem.item_values(x))
    theta, se, population = _persons(fit)
    shown, errors_at = (
        (fit.integrated.reported, fit.integrated.errors_at) if fit.integrated else (x, x)
    )
    values = problem.compiled.values(shown, theta=theta)
    reported = items.reported(pooled_covariance(fit.everybody, x))
    standard_errors, errors = error_groups(fit, errors_at, se, items)
    values |= {name: both[0] for name, both in _latent_estimates(fit).items()}
    if structure.theta is not None:
        values[structure.theta.name] = theta
    values = completed(structure, values, reported, 0, theta=theta)
    groups = {
        "posterior": labelled(structure, _as_draw(values), SAMPLE_DIMS),
        "standard_errors": standard_errors,
        "item_statistics": item_statistics(fit, _as_draw(reported), errors, review),
        "abilities": abilities(fit, (theta, se), [population], (1, 1), review),
        "coreset": coreset(fit),
    }
    return groups | error_directions(fit, errors_at, standard_errors)


def error_groups(
    fit: Fit, x: np.ndarray, se: np.ndarray, items: Items | None = None
) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """Return ``standard_errors`` with the abilities' ``se``, and those of what the items report."""
    structure = fit.problem.structure
    items = items or Items(structure.itemset, fit.problem.item_values(x))
    variables, errors = _standard_errors(fit, x, items)
    variables |= {name: both[1] for name, both in _latent_estimates(fit).items()}
    if structure.theta is not None:
        variables[structure.theta.name] = se
    note = "conditional on the abilities" if not structure.marginal else "abilities integrated out"
    group = labelled(structure, completed(structure, variables, errors, 0, theta=se), ())
    return group.assign_attrs(item_errors=note), errors


def _latent_estimates(fit: Fit) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the mean and SD of each latent variable but the abilities, by name.

    They are taken from its values one SD either side, which is exact unless it has a transform.
    One that mixes several coordinates gets no SD, since their covariance is not kept.
    """
    structure, full = fit.problem.structure, fit.full
    if structure.latents is None or full is None:
        return {}
    found = full.estimates.latents
    of_ability = (v.reshape(len(v), -1) for v in (full.theta, full.variance))
    mean, variance = of_ability if found is None else found.swapaxes(0, 1)
    at, steps = partial(fit.problem.compiled.latents, full.x), np.eye(mean.shape[1])
    sides = [[at(mean + k * step * np.sqrt(variance)) for k in (-1, 1)] for step in steps]
    estimates = {}
    for name, middle in at(mean).items():
        low, high = np.array([[each[name] for each in pair] for pair in sides]).swapaxes(0, 1)
        sds = np.abs(high - low) / 2
        sd = np.where((sds > 1e-9 * sds.max(axis=0)).sum(axis=0) > 1, np.nan, sds.max(axis=0))
        estimates[name] = middle + ((low + high) / 2 - middle).sum(axis=0), sd
    return estimates


def _as_draw(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: value[None, None] for name, value in values.items()}


def _persons(fit: Fit) -> tuple[np.ndarray, np.ndarray, Population]:
    full, problem = fit.full, fit.problem
    if full is None:
        pooled = fit.everybody.parameters(fit.x)[1].pooled(problem.weights)
        unknown = np.full((problem.structure.store.shape[0], *np.shape(pooled.mean)[1:]), np.nan)
        return unknown, unknown, pooled.map(lambda values: values * np.nan)
    theta, se = full.shift + full.scale * full.theta, full.scale * np.sqrt(full.variance)
    np.clip(theta, problem.structure.prior.lower, problem.structure.prior.upper, out=theta)
    empty = np.flatnonzero(problem.summary.person_given == 0)
    if not problem.structure.terms:
        theta[empty], se[empty] = cut(full.population.mean, empty), cut(full.population.sd, empty)
    return theta, se, full.population.pooled(problem.weights)


def _standard_errors(
    fit: Fit, x: np.ndarray, items: Items
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return those of the model's own variables and of the items' values, by the delta method."""
    compiled = fit.problem.compiled

    def shaped(values: dict[str, np.ndarray], jacobian: sparse.csr_array) -> dict[str, np.ndarray]:
        covariance, found = fit.covariance, {}
        unknown = np.full(jacobian.shape[0], np.nan)
        errors = covariance.standard_errors(jacobian) if covariance else unknown
        for name, value in values.items():
            first, errors = errors[: value.size].reshape(value.shape), errors[value.size :]
            found[name] = np.where(np.isfinite(value), first, np.nan)
        return found

    reported = items.reported(pooled_covariance(fit.objective, x))
    of_items = shaped(reported, reported_jacobian(fit, x, items))
    return shaped(compiled.values(x), compiled.values_jacobian(x)), of_items
