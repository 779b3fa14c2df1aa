"""The mu-complexity of each item, which sets the size of coreset that the theory asks for.

With x_j = -y_j (theta_j, -1) and answers y_j coded -1 and 1, mu_p is the supremum over
eta = (a, b) of the sum of w_j |x_j . eta|^p where x_j . eta >= 0, over the same sum where
x_j . eta < 0 (Frick, Krivošija and Munteanu, 2024, section 2). So it compares the answers that
a threshold on ability explains with those that it does not: by count (p = 0) or margin (p = 1).
"""

import numba
import numpy as np

from pmcore._data.stores import MISSING
from pmcore._kernels.disk_cache import cached

# Items sorted together: one cache line of each row.
_CHUNK = 64


def estimate_mu(
    block: np.ndarray,
    theta: np.ndarray,
    a: np.ndarray | float,
    b: np.ndarray | float,
    *,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Bound mu from below by its ratio at each item's fitted (a, b) and the opposite direction.

    Parameters
    ----------
    block : uint8 ndarray of shape (n, m), or (n,) for one item
        Answers: 0, 1 and ``MISSING``.
    theta : ndarray of shape (n,)
        Finite abilities.
    a, b : ndarray of shape (m,), or float
        Slopes and intercepts.
    weights : ndarray of shape (n,), optional
        Validated row weights.

    Returns
    -------
    ndarray of shape (2, m)
        mu_0 and mu_1. Infinite without answers, and where the fitted threshold explains all. A
        constant item can have a finite estimate, because its fit stops at a bound; `exact_mu`
        always exposes it.
    """
    block, theta, weights = _prepare(block, theta, weights)
    a, b = (np.full(block.shape[1], values, dtype=np.float64) for values in (a, b))
    return _at_fit(block, theta, weights, a, b)


def exact_mu(
    block: np.ndarray, theta: np.ndarray, *, weights: np.ndarray | None = None
) -> np.ndarray:
    """Find the supremum over all directions, in O(n) an item after one sort of the abilities.

    Parameters
    ----------
    block : uint8 ndarray of shape (n, m), or (n,) for one item
        Answers: 0, 1 and ``MISSING``.
    theta : ndarray of shape (n,)
        Finite abilities, which may be tied.
    weights : ndarray of shape (n,), optional
        Validated row weights.

    Returns
    -------
    ndarray of shape (2, m)
        Infinite for constant items and for those whose right and wrong answers a threshold
        separates, apart from answers at the threshold itself.

    Notes
    -----
    The directions whose threshold b / a equals an ability cut the plane into cones, in which no
    x_j . eta changes sign. Within a cone the mu_1 ratio is one linear function over another, so
    it is monotone from edge to edge. The mu_0 ratio is constant there, and on an edge it can only
    gain, since zeros count in its numerator. So only thresholds at the abilities need a visit.
    """
    block, theta, weights = _prepare(block, theta, weights)
    order = np.argsort(theta)
    levels, level = np.unique(theta[order], return_inverse=True)
    gaps, weights = np.diff(levels, append=levels[-1]), weights[order]
    mu = np.empty((2, block.shape[1]))
    for start in range(0, block.shape[1], _CHUNK):
        items = slice(start, start + _CHUNK)
        mu[:, items] = _sweep(np.ascontiguousarray(block[order, items].T), level, gaps, weights)
    return mu


def _prepare(
    block: np.ndarray, theta: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(block)
    theta = np.ascontiguousarray(theta, dtype=np.float64)
    weights = np.ones(n) if weights is None else np.ascontiguousarray(weights, dtype=np.float64)
    # The kernels do not check their indices.
    if theta.shape != (n,) or weights.shape != (n,):
        raise ValueError(
            f"There are {n:,} rows of responses, but theta has shape {theta.shape} and weights "
            f"{weights.shape}. Pass one value for each person."
        )
    return block.reshape(n, -1), theta, weights


@cached
@numba.njit(nogil=True)
def _count_ratio(total: float, one_side: float, other_side: float) -> float:
    """Return the mu_0 ratio for the better of two opposite directions."""
    negative = min(one_side, other_side)
    return (total - negative) / negative if negative > 0 else np.inf


@cached
@numba.njit(nogil=True)
def _margin_ratio(one_side: float, other_side: float) -> float:
    """Return the mu_1 ratio likewise. All margins zero says nothing beyond mu_1 >= 1."""
    small, large = min(one_side, other_side), max(one_side, other_side)
    if small > 0:
        return large / small
    return np.inf if large > 0 else 1.0


@cached
@numba.njit(nogil=True)
def _at_fit(
    block: np.ndarray, theta: np.ndarray, weights: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    n, m = block.shape
    total, hits, misses = np.zeros(m), np.zeros(m), np.zeros(m)
    hit_margin, miss_margin = np.zeros(m), np.zeros(m)
    for j in range(n):
        for i in range(m):
            weight = weights[j] * (block[j, i] != MISSING)
            margin = (a[i] * theta[j] - b[i]) * (2.0 * block[j, i] - 1.0)
            total[i] += weight
            hits[i] += weight * (margin > 0)
            misses[i] += weight * (margin < 0)
            hit_margin[i] += weight * max(margin, 0.0)
            miss_margin[i] += weight * max(-margin, 0.0)
    mu = np.full((2, m), np.inf)
    for i in range(m):
        if total[i] > 0:
            mu[0, i] = _count_ratio(total[i], hits[i], misses[i])
            mu[1, i] = _margin_ratio(hit_margin[i], miss_margin[i])
    return mu


@cached
@numba.njit(nogil=True)
def _sweep(
    items: np.ndarray, level: np.ndarray, gaps: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Sweep each row of `items`, whose persons are sorted and stand at the given ability levels.

    Sums are built up from both ends and never subtracted, so an empty side is exactly zero.
    """
    mass = np.empty((len(gaps), 2))
    above = np.empty((len(gaps), 4))
    mu = np.full((2, len(items)), np.inf)
    for i in range(len(items)):
        mass[:] = 0.0
        for j in range(len(level)):
            mass[level[j], 0] += weights[j] * (items[i, j] == 0)
            mass[level[j], 1] += weights[j] * (items[i, j] == 1)

        wrong = right = wrong_margin = right_margin = 0.0
        for k in range(len(gaps) - 1, -1, -1):
            wrong_margin += wrong * gaps[k]
            right_margin += right * gaps[k]
            above[k, 0], above[k, 1] = wrong, right
            above[k, 2], above[k, 3] = wrong_margin, right_margin
            wrong += mass[k, 0]
            right += mass[k, 1]
        total = wrong + right
        if total == 0:
            continue

        # The direction a = 0, a threshold at infinity, decides mu_1 when all abilities are tied.
        mu_0, mu_1 = _count_ratio(total, wrong, right), _margin_ratio(wrong, right)
        wrong = right = wrong_margin = right_margin = 0.0
        for k in range(len(gaps)):
            mu_0 = max(mu_0, _count_ratio(total, wrong + above[k, 1], right + above[k, 0]))
            mu_1 = max(mu_1, _margin_ratio(wrong_margin + above[k, 3], right_margin + above[k, 2]))
            wrong += mass[k, 0]
            right += mass[k, 1]
            wrong_margin += wrong * gaps[k]
            right_margin += right * gaps[k]
        mu[0, i], mu[1, i] = mu_0, mu_1
    return mu
