"""Answers that come one person at a time: Series, dicts, and lists of them."""

from collections.abc import Mapping, Sequence
from typing import TypeGuard

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from pmcore._data.labels import check_items
from pmcore._data.layout.roles import ID_NAME

_RECORD = Mapping | pd.Series | xr.DataArray


def is_record(data: object) -> bool:
    """Tell whether the labels of one-dimensional data are those of items, not of persons."""
    if isinstance(data, xr.DataArray):
        return data.dims == ("item",)
    if isinstance(data, pd.Series) and data.index.nlevels == 1:
        name = data.index.name
        by_person = name is not None and ID_NAME.fullmatch(str(name))
        return name == "item" or not (by_person or data.index.dtype.kind in "iuf")
    return isinstance(data, Mapping)


def are_records(data: object) -> TypeGuard[Sequence]:
    """Tell whether a list holds rows that carry their own item labels."""
    return isinstance(data, list | tuple) and any(map(_has_labels, data))


def to_frame(records: Sequence) -> pd.DataFrame:
    """Align persons' answers by item label."""
    if not all(isinstance(record, _RECORD) for record in records):
        raise TypeError(
            "Some rows have item labels and others have none. Give every person's answers as a "
            "Series or dict, or all as plain lists in one order."
        )
    if all(isinstance(record, Mapping) for record in records):
        if any(is_list_like(value) for value in records[0].values()):
            raise TypeError(
                "A dict is one person's answers, with a value for each item. For several persons, "
                "pass a list of such dicts, or a DataFrame with a row for each person."
            )
        frame, numbered = pd.DataFrame(list(map(dict, records))), False
    else:
        rows = [_to_series(record) for record in records]
        frame = pd.DataFrame(rows)
        if any(row.name is None for row in rows):
            frame = frame.reset_index(drop=True)
        if all(row.dtype == rows[0].dtype == "category" for row in rows):
            frame = frame.astype(rows[0].dtype)
        numbered = all(isinstance(row.index, pd.RangeIndex) for row in rows)
    if isinstance(frame.columns, pd.RangeIndex) and not numbered:
        frame.columns = pd.Index(np.asarray(frame.columns))
    return frame


def _has_labels(row: object) -> bool:
    if isinstance(row, xr.DataArray):
        return bool(row.indexes)
    return isinstance(row, Mapping | pd.Series)


def _to_series(record: Mapping | pd.Series | xr.DataArray) -> pd.Series:
    if isinstance(record, xr.DataArray):
        # Picking one person out of a matrix leaves the label as a scalar coordinate.
        scalars = {name: c.item() for name, c in record.coords.items() if c.ndim == 0}
        person = next(iter(scalars.values())) if len(scalars) == 1 else scalars.get("person")
        record = record.to_series().rename(person)
    series = record if isinstance(record, pd.Series) else pd.Series(dict(record))
    return series.set_axis(check_items(series.index))
