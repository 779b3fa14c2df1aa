"""The logistic 3PL for one answer, and the fused kernel that applies it cell by cell."""

import numpy as np

from pmcore._data.stores import MISSING
from pmcore._kernels.simd import exp, helper, kernel, log, split

# Beyond this logit the log-likelihood is linear to machine precision, and 1 / p is still finite.
LINEAR_BEYOND = 300.0
# A product of this many mantissas cannot overflow.
_FACTORS = 1024


@helper
def _odds(logit: float) -> float:
    return exp(-min(abs(logit), LINEAR_BEYOND))


@helper
def _chance(logit: float, odds: float, c: float, right: bool) -> tuple[float, float, float, float]:
    """Return `cell`, with the log-probability as ``log(first) - second``."""
    positive = logit >= 0.0
    # All chances are multiples of 1 / whole, so that one division serves.
    knows, fails, whole = 1.0 if positive else odds, odds if positive else 1.0, 1.0 + odds
    chance = c * fails + knows if right else (1.0 - c) * fails
    inverse = 1.0 / (chance * whole)
    unit, by_c = chance * inverse, (fails if right else -fails) * whole * inverse
    in_tail = (right & (c == 0.0) & (logit < 0.0)) | ((not right) & positive)
    excess = max(abs(logit) - LINEAR_BEYOND, 0.0) if in_tail else 0.0
    return chance * unit, excess, (1.0 - c) * knows * unit * by_c, by_c


@helper
def cell(logit: float, c: float, right: bool) -> tuple[float, float, float]:
    """Return one answer's log-probability and its derivatives by the logit and by ``c``."""
    probability, excess, by_logit, by_c = _chance(logit, _odds(logit), c, right)
    return log(probability) - excess, by_logit, by_c


@helper
def _person(
    answers: np.ndarray,
    theta: float,
    items: np.ndarray,
    weight: float,
    gradient: np.ndarray,
    work: np.ndarray,
) -> tuple[float, float]:
    # Short loops overlap far better in the processor than one long one. Missing cells are computed
    # at a logit of 0 and masked, because a branch would not vectorise.
    logits, odds, by_c = work[0], work[1], work[2]
    for i in range(answers.size):
        logit = items[0, i] * theta - items[1, i]
        logits[i] = logit if answers[i] != MISSING else 0.0
    for i in range(answers.size):
        odds[i] = _odds(logits[i])
    value = slope = 0.0
    for i in range(answers.size):
        found = _chance(logits[i], odds[i], items[2, i], answers[i] == 1)
        odds[i], logits[i], by_c[i] = found[0], found[2], found[3]
        value -= found[1]
    for start in range(0, answers.size, _FACTORS):
        product = 1.0
        for i in range(np.uint64(start), np.uint64(min(start + _FACTORS, answers.size))):
            mantissa, log_rest = split(odds[i])
            product *= mantissa if answers[i] != MISSING else 1.0
            value += log_rest * np.float64(answers[i] != MISSING)
        value += np.log(product)
    for i in range(answers.size):
        seen, a = answers[i] != MISSING, items[0, i]
        share = weight * np.float64(seen)
        weighted = share * logits[i]
        slope += weighted * (a if seen else 0.0)
        gradient[0, i] += weighted * (theta if seen else 0.0)
        gradient[1, i] -= weighted
        gradient[2, i] += share * by_c[i]
    return value, slope


@kernel
def dense_loglik(
    answers: np.ndarray, theta: np.ndarray, items: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's log-likelihood, and the weighted gradients by theta and by ``items``.

    ``items`` has the rows a, b and c.
    """
    rows, by_theta = np.empty(theta.size), np.empty(theta.size)
    gradient, discarded, work = np.zeros(items.shape), np.zeros(items.shape), np.empty(items.shape)
    for j in range(theta.size):
        # A weight of zero drops the row even where its derivatives are not finite.
        target = gradient if weights[j] != 0.0 else discarded
        rows[j], slope = _person(answers[j], theta[j], items, weights[j], target, work)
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
    gradient, work = np.zeros(items.shape), np.empty(items.shape)
    for j in range(theta.size):
        first, last = indptr[j], indptr[j + 1]
        seen, part = np.empty((3, last - first)), np.zeros((3, last - first))
        for k in range(last - first):
            for p in range(3):
                seen[p, k] = items[p, indices[first + k]]
        rows[j], slope = _person(answers[first:last], theta[j], seen, weights[j], part, work)
        if weights[j] != 0.0:
            by_theta[j] = slope
            for k in range(last - first):
                for p in range(3):
                    gradient[p, indices[first + k]] += part[p, k]
    return rows, by_theta, gradient
