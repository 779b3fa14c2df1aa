"""Which items are reverse-keyed, as far as the correlations of their answers tell.

With half of a scale's items reversed, equal positive slopes are a saddle of the likelihood. And a
scale fits as well as its mirror image, so the start decides which way it points.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from pmcore._data.stores import MISSING
from pmcore._families.items import Items
from pmcore._fitting.problem import Problem
from pmcore._passes.run import cut, spaced_rows

# So many answers give an item's correlation a standard error of 0.03, which settles its sign.
_ANSWERS_AN_ITEM = 1000
# Many items get fewer each, down to a tenth, so that this costs little beside their fit.
_MOST_ANSWERS = 500_000
# An item helps to orient its scale if its correlation is so many standard errors from 0.
_CLEAR = 3.0


def keyed(problem: Problem) -> Items:
    """Guess the items, with negative slopes for reverse-keyed ones where the model allows that."""
    itemset, versions = problem.structure.itemset, problem.structure.versions
    item_of_column = versions.item if versions else np.arange(itemset.size)
    lowest, highest = _slope_range(problem)
    reversible = np.bincount(item_of_column, lowest >= 0) == 0
    if not (reversible & (np.bincount(item_of_column, highest > 0) > 0)).any():
        return problem.classical_items()
    scale, fixed = np.zeros((2, reversible.size), int)
    scale[item_of_column] = itemset.scale_of_item
    fixed[item_of_column] = np.sign(lowest) * (lowest == highest)
    scores, weights = _standardised_answers(problem, item_of_column, scale)
    keys = _keys(scores, weights, fixed)
    # Reversed items and other scales hide the correlation from total scores. Slopes would start
    # so near 0 that a step could cross it, and turn a whole scale around.
    is_hidden = (keys < 0).any() or scale.any()
    guess = problem.classical_items(_mean_correlation(scores, weights, keys) if is_hidden else 0.0)
    mirrored = ((keys < 0) & reversible)[item_of_column[itemset.item_of_value]]
    return Items(itemset, np.where(mirrored & (itemset.kinds == "slope"), -1, 1) * guess.values)


def _slope_range(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return each item's slope with all parameters far below the initial point, and far above."""
    compiled, itemset = problem.compiled, problem.structure.itemset
    with np.errstate(all="ignore"):
        ends = [
            Items(itemset, compiled.item_values(np.clip(far, *compiled.box))).lines()[:, 0]
            for far in (compiled.start - 10 * (1 + abs(compiled.start)), compiled.start + 10)
        ]
    return np.fmin(*ends), np.fmax(*ends)


def _standardised_answers(
    problem: Problem, item_of_column: np.ndarray, scale: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return some persons' answers as z-scores, in a row for each person and scale, and weights."""
    (n, m), n_scales = problem.structure.store.shape, scale.max() + 1
    wanted = max(min(_ANSWERS_AN_ITEM * m, _MOST_ANSWERS), _ANSWERS_AN_ITEM * m // 10)
    size = min(n, wanted * n // problem.summary.n_answers)
    persons = spaced_rows(n, size)
    block = problem.structure.store.take(persons)
    if isinstance(block, np.ndarray):
        rows, columns = np.nonzero(block != MISSING)
        answers = block[rows, columns].astype(float)
    else:
        rows, columns = np.repeat(np.arange(size), np.diff(block.indptr)), block.indices
        answers = block.data.astype(float)
    items, weights = item_of_column[columns], cut(problem.weights, persons) * np.ones(size)

    def item_means(values: np.ndarray) -> np.ndarray:
        totals = np.bincount(items, weights[rows] * values)
        return (totals / np.maximum(np.bincount(items, weights[rows]), 1e-300))[items]

    answers -= item_means(answers)
    answers /= np.sqrt(item_means(answers**2)) + 1e-6
    places, shape = (rows * n_scales + scale[items], items), (size * n_scales, scale.size)
    return sparse.csr_array((answers, places), shape), weights.repeat(n_scales)


def _keys(scores: sparse.csr_array, weights: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return 1 or -1 for each item. Fixed slopes orient a set of linked items, or else most do.

    If as many point each way, the first item decides.
    """
    given = sparse.csr_array((np.ones(scores.nnz), scores.indices, scores.indptr), scores.shape)
    graph = sparse.block_array([[None, given.T], [given, None]])
    linked = csgraph.connected_components(graph, directed=False)[1][: fixed.size]
    keys = np.ones(fixed.size)
    for label in np.flatnonzero(np.bincount(linked) > 1):
        items = np.flatnonzero(linked == label)
        signs, clear = _first_factor(scores[:, items], weights)
        votes = signs * fixed[items] if fixed[items].any() else signs * clear
        if votes.any():
            keys[items] = signs * np.sign(votes.sum() or votes[votes != 0][0])
    return keys


def _mean_correlation(scores: sparse.csr_array, weights: np.ndarray, keys: np.ndarray) -> float:
    """Return the mean product of two keyed answers of one person on one scale."""
    products, count = (scores @ keys) ** 2 - scores.power(2).sum(axis=1), np.diff(scores.indptr)
    return float(weights @ products / max(weights @ (count * (count - 1.0)), 1e-300))


def _first_factor(scores: sparse.csr_array, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the signs of the items' loadings on their first factor, and which are clear.

    The matrix holds each answer's product with the mean of the person's others, averaged by item,
    so that items which few persons took count as much as the rest.
    """
    shares = weights / np.maximum(np.diff(scores.indptr) - 1, 1)
    squares = scores.power(2)
    diagonal, root = shares @ squares, np.sqrt(weights @ squares) + 1e-6

    def times(vector: np.ndarray) -> np.ndarray:
        vector = vector / root
        return (scores.T @ (shares * (scores @ vector)) - diagonal * vector) / root

    size = root.size
    if not diagonal.any():
        return np.ones(size), np.zeros(size, bool)
    matrix = linalg.LinearOperator((size, size), times, dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    loadings = linalg.eigsh(matrix, 1, which="LA", v0=start, tol=1e-6)[1][:, 0] / root
    signs = np.where(loadings < 0, -1.0, 1.0)
    # Each answer times the person's keyed score on the other items, with its mean and its error.
    products = scores.multiply((scores @ signs)[:, None]) - squares.multiply(signs)
    # Rows that count for several persons are as much evidence.
    error = np.sqrt(weights @ products.power(2))
    return signs, signs * (weights @ products) > _CLEAR * error
