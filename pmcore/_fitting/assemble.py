"""Turning a fit into the groups of a result."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pmcore._fitting import differences, notices
from pmcore._fitting.objective import Objective
from pmcore._fitting.optimise import Fit
from pmcore._fitting.problem import NO_ROWS, Problem
from pmcore._fitting.selection import on_rows
from pmcore._fitting.start import layout
from pmcore._models.labels import labels_of
from pmcore._models.structure import Structure
from pmcore._passes.item_fit import item_fit
from pmcore._passes.run import cut
from pmcore._passes.tables import Tables
from pmcore._results.format import storable, weights_fingerprint

SAMPLE_DIMS = ("chain", "draw")
# Item fit is measured on evenly spaced persons: at least this many, with this many answers.
_CHECKED_ROWS, _CHECKED_ANSWERS = 10_000, 1_000_000


def labelled(
    structure: Structure, values: dict[str, np.ndarray], lead: tuple[str, ...]
) -> xr.Dataset:
    """Label the model's variables, whose first axes are ``lead``, with the model's dimensions."""
    model, variables = structure.model, {}
    coords: dict[str, Any] = {}
    known = dict(zip(structure.dims, structure.labels.values(), strict=True))
    for name, value in values.items():
        unnamed = {"theta": structure.dims[:1]}.get(name, structure.dims[1:])
        given = model.named_vars_to_dims.get(name) if name in model.named_vars else unnamed
        dims = [
            given[axis] if given and given[axis] else f"{name}_dim_{axis}"
            for axis in range(value.ndim - len(lead))
        ]
        variables[name] = ((*lead, *dims), value)
        coords.update(zip(lead, map(np.arange, value.shape), strict=False))
        for dim in set(dims) & set(model.coords) - set(coords):
            coords[dim] = storable(known[dim] if dim in known else labels_of(model, dim))
    return xr.Dataset(variables, coords)


def item_parameters(structure: Structure, items: np.ndarray) -> dict[str, np.ndarray]:
    """Return a, b, any c, and the difficulty from an array whose last axes are (3, items)."""
    a, b, c = np.moveaxis(items, -2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {"a": a, "b": b, **({"c": c} if structure.guessing else {}), "difficulty": b / a}


def completed(structure: Structure, own: dict[str, Any], extra: dict[str, Any]) -> dict[str, Any]:
    """Add pmcore's usual variables to the model's, under the names that the model leaves free."""
    taken = {*structure.model.named_vars, *structure.model.coords}
    return own | {name: value for name, value in extra.items() if name not in taken}


def population_of(objective: Objective, mu: Any, sigma: Any) -> tuple[float, float]:
    """Return the mean and SD of ability over all the persons."""
    mean = objective.total(mu) / objective.total_weight
    return mean, np.sqrt(objective.total((mu - mean) ** 2 + sigma**2) / objective.total_weight)


def checked_persons(problem: Problem) -> Objective:
    """Return the evenly spaced persons on whom item fit is measured."""
    n = problem.structure.store.shape[0]
    size = max(_CHECKED_ROWS, _CHECKED_ANSWERS * n // problem.summary.n_answers)
    if 2 * size > n:
        return Objective(problem, problem.structure.store, problem.weights)
    # Jitter within each stretch keeps a rotation of booklets from lining up with the spacing.
    edges = np.arange(size + 1) * n // size
    index = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    return on_rows(problem, index, cut(problem.weights, index) * np.full(size, n / size))


def item_statistics(
    problem: Problem, x: np.ndarray, draws: np.ndarray, errors: dict[str, np.ndarray], check: bool
) -> xr.Dataset:
    """Return the items' group. With ``check``, measure item fit at ``x`` and warn of the data."""
    structure, summary = problem.structure, problem.summary
    variables: dict[str, Any] = {
        name: ((*SAMPLE_DIMS, "item"), draws[:, :, k]) for k, name in enumerate("abc")
    }
    variables |= {f"{name}_se": ("item", error) for name, error in errors.items()}
    variables |= {
        "n_answers": ("item", summary.item_given),
        "n_right": ("item", summary.item_right),
    }
    if check:
        sample = checked_persons(problem)
        problem.passes.done += sample.index is None
        items, mu, sigma = problem.compiled.forward(x, sample.rows)
        tables = Tables.for_population(items, structure.guessing, mu, sigma)
        population = population_of(sample, mu, sigma)
        fit = item_fit(sample.store, tables, mu, sigma, sample.weights, population)
        flags = notices.item_flags(problem, x, fit)
        notices.warn_of_data(problem, flags, sample, tables, population)
        variables |= {k: (("item", "bin")[: v.ndim], v) for k, v in (fit | flags).items()}
        variables["n_persons_checked"] = sample.store.shape[0]
    coords = dict(zip(SAMPLE_DIMS, map(np.arange, draws.shape), strict=False))
    return xr.Dataset(variables, {**coords, "item": storable(structure.labels["item"])})


