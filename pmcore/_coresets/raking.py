"""Raking: tilt positive weights as little as possible until given sums are met.

The weights ``w * exp(features @ tilt)`` are the closest in relative entropy, and the tilt
minimises a convex function (Deville and Särndal, 1992).
"""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

# Newton's method needs a handful of steps where positive weights exist, so this means none do.
_MAX_STEPS = 25
# With more features, factorising their products takes longer than the iterations that it saves.
_MOST_FACTORED = 1500
# This share of the diagonal keeps features that repeat one another solvable.
_RIDGE = 1e-9
# The Gram matrix is summed over pieces of this many numbers.
_PIECE = 1 << 19


class Raker:
    """Rakes by one matrix of doubles, which is neither changed nor copied, many times."""

    def __init__(self, features: np.ndarray, weights: np.ndarray) -> None:
        self.features = features
        self._size = np.einsum("j,jp,jp->p", weights, features, features)
        self._ridge = np.where(self._size > 0, _RIDGE * self._size, 1.0)
        self._precondition = _preconditioner(features, weights, self._size, self._ridge)

    def rake(self, weights: np.ndarray, gap: np.ndarray) -> np.ndarray | None:
        """Return weights whose sums of the features are higher by ``gap``, or None if none are.

        Features that are scores have sums in units of standard errors once whitened, and the
        tolerance is set in those.
        """
        features, ridge, current, residual = self.features, self._ridge, weights, gap
        if (np.abs(gap[self._size == 0]) > 1e-6).any():
            return None
        target = weights @ features + gap
        for _ in range(_MAX_STEPS):
            if residual @ self._precondition.matvec(residual) < 1e-8 * gap.size:
                return current

            def curvature(v: np.ndarray, at: np.ndarray = current) -> np.ndarray:
                return (at * (features @ v)) @ features + ridge * v

            operator = LinearOperator(self._precondition.shape, curvature, dtype=float)
            step, unfinished = cg(operator, residual, rtol=0.01, maxiter=20, M=self._precondition)
            change = features @ step
            # No weight grows more than e**3-fold at once, which also keeps exp finite.
            share = min(1.0, 3.0 / max(change.max(), 1e-300))
            while current @ np.expm1(share * change) > share * (target - 0.1 * residual) @ step:
                share /= 2
                if share < 1e-4:
                    return None
            current = current * np.exp(share * change)
            residual = target - current @ features
            if unfinished:
                self._precondition = _preconditioner(features, current, self._size, ridge)
        return None


def _preconditioner(
    features: np.ndarray, weights: np.ndarray, size: np.ndarray, ridge: np.ndarray
) -> LinearOperator:
    """Invert the features' Gram matrix, or with thousands of them just its diagonal."""
    shape = (size.size, size.size)
    if size.size > _MOST_FACTORED:
        return LinearOperator(shape, lambda v: v / (size + ridge), dtype=float)
    gram, step = np.zeros(shape, order="F"), _PIECE // size.size
    for start in range(0, len(weights), step):
        rows = slice(start, start + step)
        scaled = np.multiply(features[rows], np.sqrt(weights[rows, None]), order="C")
        gram = linalg.blas.dsyrk(1.0, scaled.T, beta=1.0, c=gram, overwrite_c=True)
    gram[np.diag_indices_from(gram)] += ridge + _RIDGE * gram.diagonal()
    factor = linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    return LinearOperator(
        shape, lambda v: linalg.cho_solve(factor, v, check_finite=False), dtype=float
    )
