"""Turn what users hold in memory into Responses."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcore._data.responses import Responses
from pmcore._data.stores import MISSING, MemoryStore


def as_responses(data: Any) -> Responses:
    """Validate and label a right/wrong matrix."""
    if isinstance(data, Responses):
        return data
    if isinstance(data, xr.DataArray):
        if set(data.dims) == {"person", "item"}:
            data = data.transpose("person", "item")
        data = data.to_pandas()
    values = np.asarray(data)
    if values.ndim != 2 or not values.size:
        raise ValueError(f"Responses must be a persons x items matrix, not shape {values.shape}.")
    if values.dtype != np.uint8:
        absent = pd.isna(values)
        values = np.where(absent, 0, values)
        if not np.isin(values, (0, 1)).all():
            raise ValueError("Responses must be 0, 1 or missing.")
        values = np.where(absent, MISSING, values.astype(np.uint8))
    elif values.max() > 1 and not np.isin(values, (0, 1, MISSING)).all():
        raise ValueError("Responses must be 0, 1 or missing.")
    store = MemoryStore(np.ascontiguousarray(values))
    if isinstance(data, pd.DataFrame):
        return Responses(store, data.index, data.columns)
    return Responses(store, pd.RangeIndex(len(values)), pd.RangeIndex(values.shape[1]))
