"""Complete rows of linear families, whose answers matter only through two sums.

``lines`` holds the slope and the intercept that each code adds to its item's first.
"""

import numpy as np

from pmcore._data.stores import MISSING
from pmcore._kernels.grid import HALO, POWERS_FIRST
from pmcore._kernels.simd import WIDTH, helper, kernel, load, splat, store, total, widen


@helper
def _whole_rows(dense: np.ndarray) -> int:
    """Return how many rows can be read in vectors without passing the end of the block."""
    return max(dense.shape[0] - WIDTH // dense.shape[1] - 1, 0)


@kernel
def row_sums(dense: np.ndarray, first: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return the sums of each row's slopes and intercepts, in two rows. Others' are nonsense."""
    (n, m), done = dense.shape, 0
    sums = np.empty((2, n))
    if lines.shape[0] == 2 * m:
        padded, done = np.zeros((2, m + WIDTH)), _whole_rows(dense)
        for i in range(m):
            padded[0, i], padded[1, i] = lines[first[i] + 1, 0], lines[first[i] + 1, 1]
        for j in range(done):
            slope = intercept = splat(0.0)
            for i in range(0, m, WIDTH):
                answers = widen(dense, j * m + i)
                slope = slope + answers * load(padded, i)
                intercept = intercept + answers * load(padded, m + WIDTH + i)
            sums[0, j], sums[1, j] = total(slope), total(intercept)
    last = np.uint64(lines.shape[0] - 1)
    for j in range(done, n):
        one = two = 0.0
        for i in range(m):
            code = min(np.uint64(first[i] + dense[j, i]), last)
            one, two = one + lines[code, 0], two + lines[code, 1]
        sums[0, j], sums[1, j] = one, two
    return sums


@kernel
def code_sums(
    dense: np.ndarray, first: np.ndarray, n_codes: int, weights: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Return each code's total weight, and weight times theta. Other rows must weigh nothing.

    The totals of the items' first codes are not needed, and are left incomplete.
    """
    (n, m), done = dense.shape, 0
    sums, moments = np.zeros((n_codes, 2)), np.empty(n)
    for j in range(n):
        moments[j] = weights[j] * theta[j] if weights[j] != 0.0 else 0.0
    if n_codes == 2 * m:
        right, done = np.zeros((2, m + WIDTH)), _whole_rows(dense) // 4 * 4
        for j in range(0, done, 4):
            for i in range(0, m, WIDTH):
                one, two = load(right, i), load(right, m + WIDTH + i)
                for k in range(4):
                    answers = widen(dense, (j + k) * m + i)
                    one = one + answers * splat(weights[np.uint64(j + k)])
                    two = two + answers * splat(moments[np.uint64(j + k)])
                store(right, i, one)
                store(right, m + WIDTH + i, two)
        for i in range(m):
            sums[first[i] + 1, 0], sums[first[i] + 1, 1] = right[0, i], right[1, i]
    for j in range(done, n):
        if weights[j] != 0.0:
            for i in range(m):
                code = np.uint64(first[i] + dense[j, i])
                sums[code, 0] += weights[j]
                sums[code, 1] += moments[j]
    return sums


@kernel
def read_between(
    points: np.ndarray, lower: float, spacing: float, table: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate a table's rows between its columns, and spread weights the same way."""
    found, at_columns = np.empty((table.shape[0], points.size)), np.zeros(table.shape[1])
    width, inverse = table.shape[1], 1.0 / spacing
    for j in range(points.size):
        place = min(max((points[j] - lower) * inverse, HALO - 1.0), width - HALO - 1.0)
        start = np.int64(place)
        u, shares = splat(place - start - 0.5), splat(0.0)
        for t in range(WIDTH - 1, -1, -1):
            shares = shares * u + load(POWERS_FIRST, t * WIDTH)
        start -= HALO - 1
        for k in range(table.shape[0]):
            found[k, j] = total(shares * load(table, k * width + start))
        store(at_columns, start, load(at_columns, start) + shares * splat(weights[j]))
    return found, at_columns


@kernel
def gaps_of(dense: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a block with first answers for missing ones, and those cells as CSR rows."""
    n, m = dense.shape
    flat, filled = dense.reshape(-1), np.empty((n, m), np.uint8)
    out, total_gaps = filled.reshape(-1), 0
    for q in range(flat.size):
        out[q] = flat[q] if flat[q] != MISSING else np.uint8(0)
        total_gaps += flat[q] == MISSING
    indptr, indices = np.zeros(n + 1, np.int64), np.empty(total_gaps + 1, np.int32)
    count = np.uint64(0)
    for j in range(n):
        for i in range(m):
            indices[count] = i
            count += np.uint64(dense[j, i] == MISSING)
        indptr[j + 1] = count
    return filled, indptr, indices[:total_gaps]
