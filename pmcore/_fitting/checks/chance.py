"""Whether the answers hold more structure than chance, and more identical rows than they should."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pmcore._data.stores import MISSING, MemoryStore, densify
from pmcore._families.items import Items
from pmcore._fitting.objective import Objective
from pmcore._passes.run import cut
from pmcore._persons.choice import integrator_for
from pmcore._persons.population import Population

# To bound the cost: how many common rows are compared, with how many that differ in one answer.
_PATTERNS, _NEIGHBOURS = 20, 400
# On a shorter test every row is common, and any misfit looks like a spike.
_FEWEST_ANSWERS = 6


def signal_share(sample: Objective, code_weights: np.ndarray, loglik: float) -> float:
    """Return the share of the reliability that is left once the slopes' own noise is allowed for.

    Free slopes let a model find a factor in pure noise. The likelihood ratio against independent
    answers gives the first eigenvalue of an equal normal factor model, and random matrix theory
    says how much of that eigenvalue's direction is real (Paul, 2007).
    """
    problem, n = sample.problem, sample.total_weight
    ratio = problem.n_free_slopes / max(n - 1, 1)
    # A joint fit's bias on a short test would pass for a lack of signal.
    if not ratio or (ratio < 0.02 and not problem.structure.marginal):
        return 1.0
    owner = problem.structure.itemset.item_of_code
    weights = np.maximum(code_weights, 0.0)
    independent = special.xlogy(
        weights, weights / (np.bincount(owner, weights)[owner] + 1e-300)
    ).sum()
    gain = max(2 * (loglik - independent) / n, 0.0)
    eigenvalue = 1 + gain
    for _ in range(100):
        eigenvalue = 1 + gain + np.log(eigenvalue)
    half = (eigenvalue - 1 - ratio) / 2
    return 0.0 if half <= np.sqrt(ratio) else 1 - ratio / (half + np.sqrt(half**2 - ratio)) ** 2


def of_spikes(sample: Objective, items: Items, pooled: Population) -> Iterator[str]:
    """Name rows that are far more common than their neighbours allow.

    A large spike bends the items until the model expects it, but rows one answer away stay rare.
    """
    (n, m), integrator = sample.store.shape, integrator_for(items, pooled).rough()
    rows = np.arange(0, n, max(n // min(2000, max(2_000_000 // m, 1)), 1))
    block = np.ascontiguousarray(densify(sample.store.take(rows)))
    weights = np.broadcast_to(cut(sample.weights, rows), rows.shape)
    _, first, patterns = np.unique(
        block.view(f"V{m}").ravel(), return_index=True, return_inverse=True
    )
    # Rows that count for several persons are as much evidence; a survey's weights are not more.
    totals = np.bincount(patterns, weights) * rows.size / weights.sum()
    counted = np.ndim(sample.problem.structure.weights) and rows.size == n == len(first)
    totals = (
        np.bincount(patterns, weights) if counted else np.minimum(totals, 2 * np.bincount(patterns))
    )
    size, excess, spikes = totals.sum(), 0.0, []
    for pattern in np.argsort(-totals)[:_PATTERNS]:
        row, count = block[first[pattern]], totals[pattern]
        # Even if all of the commonest rows were this rare, they would be under a tenth together.
        if count < max(10, 0.004 * size) or (row != MISSING).sum() < _FEWEST_ANSWERS:
            continue
        near = _neighbours(row, items.set.n_categories)
        loglik = integrator.estimate(MemoryStore(near), pooled).rows["loglik"]
        beside = totals[np.isin(block[first].view(f"V{m}").ravel(), near[1:].view(f"V{m}"))].sum()
        odds = np.exp(min(loglik[0] - special.logsumexp(loglik[1:]), 50))
        # Upper Poisson limits, of the neighbours' count and then of twice the row's expected one.
        expected = (beside + 2 * np.sqrt(beside) + 3) * odds
        if count > 2 * expected + 3 * np.sqrt(expected):
            excess += count - expected
            spikes.append(pattern)
    # Fewer copies than this move the items by a small part of their size.
    if excess >= max(20, 0.03 * size):
        same = np.isin(patterns, spikes)
        persons = sample.problem.structure.labels["person"]
        named = persons[(rows if sample.index is None else sample.index[rows])[same][:3]].tolist()
        zero = not block[first[spikes[0]]][block[first[spikes[0]]] != MISSING].any()
        cause = (
            "they scored zero, so they may be absent persons, whose answers should be coded as "
            "missing"
            if zero
            else "look for copied forms, or for items that the model does not suit"
        )
        yield (
            f"about {totals[spikes].sum() / size:.0%} of the persons, such as {named}, have "
            "identical rows, far more than the other rows suggest, which distorts every item: "
            f"{cause}"
        )


def _neighbours(row: np.ndarray, n_categories: np.ndarray) -> np.ndarray:
    """Return the row, and then those that differ from it by one step in one answer."""
    items = np.flatnonzero(row != MISSING)
    items = items[:: -(-items.size // _NEIGHBOURS)]
    near = np.tile(row, (items.size + 1, 1))
    answers = row[items].astype(int)
    near[np.arange(items.size) + 1, items] = answers + np.where(
        answers + 1 < n_categories[items], 1, -1
    )
    return near
