"""Any result, with the groups that tables and plots read, for a model's persons."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmcore._families.items import reported_rows
from pmcore._passes.item_fit import item_fit
from pmcore._passes.summary import summarise
from pmcore._persons.choice import integrator_for
from pmcore._results.ability_group import ability_group
from pmcore._results.fitted import Fitted
from pmcore._results.format import Stored, is_ours
from pmcore._results.item_group import item_group


def needs_model(fit: Any, model: pm.Model | None) -> bool:
    """Tell whether to read a result through a model: the given one, or if need be the context's."""
    in_context = pm.Model.get_context(error_if_none=False) is not None
    return model is not None or (in_context and not is_ours(fit))


def described(fit: Any, model: pm.Model | None) -> Stored:
    """Return pmcore's own result of these persons as it is, and measure any other on them."""
    if not needs_model(fit, model):
        return Stored.of(fit)
    fitted = Fitted.of(fit, model)
    if fitted.stored and fitted.same_persons:
        return fitted.stored
    structure, draw = fitted.structure, fitted.priors(None)
    store, (items, people) = structure.store, fitted.average(draw)
    integrator, population = integrator_for(items, people), people.pooled(structure.weights)
    counts, found = integrator.count(store, people, structure.weights, by_code=True)
    summary = summarise(store, structure.itemset)
    measures = item_fit(items, counts, *population.overall()) | {
        "n_answers": summary.item_given,
        "n_right": summary.item_score,
        "unanswered": summary.categories_used == 0,
        "constant": summary.categories_used == 1,
    }
    labels, weights = structure.labels, np.broadcast_to(structure.weights, store.shape[0])
    theta, se = found.theta, np.sqrt(found.variance)
    error, mean, square = (np.average(v, 0, weights) for v in (se**2, theta, theta**2))
    reliability = 1 - error / (square - mean**2 + error)
    record = {"log_likelihood": weights @ found.loglik, "total_weight": weights.sum()}
    attrs = {
        "estimator": "map" if fitted.is_mode else "other",
        "abilities": "marginal" if structure.marginal else "joint",
    }
    statistics = item_group(
        structure.itemset,
        labels["item"],
        structure.categories,
        _estimates(fitted),
        measures,
        structure.versions,
    )
    return Stored(
        {
            "posterior": fitted.posterior,
            "item_statistics": statistics,
            "abilities": ability_group(structure, (theta, se), reliability, [population], (1, 1)),
            "optimizer_result": xr.Dataset(record, attrs=attrs),
        }
    )


def _estimates(fitted: Fitted) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the draws of what the items report, and their errors."""
    draw, shape = fitted.parameters(np.zeros(1, int)), (1, 1) if fitted.is_mode else fitted.shape
    values = [draw(k)[0].values for k in range(shape[0] * shape[1])]
    draws = reported_rows(fitted.structure.itemset, np.reshape(values, (*shape, -1)))
    if not fitted.is_mode:
        with np.errstate(invalid="ignore"):
            return draws, {name: value.std(axis=(0, 1)) for name, value in draws.items()}
    if fitted.stored is None:
        return draws, {name: np.nan * value[0, 0] for name, value in draws.items()}
    known, errors = fitted.stored.statistics.isel(item=fitted.item_positions), {}
    for name, value in draws.items():
        error = known[f"{name}_se"].to_numpy().reshape(value.shape[2], -1)
        errors[name] = error[:, : value[0, 0, 0].size].reshape(value.shape[2:])
    return draws, errors
