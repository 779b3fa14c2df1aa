"""Turn raw values into 0, 1 and MISSING, and refuse everything else."""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show, show_some
from pmcore._data.stores import MISSING

T = TypeVar("T")

_INVALID = 254
_CACHE_CELLS = 2**18  # Temporaries of this size stay in the processor's cache.


class InvalidResponseError(ValueError):
    """A value that is neither right, wrong nor missing."""

    meaning: float | str | None = None


@dataclass(frozen=True, eq=False)
class Coding:
    """The meaning of raw values for a given set of items."""

    items: pd.Index
    missing: frozenset[float | str | None]
    key: list[float | str] | None
    wrong: int = 0

    @classmethod
    def declare(cls, items: pd.Index, missing: Any, key: Any) -> "Coding":
        """Build a coding from the user's `missing` and `key` options."""
        if isinstance(missing, Mapping):
            raise TypeError("missing= takes one code or a list of codes, which hold for all items.")
        codes = missing if pd.api.types.is_list_like(missing) else [missing]
        declared = frozenset(meaning(code) for code in codes) - {None}
        return cls(items, declared, None if key is None else _align_key(key, items, declared))

    def encode_matrix(self, values: np.ndarray, rows: Any, first_column: int = 0) -> np.ndarray:
        """Encode a matrix whose rows are named by `rows`, without a copy if it is encoded already.

        `rows` is an index of person labels, or a range or array of row numbers.
        """
        if self.is_encoded(values):
            return values.view(np.uint8)
        width = values.shape[1]
        columns = slice(first_column, first_column + width)
        step = max(1, _CACHE_CELLS // width)
        encoded = np.empty(values.shape, np.uint8)
        for start in range(0, len(values), step):
            codes = self._encode(values[start : start + step], columns)
            if (bad := _first_invalid(codes)) is not None:
                row, column = divmod(start * width + bad, width)
                raise self._refusal(values[row, column], rows, row, first_column + column)
            encoded[start : start + step] = codes
        return encoded

    def encode_column(self, values: pd.Series, rows: Any, column: int) -> np.ndarray:
        """Encode all answers to one item."""
        raw = _unwrap(values)
        codes = self._encode(raw, column)
        if (bad := _first_invalid(codes)) is not None:
            raise self._refusal(values.iloc[bad], rows, bad, column)
        return codes

    def encode_pairs(
        self, values: pd.Series, persons: pd.Index, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Encode a list of answers, each with its own row and column."""
        codes = self._encode(_unwrap(values), columns)
        if (bad := _first_invalid(codes)) is not None:
            raise self._refusal(values.iloc[bad], persons, rows[bad], columns[bad])
        return codes

    def is_encoded(self, values: np.ndarray) -> bool:
        """Tell whether a matrix can serve as a block just as it is."""
        if (
            np.ma.isMaskedArray(values)
            or values.dtype not in (np.uint8, np.bool_)
            or not values.flags.c_contiguous
            or self.key is not None
            or self.wrong
            or self.missing & {0, 1}
        ):
            return False
        flat = values.reshape(-1).view(np.uint8)
        for start in range(0, flat.size, 4 * _CACHE_CELLS):
            part = flat[start : start + 4 * _CACHE_CELLS]
            # Read as signed bytes, the three valid codes are the range -1 to 1.
            if part.max() > 1 and (part.view(np.int8).max() > 1 or part.view(np.int8).min() < -1):
                return False
        return True

    def _encode(self, values: Any, columns: Any) -> np.ndarray:
        if np.ma.isMaskedArray(values):
            codes = self._encode(values.data, columns)
            codes[np.ma.getmaskarray(values)] = MISSING
            return codes
        if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
            return self._encode_numbers(values, columns)
        return self._encode_cells(values, columns)

    def _encode_numbers(self, values: np.ndarray, columns: Any) -> np.ndarray:
        absent = np.isnan(values) if values.dtype.kind == "f" else np.zeros(values.shape, bool)
        if values.dtype == np.uint8:
            absent |= values == MISSING
        for code in self.missing:
            if isinstance(code, float):
                absent |= values == (int(code) if code.is_integer() else code)
        right = values == (1 if self.key is None else self._key_numbers[columns])
        codes = right.view(np.uint8) | absent.view(np.uint8) * np.uint8(MISSING)
        if self.key is None:
            valid = right | absent | (values == self.wrong)
            if not valid.all():
                codes[~valid] = _INVALID
        return codes

    def _encode_cells(self, values: Any, columns: Any) -> np.ndarray:
        # Interpreting each distinct value once keeps text nearly as quick as numbers.
        if isinstance(values, pd.Categorical):
            positions, distinct = values.codes, values.categories
        elif isinstance(values, np.ndarray):
            cells = values.astype(object, copy=False).ravel()
            try:
                positions, distinct = pd.factorize(cells)
            except TypeError:  # Cells such as lists cannot be hashed, but should be named too.
                positions, distinct = pd.factorize(np.frompyfunc(str, 1, 1)(cells))
            positions = positions.reshape(values.shape)
        else:
            positions, distinct = pd.factorize(values)
        # Empty cells have position -1, so they find the last entry.
        meanings = [*map(meaning, distinct.tolist()), None]
        absent = np.array([m is None or m in self.missing for m in meanings])
        if self.key is None:
            scores: dict[Any, int] = {1: 1, self.wrong: 0}
            table = np.array([scores.get(m, _INVALID) for m in meanings], np.uint8)
            table[absent] = MISSING
            return table[positions]
        choices, correct = self._key_choices
        chosen = np.array([choices.get(m, -1) for m in meanings])[positions]
        return np.where(absent[positions], np.uint8(MISSING), chosen == correct[columns])

    @cached_property
    def _key_numbers(self) -> np.ndarray:
        return np.array([k if isinstance(k, float) else np.nan for k in self.key or []])

    @cached_property
    def _key_choices(self) -> tuple[dict[Any, int], np.ndarray]:
        choices = {choice: number for number, choice in enumerate(self.key or [])}
        return choices, np.array([choices[choice] for choice in self.key or []])

    def _refusal(self, value: Any, rows: Any, row: int, column: int) -> InvalidResponseError:
        place = f"person {show(rows[row])}" if isinstance(rows, pd.Index) else f"row {rows[row]}"
        found = meaning(value)
        if found in (0, -1):
            remedy = (
                "0 and -1 cannot both mean wrong: name the one that means no answer, with "
                "missing=-1 or missing=0. If all but 1 is wrong, pass key=1."
            )
        else:
            code = f"{found:.15g}" if isinstance(found, float) else show(value)
            remedy = (
                "If the column is not an item, pass person= or columns=, or for a long table "
                "person=, item= and response=. To score other codes, such as letters, yes/no or "
                f"1/2, give the right ones as key=. If it means no answer, pass missing=[{code}]."
            )
        error = InvalidResponseError(
            f"Found {show(value)} for {place}, item {show(self.items[column])}, but a response "
            f"must be {self.wrong}, 1 or missing. {remedy} These are options of "
            "pmcore.as_responses and pmcore.read_responses."
        )
        error.meaning = found
        return error


def with_either_sign(encode: Callable[[Coding], T], coding: Coding) -> T:
    """Encode as 0/1, or else as -1/1, which is unambiguous only if no 0 occurs."""
    try:
        return encode(coding)
    except InvalidResponseError as error:
        if error.meaning != -1:
            raise
        mixed = error
    try:
        return encode(replace(coding, wrong=-1))
    except InvalidResponseError as error:
        raise (mixed if error.meaning == 0 else error) from None


def _first_invalid(codes: np.ndarray) -> int | None:
    invalid = codes == _INVALID
    return int(invalid.argmax()) if invalid.any() else None


def _unwrap(values: pd.Series) -> Any:
    if isinstance(values.dtype, np.dtype):
        return np.ascontiguousarray(values.to_numpy())
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if getattr(values.dtype, "numpy_dtype", None) == np.uint8:
        return values.to_numpy(np.uint8, na_value=MISSING)
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    return values.array


def _align_key(key: Any, items: pd.Index, missing: frozenset[Any]) -> list[float | str]:
    if isinstance(key, Set):
        raise TypeError("key= cannot be a set, which has no order. Pass a list or a dict by item.")
    by_position = isinstance(key, pd.Series) and isinstance(key.index, pd.RangeIndex)
    if by_position and not pd.api.types.is_integer_dtype(items):
        key = key.tolist()
    if isinstance(key, Mapping | pd.Series):
        # A file's header is text even where the items are numbered.
        by_name = {str(item): answer for item, answer in key.items()}
        answers = [by_name.get(str(item)) for item in items]
    elif pd.api.types.is_list_like(key):
        answers = list(np.asarray(key, dtype=object))
    else:
        answers = [key] * len(items)
    if len(answers) != len(items):
        raise ValueError(
            f"key= has {len(answers):,} answers for {len(items):,} items ({show_some(items)}). "
            "Give one for each item, or pick the items with columns=."
        )
    meanings = [None if pd.api.types.is_list_like(a) else meaning(a) for a in answers]
    if lacking := [i for i, m in zip(items, meanings, strict=True) if m is None or m in missing]:
        raise ValueError(
            f"key= has no usable answer for {show_some(lacking)}. Give each item one correct "
            "choice that is not a missing code, or pick the items with columns=."
        )
    return [m for m in meanings if m is not None]
