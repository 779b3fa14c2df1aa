"""The model's formula for one answer, and the fused kernel that applies it cell by cell."""

import numpy as np

from pmcore._data.stores import MISSING
from pmcore._kernels.simd import exp, helper, kernel, log, split

# Beyond this logit the log-likelihood is linear to machine precision, and 1 / p is still finite.
LINEAR_BEYOND = 300.0
# A product of this many mantissas cannot overflow.
_FACTORS = 1024


@helper
def _chance(logit: float, c: float, right: bool) -> tuple[float, float, float, float]:
    """Return `cell`, with the log-probability as ``log(first) - second``."""
    size = min(abs(logit), LINEAR_BEYOND)
    odds, positive = exp(-size), logit >= 0.0
    # All chances are multiples of 1 / whole, so that one division serves.
    knows, fails, whole = 1.0 if positive else odds, odds if positive else 1.0, 1.0 + odds
    chance = c * fails + knows if right else (1.0 - c) * fails
    inverse = 1.0 / (chance * whole)
    unit, by_c = chance * inverse, (fails if right else -fails) * whole * inverse
    in_tail = (right & (c == 0.0) & (logit < 0.0)) | ((not right) & positive)
    excess = abs(logit) - size if in_tail else 0.0
    return chance * unit, excess, (1.0 - c) * knows * unit * by_c, by_c


@helper
def cell(logit: float, c: float, right: bool) -> tuple[float, float, float]:
    """Return one answer's log-probability and its derivatives by the logit and by ``c``."""
    probability, excess, by_logit, by_c = _chance(logit, c, right)
    return log(probability) - excess, by_logit, by_c


@helper
def _person(
    answers: np.ndarray, theta: float, items: np.ndarray, weight: float, gradient: np.ndarray
) -> tuple[float, float]:
    value = slope = 0.0
    for start in range(0, answers.size, _FACTORS):
        product = 1.0
        for i in range(np.uint64(start), np.uint64(min(start + _FACTORS, answers.size))):
            # A missing cell is computed at a logit of 0 and masked: a branch would not vectorise.
            seen = answers[i] != MISSING
            a, b, ability = items[0, i], items[1, i], theta if seen else 0.0
            a, b, mask = a if seen else 0.0, b if seen else 0.0, np.float64(seen)
            found = _chance(a * ability - b, items[2, i], answers[i] == 1)
            mantissa, log_rest = split(mask * found[0] + np.float64(not seen))
            product *= mantissa
            value += log_rest - found[1]
            pull = mask * weight * found[2]
            slope += pull * a
            gradient[0, i] += pull * ability
            gradient[1, i] -= pull
            gradient[2, i] += mask * weight * found[3]
        value += np.log(product)
    return value, slope


@kernel
def dense_loglik(
    answers: np.ndarray, theta: np.ndarray, items: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's log-likelihood, and the weighted gradients by theta and by ``items``.

    ``items`` has the rows a, b and c.
    """
    rows, by_theta = np.empty(theta.size), np.empty(theta.size)
    gradient, discarded = np.zeros(items.shape), np.zeros(items.shape)
    for j in range(theta.size):
        # A weight of zero drops the row even where its derivatives are not finite.
        target = gradient if weights[j] != 0.0 else discarded
        rows[j], slope = _person(answers[j], theta[j], items, weights[j], target)
        by_theta[j] = slope if weights[j] != 0.0 else 0.0
    return rows, by_theta, gradient


@kernel
def sparse_loglik(
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    theta: np.ndarray,
    items: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do the work of `dense_loglik` on CSR rows."""
    rows, by_theta = np.empty(theta.size), np.zeros(theta.size)
    gradient = np.zeros(items.shape)
    for j in range(theta.size):
        first, last = indptr[j], indptr[j + 1]
        seen, part = np.empty((3, last - first)), np.zeros((3, last - first))
        for k in range(last - first):
            for p in range(3):
                seen[p, k] = items[p, indices[first + k]]
        rows[j], slope = _person(answers[first:last], theta[j], seen, weights[j], part)
        if weights[j] != 0.0:
            by_theta[j] = slope
            for k in range(last - first):
                for p in range(3):
                    gradient[p, indices[first + k]] += part[p, k]
    return rows, by_theta, gradient
