"""The operations in which a map is written once, for rows in NumPy and a vector in PyTensor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import sparse, special


@dataclass(frozen=True)
class Arrays:
    """``xp`` is the library, and ``data`` brings a NumPy array into it."""

    xp: Any
    data: Callable[[np.ndarray], Any]
    softplus: Callable[[Any], Any]
    sigmoid: Callable[[Any], Any]
    times: Callable[[Any, Any], Any]

    def rows(self, *rows: Any) -> list[Any]:
        """Bring in arrays of one shape together: each piece of data slows compiling."""
        stacked = self.data(np.array(np.broadcast_arrays(*rows), float))
        return [stacked[k] for k in range(len(rows))]

    def replace(self, values: Any, parts: list[tuple[np.ndarray, Any]], size: int) -> Any:
        """Return the values with each part's entries replaced."""
        if not parts:
            return values
        entries, order = np.concatenate([entries for entries, _ in parts]), np.arange(size)
        order[entries] = size + np.arange(entries.size)
        joined = self.xp.concatenate([values, *(new for _, new in parts)], axis=-1)
        return joined[..., self.data(order)]


def _shared(value: np.ndarray) -> Any:
    # Constants would make every fit a new graph to compile.
    return pytensor.shared(np.ascontiguousarray(value), shape=value.shape)


def _times(matrix: Any, vector: Any) -> Any:
    # PyTensor 2 warns of a dot product, whether it lacks BLAS or compiles for Numba.
    if not sparse.issparse(matrix):
        return (_shared(matrix) * vector).sum(axis=1)
    slots = matrix.indptr[:-1, None] + np.arange(np.diff(matrix.indptr).max())
    real, slots = slots < matrix.indptr[1:, None], np.minimum(slots, matrix.nnz - 1)
    return (_shared(matrix.data[slots] * real) * vector[_shared(matrix.indices[slots])]).sum(axis=1)


NUMPY = Arrays(
    np, np.asarray, lambda t: np.logaddexp(0, t), special.expit, lambda m, v: (m @ v.T).T
)
PYTENSOR = Arrays(pt, _shared, pt.softplus, pt.sigmoid, _times)
