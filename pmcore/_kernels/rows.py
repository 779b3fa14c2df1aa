"""Reading a block's rows inside a kernel, whether it is dense or sparse."""

import math
from collections.abc import Callable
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


def aligned(shape: tuple[int, ...], make: Callable[[int], np.ndarray] = np.empty) -> np.ndarray:
    """Return doubles that begin a cache line, so that no vector of a table straddles two."""
    size = math.prod(shape)
    spare = make(size + 7)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + size].reshape(shape)


_NO_ENTRIES = (
    frozen(np.empty(0), np.int64),
    frozen(np.empty(0), np.int32),
    frozen(np.empty(0), np.uint8),
)


def unpack(block: Block) -> Rows:
    """Return a block in the form that kernels take."""
    if isinstance(block, np.ndarray):
        return Rows(frozen(block, np.uint8), *_NO_ENTRIES)
    return entries(block.indptr, block.indices, block.data)


def entries(indptr: np.ndarray, indices: np.ndarray, answers: np.ndarray) -> Rows:
    """Return CSR rows in that form."""
    return Rows(
        frozen(np.empty((indptr.size - 1, 0)), np.uint8),
        frozen(indptr, np.int64),
        frozen(indices, np.int32),
        frozen(answers, np.uint8),
    )


@helper
def decode(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    first: np.ndarray,
    row: int,
    codes: np.ndarray,
) -> int:
    """List a row's answers in ``codes`` as ``first[item] + answer``, and return their number.

    ``codes`` needs one entry more than there are items.
    """
    count = np.uint64(0)
    if indptr.size:
        for k in range(indptr[row], indptr[row + 1]):
            codes[count] = first[np.uint32(indices[k])] + answers[k]
            count += np.uint64(1)
    else:
        for i in range(dense.shape[1]):
            codes[count] = first[i] + dense[row, i]
            count += np.uint64(dense[row, i] != MISSING)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def complete_rows(dense: np.ndarray) -> np.ndarray:
    """Flag the rows of a dense block that miss no answer."""
    complete = np.empty(dense.shape[0], np.bool_)
    for j in range(dense.shape[0]):
        largest = np.uint8(0)
        for i in range(dense.shape[1]):
            largest = max(largest, dense[j, i])
        complete[j] = largest != MISSING and dense.shape[1] > 0
    return complete
