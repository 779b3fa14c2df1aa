"""A search, item by item, for a better optimum than the one that a fit has reached.

Where curves have asymptotes, local optima are mostly single items': a flat curve with little
guessing, say, against a steep one with much. A full pass leaves each item's answers counted at the
fitted abilities, and on those counts trying other curves reads no data.
"""

import numpy as np

from pmcore._families.items import Items
from pmcore._families.itemset import Group
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.problem import Problem
from pmcore._fitting.start import nearest_point
from pmcore._passes.predictors import PredictorCounts

# With fewer answers, the best of hundreds of trial curves is the best by chance.
_FEWEST_ANSWERS = 50
# Scoring steps from a trial curve, enough to tell its top from the others'.
_POLISH_STEPS = 12
# In log-posterior: what a move of 0.7 standard errors gains, and far above the quadrature's error.
_LEAST_GAIN = 0.25
# The grid of counts resolves curves this much steeper than the steepest that was fitted.
_STEEPER = 3.0


def better_point(everybody: Objective, full: State) -> np.ndarray | None:
    """Return ``x`` with the items moved that gain by it, or None if none does."""
    problem, items = everybody.problem, full.items
    if isinstance(full.counts, PredictorCounts):  # Those counts move with an item's slopes.
        return None
    target, gains = items.values.copy(), np.zeros(items.set.size)
    wanted = (problem.summary.item_given >= _FEWEST_ANSWERS) & (problem.blocks >= 0).any(axis=1)
    for group in items.set.groups:
        if (rows := np.flatnonzero(wanted[group.items])).size and group.family._trials():
            found = _best_values(everybody, full, group, rows)
            group.matrix(target)[rows], gains[group.items[rows]] = found
    if not (moving := gains > _LEAST_GAIN).any():
        return None
    entries = problem.blocks[moving]
    target = np.where(moving[items.set.item_of_value], target, items.values)
    point = nearest_point(problem, full.x, target, entries[entries >= 0])
    # The priors have their say along the way there.
    places, shares = np.polynomial.legendre.leggauss(6)
    step = point - full.x
    slopes = [problem.compiled.prior_gradient(full.x + step * (t + 1) / 2) for t in places]
    rises = np.append(shares @ slopes / 2 * step, 0.0)
    reached = _logliks(full, Items(items.set, problem.item_values(point))) - _logliks(full, items)
    kept = problem.blocks[moving & (reached + rises[problem.blocks].sum(axis=1) > _LEAST_GAIN)]
    return np.where(np.isin(np.arange(point.size), kept), point, full.x) if kept.size else None


def _logliks(full: State, items: Items) -> np.ndarray:
    found = np.empty(items.set.size)
    for group, terms in zip(
        items.set.groups, items.terms(full.counts.nodes, full.counts.at_nodes, False), strict=True
    ):
        found[group.items] = terms.loglik
    return found


def _best_values(
    everybody: Objective, full: State, group: Group, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Polish each item's best trial of each kind. Return the best values, and their gains."""
    items, counts = full.items, group.by_code(full.counts.at_nodes)[rows]
    used = np.abs(counts).sum(axis=(0, 1)) > 1e-3
    nodes, counts = full.counts.nodes[used], np.ascontiguousarray(counts[..., used])
    current = group.matrix(items.values)[rows]
    limits = [group.matrix(limit)[rows] for limit in _limits(everybody.problem, items)]
    before = group.family._terms(nodes, counts, False, **group.named(current)).loglik
    best, highest = current, before
    for trials in group.family._trials():
        size = len(trials)
        moved = Items(items.set.subset(np.full(size, group.items[0]))[0], trials.ravel())
        moved = moved.rescaled(*full.population.pooled(everybody.weights).overall())
        scores = counts.reshape(len(rows), -1) @ moved.log_probabilities(nodes).reshape(size, -1).T
        start = moved.values.reshape(size, -1)[scores.argmax(axis=1)]
        values, loglik = _polished(group, nodes, counts, np.clip(start, *limits), limits)
        best = np.where((loglik > highest)[:, None], values, best)
        highest = np.fmax(loglik, highest)
    return best, highest - before


def _limits(problem: Problem, items: Items) -> tuple[np.ndarray, np.ndarray]:
    """Return the range of each value: just inside its bounds, and nothing if it is not its own."""
    entries, x = problem.blocks[problem.blocks >= 0], problem.compiled.probe
    ends, (low, high) = [], items.set.of_values(lambda parameter, _: parameter.support).T
    for bound, far in zip(problem.box, (-300.0, 300.0), strict=True):
        point = x.copy()
        point[entries] = np.where(np.isfinite(bound), bound, x + far)[entries]
        ends.append(problem.item_values(point))
    reach = np.where(items.set.kinds == "slope", _STEEPER * items.steepness.max(), np.inf)
    lower = np.maximum(np.fmax(np.fmin(*ends), low), -reach)
    upper = np.minimum(np.fmin(np.fmax(*ends), high), reach)
    fixed, margin = ends[0] == ends[1], 1e-4 * np.minimum(upper - lower, 1.0)
    return np.where(fixed, items.values, lower + margin), np.where(
        fixed, items.values, upper - margin
    )


def _polished(
    group: Group,
    nodes: np.ndarray,
    counts: np.ndarray,
    values: np.ndarray,
    limits: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Take damped scoring steps for all items at once."""
    terms = group.family._terms(nodes, counts, False, **group.named(values))
    damping, identity = np.full((len(values), 1, 1), 1e-3), np.eye(values.shape[1])
    for _ in range(_POLISH_STEPS):
        free = np.where(terms.gradient > 0, values < limits[1], values > limits[0])
        matrix = terms.information * free[:, None] * free[:, :, None]
        matrix += identity * (damping * np.abs(terms.information) + 1e-9)
        step = np.linalg.solve(matrix, (terms.gradient * free)[..., None])[..., 0]
        trial = np.clip(values + step, *limits)
        tried = group.family._terms(nodes, counts, False, **group.named(trial))
        better = tried.loglik > terms.loglik
        values[better] = trial[better]
        for kept, new in zip(terms, tried, strict=True):
            kept[better] = new[better]
        damping *= np.where(better, 0.2, 10.0)[:, None, None]
    return values, terms.loglik
