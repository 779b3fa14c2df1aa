"""Turn raw values into positions among an item's categories, and refuse everything else."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from pmcore._data.cells import meaning
from pmcore._data.coding.lookup import INVALID, Lookup
from pmcore._data.coding.refusals import InvalidResponseError, RowNames, refusal
from pmcore._data.coding.rules import Rule
from pmcore._data.stores import MISSING

T = TypeVar("T")

_CACHE_CELLS = 2**18  # Temporaries of this size stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class Coding:
    """The meaning of raw values for a given set of items: item j follows ``rules[which[j]]``."""

    items: pd.Index
    rules: tuple[Rule, ...]
    which: np.ndarray
    wrong: int = 0

    @classmethod
    def of(cls, items: pd.Index, rules: Iterable[Rule]) -> "Coding":
        """Build a coding from one rule an item."""
        rules = list(rules)
        numbers: dict[Rule, int] = {}
        objects = {id(rule): rule for rule in rules}
        by_id = {k: numbers.setdefault(rule, len(numbers)) for k, rule in objects.items()}
        return cls(items, tuple(numbers), np.array([by_id[id(rule)] for rule in rules], np.intp))

    @property
    def by_item(self) -> list[Rule]:
        """Each item's rule."""
        return [self.rules[k] for k in self.which.tolist()]

    @property
    def categories(self) -> tuple[tuple, ...]:
        """Each item's codes or labels."""
        if len(self.rules) == 1:
            return (self.rules[0].categories,) * len(self.items)
        return tuple(rule.categories for rule in self.by_item)

    def encode_matrix(
        self, values: np.ndarray, rows: RowNames, first_column: int = 0, *, in_place: bool = False
    ) -> np.ndarray:
        """Encode a matrix whose rows are named by `rows`, without a copy if it is encoded already.

        `rows` is an index of person labels, or a range or array of row numbers.
        """
        width = values.shape[1]
        which = self._which(slice(first_column, first_column + width))
        if self._is_encoded(values, which):
            return values.view(np.uint8)
        step = max(1, _CACHE_CELLS // width)
        encoded = values if in_place else np.empty(values.shape, np.uint8)
        for start in range(0, len(values), step):
            codes = self._encode(values[start : start + step], which)
            if (bad := _first_invalid(codes)) is not None:
                row, column = divmod(start * width + bad, width)
                raise self._refusal(values[row, column], rows, row, first_column + column)
            encoded[start : start + step] = codes
        return encoded

    def encode_column(self, values: pd.Series, rows: RowNames, column: int) -> np.ndarray:
        """Encode all answers to one item."""
        codes = self._encode(_unwrap(values), self._which(column))
        if (bad := _first_invalid(codes)) is not None:
            raise self._refusal(values.iloc[bad], rows, bad, column)
        return codes

    def encode_pairs(
        self, values: pd.Series, persons: RowNames, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Encode a list of answers, each with its own row and column."""
        codes, step = np.empty(len(values), np.uint8), 4 * _CACHE_CELLS
        for start in range(0, len(values), step):
            part = slice(start, start + step)
            codes[part] = self._encode(_unwrap(values.iloc[part]), self._which(columns[part]))
        if (bad := _first_invalid(codes)) is not None:
            raise self._refusal(values.iloc[bad], persons, rows[bad], columns[bad])
        return codes

    @property
    def changes_nothing(self) -> bool:
        """Whether every position that the values may hold stays as it is."""
        return all(
            rule.held is not None and rule.positions() == {k: k for k in range(len(rule.held))}
            for rule in self.rules
        )

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.rules, self.wrong)

    def _which(self, columns: int | slice | np.ndarray) -> int | np.ndarray:
        return 0 if len(self.rules) == 1 else self.which[columns]

    def _is_encoded(self, values: np.ndarray, which: int | np.ndarray) -> bool:
        """Tell whether a matrix can serve as a block just as it is."""
        if (
            np.ma.isMaskedArray(values)
            or values.dtype not in (np.uint8, np.bool_)
            or not values.flags.c_contiguous
        ):
            return False
        step = max(1, 4 * _CACHE_CELLS // values.shape[1])
        return all(
            self._lookup.keeps(values[start : start + step].view(np.uint8), which)
            for start in range(0, len(values), step)
        )

    def _encode(self, values: np.ndarray | ExtensionArray, which: int | np.ndarray) -> np.ndarray:
        if isinstance(values, np.ma.MaskedArray):
            codes = self._encode(values.data, which)
            codes[np.ma.getmaskarray(values)] = MISSING
            return codes
        if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
            return self._lookup.encode(values, which)
        # Interpreting each distinct value once keeps text nearly as quick as numbers.
        positions, distinct = _factorize(values)
        # Empty cells have position -1, so they find the last entry.
        numbers = self._lookup.as_numbers([*map(meaning, distinct.tolist()), None])
        if np.ndim(which):
            return self._lookup.encode(numbers[positions], which)
        return self._lookup.encode(numbers, which)[positions]

    def _refusal(
        self, value: object, rows: RowNames, row: int, column: int
    ) -> InvalidResponseError:
        rule = self.rules[self.which[column]]
        return refusal(value, rows, row, self.items[column], rule, self.wrong)


def with_either_sign(encode: Callable[[Coding], T], coding: Coding) -> T:
    """Encode right/wrong items as 0/1, or else as -1/1, which is unambiguous if no 0 occurs."""
    try:
        return encode(coding)
    except InvalidResponseError as error:
        if error.score != -1:
            raise
        mixed = error
    try:
        return encode(replace(coding, wrong=-1))
    except InvalidResponseError as error:
        raise (mixed if error.score == 0 else error) from None


def _first_invalid(codes: np.ndarray) -> int | None:
    invalid = codes == INVALID
    return int(invalid.argmax()) if invalid.any() else None


def _factorize(values: np.ndarray | ExtensionArray) -> tuple[np.ndarray, np.ndarray | pd.Index]:
    if isinstance(values, pd.Categorical):
        return values.codes, values.categories
    if not isinstance(values, np.ndarray):
        return pd.factorize(values)
    cells = values.astype(object, copy=False).ravel()
    try:
        positions, distinct = pd.factorize(cells)
    except TypeError:  # Cells such as lists cannot be hashed, but should be named too.
        positions, distinct = pd.factorize(np.frompyfunc(str, 1, 1)(cells))
    return positions.reshape(values.shape), distinct


def _unwrap(values: pd.Series) -> np.ndarray | ExtensionArray:
    if isinstance(values.dtype, np.dtype):
        return np.ascontiguousarray(values.to_numpy())
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if getattr(values.dtype, "numpy_dtype", None) == np.uint8:
        return values.to_numpy(np.uint8, na_value=MISSING)
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    return values.array
