"""Counts, item fit and abilities of any persons, laid out as in pmcore's own results."""

import numpy as np
import xarray as xr

from pmcore._passes.item_fit import item_fit
from pmcore._persons.choice import integrator_for
from pmcore._persons.posterior import Estimates
from pmcore._results.ability_group import ability_group
from pmcore._results.fitted import Fitted
from pmcore._results.format import Stored
from pmcore._results.item_group import StoredItems, item_group, reported_draws
from pmcore._scoring.join import Joined, join


def measure(joined: Joined) -> tuple[dict[str, np.ndarray], Estimates]:
    """Return each item's counts and fit, and each person's ability."""
    (items, population), weights, summary = joined.at(None), joined.weights.values, joined.summary
    integrator = integrator_for(items, population)
    counts, found = integrator.count(joined.store, population, weights, by_code=True)
    measures = item_fit(items, counts, *population.pooled(weights).overall())
    return measures | {"n_answers": summary.item_given, "n_right": summary.item_score}, found


def measured(source: Stored | Fitted) -> Stored:
    """Return pmcore's own result of a model's persons as it is, and measure any other on them."""
    if isinstance(source, Stored) and source.is_table:
        raise ValueError("fit is a DataFrame, which holds no persons. Give the result itself.")
    if isinstance(source, Stored):
        return source
    if source.stored and source.same_persons:
        return source.stored
    joined, structure = join(source, None, weight_type="counts"), source.structure
    (measures, found), used = measure(joined), joined.summary.categories_used
    weights = np.broadcast_to(joined.weights.values, len(found.theta))
    theta, se = found.theta, np.sqrt(found.variance)
    error, mean, square = (np.average(v, 0, weights) for v in (se**2, theta, theta**2))
    reliability = 1 - error / (square - mean**2 + error)
    record = {"log_likelihood": weights @ found.rows["loglik"], "total_weight": weights.sum()}
    attrs = {
        "estimator": "map" if source.is_mode else "other",
        "abilities": "marginal" if structure.marginal else "joint",
    }
    pooled = joined.at(None)[1].pooled(structure.weights)
    flags = {"unanswered": used == 0, "constant": used == 1}
    return Stored(
        {
            "posterior": source.posterior,
            "item_statistics": items_of(source, measures | flags).group,
            "abilities": ability_group(structure, (theta, se), reliability, [pooled], (1, 1)),
            "optimizer_result": xr.Dataset(record, attrs=attrs),
        }
    )


def items_of(source: Stored | Fitted, measures: dict[str, np.ndarray] | None = None) -> StoredItems:
    """Return a result's items, or a model's at the result's draws, with their errors."""
    if isinstance(source, Stored):
        return source.items
    structure, draw = source.structure, source.parameters(np.zeros(1, int))
    shape = (1, 1) if source.is_mode else source.shape
    picks = range(shape[0] * shape[1])
    values, pooled = np.reshape([draw(k)[0].values for k in picks], (*shape, -1)), []
    if structure.itemset.has_slope_vectors:
        pooled = [population for _, population in map(source.priors(None, together=True), picks)]
    draws, errors = reported_draws(structure.itemset, values, pooled)
    for name, se in errors.items() if source.is_mode else ():
        se[:] = np.nan
        if source.stored is not None:
            known = source.stored.statistics[f"{name}_se"].to_numpy()[source.item_positions]
            se.flat = known.reshape(len(se), -1)[:, : se[0].size]
    described = structure.itemset, structure.labels["item"], structure.categories
    return StoredItems(item_group(*described, (draws, errors), measures or {}, structure.versions))
