"""Several items' answers as one, so that a row needs fewer rows of a table.

Of ``n_packs`` packs, number ``p`` holds the items ``p``, ``p + n_packs`` and so on, as the digits
of a number. In a radix above the number of categories, the highest digit is a missing answer.
"""

import numpy as np

from pmcore._kernels.simd import kernel


@kernel
def packed_rows(dense: np.ndarray, n_packs: int, radix: int) -> np.ndarray:
    """Return rows x packs."""
    n, m = dense.shape
    flat, found = dense.reshape(-1), np.empty((n, n_packs), np.uint8)
    # Whole blocks are worked on at once, since a row's packs are too few to fill a vector.
    digits, sums, top = np.empty(n * m, np.uint8), np.empty(n * m, np.uint8), np.uint8(radix - 1)
    for q in range(n * m):
        digits[q] = sums[q] = min(flat[q], top)
    whole, rest = m // n_packs, m % n_packs
    power = np.uint8(1)
    for k in range(1, whole):
        power = np.uint8(power * radix)
        later = digits[k * n_packs :]
        for q in range(later.size):
            sums[q] = np.uint8(sums[q] + np.uint8(later[q] * power))
    power = np.uint8(power * radix)
    for j in range(n):
        row, last = sums[j * m : j * m + n_packs], dense[j, whole * n_packs :]
        for p in range(n_packs):
            found[j, p] = row[p]
        for p in range(rest):
            found[j, p] += np.uint8(min(last[p], top) * power)
    return found


@kernel
def packed_table(
    table: np.ndarray,
    first: np.ndarray,
    n_categories: np.ndarray,
    starts: np.ndarray,
    radix: int,
    found: np.ndarray,
) -> None:
    """Add up the rows of each pack's codes, for each of its numbers. Packs begin at ``starts``."""
    n_packs = starts.size - 1
    for p in range(n_packs):
        pack, size = found[starts[p] : starts[p + 1]], 1
        pack[0] = 0.0
        for i in range(p, first.size, n_packs):
            for digit in range(radix - 1, -1, -1):
                present = np.float64(digit < n_categories[i])
                row = table[first[i] + min(digit, n_categories[i] - 1)]
                for lower in range(size):
                    source, target = pack[lower], pack[digit * size + lower]
                    for q in range(row.size):
                        target[q] = source[q] + present * row[q]
            size *= radix


@kernel
def unpack_counts(
    packed: np.ndarray,
    first: np.ndarray,
    n_categories: np.ndarray,
    starts: np.ndarray,
    radix: int,
    counts: np.ndarray,
) -> None:
    """Add counts of the packs' numbers to those of their codes, using up ``packed``."""
    n_packs = starts.size - 1
    for p in range(n_packs):
        pack = packed[starts[p] : starts[p + 1]]
        size = len(pack)
        for i in range(p + (first.size - 1 - p) // n_packs * n_packs, -1, -n_packs):
            size //= radix
            for digit in range(radix):
                for lower in range(size):
                    source, folded = pack[digit * size + lower], pack[lower]
                    if digit < n_categories[i]:
                        target = counts[first[i] + digit]
                        for q in range(source.size):
                            target[q] += source[q]
                    if digit:
                        for q in range(source.size):
                            folded[q] += source[q]
