"""Responses in a Dask array. Only the array's own methods are used, so Dask is never imported."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pmcore._data.coding.encoder import Coding
from pmcore._data.stores import Rows, Store

if TYPE_CHECKING:
    from dask.array import Array


@dataclass(frozen=True, eq=False)
class DaskStore(Store):
    """A lazily validated uint8 Dask array, in chunks of known size that span all items."""

    array: "Array"

    @classmethod
    def of(cls, raw: "Array", coding: Coding) -> "DaskStore":
        """Encode a Dask array of known shape, computing nothing."""
        if len(raw.chunks[1]) > 1:
            raw = raw.rechunk({0: "auto", 1: -1})
        meta = np.empty((0, 0), np.uint8)
        return cls(raw.map_blocks(partial(_encode_chunk, coding), dtype=np.uint8, meta=meta))

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""
        return int(self.array.shape[0]), int(self.array.shape[1])

    def take(self, rows: Rows) -> np.ndarray:
        """Return the given rows, which the workers pick out."""
        return np.ascontiguousarray(self.array[rows].compute())


def _encode_chunk(coding: Coding, chunk: np.ndarray, block_info: dict | None = None) -> np.ndarray:
    assert block_info is not None
    return coding.encode_matrix(chunk, range(*block_info[0]["array-location"][0]))
