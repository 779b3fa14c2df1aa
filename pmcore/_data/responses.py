"""The labelled response matrix that every other layer works on."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from pmcore._data.stores import MISSING, RIGHT_WRONG, Store, dense_blocks
from pmcore._guards import require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Responses:
    """A labelled matrix of answers, in memory, on disk or on a Dask cluster.

    Make one with `as_responses` or `read_responses`, and pass it wherever responses are expected.
    ``np.asarray(responses)`` gives the values of `to_pandas`.

    Attributes
    ----------
    persons : pandas.Index
        The label of each row.
    items : pandas.Index
        The label of each column.
    categories : tuple of tuple
        For each item, its codes or labels, lowest first. A right/wrong item has ``(0, 1)``.
    n_categories : numpy.ndarray
        The number of each item's categories.
    person_data : pandas.DataFrame
        The columns that were read with ``person_data=``, in a row for each person.
    shape : tuple of int
        The numbers of persons and items.
    """

    _store: Store
    persons: pd.Index
    items: pd.Index
    categories: tuple[tuple[Hashable, ...], ...] = ()
    _unlabelled: bool = field(default=False, kw_only=True)  # The source could not label items.
    _person_data: pd.DataFrame | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        categories = tuple(self.categories or (RIGHT_WRONG,) * len(self.items))
        object.__setattr__(self, "categories", categories)

    @cached_property
    def n_categories(self) -> np.ndarray:
        """The number of each item's categories."""
        return np.fromiter(map(len, self.categories), np.int64, len(self.categories))

    @cached_property
    def person_data(self) -> pd.DataFrame:
        """What else is known of the persons."""
        if self._person_data is None:
            return pd.DataFrame(index=self.persons)
        return self._person_data.set_axis(self.persons)

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""
        return self._store.shape

    def to_pandas(self) -> pd.DataFrame:
        """Copy the matrix into a wide DataFrame.

        Returns
        -------
        pandas.DataFrame
            One row a person, with each answer's position among its item's categories, from 0.
            So 1.0 is right and 0.0 wrong. NaN is missing.

        Raises
        ------
        MemoryError
            If the copy, at 8 bytes a cell, would take more than half of the machine's memory.
        """
        return pd.DataFrame(np.asarray(self), index=self.persons, columns=self.items, copy=False)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("Responses cannot become an array without a copy.")
        n, m = self.shape
        require_memory(
            8 * n * m,
            f"A float copy of {n:,} x {m:,} responses",
            "Pass the Responses object itself to pmcore, which needs no copy.",
        )
        dtype = np.dtype(float if dtype is None else dtype)
        values = np.empty((n, m), dtype)
        # Few large steps, since each computes the whole of any Dask chunk that it touches.
        for rows, block in dense_blocks(self._store, 2**24):
            values[rows] = block
            if (absent := block == MISSING).any():
                if dtype.kind not in "fO":
                    raise ValueError(f"Missing responses cannot be held as {dtype}. Use float.")
                values[rows][absent] = np.nan
        return values

    def __repr__(self) -> str:
        return f"<Responses: {self.shape[0]:,} persons x {self.shape[1]:,} items>"
