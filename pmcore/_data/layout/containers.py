"""Choose the layout for whatever holds a user's responses in memory."""

import os
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, TypeGuard, cast

import pandas as pd
import xarray as xr
from scipy import sparse

from pmcore._data.layout.arrays import from_array, from_data_array, library_of
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.layout.records import are_records, is_record, to_frame
from pmcore._data.layout.roles import is_long
from pmcore._data.layout.sparse import from_sparse
from pmcore._data.layout.table import Table
from pmcore._data.layout.tables import from_table

if TYPE_CHECKING:
    import polars


def lay_out(data: object, options: Options) -> Raw:
    """Find the persons, items and answers in any container."""
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"To read a file, pass pmcore.read_responses({str(data)!r}).")
    if isinstance(data, xr.Dataset):
        raise TypeError("Pass one variable of the Dataset, such as data['responses'].")
    if is_stacked(data, options.item):
        options = replace(options, response=options.response or "response")
        data = data.to_frame(options.response)
    elif is_record(data):
        data = to_frame([data])
    elif isinstance(data, pd.Series) and data.index.nlevels > 1:
        raise ValueError(
            "Name the levels of the Series' index 'person' and 'item'. If they all label items, "
            "as for a single person, pass [answers]."
        )
    elif are_records(data):
        data = to_frame(data)
    if isinstance(data, xr.DataArray):
        return from_data_array(data, options)
    if isinstance(data, pd.DataFrame):
        return from_table(Table.from_pandas(_expose_index(data, options)), options)
    if sparse.issparse(data):
        return from_sparse(data, options)
    library, kind = library_of(data), type(data).__name__
    if library == "polars" and kind == "DataFrame":
        return from_table(Table.from_polars(cast("polars.DataFrame", data)), options)
    if library == "polars" and kind == "LazyFrame":
        raise TypeError("Collect the LazyFrame first: pass data.collect().")
    if library == "dask" and kind == "DataFrame":
        raise TypeError("Pass a Dask array, such as data.to_dask_array(lengths=True).")
    if library == "zarr" and kind == "Group":
        raise TypeError("Pass one array of the Zarr group, or its path to pmcore.read_responses.")
    return from_array(data, options)


def is_stacked(data: object, item: Hashable = None) -> TypeGuard[pd.Series]:
    """Tell whether a Series holds the answers of a long table, indexed by person and item."""
    return (
        isinstance(data, pd.Series)
        and data.index.nlevels > 1
        and (item or "item") in data.index.names
    )


def _expose_index(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Turn the index into columns if it holds the persons or items of a long table."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if not levels:
        return frame
    exposed = replace(Table.from_pandas(frame), names=pd.Index([*levels, *map(str, frame.columns)]))
    asked = [*options.person_columns, *(options.person_data or ())]
    wanted = is_long(exposed, options) or not set(levels).isdisjoint(asked)
    return frame.reset_index(levels) if wanted else frame
