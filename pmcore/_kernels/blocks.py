"""Many small symmetric matrices at once. LAPACK's overhead for each would be most of a wide fit."""

import numpy as np

from pmcore._kernels.simd import kernel


@kernel
def whiten_blocks(
    blocks: np.ndarray, free: np.ndarray, floor: float, roots: np.ndarray
) -> np.ndarray:
    """Fill ``roots`` with ``W``, where ``W W'`` inverts a block cut down to its ``free`` entries.

    A block that is not clearly positive definite is flagged, and its cut form is left in ``roots``.
    """
    size = blocks.shape[1]
    failed, lower = np.empty(len(blocks), np.bool_), np.empty((size, size))
    for b in range(len(blocks)):
        failed[b] = False
        for i in range(size):
            for j in range(size):
                kept = free[b, i] * free[b, j]
                roots[b, i, j] = (
                    abs(blocks[b, i, i]) if i == j and not kept else blocks[b, i, j] * kept
                )
        for i in range(size):
            for j in range(i + 1):
                rest = roots[b, i, j]
                for k in range(j):
                    rest -= lower[i, k] * lower[j, k]
                if i == j and not rest > floor * max(roots[b, i, i], 1e-12):
                    failed[b], rest = True, 1.0
                lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
        if failed[b]:
            continue
        for j in range(size):
            for i in range(size):
                rest = np.float64(i == j)
                for k in range(j, i):
                    rest -= lower[i, k] * roots[b, j, k]
                roots[b, j, i] = rest / lower[i, i]
    return failed
