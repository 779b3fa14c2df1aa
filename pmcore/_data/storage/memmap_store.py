"""Responses in a memory-mapped file."""

import os
from dataclasses import dataclass

import numpy as np

from pmcore._data.coding.encoder import Coding
from pmcore._data.stores import Rows, Store

_ROWS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class MemmapStore(Store):
    """A matrix inside a file, known by name so that it pickles small.

    Each read maps the file anew. A lasting map would count every page that was ever read as this
    process's memory.
    """

    filename: str
    n_rows: int
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...]
    coding: Coding

    @classmethod
    def of(cls, array: np.ndarray, coding: Coding) -> "MemmapStore":
        """Describe a memory map, or any view of one."""
        # A view inherits the offset of the whole map, so its own comes from the addresses.
        whole = _owner(array)
        assert isinstance(whole, np.memmap)
        offset = whole.offset + array.ctypes.data - whole.ctypes.data
        return cls(str(whole.filename), len(array), array.dtype, offset, array.strides, coding)

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""
        return self.n_rows, len(self.coding.items)

    def take(self, rows: Rows) -> np.ndarray:
        """Return the given rows."""
        if isinstance(rows, slice):
            block = self.coding.encode_matrix(self._map()[rows], np.r_[rows])
            return block if block.flags.owndata else block.copy()
        block = np.empty((len(rows), self.shape[1]), np.uint8)
        # Scattered rows each bring many neighbouring pages with them.
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            block[start : start + len(some)] = self.coding.encode_matrix(self._map()[some], some)
        return block

    def _map(self) -> np.ndarray:
        whole = np.memmap(self.filename, np.uint8, "r")
        return np.ndarray(self.shape, self.dtype, whole, self.offset, self.strides)


def is_on_disk(array: np.ndarray) -> bool:
    """Tell whether an array's values can be read again from a named file."""
    whole = _owner(array)
    return (
        isinstance(whole, np.memmap)
        and not np.ma.isMaskedArray(array)
        and whole.filename is not None
        and whole.mode != "c"  # Changes to a copy-on-write map never reach the file.
        and os.path.exists(whole.filename)
    )


def _owner(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array
