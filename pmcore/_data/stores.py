"""Where a response matrix lives, and how its rows are read."""

from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

MISSING = 255
RIGHT_WRONG = (0, 1)  # The categories of a right/wrong item.

# Rows of responses in memory, as positions among each item's categories: C-ordered uint8 with
# MISSING, or a CSR array of uint8 with sorted indices, whose stored zeros are answers and whose
# absent cells are missing.
Block: TypeAlias = np.ndarray | sparse.csr_array


class Store(Protocol):
    """A persons x items matrix that hands out validated blocks, from any thread."""

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""

    def read(self, start: int, stop: int) -> Block:
        """Return a range of rows."""

    def take(self, rows: np.ndarray) -> Block:
        """Return the given rows, which are sorted and distinct."""


@dataclass(frozen=True, eq=False)
class MemoryStore:
    """One validated block held in memory."""

    block: Block

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""
        return self.block.shape[0], self.block.shape[1]

    def read(self, start: int, stop: int) -> Block:
        """Return a range of rows."""
        return self.block if stop - start == self.shape[0] else self.block[start:stop]

    def take(self, rows: np.ndarray) -> Block:
        """Return the given rows."""
        return self.block[rows]


def densify(block: Block) -> np.ndarray:
    """Return a block in its dense form."""
    if isinstance(block, np.ndarray):
        return block
    dense = np.full(block.shape, MISSING, np.uint8)
    dense[np.repeat(np.arange(block.shape[0]), np.diff(block.indptr)), block.indices] = block.data
    return dense
