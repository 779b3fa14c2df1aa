"""Kernels over items x grid nodes. ``items`` has the rows a, b and c."""

import numpy as np

from pmcore._kernels.cell import cell
from pmcore._kernels.simd import exp, kernel


@kernel
def all_wrong(items: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted log-likelihood of failing every item, at each node."""
    curve = np.zeros(nodes.size)
    for i in range(items.shape[1]):
        a, b, c, weight = items[0, i], items[1, i], items[2, i], weights[i]
        for q in range(nodes.size):
            curve[q] += weight * cell(a * nodes[q] - b, c, False)[0]
    return curve


@kernel
def log_probabilities(items: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Tabulate weighted log-probabilities, in rows ``2 * item + answer``, and a spare last row."""
    table = np.empty((2 * items.shape[1] + 1, nodes.size))
    for code in range(table.shape[0] - 1):
        i = code // 2
        a, b, c, weight, right = items[0, i], items[1, i], items[2, i], weights[i], code % 2 == 1
        for q in range(nodes.size):
            table[code, q] = weight * cell(a * nodes[q] - b, c, right)[0]
    return table


@kernel
def derivatives(items: np.ndarray, nodes: np.ndarray, n_parameters: int) -> np.ndarray:
    """Tabulate the log-probabilities' derivatives by a, b and, if there are three, c."""
    table = np.empty((2 * items.shape[1], n_parameters, nodes.size))
    for code in range(table.shape[0]):
        a, b, c = items[0, code // 2], items[1, code // 2], items[2, code // 2]
        for q in range(nodes.size):
            _, by_logit, by_c = cell(a * nodes[q] - b, c, code % 2 == 1)
            table[code, 0, q] = by_logit * nodes[q]
            table[code, 1, q] = -by_logit
            if n_parameters == 3:
                table[code, 2, q] = by_c
    return table


@kernel
def from_counts(
    items: np.ndarray,
    nodes: np.ndarray,
    counts: np.ndarray,
    all_fail: np.ndarray,
    observed: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Turn answer counts at the nodes into a log-likelihood, its gradient and its information.

    ``counts`` has rows ``2 * item + answer``, or just two rows that serve every item.
    ``all_fail`` adds wrong answers to every item. The information is Fisher's unless ``observed``.
    """
    n_items = items.shape[1]
    value, gradient, information = 0.0, np.empty((n_items, 3)), np.empty((n_items, 3, 3))
    for i in range(n_items):
        a, b, c = items[0, i], items[1, i], items[2, i]
        row = 2 * i % counts.shape[0]
        by_a = by_b = by_c = aa = ab = bb = ac = bc = cc = 0.0
        for q in range(nodes.size):
            theta, wrong, right = nodes[q], counts[row, q] + all_fail[q], counts[row + 1, q]
            logp0, z0, c0 = cell(a * theta - b, c, False)
            logp1, z1, c1 = cell(a * theta - b, c, True)
            value += wrong * logp0 + right * logp1
            pull = wrong * z0 + right * z1
            by_a += pull * theta
            by_b -= pull
            by_c += wrong * c0 + right * c1
            if observed:
                zz = wrong * z0 * z0 + right * z1 * z1 - pull * (1.0 + 2.0 * z0)
                zc = wrong * z0 * c0 + right * z1 * c1 + pull / (1.0 - c)
                cc += wrong * c0 * c0 + right * c1 * c1
            else:
                zz = -(wrong + right) * z0 * z1
                zc = -(wrong + right) * z1 * c0
                cc -= (wrong + right) * c0 * c1
            aa += zz * theta * theta
            ab -= zz * theta
            bb += zz
            ac += zc * theta
            bc -= zc
        gradient[i, 0], gradient[i, 1], gradient[i, 2] = by_a, by_b, by_c
        block = information[i]
        block[0, 0], block[0, 1], block[0, 2] = aa, ab, ac
        block[1, 0], block[1, 1], block[1, 2] = ab, bb, bc
        block[2, 0], block[2, 1], block[2, 2] = ac, bc, cc
    return value, gradient, information


@kernel
def fit_sums(
    items: np.ndarray, nodes: np.ndarray, counts: np.ndarray, bins: np.ndarray, n_bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums behind item fit, over all nodes and by bin.

    Over all: squared residuals, variances, their ratios, theta, its square, and theta where right.
    By bin: answers, right answers, expected right answers, and theta.
    """
    sums, binned = np.zeros((6, items.shape[1])), np.zeros((4, items.shape[1], n_bins))
    for i in range(items.shape[1]):
        for q in range(nodes.size):
            theta, wrong, right = nodes[q], counts[2 * i, q], counts[2 * i + 1, q]
            if wrong == 0.0 and right == 0.0:
                continue
            miss = exp(cell(items[0, i] * theta - items[1, i], items[2, i], False)[0])
            given, miss = wrong + right, min(max(miss, 1e-12), 1.0 - 1e-12)
            squares, variance = right * miss**2 + wrong * (1.0 - miss) ** 2, miss * (1.0 - miss)
            overall = (squares, given * variance, squares / variance)
            trend = (given * theta, given * theta**2, right * theta)
            by_bin = (given, right, given * (1.0 - miss), given * theta)
            for k in range(3):
                sums[k, i] += overall[k]
                sums[3 + k, i] += trend[k]
            for k in range(4):
                binned[k, i, bins[q]] += by_bin[k]
    return sums, binned
