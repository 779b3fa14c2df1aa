"""Responses in wide Parquet files."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pmcore._data.coding.encoder import Coding
from pmcore._data.storage.banded_store import BandedStore
from pmcore._data.stores import MISSING
from pmcore._guards import import_extra

if TYPE_CHECKING:
    from pyarrow import Array, ChunkedArray, RecordBatch
    from pyarrow.parquet import ParquetFile

_BAND_CELLS = 2**23
_MIN_BAND_ROWS = 4096  # Each band costs a little for each column.
_REACH = 8  # How many bands threads may be apart.


def open_parquet(filename: str) -> "ParquetFile":
    """Open a file so that it is read page by page, not a whole row group at a time."""
    parquet = import_extra("pyarrow.parquet", "formats", "Reading Parquet")
    return parquet.ParquetFile(filename, pre_buffer=False, buffer_size=2**16)


class ParquetStore(BandedStore):
    """Parquet files, streamed in bands because one row group may be larger than memory."""

    def __init__(self, filenames: list[str], columns: list[str], coding: Coding) -> None:
        self.columns = columns
        self.height = max(_MIN_BAND_ROWS, _BAND_CELLS // len(columns))
        self.groups: list[tuple[str, int]] = []
        edges, first_bands = [0], []
        for filename in filenames:
            with open_parquet(filename) as file:
                sizes = [file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)]
            for group, size in enumerate(sizes):
                if size:
                    self.groups.append((filename, group))
                    first_bands.append(len(edges) - 1)
                    start = edges[-1]
                    edges += [*range(start + self.height, start + size, self.height), start + size]
        self.first_bands = np.array(first_bands)
        super().__init__(np.array(edges), coding)

    def _start_empty(self) -> None:
        super()._start_empty()
        self._cursor: tuple[int, Iterator[RecordBatch]] | None = None

    def _decode(self, band: int) -> Iterator[tuple[int, np.ndarray]]:
        # A row group can only be read from its start, so the reader stays open between calls.
        # It is put back only on success, as an error leaves it at an unknown place.
        cursor, self._cursor = self._cursor, None
        group = int(np.searchsorted(self.first_bands, band, "right")) - 1
        first = int(self.first_bands[group])
        if cursor is None or not first - _REACH <= cursor[0] <= band:
            cursor = first, self._batches(group)
        position, batches = cursor
        for number in range(position, band + 1):
            batch = next(batches)
            # A slower thread may yet ask for the bands just before this one.
            if band - number <= _REACH:
                yield number, self._encode(batch, number)
        if band + 2 < len(self.edges):
            self._cursor = band + 1, batches

    def _batches(self, first_group: int) -> Iterator["RecordBatch"]:
        for filename, groups in groupby(self.groups[first_group:], key=itemgetter(0)):
            file = open_parquet(filename)
            for _, group in groups:
                yield from file.iter_batches(self.height, [group], self.columns, use_threads=False)

    def _encode(self, batch: "RecordBatch", band: int) -> np.ndarray:
        rows = range(*self.edges[band : band + 2])
        block = np.empty((len(self.columns), len(rows)), np.uint8)
        for j, name in enumerate(self.columns):
            block[j] = self.coding.encode_column(to_series(batch.column(name)), rows, j)
        return np.ascontiguousarray(block.T)


def to_series(column: "Array | ChunkedArray") -> pd.Series:
    """Convert an Arrow column, keeping the meaning of 255 in bytes that also have nulls."""
    if str(column.type) == "uint8" and column.null_count:
        column = column.fill_null(MISSING)
    elif str(column.type) == "bool" and column.null_count:
        column = column.cast("uint8").fill_null(MISSING)  # Otherwise they become Python objects.
    if str(column.type).startswith("dictionary"):
        return column.to_pandas()
    return pd.Series(column.to_numpy(zero_copy_only=False), copy=False)
