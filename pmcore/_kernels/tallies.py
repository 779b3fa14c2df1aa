"""Kernels that count answers and need no model."""

import numpy as np

from pmcore._data.stores import MISSING
from pmcore._kernels.rows import decode
from pmcore._kernels.simd import kernel


@kernel
def tally(
    dense: np.ndarray, indptr: np.ndarray, indices: np.ndarray, answers: np.ndarray, mix: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add up the answers and count them, by item and by person.

    The persons have two more rows: their answers times the items' numbers, and a hash of the row
    from one random multiplier an item.
    """
    by_item = np.zeros((2, mix.size), np.int32)
    by_person = np.empty((4, dense.shape[0]), np.int32)
    for j in range(dense.shape[0]):
        score = given = checksum = hashed = np.int32(0)
        for i in range(dense.shape[1]):
            seen = np.int32(dense[j, i] != MISSING)
            raised = np.int32(np.uint8(dense[j, i] + np.uint8(1)))
            points = np.int32(raised - seen)
            by_item[0, i] += points
            by_item[1, i] += seen
            score, given = np.int32(score + points), np.int32(given + seen)
            checksum = np.int32(checksum + points * np.int32(i))
            hashed = np.int32(hashed + raised * mix[i])
        if indptr.size:
            for k in range(indptr[j], indptr[j + 1]):
                points = np.int32(answers[k])
                by_item[0, indices[k]] += points
                by_item[1, indices[k]] += 1
                score, given = np.int32(score + points), np.int32(given + 1)
                checksum = np.int32(checksum + points * indices[k])
                hashed = np.int32(hashed + (points + 1) * mix[indices[k]])
        by_person[0, j], by_person[1, j] = score, given
        by_person[2, j], by_person[3, j] = checksum, hashed
    return by_item, by_person


@kernel
def count_codes(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    first: np.ndarray,
    highest: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Count each code, and add up each row's ``highest[code]``."""
    counts, possible = np.zeros(highest.size, np.int64), np.zeros(dense.shape[0], np.int32)
    codes = np.empty(first.size + 1, np.uint32)
    for j in range(dense.shape[0]):
        running = 0
        for k in range(decode(dense, indptr, indices, answers, first, j, codes)):
            counts[codes[k]] += 1
            running += highest[codes[k]]
        possible[j] = running
    return counts, possible


@kernel
def largest_by_answer(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    first: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Return each row's largest ``values[code]``, or 0 for an empty row."""
    largest = np.zeros(dense.shape[0])
    codes = np.empty(first.size + 1, np.uint32)
    for j in range(dense.shape[0]):
        for k in range(decode(dense, indptr, indices, answers, first, j, codes)):
            largest[j] = max(largest[j], values[codes[k]])
    return largest


@kernel
def linked_items(
    dense: np.ndarray, indptr: np.ndarray, indices: np.ndarray, answers: np.ndarray, n_items: int
) -> np.ndarray:
    """Point each item at another, so that items linked by persons form one tree (union-find)."""
    parent = np.arange(n_items)
    first_code, codes = 256 * parent, np.empty(n_items + 1, np.uint32)
    for j in range(dense.shape[0]):
        first = -1
        for k in range(decode(dense, indptr, indices, answers, first_code, j, codes)):
            root = np.int64(codes[k]) // 256
            while parent[root] != root:
                parent[root] = parent[parent[root]]
                root = parent[root]
            first = root if first < 0 else first  # type: ignore[assignment]
            parent[root] = first
    return parent
