"""A Parquet file, or a folder of them that share their columns."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.layout.roles import is_long
from pmcore._data.layout.table import Table
from pmcore._data.layout.tables import from_table
from pmcore._data.storage.dense import probe
from pmcore._data.storage.parquet_store import ParquetStore, open_parquet, to_series


def read_parquet(path: Path, on_disk: bool, options: Options) -> Raw:
    """Read a wide or long table, column by column."""
    parts = sorted(path.glob("*.parquet"), key=_natural_order) if path.is_dir() else [path]
    filenames = [str(part.resolve()) for part in parts]
    with ExitStack() as stack:
        files = [stack.enter_context(open_parquet(filename)) for filename in filenames]
        for part, file in zip(parts, files, strict=True):
            if set(file.schema_arrow.names) != set(files[0].schema_arrow.names):
                raise ValueError(
                    f"{part.name} and {parts[0].name} have different columns. Keep only the "
                    "parts of one table in the folder."
                )
    table = _table([open_parquet(filename) for filename in filenames], options)
    if not on_disk:
        return from_table(table, options)
    if is_long(table, options):
        raise ValueError(
            "A long table cannot stay on disk, because a person's answers may be anywhere in "
            "it. Leave out on_disk=: sparse data takes memory only for its answers."
        )
    raw = from_table(table, options)
    if len(raw.persons) < len(table.index):
        raise ValueError("Some rows have no person label. Remove them, or leave out on_disk=.")
    return replace(
        raw, store=lambda coding: probe(ParquetStore(filenames, list(raw.items), coding))
    )


def _table(files: list[Any], options: Options) -> Table:
    schema = files[0].schema_arrow
    n_rows = sum(file.metadata.num_rows for file in files)

    def read(name: str) -> pd.Series:
        parts = [to_series(file.read([name]).column(name)) for file in files]
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)

    # pandas stores a frame's index as extra columns, or as a description if it is a range.
    described = (schema.pandas_metadata or {}).get("index_columns", [])
    levels = [name for name in described if name in schema.names]
    table = Table(pd.Index(schema.names), lambda j: read(schema.names[j]), pd.RangeIndex(n_rows))
    if is_long(table, options) or not set(levels).isdisjoint(options.person_columns):
        levels = [
            name for name in levels if name.startswith("__") and name not in options.person_columns
        ]
    names = [name for name in schema.names if name not in levels]
    index = table.index
    if len(levels) > 1:
        index = pd.MultiIndex.from_arrays([read(name) for name in levels])
    elif levels:
        index = pd.Index(read(levels[0]))
    elif len(files) == 1 and described and isinstance(span := described[0], dict):
        stored = pd.RangeIndex(span["start"], span["stop"], span["step"])
        index = stored if len(stored) == n_rows else index
    return Table(pd.Index(names), lambda j: read(names[j]), index)


def _natural_order(path: Path) -> str:
    """Sort part-2 before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)
