"""The columns of a table that describe its persons, such as groups, weights and covariates."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show
from pmcore._data.layout.options import Options
from pmcore._data.layout.table import Table

_CODE = r"[+-]?(0\d+|\d{16,})"
_THOUSANDS = r"-?[1-9]\d{0,2},\d{3}"
# The marks between thousands, each with its decimal mark.
_GROUPED = ((",", "."), (".", ","), (" ", ","), (" ", "."), ("'", "."))


def set_aside(table: Table, options: Options) -> tuple[Table, pd.DataFrame]:
    """Return the table without those columns, unless they have another role, and their values."""
    asked = {name: table.find(name, "person_data") for name in options.person_data or ()}
    read = _typed if table.from_file else lambda values: values
    data = pd.DataFrame(
        {name: read(table.column(j)).reset_index(drop=True) for name, j in asked.items()},
        pd.RangeIndex(len(table.index)),
    )
    if not asked:
        return table, data
    roles = [*options.person_columns, *(() if options.columns is None else options.columns)]
    gone = set(asked.values()) - {j for name in roles for j in table.matches(name)}
    kept = [j for j in range(len(table.names)) if j not in gone]
    return replace(table, names=table.names[kept], column=lambda j: table.column(kept[j])), data


def _typed(values: pd.Series) -> pd.Series:
    """Return a file's cells as numbers if nothing is lost by that, and otherwise as tidy text."""
    if values.dtype.kind != "O":
        return values
    codes, distinct = pd.factorize(values)
    text = pd.Series(list(map(str, distinct)), dtype=object).str.strip().str.normalize("NFC")
    text = _ungrouped(text)
    cells = pd.to_numeric(text, errors="coerce").astype(object)
    cells[cells.isna()] = [meaning(cell) for cell in text[cells.isna()]]
    filled = text[cells.notna()]
    commas = filled[filled.str.contains(",")]
    # 007 and 7 are different schools, and 1,234 beside 987 may be a thousand or about one.
    unsure = 0 < len(commas) < len(filled) and commas.str.fullmatch(_THOUSANDS).all()
    if unsure or filled.str.fullmatch(_CODE).any() or any(isinstance(v, str) for v in cells):
        return pd.Series(
            np.array([*text.where(cells.notna(), None), None], object)[codes], dtype=object
        )
    numbers = np.append(cells.to_numpy(float), np.nan)[codes]
    whole = np.isfinite(numbers).all() and (numbers % 1 == 0).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def _ungrouped(text: pd.Series) -> pd.Series:
    """Remove the marks between thousands, if a number such as 1,250.5 shows which they are."""
    filled = text[text.map(meaning).notna()].str.replace("[\xa0\u202f]", " ", regex=True)
    for mark, point in _GROUPED:
        grouped, decimals = rf"[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", rf"{re.escape(point)}\d+"
        shows = filled.str.fullmatch(rf"-?{grouped}{decimals}").any()
        if shows and filled.str.fullmatch(rf"-?(\d+|{grouped})({decimals})?").all():
            return filled.str.replace(mark, "").str.replace(point, ".").combine_first(text)
    return text


def by_person(data: pd.DataFrame, rows: np.ndarray, persons: pd.Index) -> pd.DataFrame:
    """Return a row for each person of a long table, refusing values that differ within one."""
    first = np.empty(len(persons), np.int64)
    first[rows[::-1]] = np.arange(len(rows))[::-1]
    for name, values in data.items():
        codes = pd.factorize(values)[0]
        if (differs := codes != codes[first][rows]).any():
            at = differs.argmax()
            raise ValueError(
                f"The person {show(persons[rows[at]])} has both "
                f"{show(values.iloc[first[rows[at]]])} and {show(values.iloc[at])} as "
                f"{show(name)}. Give each person one value; if these are two persons, add that "
                "column to person=."
            )
    return data.iloc[first]
