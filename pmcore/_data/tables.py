"""Tables with named columns, wide or long, from any library or file."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show, show_some
from pmcore._data.coding import Coding, with_either_sign
from pmcore._data.labels import check_items, check_shape, label, plain, tidy, warn_of_lookalikes
from pmcore._data.options import Options
from pmcore._data.pairs import from_pairs
from pmcore._data.responses import Responses
from pmcore._data.stores import MISSING, MemoryStore
from pmcore._guards import require_memory

ID_NAME = re.compile(
    r"|id|index|name|unnamed: 0"
    r"|(person|subject|student|user|examinee|respondent|participant|candidate)([ _.-]?id)?",
    re.IGNORECASE,
)
_ROLES = ("person", "item", "response")
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True)
class Table:
    """Named columns, fetched one at a time so that no table is ever converted whole."""

    names: pd.Index
    column: Callable[[int], pd.Series]
    index: pd.Index
    from_file: bool = False

    @classmethod
    def from_pandas(cls, frame: pd.DataFrame, *, from_file: bool = False) -> "Table":
        """Wrap a pandas DataFrame."""
        return cls(plain(frame.columns), lambda j: frame.iloc[:, j], frame.index, from_file)

    @classmethod
    def from_polars(cls, frame: Any) -> "Table":
        """Wrap a polars DataFrame, without needing pyarrow."""

        def column(position: int) -> pd.Series:
            values = frame.to_series(position)
            if str(values.dtype) == "UInt8":
                values = values.fill_null(MISSING)
            return pd.Series(values.to_numpy(), copy=False)

        return cls(pd.Index(frame.columns), column, pd.RangeIndex(frame.height))

    def matches(self, name: Hashable) -> list[int]:
        """Return the positions of a name, ignoring case and spaces if that is the only way."""
        if name in self.names:
            return self.names.get_indexer_for([name]).tolist()
        wanted = str(name).strip().casefold()
        return [j for j, n in enumerate(self.names) if str(n).strip().casefold() == wanted]

    def find(self, name: Hashable, option: str) -> int:
        """Return the position of the one column that an option names."""
        found = self.matches(name)
        if len(found) != 1:
            raise ValueError(
                f"{option}= needs one column named {show(name)}, but there are {len(found)}. "
                f"The columns are {show_some(self.names, 12)}."
            )
        return found[0]


def from_table(table: Table, options: Options) -> Responses:
    """Read a wide or long table into memory."""
    check_shape((len(table.index), len(table.names)))
    if is_long(table, options):
        return _from_long(table, options)
    persons, positions = wide_layout(table, options)
    items = check_items(table.names[positions])
    rows = persons if persons is not None else table.index
    block = with_either_sign(
        lambda coding: _encode_wide(table, positions, rows, coding), options.coding(items)
    )
    if persons is not None and persons.hasnans:
        # With neither an id nor an answer, a row is a spreadsheet's blank line.
        nameless = persons.isna()
        _require_labels(nameless & (block != MISSING).any(axis=1), "person")
        block, rows = block[~nameless], persons[~nameless]
        rows = tidy(rows) if table.from_file else rows
        check_shape(block.shape)
    return label(MemoryStore(block), rows, items)


def is_long(table: Table, options: Options) -> bool:
    """Tell whether a table has one row an answer."""
    if options.item is not None or options.response is not None:
        return True
    named = options.person is not None or bool(table.matches("person"))
    return named and bool(table.matches("item")) and bool(table.matches("response"))


def wide_layout(table: Table, options: Options) -> tuple[pd.Index | None, list[int]]:
    """Return the values of a wide table's id column, if any, and the positions of its items."""
    options.allow("a wide table", "person", "columns", "missing", "key")
    chosen = None
    if options.columns is not None:
        chosen = [table.find(name, "columns") for name in options.columns]
    if options.person is not None:
        ids: int | None = table.find(options.person, "person")
    else:
        ids = _guess_ids(table, options, chosen or [])
    if chosen is None:
        first = 1 if ids not in (None, 0) and _has_row_numbers(table) else 0
        chosen = list(range(first, len(table.names)))
    positions = [j for j in chosen if j != ids]
    check_shape((len(table.index), len(positions)))
    if ids is None:
        return None, positions
    persons = pd.Index(table.column(ids)).rename(None)
    return tidy(persons) if table.from_file else plain(persons), positions


