"""Reading a block's rows inside a kernel, whether it is dense or sparse."""

from typing import NamedTuple

import numpy as np

from pmcore._data.stores import MISSING, Block
from pmcore._kernels.simd import helper, kernel


class Rows(NamedTuple):
    """A block as plain arrays of fixed types, so that each kernel compiles once.

    A dense block has an empty ``indptr``; a sparse one has a ``dense`` with no columns.
    """

    dense: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    answers: np.ndarray


def frozen(values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Return a C-ordered read-only view: to Numba, a writable array is another type."""
    view: np.ndarray = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


_NO_ENTRIES = (
    frozen(np.empty(0), np.int64),
    frozen(np.empty(0), np.int32),
    frozen(np.empty(0), np.uint8),
)


def unpack(block: Block) -> Rows:
    """Return a block in the form that kernels take."""
    if isinstance(block, np.ndarray):
        return Rows(frozen(block, np.uint8), *_NO_ENTRIES)
    return Rows(
        frozen(np.empty((block.shape[0], 0)), np.uint8),
        frozen(block.indptr, np.int64),
        frozen(block.indices, np.int32),
        frozen(block.data, np.uint8),
    )


@helper
def decode(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    row: int,
    codes: np.ndarray,
) -> int:
    """List a row's answers in ``codes`` as ``2 * item + answer``, and return their number."""
    count = np.uint64(0)
    if indptr.size:
        for k in range(indptr[row], indptr[row + 1]):
            codes[count] = 2 * indices[k] + answers[k]
            count += np.uint64(1)
    else:
        for i in range(dense.shape[1]):
            codes[count] = 2 * i + (dense[row, i] & 1)
            count += np.uint64(dense[row, i] != MISSING)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def complete_rows(dense: np.ndarray) -> np.ndarray:
    """Flag the rows of a dense block that miss no answer."""
    complete = np.empty(dense.shape[0], np.bool_)
    for j in range(dense.shape[0]):
        bits = np.uint8(0)
        for i in range(dense.shape[1]):
            bits = np.uint8(bits | dense[j, i])
        complete[j] = bits <= 1 and dense.shape[1] > 0
    return complete


@kernel
def tally(
    dense: np.ndarray, indptr: np.ndarray, indices: np.ndarray, answers: np.ndarray, n_items: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count right and given answers by item and by person.

    The persons' third row is a checksum that depends on which items were right.
    """
    by_item = np.zeros((2, n_items), np.int32)
    by_person = np.empty((3, dense.shape[0]), np.int32)
    for j in range(dense.shape[0]):
        right = given = checksum = np.int32(0)
        for i in range(dense.shape[1]):
            one, seen = np.int32(dense[j, i] == 1), np.int32(dense[j, i] != MISSING)
            by_item[0, i] += one
            by_item[1, i] += seen
            right, given = np.int32(right + one), np.int32(given + seen)
            checksum = np.int32(checksum + one * np.int32(i))
        if indptr.size:
            for k in range(indptr[j], indptr[j + 1]):
                one = np.int32(answers[k])
                by_item[0, indices[k]] += one
                by_item[1, indices[k]] += 1
                right, given = np.int32(right + one), np.int32(given + 1)
                checksum = np.int32(checksum + one * indices[k])
        by_person[0, j], by_person[1, j], by_person[2, j] = right, given, checksum
    return by_item, by_person


@kernel
def largest_by_answer(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Return each row's largest ``values[2 * item + answer]``, or 0 for an empty row."""
    largest = np.zeros(dense.shape[0])
    codes = np.empty(values.size // 2 + 1, np.uint32)
    for j in range(dense.shape[0]):
        for k in range(decode(dense, indptr, indices, answers, j, codes)):
            largest[j] = max(largest[j], values[codes[k]])
    return largest


@kernel
def linked_items(
    dense: np.ndarray, indptr: np.ndarray, indices: np.ndarray, answers: np.ndarray, n_items: int
) -> np.ndarray:
    """Point each item at another, so that items linked by persons form one tree (union-find)."""
    parent = np.arange(n_items)
    codes = np.empty(n_items + 1, np.uint32)
    for j in range(dense.shape[0]):
        first = -1
        for k in range(decode(dense, indptr, indices, answers, j, codes)):
            root = np.int64(codes[k]) // 2
            while parent[root] != root:
                parent[root] = parent[parent[root]]
                root = parent[root]
            first = root if first < 0 else first  # type: ignore[assignment]
            parent[root] = first
    return parent
