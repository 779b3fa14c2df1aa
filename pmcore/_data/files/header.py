"""Find where the table starts among the rows of a text file or spreadsheet."""

import unicodedata
from typing import Literal, TypeAlias

import pandas as pd

from pmcore._data.cells import meaning, show_some
from pmcore._data.coding.rules import MOST_CATEGORIES
from pmcore._data.layout.options import Options
from pmcore._data.layout.roles import ID_NAME, names_long_table
from pmcore._data.layout.table import Table

Header: TypeAlias = int | Literal["infer"] | None

# The rows from which a file's layout is told, and the codes of scales of up to 0 to 10.
SAMPLE_ROWS = 200
_LIKELY_CODES = range(11)


def locate_table(
    rows: list[list[str]], header: Header, options: Options
) -> tuple[list[str] | None, int]:
    """Return the column names, if any, and the number of rows above the data.

    `rows` are the first rows of the file, blank ones included, with their cells stripped.
    """
    filled = [number for number, row in enumerate(rows) if any(row)]
    if not filled:
        raise ValueError("The file is empty.")
    if header is None:
        return None, 0
    if header != "infer":
        if header not in filled:
            raise ValueError(f"header={header!r} is not a row with names. Rows count from 0.")
        return rows[header], header + 1

    for number in filled:
        if names_long_table(rows[number], options):
            return rows[number], number + 1

    valid = {*options.answer_codes, *(_LIKELY_CODES if options.infers else ())}
    width = max(_count(row) for row in rows)
    for place, number in enumerate(filled):
        row, below = rows[number], [rows[later] for later in filled[place + 1 :]]
        if _holds_answers(row, valid):
            if place == 0 and not _numbers_items(row, valid):
                return None, 0
            break
        # A title has fewer cells than the header, which may leave only the ids unnamed.
        if _count(row) < width - 1:
            continue
        if _count(row) < width and below and _is_header_under(row, below[0], width, valid):
            continue
        if _hides_codes(row, valid, options) or (options.key is not None and _recurs(row, below)):
            break
        return row, number + 1
    raise ValueError(
        f"Cannot tell whether the file has a header, at row {number} ({show_some(row)}). Pass "
        "header= with the number of the row of names, counting from 0, or header=None."
    )


def name_columns(body: pd.DataFrame, names: list[str] | None) -> Table:
    """Put names on a file's cells, leaving out the empty margins of a spreadsheet."""
    if names is None:
        numbers = pd.RangeIndex(body.shape[1])
        return Table(
            numbers, lambda j: body.iloc[:, j], body.index, from_file=True, unlabelled=True
        )
    names = names + [""] * (body.shape[1] - len(names))
    used = [j for j, name in enumerate(names) if name or not _is_empty(body.iloc[:, j])]
    labels = [unicodedata.normalize("NFC", names[j]) for j in used]
    if unnamed := [j + 1 for j in used[1:] if not names[j]]:
        raise ValueError(
            f"Column {show_some(unnamed)} (counting from 1) has values but no name. Name it, or "
            "if the header or separator was misjudged, pass header= or sep=."
        )
    return Table(pd.Index(labels), lambda j: body.iloc[:, used[j]], body.index, from_file=True)


def _count(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_empty(column: pd.Series) -> bool:
    return not any(str(cell).strip() for cell in column.dropna().unique())


def _holds_answers(row: list[str], valid: set[float | str | None]) -> bool:
    if all(meaning(cell) in valid for cell in row):
        return len(row) < 3 or row != ["", *map(str, range(len(row) - 1))]  # As pandas writes.
    after_id = [meaning(cell) for cell in row[1:]]
    answers = sum(value is not None for value in after_id)
    return answers > 1 and valid.issuperset(after_id) and not ID_NAME.fullmatch(row[0])


def _is_header_under(
    title: list[str], row: list[str], width: int, valid: set[float | str | None]
) -> bool:
    """Tell a title that is one cell short from a header that leaves the ids unnamed."""
    if not title[0]:
        return False
    words = all(
        isinstance(meaning(cell), str) and meaning(cell) not in valid for cell in row if cell
    )
    named = words and _count(row) == len(set(row) - {""}) == width
    return named and max(map(len, row[1:]), default=0) > 1


def _numbers_items(row: list[str], valid: set[float | str | None]) -> bool:
    """Tell whether a row that could be answers also counts its columns."""
    values = [meaning(cell) for cell in row]
    # After an id, a mere 0, 1 is too likely as answers.
    least, values = (2, values) if values[0] in valid else (3, values[1:])
    return len(values) >= least and _counts_up(values)


def _counts_up(values: list) -> bool:
    return any(values == list(range(first, first + len(values))) for first in (0, 1))


def _hides_codes(row: list[str], valid: set[float | str | None], options: Options) -> bool:
    """Tell whether a row may be answers with undeclared codes, and not numbered items."""
    if row[0] and ID_NAME.fullmatch(row[0]):
        return False
    values = [meaning(cell) for cell in row if cell]
    if after_id := isinstance(values[0], str) and values[0] not in valid:
        values = values[1:]
    numbers = [value for value in values if isinstance(value, float)]
    numeric = bool(numbers) and len(numbers) == sum(value is not None for value in values)
    if options.categories is not None:
        if numeric:
            return min(numbers) < MOST_CATEGORIES and not _counts_up(numbers)
        labels = valid - options.missing_codes
        return any(isinstance(value, str) and value in labels for value in values)
    if after_id and (len(set(numbers) - {0, 1}) > 1 or _counts_up(sorted(numbers))):
        return False
    return numeric and not {0, 1}.isdisjoint(numbers) and numbers != sorted(set(numbers))


def _recurs(row: list[str], below: list[list[str]]) -> bool:
    """Tell whether a row is made of choices that also occur as answers."""
    return set(row[1:] or row) <= {cell for later in below for cell in later[len(row) > 1 :]}
