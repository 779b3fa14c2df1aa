"""The operations in which a map is written once, for rows in NumPy and a vector in PyTensor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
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
        """Bring in several arrays of numbers."""
        return [self.data(np.asarray(row, float)) for row in rows]

    def replace(self, values: Any, parts: list[tuple[np.ndarray, Any]], size: int) -> Any:
        """Return the values with each part's entries replaced."""
        if not parts:
            return values
        entries, order = np.concatenate([entries for entries, _ in parts]), np.arange(size)
        order[entries] = size + np.arange(entries.size)
        joined = self.xp.concatenate([values, *(new for _, new in parts)], axis=-1)
        return joined[..., self.data(order)]


def _times(matrix: Any, vector: Any) -> Any:
    if not sparse.issparse(matrix):
        return pt.dot(pt.constant(matrix), vector)
    slots = matrix.indptr[:-1, None] + np.arange(np.diff(matrix.indptr).max())
    real, slots = slots < matrix.indptr[1:, None], np.minimum(slots, matrix.nnz - 1)
    return (vector[matrix.indices[slots]] * (matrix.data[slots] * real)).sum(axis=1)


NUMPY = Arrays(
    np, np.asarray, lambda t: np.logaddexp(0, t), special.expit, lambda m, v: (m @ v.T).T
)
PYTENSOR = Arrays(pt, pt.constant, pt.softplus, pt.sigmoid, _times)
