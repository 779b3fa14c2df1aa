"""A Parquet file, or a folder of parts that share their columns."""

import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from pmcore._data.cells import show_some
from pmcore._data.labels import tidy
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw, order_of
from pmcore._data.layout.roles import ID_NAME, is_long
from pmcore._data.layout.table import Table
from pmcore._data.layout.tables import from_table
from pmcore._data.storage.dense import probe
from pmcore._data.storage.parquet_store import ParquetStore, open_parquet, to_series
from pmcore._guards import import_extra

# Half of the lowest usual limit on a process's open files.
_OPEN_AT_ONCE = 128


def read_parquet(path: Path, on_disk: bool, options: Options) -> Raw:
    """Lay out a wide or long table, to be read column by column."""
    parts = _Parts(_discover(path.resolve()) if path.is_dir() else {str(path.resolve()): {}})
    table = parts.table(options)
    if on_disk and is_long(table, options):
        raise ValueError(
            "A long table cannot stay on disk, because a person's answers may be anywhere in "
            "it. Leave out on_disk=: sparse data takes memory only for its answers."
        )
    raw = from_table(table, options)
    if is_long(table, options):
        return raw
    items = raw.items
    raw = replace(raw, own_order=lambda j: parts.order(items[j]))
    if not on_disk:
        return raw
    if len(raw.persons) < len(table.index):
        raise ValueError("Some rows have no person label. Remove them, or leave out on_disk=.")
    if keys := [item for item in items if item in parts.keys]:
        raise ValueError(f"{show_some(keys)} is in the folders' names. Leave it out of columns=.")
    return replace(raw, store=lambda c: probe(ParquetStore(parts.filenames, list(items), c)))


def _discover(folder: Path) -> dict[str, dict[str, str]]:
    """Return a folder's parts, each with the columns that its Hive path gives it."""
    arrow = import_extra("pyarrow", "formats", "Reading Parquet")
    datasets = import_extra("pyarrow.dataset", "formats", "Reading Parquet")
    if (folder / "_delta_log").exists():
        raise ValueError("A Delta table also keeps outdated parts. Export it as plain Parquet.")
    # Asking pyarrow to leave out invalid files would leave out damaged parts too.
    listed = datasets.dataset(folder, schema=arrow.schema([]), format="parquet").files
    files = sorted(filter(_is_part, listed), key=_natural_order)
    if not files:
        raise ValueError("The folder holds neither Zarr data nor .parquet files. Name one file.")
    where = {"format": "parquet", "partition_base_dir": folder.as_posix()}
    stored = datasets.dataset(files[0], format="parquet").schema.names
    names = datasets.dataset(files, partitioning="hive", **where).schema.names
    # As text, because 007 and 7 are different persons.
    keys = arrow.schema([(name, arrow.string()) for name in names if name not in stored])
    found = datasets.dataset(files, partitioning=datasets.HivePartitioning(keys), **where)
    return {
        part.path: datasets.get_partition_keys(part.partition_expression)
        for part in found.get_fragments()
    }


def _is_part(filename: str) -> bool:
    with open(filename, "rb") as stream:
        return filename.endswith((".parquet", ".parq", ".pq")) or stream.read(4) == b"PAR1"


def _natural_order(filename: str) -> str:
    """Sort part-2 before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), filename)


class _Parts:
    """Files that are read as one table."""

    def __init__(self, parts: dict[str, dict[str, str]]) -> None:
        self.filenames, self.open = list(parts), lru_cache(_OPEN_AT_ONCE)(open_parquet)
        self.keys = pd.DataFrame(list(parts.values()), dtype=object)
        self.schema, self.sizes = self.open(self.filenames[0]).schema_arrow, []
        for filename in self.filenames:
            file = self.open(filename)
            if set(file.schema_arrow.names) != set(self.schema.names):
                raise ValueError(
                    f"{filename} and {self.filenames[0]} have different columns. Keep only the "
                    "parts of one table in the folder."
                )
            self.sizes.append(file.metadata.num_rows)

    def read(self, name: str) -> pd.Series:
        """Return one column of all parts."""
        if name in self.keys:
            codes, labels = pd.factorize(tidy(self.keys[name]))
            return pd.Series(pd.Categorical.from_codes(np.repeat(codes, self.sizes), labels))
        parts = [
            to_series(self.open(filename).read([name]).column(name))
            for filename, size in zip(self.filenames, self.sizes, strict=True)
            if size
        ] or [pd.Series()]
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)

    def order(self, name: str) -> tuple | None:
        """Return the labels of an ordered column, without reading any other."""
        ordered = name not in self.keys and getattr(self.schema.field(name).type, "ordered", False)
        return order_of(self.read(name)) if ordered else None

    def table(self, options: Options) -> Table:
        """Return the columns, with the index that pandas stored."""
        names, n = [*self.schema.names, *self.keys], sum(self.sizes)
        table = Table(pd.Index(names), lambda j: self.read(names[j]), pd.RangeIndex(n))
        long = is_long(table, options)
        asked = [*options.person_columns, *(() if options.columns is None else options.columns)]
        asked += options.person_data or ()
        used = {names[j] for name in asked for j in table.matches(name)}
        # pandas stores a frame's index as extra columns, or as a description if it is a range.
        described = (self.schema.pandas_metadata or {}).get("index_columns", [])
        levels = [name for name in described if name in names]
        if long or used.intersection(levels):
            levels = [name for name in levels if name.startswith("__") and name not in used]
        # What a folder's name says of its rows, such as their year, is not an answer.
        unread = {key for key in self.keys if not (long or key in used or ID_NAME.fullmatch(key))}
        names = [name for name in names if name not in levels and name not in unread]
        index = table.index
        if len(levels) > 1:
            index = pd.MultiIndex.from_arrays([self.read(name) for name in levels])
        elif levels:
            index = pd.Index(self.read(levels[0]))
        elif len(self.sizes) == 1 and described and isinstance(span := described[0], dict):
            stored = pd.RangeIndex(span["start"], span["stop"], span["step"])
            index = stored if len(stored) == n else index
        return replace(table, names=pd.Index(names), index=index)
