"""Arrays of every kind: NumPy, memory-mapped, Zarr, Dask and xarray."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, cast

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

if TYPE_CHECKING:
    import dask.array as da
    import zarr


def library_of(data: object) -> str:
    """Name the package that an object comes from, without importing any."""
    return type(data).__module__.partition(".")[0]


def is_transposed(dims: Sequence[Hashable]) -> bool:
    """Tell whether dimension names say that the rows are items."""
    return len(dims) == 2 and (dims[0] == "item" or dims[1] == "person")


def from_data_array(data: xr.DataArray, options: Options) -> Raw:
    """Lay out a DataArray, taking labels from its coordinates."""
    if data.ndim != 2:
        check_shape(data.shape)
    if is_transposed(data.dims):
        data = data.transpose()
    persons, items = (data.indexes.get(dim) for dim in data.dims)
    return from_array(data.data, options, persons, items)


def from_array(
    data: object,
    options: Options,
    persons: pd.Index | None = None,
    items: pd.Index | None = None,
) -> Raw:
    """Lay out an array, leaving it where it is if that is not in memory."""
    options.allow("an array")
    if library_of(data) == "zarr":
        return _from_zarr(cast("zarr.Array", data), options, persons, items)
    if library_of(data) == "dask":
        lazy = cast("da.Array", data)
        lazy = lazy.copy().compute_chunk_sizes() if np.isnan(lazy.shape).any() else lazy
        return _labelled(lazy.shape, persons, items, partial(DaskStore.of, lazy))
    array = _as_array(data)

    def store(coding: Coding) -> Store:
        if is_on_disk(array):
            return probe(MemmapStore.of(array, coding))
        cells = array if np.ma.isMaskedArray(array) else np.asarray(array)
        rows = pd.RangeIndex(len(array)) if persons is None else persons
        return MemoryStore(coding.encode_matrix(cells, rows))

    return _labelled(array.shape, persons, items, store)


def _from_zarr(
    array: "zarr.Array", options: Options, persons: pd.Index | None, items: pd.Index | None
) -> Raw:
    check_shape(array.shape)
    transposed = is_transposed(dimension_names(array))
    order = slice(None, None, -1 if transposed else 1)
    if (decoded := decode(array, options)) is not None:
        persons, items = map(decoded.indexes.get, decoded.dims[order])
    values = array if decoded is None else decoded.variable

    def store(coding: Coding) -> Store:
        return probe(ZarrStore(values, array.chunks, coding, transposed=transposed))

    return _labelled(array.shape[order], persons, items, store)


def _labelled(
    shape: tuple[int, ...],
    persons: pd.Index | None,
    items: pd.Index | None,
    store: Callable[[Coding], Store],
) -> Raw:
    """Give numbers to the persons and items that have no labels."""
    check_shape(shape)
    rows = pd.RangeIndex(shape[0]) if persons is None else persons
    if items is None:
        return Raw(rows, pd.RangeIndex(shape[1]), store, unlabelled=True)
    return Raw(rows, check_items(items), store)


def _as_array(data: object) -> np.ndarray:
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
