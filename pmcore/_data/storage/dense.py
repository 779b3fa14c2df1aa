"""Fill a matrix in memory, a byte a cell, from columns or from disk."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pmcore._data.coding.encoder import Coding
from pmcore._data.stores import MemoryStore, Store, dense_blocks
from pmcore._guards import require_memory

_COLUMNS_AT_ONCE = 64  # One cache line of each row.
_PROBE_CELLS = 2**20


def store_columns(column: Callable[[int], pd.Series], rows: pd.Index, coding: Coding) -> Store:
    """Encode a table one item at a time."""
    n, m = len(rows), len(coding.items)
    require_memory(
        n * m,
        f"A matrix of {n:,} x {m:,} responses",
        "Read it from .npy, Parquet or Zarr with on_disk=True.",
    )
    block = np.empty((n, m), np.uint8)
    for first in range(0, m, _COLUMNS_AT_ONCE):
        group = range(first, min(first + _COLUMNS_AT_ONCE, m))
        codes = np.empty((len(group), n), np.uint8)
        for j in group:
            codes[j - first] = coding.encode_column(column(j), rows, j)
        block[:, first : group.stop] = codes.T
    return MemoryStore(block)


def load(store: Store) -> Store:
    """Bring a store from disk into memory."""
    n, m = store.shape
    require_memory(n * m, f"Loading {n:,} x {m:,} responses", "Pass on_disk=True.")
    block = np.empty((n, m), np.uint8)
    for rows, part in dense_blocks(store):
        block[rows] = part
    return MemoryStore(block)


def probe(store: Store) -> Store:
    """Read the first rows of a store on disk, to fail early and to recognise -1/1 coding."""
    store.read(0, max(1, _PROBE_CELLS // store.shape[1]))
    return store
