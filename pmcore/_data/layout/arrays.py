"""Arrays of every kind: NumPy, memory-mapped, Zarr, Dask and xarray."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcore._data.coding.encoder import Coding
from pmcore._data.labels import check_items, check_shape
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.layout.zarr_arrays import decode, dimension_names
from pmcore._data.storage.dask_store import DaskStore
from pmcore._data.storage.dense import probe
from pmcore._data.storage.memmap_store import MemmapStore, is_on_disk
from pmcore._data.storage.zarr_store import ZarrStore
from pmcore._data.stores import MemoryStore, Store


def library_of(data: Any) -> str:
    """Name the package that an object comes from, without importing any."""
    return type(data).__module__.partition(".")[0]


def is_transposed(dims: Any) -> bool:
    """Tell whether dimension names say that the rows are items."""
    return dims is not None and len(dims) == 2 and (dims[0] == "item" or dims[1] == "person")


def from_data_array(data: xr.DataArray, options: Options) -> Raw:
    """Lay out a DataArray, taking labels from its coordinates."""
    if data.ndim != 2:
        check_shape(data.shape)
    if is_transposed(data.dims):
        data = data.transpose()
    persons, items = (data.indexes.get(dim) for dim in data.dims)
    return from_array(data.data, options, persons, items)


def from_array(
    data: Any,
    options: Options,
    persons: pd.Index | None = None,
    items: pd.Index | None = None,
) -> Raw:
    """Lay out an array, leaving it where it is if that is not in memory."""
    options.allow("an array")
    library = library_of(data)
    if library == "dask" and np.isnan(data.shape).any():
        data = data.copy().compute_chunk_sizes()
    elif library not in ("dask", "zarr"):
        data = _as_array(data)
    check_shape(data.shape)
    transposed = library == "zarr" and is_transposed(dimension_names(data))
    values = data
    if library == "zarr" and (decoded := decode(data, options)) is not None:
        persons, items = map(decoded.indexes.get, decoded.dims[:: -1 if transposed else 1])
        values = decoded.variable
    n, m = data.shape[:: -1 if transposed else 1]
    rows = pd.RangeIndex(n) if persons is None else persons

    def store(coding: Coding) -> Store:
        if library == "dask":
            return DaskStore.of(data, coding)
        if library == "zarr":
            return probe(ZarrStore(values, data.chunks, coding, transposed=transposed))
        if is_on_disk(data):
            return probe(MemmapStore.of(data, coding))
        cells = data if np.ma.isMaskedArray(data) else np.asarray(data)
        return MemoryStore(coding.encode_matrix(cells, rows))

    if items is None:
        return Raw(rows, pd.RangeIndex(m), store, unlabelled=True)
    return Raw(rows, check_items(items), store)


def _as_array(data: Any) -> np.ndarray:
    if isinstance(data, np.ndarray):
        array = data
    else:
        try:
            array = np.asarray(data)
        except ValueError as error:
            raise ValueError(
                "The rows of responses differ in length. Give every person one value for each "
                "item, with None where there is no answer."
            ) from error
        if array.ndim == 0:
            raise TypeError(
                "Responses must be an array, a list of rows, a DataFrame, a DataArray or a sparse "
                f"matrix, not {type(data).__name__}."
            )
    if array.dtype.names:
        raise TypeError("A structured array is not a matrix. Pass pandas.DataFrame(array).")
    return array
