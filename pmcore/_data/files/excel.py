"""Excel workbooks."""

import re
import warnings
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from pmcore._data.cells import show_some
from pmcore._data.files.header import SAMPLE_ROWS, Header, locate_table, name_columns
from pmcore._data.layout.options import Options
from pmcore._data.layout.table import Table
from pmcore._guards import import_extra

if TYPE_CHECKING:
    from openpyxl.cell import Cell


class _Formula(NamedTuple):
    """A cell whose value was never worked out."""

    address: str


def read_excel(path: Path, sheet: str | int | None, header: Header, options: Options) -> Table:
    """Read the chosen sheet, or the only one with anything on it."""
    openpyxl = import_extra("openpyxl", "formats", "Reading Excel")
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving, which we never do.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with path.open("rb") as stream, pd.ExcelFile(stream, engine="openpyxl") as book:
            names = book.sheet_names
            if sheet is not None and sheet not in (*names, *range(len(names))):
                raise ValueError(f"sheet={sheet!r} is not one of {show_some(names, 12)}.")
            sheets = {
                name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
                for name in (names if sheet is None else [sheet])
            }
        filled = [name for name, cells in sheets.items() if cells.size]
        if not filled:
            raise ValueError("The sheet is empty.")
        if len(filled) > 1:
            raise ValueError(
                f"Several sheets hold data: {show_some(filled)}. Pick one with sheet=."
            )
        cells = _mark_uncomputed(sheets[filled[0]], openpyxl, path, filled[0])
    sample = cells.iloc[: SAMPLE_ROWS + (header if isinstance(header, int) else 0)]
    rows = [[str(cell).strip() for cell in row] for row in sample.to_numpy()]
    labels, n_above = locate_table(rows, header, options)
    if labels is not None:
        _computed(cells.iloc[n_above - 1])
    table = name_columns(cells.iloc[n_above:].reset_index(drop=True), labels)
    return replace(table, column=lambda j: _computed(table.column(j)))


def _mark_uncomputed(
    cells: pd.DataFrame, openpyxl: ModuleType, path: Path, sheet: str | int
) -> pd.DataFrame:
    """Put a `_Formula` in each cell that would otherwise pass for empty or for 0."""
    with zipfile.ZipFile(path) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        if not any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in sheets):
            return cells
        unopened = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")

    def read(data_only: bool) -> list["Cell"]:
        with (
            path.open("rb") as stream,
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=data_only)) as book,
        ):
            page = book[sheet] if isinstance(sheet, str) else book.worksheets[sheet]
            page.reset_dimensions()
            return [cell for row in page.iter_rows() for cell in row]

    results = [v for v, f in zip(read(True), read(False), strict=True) if f.data_type == "f"]
    # Libraries that cannot calculate store nothing, or 0, and ask Excel to do it on opening.
    if not (unopened and all(cell.value == 0 for cell in results)):
        results = [cell for cell in results if cell.value is None and cell.data_type == "n"]
    height = max([len(cells), *(cell.row for cell in results)])
    width = max([cells.shape[1], *(cell.column for cell in results)])
    values = cells.reindex(range(height), columns=range(width)).to_numpy(object, True, "")
    for cell in results:
        values[cell.row - 1, cell.column - 1] = _Formula(cell.coordinate)
    return pd.DataFrame(values, dtype=object)


def _computed(values: pd.Series) -> pd.Series:
    if cells := [cell.address for cell in values.tolist() if isinstance(cell, _Formula)]:
        raise ValueError(
            f"The formula in cell {show_some(cells)} has no stored result. Open the workbook in a "
            "spreadsheet program, recalculate it and save it."
        )
    return values
