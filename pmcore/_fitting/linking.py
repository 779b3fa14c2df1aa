"""The term that corrects item-by-item information where it is most wrong.

A *linked set* is the items of one scale that persons link. If they all shift or stretch together,
their persons' abilities follow, and only the population objects. Those two directions hold a tiny
fraction of the information that the items' blocks claim. Where items load on several scales, so do
those that mix two scales.
"""

import numpy as np
from scipy import sparse

from pmcore._families.items import Items
from pmcore._fitting.objective import Objective, State
from pmcore._kernels.scales import packed_places
from pmcore._models.building.metric import LEARNED
from pmcore._persons.population import pairs


def linking_term(
    objective: Objective,
    state: State,
    by_items: sparse.csr_array,
    blocks: sparse.csr_array,
    population: list[sparse.csr_array],
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Return the population's information, and the columns and core of the low-rank term."""
    problem, subpopulations, items = objective.problem, objective.sample.subpopulations, state.items
    of_item, of_form = problem.linked_sets
    size = state.x.size
    n_scales = items.set.n_scales
    centre = float(np.mean(state.by_subpopulation.mean))
    if items.set.has_slope_vectors:
        moves, shears = _mixing_moves(items, centre)
    else:
        sets, shears = of_item[items.set.item_of_value], np.full((n_scales, n_scales), -1)
        moves = np.zeros((sets.size, of_item.max() + 1, 2))
        moves[np.arange(sets.size), sets] = items.moves(centre)
        moves = moves.reshape(sets.size, -1)
    width = moves.shape[1]
    pushes = blocks @ moves
    claimed = moves.T @ pushes
    # Each column measures how far a step in x goes along one of the moves.
    along = by_items.T @ pushes @ np.linalg.pinv(claimed, hermitian=True)

    # The same moves of each subpopulation join its derivatives, as further parameters.
    n, joined = subpopulations.rows.size, []
    shifts = size + 2 * of_form[problem.forms(subpopulations.rows) % len(of_form)]
    values, places = state.by_subpopulation.columns, n_scales + packed_places(n_scales)
    for d, scales in enumerate(_stretched_by(n_scales)):
        entries = [(shifts[:, k] + 1, values[d] - centre * (d < n_scales)) for k in scales]
        entries += [(shifts[:, d], 1.0)] if d < n_scales else []
        for k, other in zip(scales, scales[::-1], strict=True):
            for h in np.flatnonzero(shears[k] >= 0):
                amount = values[h] - centre if d < n_scales else values[places[h, other]]
                entries.append((size + shears[k, h], amount))
        columns, amounts = (
            np.column_stack([np.broadcast_to(v, n) for v in part]).ravel()
            for part in zip(*entries, strict=True)
        )
        ends = len(entries) * np.arange(n + 1)
        matrix = sparse.csr_array((amounts, columns, ends), (n, size + width))
        if population:
            known = population[d]
            matrix += sparse.csr_array((known.data, known.indices, known.indptr), matrix.shape)
        joined.append(matrix)
    whole = subpopulations.information(state.population, state.estimates, objective.weights, joined)
    follows, actual = np.split(whole[:, size:].toarray(), [size])
    lengths = np.abs(actual.diagonal()) + 1e-300
    if problem.compiled.slices.keys() & LEARNED and not items.set.has_slope_vectors:
        turning = _turning(items, state.item_terms.gradient, centre, sets)
        follows = follows - by_items.T @ turning
        actual = actual - (moves.T @ turning + turning.T @ moves) / 2
    elif not population:
        return whole[:size, :size], along, actual - claimed
    core = np.block([[actual - claimed, -np.diag(lengths)], [-np.diag(lengths), 0 * actual]])
    return whole[:size, :size], np.hstack([along, follows / lengths]), core


def _turning(items: Items, gradient: np.ndarray, centre: float, sets: np.ndarray) -> np.ndarray:
    """Return values x moves: the cross terms that come from the moves' change with the values.

    They are the likelihood's gradient times that change. Priors that follow the items have the
    same terms with the other sign, and left alone those would swamp what few persons tell.
    """
    itemset, before = items.set, items.moves(centre)
    found = np.zeros((sets.size, sets.max() + 1, 2))
    for k in range(itemset.column_of_value.max() + 1):
        # The moves are linear in the values, and no item's depend on another's.
        chosen = itemset.column_of_value == k
        change = (Items(itemset, items.values + chosen).moves(centre) - before) * gradient[:, None]
        by_item = np.column_stack([np.bincount(itemset.item_of_value, v) for v in change.T])
        found[chosen, sets[chosen]] = by_item[itemset.item_of_value[chosen]]
    return found.reshape(sets.size, -1)


def _mixing_moves(items: Items, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """Return values x moves: each scale's shift and stretch, and then the shears.

    A shear adds some of one scale to another, which the items can follow if those of the second all
    load on the first. The other array has its number at [second, first], or else -1.
    """
    itemset, size, slopes = items.set, items.set.n_scales, items.slope_matrix
    can_follow = (itemset.loads.T.astype(float) @ ~itemset.loads == 0) & ~np.eye(size, dtype=bool)
    shears = np.full((size, size), -1)
    shears[can_follow] = 2 * size + np.arange(can_follow.sum())
    moves = np.zeros((itemset.n_values, 2 * size + can_follow.sum()))
    shift = np.zeros(itemset.n_values)
    shift[itemset.on_one_scale[1]] = items.on_predictor.moves(0.0)[:, 0]
    moves[:, : 2 * size : 2] = shift[:, None] * slopes[itemset.item_of_value]
    for k, h in np.argwhere(can_follow | np.eye(size, dtype=bool)):
        move = moves[:, 2 * k + 1 if k == h else shears[k, h]]
        move[:] = -centre * moves[:, 2 * k]
        move[itemset.slope_places] = -slopes[:, [k]] * (itemset.scale_of_slope == h)
    return moves, shears


def _stretched_by(n_scales: int) -> list[tuple[int, ...]]:
    """Return, for each of a normal population's columns, the scales whose units it has."""
    entries = [(0,)] if n_scales == 1 else zip(*(v.tolist() for v in pairs(n_scales)), strict=True)
    return [*((k,) for k in range(n_scales)), *entries]
