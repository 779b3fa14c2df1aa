"""A view in which each person's answers move to the columns of that person's own items.

Items that differ by group, and the items of several tests, are then one test with missing answers.
Blocks are rearranged as they are read, so no answer is stored twice.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from pmcore._data.stores import MISSING, Block, Rows, Store, densify

# Up to this many columns for each of a person's own, dense rows are quicker than sparse ones.
_MOST_DENSE = 3


@dataclass(frozen=True, eq=False)
class Placement:
    """Forms x items of increasing ``columns``, among ``width``."""

    columns: np.ndarray
    width: int

    @cached_property
    def _dense(self) -> tuple[np.ndarray, np.ndarray]:
        source = np.zeros(self.width, np.int64)
        source[self.columns] = np.arange(self.columns.shape[1])
        absent = np.full((len(self.columns), self.width), MISSING, np.uint8)
        np.put_along_axis(absent, self.columns, 0, axis=1)
        return source, absent

    def apply(self, block: Block, form: np.ndarray | int) -> Block:
        """Return the rows, each placed by its form."""
        n, m = block.shape
        form = np.broadcast_to(form, n)
        if not isinstance(block, np.ndarray):
            columns = self.columns[np.repeat(form, np.diff(block.indptr)), block.indices]
            return sparse.csr_array((block.data, columns, block.indptr), (n, self.width))
        if self.width <= _MOST_DENSE * m:
            source, absent = self._dense
            return block.take(source, axis=1) | absent[form]
        given = block != MISSING
        ends = np.r_[0, np.cumsum(given.sum(axis=1))]
        columns = self.columns.astype(np.int32)[form][given]
        return sparse.csr_array((block[given], columns, ends), (n, self.width))


@dataclass(frozen=True, eq=False)
class Selection:
    """Some of the columns, in the order of ``index``, for everybody."""

    index: np.ndarray

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.index.size

    def apply(self, block: Block, form: np.ndarray | int = 0) -> Block:
        """Return those columns."""
        if not isinstance(block, np.ndarray):
            return block[:, self.index].sorted_indices()
        if (np.diff(self.index) == 1).all():
            return np.ascontiguousarray(block[:, self.index[0] : self.index[-1] + 1])
        return block.take(self.index, axis=1)


@dataclass(frozen=True, eq=False)
class Part:
    """Some persons' answers, and the ``form`` of each of them or of all."""

    store: Store
    placement: Placement | Selection
    form: np.ndarray | int = 0


@dataclass(frozen=True, eq=False)
class SpreadStore(Store):
    """The persons of all parts, one part after another."""

    parts: tuple[Part, ...]

    @cached_property
    def edges(self) -> np.ndarray:
        """Each part's first row, and then the number of rows."""
        return np.cumsum([0, *(part.store.shape[0] for part in self.parts)])

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and columns."""
        return int(self.edges[-1]), self.parts[0].placement.width

    def take(self, rows: Rows) -> Block:
        """Return the given rows."""
        blocks = []
        for part, (first, end) in zip(self.parts, pairwise(self.edges), strict=True):
            if isinstance(rows, slice):
                in_part = slice(*(np.clip([rows.start, rows.stop], first, end) - first).tolist())
            else:
                in_part = rows[(first <= rows) & (rows < end)] - first
            if np.r_[in_part].size:
                form = np.asarray(part.form)[in_part] if np.ndim(part.form) else part.form
                blocks.append(part.placement.apply(part.store.take(in_part), form))
        if len(blocks) == 1:
            return blocks[0]
        if blocks and all(map(sparse.issparse, blocks)):
            return sparse.vstack(blocks, format="csr")
        return np.vstack([np.empty((0, self.shape[1]), np.uint8), *map(densify, blocks)])