def abilities(fit: Fit, theta: np.ndarray, se: np.ndarray, population: np.ndarray) -> xr.Dataset:
    """Return the persons' group; ``population`` is chains x draws x (mean, SD)."""
    everybody, structure = fit.everybody, fit.problem.structure
    mean, square, error = (
        everybody.total(v) / everybody.total_weight for v in (theta, theta**2, se**2)
    )
    # Posterior means vary less than abilities do; standardised joint estimates include their error.
    spread = square - mean**2 + (error if structure.marginal else 0.0)
    variables = {
        "theta": ("person", theta),
        "se": ("person", se),
        "reliability": 1 - error / max(spread, error),
        "population_mean": (SAMPLE_DIMS, population[..., 0]),
        "population_sd": (SAMPLE_DIMS, population[..., 1]),
    }
    coords = dict(zip(SAMPLE_DIMS, map(np.arange, population.shape), strict=False))
    return xr.Dataset(variables, {**coords, "person": storable(structure.labels["person"])})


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


def record(fit: Fit, estimator: str, seconds: float) -> xr.Dataset:
    """Return how the optimisation went, and in the attributes what was fitted."""
    problem, structure, method = fit.problem, fit.problem.structure, fit.plan.method
    trace = np.array(fit.trace, float).reshape(-1, 4)
    variables = {
        "converged": fit.stop == "converged",
        "n_passes": problem.passes.done,
        "log_likelihood": fit.full.loglik if fit.full else np.nan,
        "distance": fit.distance,
        "coreset_size": fit.objective.store.shape[0],
        "n_parameters": problem.compiled.size,
        "total_weight": fit.everybody.total_weight,
        "seconds": seconds,
        "x": ("parameter", (fit.full or fit).x),
        "trace_pass": ("step", trace[:, 0].astype(int)),
        "trace_rows": ("step", trace[:, 1].astype(int)),
        "trace_distance": ("step", trace[:, 2]),
        "trace_is_full": ("step", trace[:, 3].astype(bool)),
    }
    attrs = {
        "estimator": estimator,
        "abilities": "marginal" if structure.marginal else "joint",
        "guessing": int(structure.guessing),
        "calibration": fit.calibration,
        "method": method if isinstance(method, str) else "custom",
        "stop": fit.stop,
        "layout": layout(problem),
        "fingerprint": problem.summary.fingerprint,
        "weights_fingerprint": weights_fingerprint(structure.weights),
    }
    return xr.Dataset(variables, attrs=attrs)


def map_groups(fit: Fit) -> dict[str, xr.Dataset]:
    """Return the groups of a MAP result, but for its record."""
    problem, structure, x = fit.problem, fit.problem.structure, (fit.full or fit).x
    items = problem.compiled.forward(x, NO_ROWS)[0]
    theta, se, population = _persons(fit)
    values = problem.compiled.values(x, theta=theta, per_person=True)
    own, errors = _standard_errors(fit, x, items)
    if structure.theta is not None:
        values[structure.theta.name], own[structure.theta.name] = theta, se
    values = completed(structure, values, item_parameters(structure, items) | {"theta": theta})
    note = "conditional on the abilities" if not structure.marginal else "abilities integrated out"
    check = fit.stop != "interrupted"
    groups = {
        "posterior": labelled(
            structure, {k: v[None, None] for k, v in values.items()}, SAMPLE_DIMS
        ),
        "standard_errors": labelled(
            structure, completed(structure, own, errors | {"theta": se}), ()
        ).assign_attrs(item_errors=note),
        "item_statistics": item_statistics(problem, x, items[None, None], errors, check),
        "abilities": abilities(fit, theta, se, np.reshape(population, (1, 1, 2))),
        "coreset": coreset(fit),
    }
    notices.warn_of_bias(fit, population[1])
    return groups


def _persons(fit: Fit) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    full, problem = fit.full, fit.problem
    if full is None:
        unknown = np.full(problem.structure.store.shape[0], np.nan)
        return unknown, unknown, (np.nan, np.nan)
    theta, se = full.shift + full.scale * full.theta, full.scale * np.sqrt(full.variance)
    np.clip(theta, problem.structure.prior.lower, problem.structure.prior.upper, out=theta)
    empty = np.flatnonzero(problem.summary.person_given == 0)
    theta[empty], se[empty] = cut(full.mu, empty), cut(full.sigma, empty)
    return theta, se, population_of(fit.everybody, full.mu, full.sigma)


def _standard_errors(
    fit: Fit, x: np.ndarray, items: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return those of the model's own variables and of the item parameters, by the delta method."""
    problem, compiled, p = fit.problem, fit.problem.compiled, fit.problem.n_item_parameters

    def errors_of(jacobian: sparse.csr_array) -> np.ndarray:
        if fit.covariance is None:
            return np.full(jacobian.shape[0], np.nan)
        return fit.covariance.standard_errors(jacobian)

    def flat(x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(v.ravel() for v in compiled.values(x).values())])

    if "values_plan" not in compiled.memo:
        variables = list(compiled.slices.values())
        plan = differences.jacobian_plan(flat, problem.probe, problem.box, variables)
        compiled.memo["values_plan"] = plan
    found = errors_of(differences.jacobian(flat, x, problem.box, compiled.memo["values_plan"]))
    own, start = {}, 0
    for name, value in compiled.values(x).items():
        own[name], start = (
            found[start : start + value.size].reshape(value.shape),
            start + value.size,
        )
    jacobian, a = problem.item_jacobian(x), np.where(items[0] == 0, np.nan, items[0])
    rows = {name: jacobian[k::p] for k, name in enumerate("abc"[:p])}
    by_b, by_a = sparse.diags_array(1 / a), sparse.diags_array(-items[1] / a**2)
    rows["difficulty"] = by_b @ rows["b"] + by_a @ rows["a"]
    return own, {name: errors_of(row) for name, row in rows.items()}
