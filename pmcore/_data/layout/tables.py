"""The two layouts of a table: wide, with one row a person, and long, with one row an answer."""

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show, show_some
from pmcore._data.labels import (
    check_items,
    check_shape,
    is_numbering,
    merge_spellings,
    plain,
    warn_of_lookalikes,
)
from pmcore._data.layout.options import Options
from pmcore._data.layout.person_data import by_person, set_aside
from pmcore._data.layout.raw import Raw, order_of
from pmcore._data.layout.roles import is_long, long_roles, wide_roles
from pmcore._data.layout.table import Table
from pmcore._data.storage.dense import store_columns
from pmcore._data.storage.pairs import Pairs
from pmcore._data.stores import MISSING


def from_table(table: Table, options: Options) -> Raw:
    """Lay out a wide or long table."""
    check_shape((len(table.index), len(table.names)))
    table, data = set_aside(table, options)
    return (_from_long if is_long(table, options) else _from_wide)(table, data, options)


def _from_wide(table: Table, data: pd.DataFrame, options: Options) -> Raw:
    options.allow("a wide table", "person", "columns", "person_data")
    ids, positions = wide_roles(table, options)
    check_shape((len(table.index), len(positions)))
    # Whether picking columns keeps a RangeIndex depends on the version of pandas.
    whole = is_numbering(table.names) and positions == list(range(len(table.names)))
    items = table.names if whole else check_items(table.names[positions])
    persons, kept = table.index, None
    if ids:
        numbers, labels = identify(table, ids)
        if (nameless := numbers < 0).any():
            # With neither an id nor an answer, a row is a spreadsheet's blank line.
            answered = np.zeros(len(numbers), bool)
            for j in positions:
                answered[nameless] |= _is_answer(table.column(j)[nameless], options)
            _require_labels(answered, "person")
            kept = ~nameless
        persons = labels[numbers[~nameless]].rename(None)
        check_shape((len(persons), len(items)))

    def column(j: int) -> pd.Series:
        values = table.column(positions[j])
        return values if kept is None else values[kept]

    return Raw(
        persons,
        items,
        lambda coding: store_columns(column, persons, coding),
        lambda j: order_of(table.column(positions[j])),
        table.unlabelled and whole,
        data if kept is None else data[kept],
    )


def _from_long(table: Table, data: pd.DataFrame, options: Options) -> Raw:
    options.allow(
        "a long table", "person", "item", "response", "duplicates", "absent", "person_data"
    )
    ids, item, response = long_roles(table, options)
    rows, persons = identify(table, ids)
    columns, items = identify(table, [item])
    if table.from_file:
        warn_of_lookalikes(persons, "person")
        warn_of_lookalikes(items, "item")
    values = table.column(response)
    if (unlabelled := (rows < 0) | (columns < 0)).any():
        blank = (rows < 0) & (columns < 0)
        blank[blank] = ~_is_answer(values[blank], options)
        _require_labels((rows < 0) & ~blank, "person")
        _require_labels((columns < 0) & ~blank, "item")
        rows, columns, values = rows[~unlabelled], columns[~unlabelled], values[~unlabelled]
        data = data[~unlabelled]
    check_shape((len(persons), len(items)))
    unread = tuple(n for j, n in enumerate(table.names) if j not in (*ids, item, response))
    name = table.names[ids[0]]
    guessed = options.person is None and not table.matches("person")
    if guessed and unread and len(items) < len(persons) == len(rows):
        raise ValueError(
            f"No value of the column {show(name)} repeats, so it may number the rows. Name the "
            "column that identifies the persons with person=."
        )
    pairs = Pairs(rows, columns, values, persons, options.duplicates, options.absent, unread)
    order = order_of(values)
    data = by_person(data, rows, persons)
    return Raw(persons, check_items(items), pairs.store, lambda j: order, person_data=data)


def identify(table: Table, positions: list[int]) -> tuple[np.ndarray, pd.Index]:
    """Return each row's label number (-1 for none), and the labels by first appearance."""
    numbers, labels = _number(table, positions[0])
    for position in positions[1:]:
        more, parts = _number(table, position)
        _require_labels((numbers < 0) != (more < 0), "person")
        filled = numbers >= 0
        # Persons are told apart by their parts, even if the joined labels are alike.
        numbers[filled], pairs = pd.factorize(numbers[filled] * len(parts) + more[filled])
        levels = [labels[pairs // len(parts)], parts[pairs % len(parts)]]
        labels = plain(pd.MultiIndex.from_arrays(levels))
    return numbers, labels


def _number(table: Table, position: int) -> tuple[np.ndarray, pd.Index]:
    numbers, labels = pd.factorize(table.column(position))
    if table.from_file:
        merged, labels = merge_spellings(labels)
        numbers = np.append(merged, -1)[numbers]
    # These are labels even if they happen to count up from 0.
    return numbers, pd.Index(labels.to_numpy()) if is_numbering(labels) else plain(labels)


def _is_answer(values: pd.Series, options: Options) -> np.ndarray:
    empty = {None, *options.missing_codes, *([MISSING] if values.dtype == np.uint8 else [])}
    return np.array([meaning(value) not in empty for value in values.tolist()], bool)


def _require_labels(lacking: np.ndarray, role: str) -> None:
    if lacking.any():
        raise ValueError(
            f"The {role} label is empty in data row {show_some(np.flatnonzero(lacking) + 1)} "
            "(counting from 1 below the header). Fill it in or remove the row."
        )
