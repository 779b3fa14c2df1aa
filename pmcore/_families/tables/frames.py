"""A table of items as a frame: its labels, and its columns as numbers."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show
from pmcore._data.labels import check_items

# Published tables are rounded to two decimals, and a product of two such numbers is off by more.
ROUNDING = 0.05
# The last two are the unnamed first column that R and pandas write.
_LABEL_COLUMNS = ("item", "item_id", "item_ids", "id", "name", "", "unnamed: 0")


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy that is indexed by item, and whose columns are named by text."""
    table = table.set_axis(pd.Index([str(name).strip() for name in table], dtype=object), axis=1)
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The item table has the column {twice!r} twice. Keep one.")
    if found := [name for known in _LABEL_COLUMNS for name in table if name.lower() == known]:
        table = table.set_index(found[0]).drop(columns=found[1:]).rename_axis("item")
    return table.set_axis(check_items(table.index))


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    """Return a column as numbers, however they were typed. An absent one is all NaN."""
    if column not in table:
        return np.full(len(table), np.nan)
    if table[column].dtype.kind in "iuf":
        return table[column].to_numpy(float, na_value=np.nan)
    values = [meaning(cell) for cell in table[column]]
    for item, cell, value in zip(table.index, table[column], values, strict=True):
        if isinstance(value, str):
            raise ValueError(
                f"The item {show(item)} has {cell!r} in the column {column!r}. Give a number, or "
                "leave the cell empty."
            )
    return np.array(values, float)


def pop(table: pd.DataFrame, column: str) -> np.ndarray:
    """Take a column out of the table, as `numbers`."""
    values = numbers(table, column)
    if column in table:
        del table[column]
    return values


def pop_numbered(table: pd.DataFrame, prefix: str, first: int = 1) -> np.ndarray:
    """Take out the columns such as ``d1``, ``d2``, as a matrix. A gap among them is NaN."""
    found = (re.fullmatch(rf"{re.escape(prefix)}(\d\d?\d?)", name) for name in table)
    last = max((int(match[1]) for match in found if match), default=0 if first else -1)
    columns = [pop(table, f"{prefix}{k}") for k in range(first, last + 1)]
    return np.reshape(columns, (len(columns), len(table))).T


def columns_of(
    name: str, values: np.ndarray, labels: Iterable[Hashable] | None = None
) -> dict[str, np.ndarray]:
    """Return a parameter's columns: ``b``; ``b_1``, ``b_2`` and so on; or by these labels."""
    if values.ndim == 1:
        return {name: values}
    labels = range(1, values.shape[1] + 1) if labels is None else labels
    return {f"{name}_{label}": column for label, column in zip(labels, values.T, strict=True)}


def put(table: pd.DataFrame, name: str, values: np.ndarray) -> None:
    """Write a parameter's values that are not NaN into the table."""
    for column, cells in columns_of(name, values).items():
        if not np.isnan(cells).all():
            table[column] = np.where(np.isnan(cells), numbers(table, column), cells)


def put_slopes(table: pd.DataFrame, slopes: np.ndarray) -> None:
    """Write items x factors of slopes: by scale, or as one slope if no item has more."""
    names, loads = [f"F{k + 1}" for k in range(slopes.shape[1])], np.nan_to_num(slopes) != 0
    if (loads.sum(axis=1) > 1).any():
        for column, cells in columns_of("a", slopes, names).items():
            table[column] = cells
    elif slopes.size:
        if len(names) > 1 and "scale" not in table:
            table["scale"] = pd.Categorical.from_codes(loads.argmax(axis=1), pd.Index(names))
        table["a1"] = slopes[np.arange(len(slopes)), loads.argmax(axis=1)]
        rename(table, {"a1": "a"})


def rename(table: pd.DataFrame, names: dict[str, str]) -> None:
    """Rename columns of numbers. Several may become one if no item has a value in two of them."""
    for old, new in names.items():
        if old != new:
            values, known = pop(table, old), numbers(table, new)
            if (~np.isnan(values) & ~np.isnan(known)).any():
                raise ValueError(
                    f"The item table has both {new!r} and {old!r}, which mean the same in this "
                    f"layout. Drop {new!r}."
                )
            table[new] = np.where(np.isnan(values), known, values)


def given(values: np.ndarray) -> np.ndarray:
    """Flag the items that have any of these values."""
    return ~np.isnan(values).all(axis=tuple(range(1, values.ndim)))


def refuse(table: pd.DataFrame, wrong: np.ndarray, problem: str) -> None:
    """Raise an error about the first item that is flagged, if any is."""
    if wrong.any():
        noun = "anchor" if table.index.name == "anchor" else "item"
        raise ValueError(f"The {noun} {show(table.index[np.nonzero(wrong)[0][0]])} {problem}")


def advice(table: pd.DataFrame) -> str:
    """Say how to read a table that has these columns."""
    columns, what, layout = set(table), "a bank whose logit is a (theta - b)", "difficulty"
    if "lambdas" in columns:
        what, layout = "py-irt's", "py-irt"
    elif {"alpha", "beta"} <= columns or table.columns.str.match("xsi|axsi_", case=False).any():
        what, layout = "TAM's", "tam"
    elif {"a1", "b1", "c"} <= columns or {"items.a1", "items.c"} <= columns:
        what, layout = "mirt's", "mirt"
    elif {"a1", "c1"} <= columns or "items.a" in columns:
        what, layout = "mirt's with IRTpars=TRUE", "mirt_irt"
    elif {"b", "g"} <= columns or "b1" in columns:
        what += ", as with mirt's IRTpars=TRUE"
    return f'If the table is {what}, convert it with pmcore.read_items(table, "{layout}").'
