"""The Hessian of expectation propagation's log-likelihood, in closed form.

The statistics are a person's standardised abilities ``z``, and then their packed products. Their
precision is the normal approximation's, but for each scale's own pair ``z`` and ``z**2``, where the
scale's exact posterior replaces the normal's.
"""

import numpy as np

from pmcore._persons.population import pairs


def linear_response(
    prior: np.ndarray,
    score: np.ndarray,
    posterior: np.ndarray,
    skews: np.ndarray,
    square_sds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the statistics' covariance, theirs with the population's gradients, and its loss.

    ``prior`` and ``posterior`` are covariances, and ``score`` is the gradient by the prior's mean.
    ``square_sds`` is the SD of each ``z**2`` apart from what ``z`` explains. The loss is the
    gradients' covariance less the information at known abilities.
    """
    n, size = score.shape
    one, other = pairs(size)
    halves = np.where(one == other, 0.5, 1.0)
    linear = np.arange(size)
    squares = size + np.arange(size)

    def paired(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return x[:, one[:, None], one] * y[:, other[:, None], other] + (
            x[:, one[:, None], other] * y[:, other[:, None], one]
        )

    def mixed(x: np.ndarray) -> np.ndarray:
        return halves[:, None] * (
            score[:, one, None] * x[:, other] + score[:, other, None] * x[:, one]
        )

    sd = np.sqrt(np.einsum("jkk->jk", posterior))
    correlation = posterior / (sd[:, :, None] * sd[:, None])
    normal, change, gradients, known = np.zeros((4, n, size + one.size, size + one.size))
    normal[:, :size, :size], normal[:, size:, size:] = correlation, paired(correlation, correlation)
    change[:, linear, linear] = (skews / square_sds) ** 2
    change[:, squares, squares] = square_sds**-2 - 0.5
    change[:, linear, squares] = change[:, squares, linear] = -skews / square_sds**2
    covariance = np.linalg.solve(np.eye(normal.shape[1]) + normal @ change, normal)

    precision = np.broadcast_to(np.linalg.inv(prior), posterior.shape)
    scaled, both = precision * sd[:, None], np.outer(halves, halves)
    gradients[:, :size, :size], gradients[:, size:, :size] = scaled, mixed(scaled)
    gradients[:, size:, size:] = both * paired(scaled, scaled)
    second = score[:, :, None] * score[:, None] + precision @ posterior @ precision
    known[:, :size, :size], known[:, size:, :size] = precision, mixed(precision)
    known[:, :size, size:] = known[:, size:, :size].swapaxes(1, 2)
    known[:, size:, size:] = both * (
        paired(precision, second - precision) + paired(second, precision)
    )
    towards = gradients @ covariance
    return covariance, towards, towards @ gradients.swapaxes(1, 2) - known
