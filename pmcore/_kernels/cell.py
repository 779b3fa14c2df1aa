"""The model's formula for one answer, and the fused kernel that applies it cell by cell."""

import numpy as np

from pmcore._data.stores import MISSING
from pmcore._kernels.simd import exp, helper, kernel, log

# Beyond this logit the log-likelihood is linear to machine precision, and 1 / p is still finite.
LINEAR_BEYOND = 300.0


@helper
def cell(logit: float, c: float, right: bool) -> tuple[float, float, float]:
    """Return one answer's log-probability and its derivatives by the logit and by ``c``."""
    size = min(abs(logit), LINEAR_BEYOND)
    odds = exp(-size)
    large = 1.0 / (1.0 + odds)
    small = odds * large
    positive = logit >= 0.0
    knows = large if positive else small
    fails = small if positive else large
    probability = c + (1.0 - c) * knows if right else (1.0 - c) * fails
    in_tail = (right & (c == 0.0) & (logit < 0.0)) | ((not right) & positive)
    excess = abs(logit) - size if in_tail else 0.0
    by_c = (fails if right else -fails) / probability
    return log(probability) - excess, (1.0 - c) * knows * by_c, by_c


@helper
def _person(
    answers: np.ndarray, theta: float, items: np.ndarray, weight: float, gradient: np.ndarray
) -> tuple[float, float]:
    value = slope = 0.0
    for i in range(answers.size):
        logp, by_logit, by_c = cell(items[0, i] * theta - items[1, i], items[2, i], answers[i] == 1)
        answered = answers[i] != MISSING
        value += logp if answered else 0.0
        pull = weight * by_logit if answered else 0.0
        slope += pull * items[0, i]
        gradient[0, i] += pull * theta if answered else 0.0
        gradient[1, i] -= pull
        gradient[2, i] += weight * by_c if answered else 0.0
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
