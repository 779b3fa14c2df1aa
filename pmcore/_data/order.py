"""Values for each person or item go by position, so labels that say otherwise are refused."""

import pandas as pd
import xarray as xr

from pmcore._data.cells import show
from pmcore._data.labels import plain


def check_order(values: object, labels: pd.Index, what: str, owner: str = "responses") -> None:
    """Refuse labelled values that name the responses' own persons or items, but in other places."""
    if isinstance(values, xr.DataArray) and values.ndim:
        values = values.indexes.get(values.dims[0])
    elif isinstance(values, pd.Series | pd.DataFrame):
        values = values.index
    if not isinstance(values, pd.Index) or len(values) != len(labels) or values.equals(labels):
        return
    given = plain(values)
    known = given.isin(labels)
    # Row numbers and numeric ids can overlap by chance.
    if given.dtype.kind in "iuf" and not known.all():
        return
    misplaced = known & (given.to_numpy(object) != labels.to_numpy(object))
    if misplaced.any():
        position = int(misplaced.argmax())
        raise ValueError(
            f"{what} has {show(given[position])} at position {position}, where the {owner} have "
            f"{show(labels[position])}. Put both in the same order, or give an array if the "
            "positions are right."
        )