def _has_row_numbers(table: Table) -> bool:
    """Tell whether the first column is the unnamed index that pandas and R write."""
    if str(table.names[0]).strip().casefold() not in ("", "unnamed: 0"):
        return False
    values = [meaning(cell) for cell in table.column(0).iloc[:1000].tolist()]
    return len(set(values)) == len(values) > 2 and all(isinstance(v, float) for v in values)


def _guess_ids(table: Table, options: Options, items: list[int]) -> int | None:
    """Find a column that can only be ids: one named so, or a first column of distinct values."""
    if table.index.name is not None or table.index.dtype.kind != "i":
        return None  # The index holds the labels already.
    named = [j for j, name in enumerate(table.names) if ID_NAME.fullmatch(str(name).strip())]
    missing = options.missing_codes
    if len(named) > 1 and _has_row_numbers(table):
        named = named[1:]
    for position in [*named[:1], 0]:
        if position in items:
            continue
        cells = table.column(position).iloc[:1000].tolist()
        values = [value for value in map(meaning, cells) if value is not None]
        distinct = bool(values) and len(set(values)) == len(values)
        others = [value for value in values if value not in (-1, 0, 1, MISSING, *missing)]
        if position in named:
            if distinct or others or not values:
                return position
        elif distinct and options.key is None:
            # A few distinct numbers could as well be undeclared missing codes.
            if all(isinstance(value, str) for value in values) and len(values) > 2:
                return position
            if len(others) >= 8 and all(isinstance(v, str) or v.is_integer() for v in others):
                return position
    return None


def _encode_wide(table: Table, positions: list[int], rows: pd.Index, coding: Coding) -> np.ndarray:
    n, m = len(rows), len(positions)
    require_memory(
        n * m,
        f"A matrix of {n:,} x {m:,} responses",
        "Read it from .npy, Parquet or Zarr with on_disk=True.",
    )
    block = np.empty((n, m), np.uint8)
    for first in range(0, m, _COLUMNS_AT_ONCE):
        group = range(first, min(first + _COLUMNS_AT_ONCE, m))
        codes = [coding.encode_column(table.column(positions[j]), rows, j) for j in group]
        # Transposing in tiles is several times quicker than filling whole columns.
        for start in range(0, n, 4096):
            tile = np.array([column[start : start + 4096] for column in codes])
            block[start : start + 4096, first : group.stop] = tile.T
    return block


def _from_long(table: Table, options: Options) -> Responses:
    options.allow("a long table", *_ROLES, "missing", "key", "duplicates", "absent")
    names = {role: role if (n := getattr(options, role)) is None else n for role in _ROLES}
    person, item, response = (table.find(name, role) for role, name in names.items())
    if len({person, item, response}) < 3:
        raise ValueError("person=, item= and response= must name three different columns.")
    rows, persons = _number(table, person)
    columns, items = _number(table, item)
    if table.from_file:
        warn_of_lookalikes(persons, "person")
        warn_of_lookalikes(items, "item")
    values = table.column(response)
    if (unlabelled := (rows < 0) | (columns < 0)).any():
        blank = (rows < 0) & (columns < 0)
        blank[blank] = [meaning(value) is None for value in values[blank]]
        _require_labels((rows < 0) & ~blank, "person")
        _require_labels((columns < 0) & ~blank, "item")
        rows, columns, values = rows[~unlabelled], columns[~unlabelled], values[~unlabelled]
    return from_pairs(rows, columns, values, persons, items, options)


def _number(table: Table, position: int) -> tuple[np.ndarray, pd.Index]:
    """Return each row's label number (-1 for none), and the labels by first appearance."""
    numbers, labels = pd.factorize(table.column(position))
    if not table.from_file:
        return numbers, plain(labels)
    merged, labels = pd.factorize(tidy(labels))
    return np.append(merged, -1)[numbers], tidy(labels)


def _require_labels(lacking: np.ndarray, role: str) -> None:
    if lacking.any():
        raise ValueError(
            f"The {role} label is empty in data row {show_some(np.flatnonzero(lacking) + 1)} "
            "(counting from 1 below the header). Fill it in or remove the row."
        )
