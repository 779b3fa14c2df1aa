"""The term that corrects item-by-item information where it is most wrong.

A *frame* is the items of one scale that persons link. If they all shift or stretch together, their
persons' abilities follow, and only the population objects. Those two directions hold a tiny
fraction of the information that the items' blocks claim.
"""

import numpy as np
from scipy import sparse

from pmcore._fitting.objective import Objective, State
from pmcore._persons.population import pairs


def frame_term(
    objective: Objective,
    state: State,
    by_items: sparse.csr_array,
    own: sparse.csr_array,
    population: list[sparse.csr_array],
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Return the population's information, and the columns and core of the low-rank term."""
    problem, kinds, items = objective.problem, objective.sample.kinds, state.items
    of_item, of_form = problem.frames
    size, width, n_scales = state.x.size, 2 * (of_item.max() + 1), items.set.n_scales
    centre, frames = float(np.mean(state.by_kind.mean)), of_item[items.set.item_of_value]
    moves = np.zeros((frames.size, width // 2, 2))
    moves[np.arange(frames.size), frames] = items.moves(centre)
    moves = moves.reshape(-1, width)
    pushes = own @ moves
    claimed = moves.T @ pushes
    # Each column measures how far a step in x goes along one of the moves.
    along = by_items.T @ pushes @ np.linalg.pinv(claimed, hermitian=True)

    # The same moves of each kind's population join its derivatives, as further parameters.
    n, joined = kinds.rows.size, []
    shifts = size + 2 * of_form[problem.forms(kinds.rows)]
    each = zip(state.by_kind.columns, _stretched_by(n_scales), strict=True)
    for d, (value, scales) in enumerate(each):
        entries = [(shifts[:, k] + 1, value - centre * (d < n_scales)) for k in scales]
        entries += [(shifts[:, d], 1.0)] if d < n_scales else []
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
    whole = kinds.information(state.population, state.estimates, objective.weights, joined)
    follows, actual = np.split(whole[:, size:].toarray(), [size])
    if not population:
        return whole[:size, :size], along, actual - claimed
    lengths = np.abs(actual.diagonal()) + 1e-300
    core = np.block([[actual - claimed, -np.diag(lengths)], [-np.diag(lengths), 0 * actual]])
    return whole[:size, :size], np.hstack([along, follows / lengths]), core


def _stretched_by(n_scales: int) -> list[tuple[int, ...]]:
    """Return, for each of a normal population's columns, the scales whose units it has."""
    spreads = [(0,)] if n_scales == 1 else zip(*(v.tolist() for v in pairs(n_scales)), strict=True)
    return [*((k,) for k in range(n_scales)), *spreads]
