"""Observed against expected scores, from counts of answers at the grid's nodes."""

import numpy as np

from pmcore._kernels.simd import exp, kernel


@kernel
def fit_sums(
    logp: np.ndarray, counts: np.ndarray, nodes: np.ndarray, bins: np.ndarray, n_bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums behind item fit, from two tables of items x categories x nodes.

    A score is a share of the highest. Over all nodes: squared residuals, variances, their ratios,
    theta, its square, theta times the score, and the score's square. By bin: answers, scores,
    expected scores, and theta.
    """
    n_items, n_categories, _ = logp.shape
    sums, binned = np.zeros((7, n_items)), np.zeros((4, n_items, n_bins))
    chances = np.empty(n_categories)
    for i in range(n_items):
        for q in range(nodes.size):
            given = score = square = size = mean = 0.0
            for k in range(n_categories):
                count, points = counts[i, k, q], k / (n_categories - 1)
                given, score = given + count, score + count * points
                square, size = square + count * points**2, size + abs(count)
            if size == 0.0:
                continue
            for k in range(n_categories):
                chances[k] = exp(logp[i, k, q])
                mean += chances[k] * k / (n_categories - 1)
            squares = variance = 0.0
            for k in range(n_categories):
                gap = (k / (n_categories - 1) - mean) ** 2
                squares, variance = squares + counts[i, k, q] * gap, variance + chances[k] * gap
            variance, theta = max(variance, 1e-12), nodes[q]
            fit = (squares, given * variance, squares / variance)
            trend = (given * theta, given * theta**2, score * theta, square)
            by_bin = (given, score, given * mean, given * theta)
            for k in range(3):
                sums[k, i] += fit[k]
            for k in range(4):
                sums[3 + k, i] += trend[k]
                binned[k, i, bins[q]] += by_bin[k]
    return sums, binned
