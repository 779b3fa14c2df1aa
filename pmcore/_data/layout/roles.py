"""Which columns of a table hold the persons, the items and the answers."""

import re
from collections.abc import Hashable, Iterable, Mapping

from pandas.api.types import is_list_like

from pmcore._data.cells import meaning, show, show_some
from pmcore._data.coding.rules import Meaning
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import order_of
from pmcore._data.layout.table import Table
from pmcore._data.stores import MISSING

_PERSON = r"id|(person|subject|student|user|examinee|respondent|participant|candidate)([ _.-]?id)?"
_PERSON_NAME = re.compile(_PERSON, re.IGNORECASE)
ID_NAME = re.compile(rf"|index|name|unnamed: 0|{_PERSON}", re.IGNORECASE)
# The second is the Item Response Warehouse's.
_RESPONSE_NAMES = ("response", "resp")
# The rows from which a column's role is told. Choices are fewer than an alphabet and a few codes.
_SAMPLE = 1000
_MOST_CHOICES = 30


def names_long_table(names: Iterable[Hashable], options: Options) -> bool:
    """Tell whether names include those of a long table's items and answers."""
    folded = {str(name).strip().casefold() for name in names}
    item = "item" if options.item is None else options.item
    responses = _RESPONSE_NAMES if options.response is None else [options.response]
    return str(item).casefold() in folded and any(str(r).casefold() in folded for r in responses)


def is_long(table: Table, options: Options) -> bool:
    """Tell whether a table has one row an answer."""
    if options.item is not None or options.response is not None:
        return True
    return names_long_table(table.names, options) and (
        options.person is not None or bool(_named(table, _PERSON_NAME))
    )


def long_roles(table: Table, options: Options) -> tuple[list[int], int, int]:
    """Return the positions of a long table's person columns, item column and answer column."""
    item = table.find("item" if options.item is None else options.item, "item")
    usual = next(filter(table.matches, _RESPONSE_NAMES), "response")
    response = table.find(usual if options.response is None else options.response, "response")
    persons = [table.find(name, "person") for name in options.person_columns]
    if not persons:
        named = [j for j in _named(table, _PERSON_NAME) if j not in (item, response)]
        persons = table.matches("person") or named
        if len(persons) != 1:
            raise ValueError(
                "Cannot tell which column identifies the persons, among "
                f"{show_some(table.names, 12)}. Name it with person=, or list several."
            )
    if len({*persons, item, response}) < len(persons) + 2:
        raise ValueError("person=, item= and response= must name different columns.")
    return persons, item, response


def wide_roles(table: Table, options: Options) -> tuple[list[int], list[int]]:
    """Return the positions of a wide table's person columns, if any, and of its items."""
    chosen = None
    if options.columns is not None:
        chosen = [table.find(name, "columns") for name in options.columns]
    ids = [table.find(name, "person") for name in options.person_columns]
    ids = ids or _guess_ids(table, options, chosen or [])
    if chosen is None:
        first = 1 if ids and 0 not in ids and _has_row_numbers(table) else 0
        chosen = list(range(first, len(table.names)))
        for j in _named(table, ID_NAME) if options.infers else ():
            if j >= first and j not in ids and not options.names_item(table.names[j]):
                raise ValueError(
                    f"The column {show(table.names[j])} seems to hold ids, which could pass for "
                    "categories. Name it in person=, or list the items as columns=."
                )
    return ids, [j for j in chosen if j not in ids]


def _named(table: Table, pattern: re.Pattern) -> list[int]:
    return [j for j, name in enumerate(table.names) if pattern.fullmatch(str(name).strip())]


def _has_row_numbers(table: Table) -> bool:
    """Tell whether the first column is the unnamed index that pandas and R write."""
    if str(table.names[0]).strip().casefold() not in ("", "unnamed: 0"):
        return False
    values = [meaning(cell) for cell in table.column(0).iloc[:_SAMPLE].tolist()]
    return len(set(values)) == len(values) > 1 and all(isinstance(v, float) for v in values)


def _guess_ids(table: Table, options: Options, items: list[int]) -> list[int]:
    """Find a column that can only be ids: one named so, or a first column of distinct values."""
    if table.index.name is not None or table.index.dtype.kind != "i":
        return []  # The index holds the labels already.
    named = [j for j in _named(table, ID_NAME) if not options.names_item(table.names[j])]
    if len(named) > 1 and _has_row_numbers(table):
        named = named[1:]
    for position in [*named[:1], 0]:
        if position in items or options.names_item(table.names[position]):
            continue
        column = table.column(position)
        values = [v for v in map(meaning, column.iloc[:_SAMPLE].tolist()) if v is not None]
        distinct = bool(values) and len(set(values)) == len(values)
        if position in named:
            scores = {-1, 0, 1, MISSING, *options.missing_codes}
            if distinct or not values or not scores.issuperset(values):
                return [position]
        elif distinct and not _may_be_choices(values, table.names[position], options.key):
            is_scale = options.categories is not None and order_of(column)
            if not is_scale and _cannot_be_answers(values, table.names[position], options):
                return [position]
    return []


def _may_be_choices(values: list[Meaning], name: Hashable, key: object) -> bool:
    """Tell whether a key gives a column's values a meaning, whatever they are."""
    if isinstance(key, Mapping) and ... not in key:
        return str(name) in map(str, key)
    if isinstance(key, Mapping) or not is_list_like(key):
        return key is not None and len(values) < _MOST_CHOICES
    return True


def _cannot_be_answers(values: list[Meaning], name: Hashable, options: Options) -> bool:
    """Judge the values of a first column in which none repeats."""
    others = [value for value in values if value not in options.answer_codes and value != MISSING]
    if all(isinstance(value, str) for value in values):
        return len(values) > 2 and set(values) - options.missing_codes == set(others) != set()
    # A few distinct numbers could as well be undeclared missing codes.
    if len(others) < 8 or not all(isinstance(v, str) or v.is_integer() for v in others):
        return False
    if options.infers and all(value in range(11) for value in others):
        raise ValueError(
            f"The first column, {show(name)}, could hold ids or answers. Name it as person=, or "
            "list the items as columns=."
        )
    return True
