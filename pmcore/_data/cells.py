"""What one cell means, however it was typed."""

from collections.abc import Sequence
from numbers import Number
from unicodedata import normalize

import numpy as np
import pandas as pd

_WORDS: dict[str, float | None] = {
    "true": 1.0,
    "false": 0.0,
    **dict.fromkeys(["", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"]),
}


def meaning(cell: object) -> float | str | None:
    """Reduce a cell to a number, to lower-case text, or to None if it is empty."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if not isinstance(cell, str):
        if pd.isna(cell) is True or cell is np.ma.masked:
            return None
        if isinstance(cell, Number | np.bool_) and not isinstance(cell, complex | np.timedelta64):
            return float(cell)  # type: ignore[arg-type]
    text = normalize("NFC", " ".join(str(cell).split())).casefold()
    if text in _WORDS:
        return _WORDS[text]
    try:
        return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return text


def show(value: object) -> str:
    """Write a value or label as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def show_some(values: Sequence[object] | np.ndarray | pd.Index, limit: int = 5) -> str:
    """Write the first few of many values."""
    shown = ", ".join(show(value) for value in values[:limit])
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"
