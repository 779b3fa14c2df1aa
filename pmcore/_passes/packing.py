"""When and how a dense block's items are packed (see ``_kernels/packs.py``)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pmcore._data.stores import MISSING, Block
from pmcore._families.itemset import ItemSet
from pmcore._kernels import packs
from pmcore._kernels.rows import Rows, aligned, frozen, unpack

# A pack's table must repay its making, and stay near the processor.
_ROWS_A_NUMBER, _MOST_NUMBERS, _MOST_CELLS = 40, 128, 1 << 20


class Packing(NamedTuple):
    """Packs of up to ``size`` items in a ``radix``. A size of 1 leaves the answers as they are."""

    itemset: ItemSet
    radix: int
    size: int

    @classmethod
    def of(cls, itemset: ItemSet, block: Block, n_nodes: int) -> "Packing":
        """Choose by the block alone, so that the number of threads changes no digit."""
        most, size = min(block.shape[0] // _ROWS_A_NUMBER, _MOST_NUMBERS), 1
        if not isinstance(block, np.ndarray) or most < 4:
            return cls(itemset, 0, 1)
        radix = int(itemset.n_categories.max()) + int(block.max() == MISSING)
        while size < itemset.size and radix ** (size + 1) <= min(
            most, _MOST_CELLS * (size + 1) / (itemset.size * n_nodes)
        ):
            size += 1
        return cls(itemset, radix * (size > 1), size)

    @property
    def starts(self) -> np.ndarray:
        """The first row of each pack in a table, and then the number of rows."""
        return _starts(self.itemset.size, self.radix, self.size)

    @property
    def first(self) -> np.ndarray:
        """What kernels add to each column of `rows`, to find a table's row."""
        return self.itemset.first_code if self.size == 1 else self.starts[:-1]

    @property
    def n_codes(self) -> int:
        """The number of a table's rows."""
        return self.itemset.n_codes if self.size == 1 else int(self.starts[-1])

    def rows(self, block: Block) -> Rows:
        """Return a block as kernels take it."""
        if self.size > 1:
            block = packs.packed_rows(frozen(block, np.uint8), self.starts.size - 1, self.radix)
        return unpack(block)

    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        return self.itemset.first_code, self.itemset.n_categories, self.starts, self.radix

    def table(self, by_code: np.ndarray) -> np.ndarray:
        """Turn a table of the items' codes into one for `rows`."""
        if self.size == 1:
            return by_code
        found = aligned((self.n_codes, by_code.shape[1]))
        packs.packed_table(by_code, *self._layout(), found)
        return found

    def by_code(self, counts: np.ndarray) -> np.ndarray:
        """Turn counts of `rows` into counts of the items' codes, using them up."""
        if self.size == 1:
            return counts
        found = np.zeros((self.itemset.n_codes, counts.shape[1]))
        packs.unpack_counts(counts, *self._layout(), found)
        return found


@lru_cache(maxsize=32)
def _starts(n_items: int, radix: int, size: int) -> np.ndarray:
    n_packs = -(-n_items // size)
    return np.r_[0, np.cumsum(radix ** np.bincount(np.arange(n_items) % n_packs))]
