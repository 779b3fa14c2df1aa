"""Turn whatever holds a user's responses into Responses."""

import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pmcore._data.arrays import from_array, from_data_array, library_of
from pmcore._data.options import Absent, Duplicates, Options
from pmcore._data.pairs import from_sparse
from pmcore._data.responses import Responses
from pmcore._data.stores import MemoryStore
from pmcore._data.tables import Table, from_table
from pmcore._guards import warn


def as_responses(
    data: Any,
    *,
    person: Hashable | None = None,
    item: Hashable | None = None,
    response: Hashable | None = None,
    columns: Sequence[Hashable] | None = None,
    missing: Any = None,
    key: Any = None,
    duplicates: Duplicates = "error",
    absent: Absent | None = None,
) -> Responses:
    """Validate and label right/wrong answers.

    The model builders do this themselves, so call it only to pass options or to convert once.
    1 or True is right, and 0 or False is wrong. So is -1, in data that holds no 0. NaN, None,
    masked cells and, in uint8 data, 255 are missing. Labels and their order are kept.

    Parameters
    ----------
    data : array-like, DataFrame, DataArray or sparse matrix
        One row a person and one column an item, or a long pandas or polars table with one row an
        answer. A C-ordered uint8 or bool array is not copied, so do not change it afterwards.
        Memory maps, Zarr arrays and Dask arrays stay where they are, and are checked as they are
        read.
    person : hashable, optional
        The column of person labels. By default, one with a name such as ``"person"`` or ``"id"``,
        or a first column that can only be ids.
    item, response : hashable, optional
        The other two columns of a long table, if not named ``"item"`` and ``"response"``.
    columns : sequence, optional
        The item columns of a wide table, if it also has others.
    missing : scalar or sequence, optional
        Codes that mean no answer, such as ``[8, 9, -99]``. They are never guessed.
    key : scalar, sequence or mapping, optional
        The correct choice: one for all items, one for each in order, or a mapping from item
        label. Every other value that is not missing is then wrong.
    duplicates : {"error", "first", "last", "any", "all"}, default "error"
        Which answer counts when a person-item pair is repeated. ``"any"`` is right if any answer
        is right, and ``"all"`` if all are.
    absent : {"missing", "wrong"}, optional
        What a pair means that a long table or sparse matrix does not list. By default it is
        missing, but a sparse matrix that stores no zeros is refused until this is given.

    Returns
    -------
    Responses
        The labelled matrix. If `data` is one already, it is returned as it is.

    Raises
    ------
    ValueError
        For any other value, naming it with its person and item.

    See Also
    --------
    read_responses : The same for files.

    Examples
    --------
    >>> as_responses([["A", "C"], ["B", "-"]], key=["A", "B"], missing="-").to_pandas()
         0    1
    0  1.0  0.0
    1  0.0  NaN
    """
    options = Options(
        person=person,
        item=item,
        response=response,
        columns=columns,
        missing=missing,
        key=key,
        duplicates=duplicates,
        absent=absent,
    )
    responses = _convert(data, options)
    check_key_matched(responses, options)
    return responses


def check_key_matched(responses: Responses, options: Options) -> None:
    """Warn of a key that scores nothing as right, which is probably spelled unlike the data."""
    if options.key is not None and isinstance(responses._store, MemoryStore):
        block = responses._store.block
        codes = block if isinstance(block, np.ndarray) else block.data
        # Read as signed bytes, missing is -1.
        if codes.view(np.int8).max(initial=0) < 1:
            warn(
                "No response matches key=, so nothing is scored as right. Spell the key as the "
                "data does, with one entry an item: ['A', 'C'], not 'AC'."
            )


def _convert(data: Any, options: Options) -> Responses:
    if isinstance(data, Responses):
        options.allow("Responses, which are already scored")
        return data
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"To read a file, pass pmcore.read_responses({str(data)!r}).")
    if isinstance(data, xr.Dataset):
        raise TypeError("Pass one variable of the Dataset, such as data['responses'].")
    if isinstance(data, xr.DataArray):
        return from_data_array(data, options)
    if isinstance(data, pd.DataFrame):
        return from_table(Table.from_pandas(_expose_index(data, options)), options)
    if sparse.issparse(data):
        return from_sparse(data, options)
    library, kind = library_of(data), type(data).__name__
    if library == "polars" and kind == "DataFrame":
        return from_table(Table.from_polars(data), options)
    if library == "polars" and kind == "LazyFrame":
        raise TypeError("Collect the LazyFrame first: pass data.collect().")
    if library == "dask" and kind == "DataFrame":
        raise TypeError("Pass a Dask array, such as data.to_dask_array(lengths=True).")
    if library == "zarr" and kind == "Group":
        raise TypeError("Pass one array of the Zarr group, or its path to pmcore.read_responses.")
    return from_array(data, options)


def _expose_index(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Turn the index into columns if it holds the persons or items of a long table."""
    levels = set(frame.index.names) - {None, *frame.columns}
    long = options.response is not None or "response" in frame.columns
    wanted = {options.person, options.item} | ({"person", "item"} if long else set())
    return frame.reset_index() if levels & wanted else frame
