"""The files of SPSS and Stata."""

from pathlib import Path

import pandas as pd

from pmcore._data.layout.table import Table
from pmcore._guards import import_extra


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
