"""Build a matrix from a list of person-item pairs: long tables and sparse matrices."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pmcore._data.cells import show, show_some
from pmcore._data.coding.encoder import Coding
from pmcore._data.stores import MISSING, MemoryStore, Store
from pmcore._guards import require_memory

Duplicates: TypeAlias = Literal["error", "first", "last", "any", "all"]
Absent: TypeAlias = Literal["missing", "wrong"]

# A sparse answer takes five bytes and a dense cell one, so this halves the memory where it counts.
_SPARSE_BELOW_SHARE = 0.1
_SPARSE_FROM_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Pairs:
    """Raw values, each with its row and column. `unread` names a long table's other columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: pd.Series
    persons: pd.Index
    duplicates: Duplicates
    absent: Absent | None
    unread: tuple = ()

    def store(self, coding: Coding) -> Store:
        """Place each answer in a matrix, which is sparse if few cells are answered."""
        shape = len(self.persons), len(coding.items)
        codes = coding.encode_pairs(self.values, self.persons, self.rows, self.columns)
        cells = self.rows.astype(np.int64) * shape[1] + self.columns
        answered = codes != MISSING
        unanswered = cells[~answered]
        if unanswered.size:
            cells, codes = cells[answered], codes[answered]
        cells, codes = self._distinct(cells, codes, coding.items)

        size = shape[0] * shape[1]
        few = size >= _SPARSE_FROM_CELLS and len(cells) < _SPARSE_BELOW_SHARE * size
        if few and self.absent != "wrong":
            return MemoryStore(_compress(cells, codes, shape))
        require_memory(
            size,
            f"A full matrix of {shape[0]:,} x {shape[1]:,} responses",
            "If absent pairs were never asked, pass absent='missing'. Otherwise write the matrix "
            "to Zarr in parts and read it with on_disk=True.",
        )
        block = np.full(shape, 0 if self.absent == "wrong" else MISSING, np.uint8)
        flat = block.reshape(-1)
        flat[unanswered] = MISSING
        flat[cells] = codes
        return MemoryStore(block)

    def _distinct(
        self, cells: np.ndarray, codes: np.ndarray, items: pd.Index
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sort the answers by cell, and leave one for each."""
        if (cells[1:] > cells[:-1]).all():
            return cells, codes
        order = np.argsort(cells, kind="stable")
        cells, codes = cells[order], codes[order]
        starts = np.r_[True, cells[1:] != cells[:-1]]
        if starts.all():
            return cells, codes
        if self.duplicates == "error":
            row, column = divmod(int(cells[starts.argmin()]), len(items))
            apart = (
                f" If another column ({show_some(self.unread, 12)}) tells the persons or "
                "occasions apart, list it with the id, as in person=['id', 'wave']."
            )
            raise ValueError(
                f"Some person-item pairs are repeated ({len(np.unique(cells[~starts])):,} in all), "
                f"such as person {show(self.persons[row])}, item {show(items[column])}."
                f"{apart * bool(self.unread)} If only one answer counts, tell pmcore.as_responses "
                "or pmcore.read_responses which: duplicates='first', 'last', 'any' (the highest) "
                "or 'all' (the lowest)."
            )
        if self.duplicates in ("first", "last"):
            return cells[starts], codes[
                starts if self.duplicates == "first" else np.roll(starts, -1)
            ]
        combine = np.maximum if self.duplicates == "any" else np.minimum
        return cells[starts], combine.reduceat(codes, np.flatnonzero(starts))


def _compress(cells: np.ndarray, codes: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    index = np.int32 if max(len(cells), *shape) < 2**31 else np.int64
    pointers = np.searchsorted(cells, np.arange(shape[0] + 1, dtype=np.int64) * shape[1])
    return sparse.csr_array(
        (codes, (cells % shape[1]).astype(index), pointers.astype(index)), shape=shape
    )
