"""The files of Excel, SPSS and Stata."""

import warnings
from pathlib import Path

import pandas as pd

from pmcore._data.cells import show_some
from pmcore._data.files.header import SAMPLE_ROWS, Header, locate_table, name_columns
from pmcore._data.layout.options import Options
from pmcore._data.layout.table import Table
from pmcore._guards import import_extra


def read_excel(path: Path, sheet: str | int | None, header: Header, options: Options) -> Table:
    """Read the chosen sheet, or the only one with anything on it."""
    import_extra("openpyxl", "formats", "Reading Excel")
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
        raise ValueError(f"Several sheets hold data: {show_some(filled)}. Pick one with sheet=.")
    cells = sheets[filled[0]]
    sample = cells.iloc[: SAMPLE_ROWS + (header if isinstance(header, int) else 0)]
    rows = [[str(cell).strip() for cell in row] for row in sample.to_numpy()]
    labels, n_above = locate_table(rows, header, options)
    return name_columns(cells.iloc[n_above:].reset_index(drop=True), labels)


def read_spss(path: Path) -> Table:
    """Read codes, not their value labels. Codes that the file declares missing are missing."""
    pyreadstat = import_extra("pyreadstat", "formats", "Reading SPSS")
    try:
        frame, _ = pyreadstat.read_sav(str(path))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(f"The SPSS file is damaged ({error}). Save it again.") from error
    return Table.from_pandas(frame, from_file=True)


def read_stata(path: Path) -> Table:
    """Read codes, not their value labels. Every kind of Stata missing value is missing."""
    return Table.from_pandas(pd.read_stata(path, convert_categoricals=False), from_file=True)
