"""See which codes a store holds, and move its answers to other categories."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

from pmcore._data.coding.encoder import Coding
from pmcore._data.coding.rules import MOST_CATEGORIES, Rule
from pmcore._data.storage.dask_store import DaskStore
from pmcore._data.stores import Block, MemoryStore, Rows, Store, dense_blocks


def codes_seen(store: Store) -> np.ndarray:
    """Return a codes x items table of which codes occur, up to the highest, in one read."""
    seen = np.zeros((MOST_CATEGORIES, store.shape[1]), bool)
    if isinstance(store, DaskStore):
        chunks = (1,) * store.array.numblocks[0], (MOST_CATEGORIES,), (store.shape[1],)
        meta = np.empty((0, 0, 0), bool)
        parts = store.array.map_blocks(_seen_in_chunk, chunks=chunks, new_axis=2, meta=meta)
        seen = parts.any(axis=0).compute()
    elif isinstance(store, MemoryStore) and not isinstance(store.block, np.ndarray):
        # In parts, since NumPy widens both indices to eight bytes.
        for start in range(0, store.block.nnz, step := 2**20):
            part = slice(start, start + step)
            seen[store.block.data[part], store.block.indices[part]] = True
    else:
        for _, block in dense_blocks(store):
            _mark(seen, block)
    return seen[: 1 + np.flatnonzero(seen.any(axis=1)).max(initial=1)]


def _mark(seen: np.ndarray, block: np.ndarray) -> np.ndarray:
    # Adding one turns a missing answer into 0.
    for code in range((block + np.uint8(1)).max(initial=0)):
        if not seen[code].all():
            seen[code] |= (block == code).any(axis=0)
    return seen


def _seen_in_chunk(chunk: np.ndarray) -> np.ndarray:
    return _mark(np.zeros((MOST_CATEGORIES, chunk.shape[1]), bool), chunk)[None]


def recode(
    store: Store,
    persons: pd.Index,
    items: pd.Index,
    old: tuple[tuple, ...],
    new: tuple[tuple, ...],
    *,
    spare: bool = False,
) -> Store:
    """Give each answer the position that its label has among the new categories.

    If the store is `spare`, memory that it owns may be overwritten.
    """
    rule = cache(lambda held, categories: Rule(categories, held=held))
    coding = Coding.of(items, map(rule, old, new))
    if coding.changes_nothing:
        return store
    if isinstance(store, DaskStore):
        return DaskStore.of(store.array, coding)
    if isinstance(store, MemoryStore):
        return MemoryStore(_recode_block(store.block, coding, persons, spare))
    return RecodedStore(store, coding)


def _recode_block(
    block: Block, coding: Coding, rows: pd.Index | np.ndarray, spare: bool = False
) -> Block:
    if isinstance(block, np.ndarray):
        return coding.encode_matrix(block, rows, in_place=spare and block.flags.owndata)
    numbers = np.arange(block.shape[0], dtype=block.indptr.dtype).repeat(np.diff(block.indptr))
    codes = coding.encode_pairs(pd.Series(block.data, copy=False), rows, numbers, block.indices)
    return sparse.csr_array((codes, block.indices, block.indptr), shape=block.shape)


@dataclass(frozen=True, eq=False)
class RecodedStore(Store):
    """A store on disk whose answers get other positions as they are read."""

    source: Store
    coding: Coding

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""
        return self.source.shape

    def take(self, rows: Rows) -> Block:
        """Return the given rows."""
        return _recode_block(self.source.take(rows), self.coding, np.r_[rows])
