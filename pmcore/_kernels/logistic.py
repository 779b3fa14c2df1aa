"""The logistic 3PL over items x grid nodes. ``items`` has the rows a, b and c."""

import numpy as np

from pmcore._kernels.cell import cell
from pmcore._kernels.simd import kernel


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
def log_probabilities(items: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Tabulate log-probabilities, as items x answers x nodes."""
    table = np.empty((items.shape[1], 2, nodes.size))
    for i in range(items.shape[1]):
        a, b, c = items[0, i], items[1, i], items[2, i]
        for answer in range(2):
            for q in range(nodes.size):
                table[i, answer, q] = cell(a * nodes[q] - b, c, answer == 1)[0]
    return table


@kernel
def derivatives(items: np.ndarray, nodes: np.ndarray, n_parameters: int) -> np.ndarray:
    """Tabulate their derivatives by a, b and, if there are three parameters, c."""
    table = np.empty((items.shape[1], 2, n_parameters, nodes.size))
    for i in range(items.shape[1]):
        a, b, c = items[0, i], items[1, i], items[2, i]
        for answer in range(2):
            for q in range(nodes.size):
                _, by_logit, by_c = cell(a * nodes[q] - b, c, answer == 1)
                table[i, answer, 0, q] = by_logit * nodes[q]
                table[i, answer, 1, q] = -by_logit
                if n_parameters == 3:
                    table[i, answer, 2, q] = by_c
    return table


@kernel
def from_counts(
    items: np.ndarray, nodes: np.ndarray, counts: np.ndarray, observed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn answer counts at the nodes into each item's log-likelihood, gradient and information.

    ``counts`` is items (or 1, for all) x answers x nodes. The information is Fisher's unless
    ``observed``.
    """
    n_items = items.shape[1]
    values, gradient = np.empty(n_items), np.empty((n_items, 3))
    information = np.empty((n_items, 3, 3))
    for i in range(n_items):
        a, b, c = items[0, i], items[1, i], items[2, i]
        row = i % counts.shape[0]
        value = by_a = by_b = by_c = aa = ab = bb = ac = bc = cc = 0.0
        for q in range(nodes.size):
            theta, wrong, right = nodes[q], counts[row, 0, q], counts[row, 1, q]
            logp0, z0, c0 = cell(a * theta - b, c, False)
            logp1, z1, c1 = cell(a * theta - b, c, True)
            value += wrong * logp0 + right * logp1
            by_logit = wrong * z0 + right * z1
            by_a += by_logit * theta
            by_b -= by_logit
            by_c += wrong * c0 + right * c1
            if observed:
                zz = wrong * z0 * z0 + right * z1 * z1 - by_logit * (1.0 + 2.0 * z0)
                zc = wrong * z0 * c0 + right * z1 * c1 + by_logit / (1.0 - c)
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
        values[i], block = value, information[i]
        block[0, 0], block[0, 1], block[0, 2] = aa, ab, ac
        block[1, 0], block[1, 1], block[1, 2] = ab, bb, bc
        block[2, 0], block[2, 1], block[2, 2] = ac, bc, cc
    return values, gradient, information
