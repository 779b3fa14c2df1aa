"""Responses in a Zarr array."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pmcore._data.coding.encoder import Coding
from pmcore._data.storage.banded_store import BandedStore
from pmcore._guards import warn

if TYPE_CHECKING:
    import xarray as xr
    import zarr

# Smaller bands would spend most of their time on Zarr's overhead for each read.
_MIN_BAND_CELLS = 2**22
_MAX_BAND_CELLS = 200_000_000  # Three bands may be alive at once.


class ZarrStore(BandedStore):
    """A Zarr array or xarray's lazy view of one, decoded in bands of whole chunks."""

    def __init__(
        self,
        array: "zarr.Array | xr.Variable",
        chunks: tuple[int, ...],
        coding: Coding,
        *,
        transposed: bool = False,
    ) -> None:
        self.array, self.transposed = array, transposed
        n, m = array.shape[:: -1 if transposed else 1]
        height, self.chunk_width = chunks[:: -1 if transposed else 1]
        height = min(height, n)
        if height * m > _MAX_BAND_CELLS:
            n_parts = -(-height * m // _MAX_BAND_CELLS)
            warn(
                f"Zarr chunks of {height:,} persons are too tall to hold for all {m:,} items, so "
                f"each is decoded about {n_parts} times when the data is first read. For speed, "
                f"store chunks of about {max(1, _MIN_BAND_CELLS // m):,} persons and all items."
            )
            height = -(-height // n_parts)
        height *= max(1, _MIN_BAND_CELLS // (height * m))
        super().__init__(np.r_[0:n:height, n], coding)

    def _decode(self, band: int) -> Iterator[tuple[int, np.ndarray]]:
        start, stop = self.edges[band : band + 2].tolist()
        block = np.empty((stop - start, self.shape[1]), np.uint8)
        # A few chunks at a time, since raw values may be eight times as large as encoded ones.
        width = self.chunk_width * max(1, _MIN_BAND_CELLS // (len(block) * self.chunk_width))
        for first in range(0, self.shape[1], width):
            rows, columns = slice(start, stop), slice(first, first + width)
            raw = np.asarray(self.array[(columns, rows) if self.transposed else (rows, columns)])
            raw = raw.T if self.transposed else raw
            block[:, columns] = self.coding.encode_matrix(raw, range(start, stop), first)
        yield band, block
