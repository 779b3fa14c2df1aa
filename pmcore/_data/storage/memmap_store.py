"""Responses in a memory-mapped file."""

import os
from dataclasses import dataclass

import numpy as np

from pmcore._data.coding.encoder import Coding

_ROWS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class MemmapStore:
    """A matrix inside a file, known by name so that it pickles small.

    Each read maps the file anew. A lasting map would count every page that was ever read as this
    process's memory.
    """

    filename: str
    shape: tuple[int, int]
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
        shape = array.shape[0], array.shape[1]
        return cls(str(whole.filename), shape, array.dtype, offset, array.strides, coding)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a range of rows."""
        raw = self._map()[start:stop]
        block = self.coding.encode_matrix(raw, range(start, stop))
        return block if block.flags.owndata else block.copy()

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Return the given rows."""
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
