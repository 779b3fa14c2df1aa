"""Where a response matrix lives, and how its rows are read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

MISSING = 255
_BLOCK_CELLS = 2**20  # A block and its temporaries then stay in the processor's cache.
RIGHT_WRONG = (0, 1)  # The categories of a right/wrong item.

# Rows of responses in memory, as positions among each item's categories: C-ordered uint8 with
# MISSING, or a CSR array of uint8 with sorted indices, whose stored zeros are answers and whose
# absent cells are missing.
Block: TypeAlias = np.ndarray | sparse.csr_array
# A range of rows with both its ends, or their numbers, which are sorted and distinct.
Rows: TypeAlias = slice | np.ndarray


class Store(ABC):
    """A persons x items matrix that hands out validated blocks, from any thread."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Persons and items."""

    @abstractmethod
    def take(self, rows: Rows) -> Block:
        """Return the given rows."""

    def read(self, start: int, stop: int) -> Block:
        """Return a range of rows."""
        return self.take(slice(start, min(stop, self.shape[0])))


@dataclass(frozen=True, eq=False)
class MemoryStore(Store):
    """One validated block held in memory."""

    block: Block

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""
        return self.block.shape[0], self.block.shape[1]

    def take(self, rows: Rows) -> Block:
        """Return the given rows."""
        is_whole = isinstance(rows, slice) and rows == slice(0, self.shape[0])
        return self.block if is_whole else self.block[rows]


def dense_blocks(store: Store, cells: int = _BLOCK_CELLS) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield all rows in order, about so many ``cells`` at a time."""
    n, m = store.shape
    step = max(1, cells // m)
    for start in range(0, n, step):
        yield slice(start, start + step), densify(store.read(start, start + step))


def densify(block: Block) -> np.ndarray:
    """Return a block in its dense form."""
    if isinstance(block, np.ndarray):
        return block
    dense = np.full(block.shape, MISSING, np.uint8)
    dense[np.repeat(np.arange(block.shape[0]), np.diff(block.indptr)), block.indices] = block.data
    return dense
