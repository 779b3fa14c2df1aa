"""Rules as arrays, so that all items of a block are coded at once however they differ."""

from collections.abc import Sequence

import numpy as np

from pmcore._data.coding.rules import MOST_CATEGORIES, Meaning, Rule
from pmcore._data.stores import MISSING

INVALID = 254
# Text is compared as multiples of this number, which no code comes near.
_TEXT = -(2.0**70)


class Lookup:
    """For each rule, a run of whole numbers that are categories, and a list of single values.

    Methods take `which`: the number of one rule, or an array of them that broadcasts to the values.
    """

    def __init__(self, rules: Sequence[Rule], wrong: int) -> None:
        self.first, self.count = np.zeros((2, len(rules)), np.uint8)
        self.otherwise = np.array([0 if rule.key else INVALID for rule in rules], np.uint8)
        singles = []
        for k, rule in enumerate(rules):
            places = rule.positions(wrong)
            if (first := _start_of_run(places)) is not None:
                self.first[k], self.count[k], places = first, len(places), {}
            singles.append(places | dict.fromkeys(rule.missing, MISSING))
        words = {value for places in singles for value in places if isinstance(value, str)}
        self.words = {word: _TEXT * number for number, word in enumerate(words, 2)}
        self.values = np.full((max(map(len, singles)), len(rules)), np.nan)
        self.codes = np.zeros(self.values.shape, np.uint8)
        for k, places in enumerate(singles):
            self.values[: len(places), k] = self.as_numbers(list(places))
            self.codes[: len(places), k] = list(places.values())
        self.starts_at_zero = bool(self.count.all() and not self.first.any())

    def as_numbers(self, meanings: Sequence[Meaning | None]) -> np.ndarray:
        """Return numbers that `encode` reads as it would these meanings."""
        return np.array(
            [self.words.get(m, _TEXT) if isinstance(m, str) else m for m in meanings], float
        )

    def keeps(self, values: np.ndarray, which: int | np.ndarray) -> bool:
        """Tell whether bytes are their own codes."""
        if not self.starts_at_zero:
            return False
        count = self.count[which]
        # Adding one turns a missing answer into 0.
        if values.max() >= count.min() and (values + np.uint8(1) > count).any():
            return False
        return not any(
            (values == _like(single[which], values)).any()
            for single in self.values
            if ((single[which] >= 0) & (single[which] < count)).any()
        )

    def encode(self, values: np.ndarray, which: int | np.ndarray) -> np.ndarray:
        """Return the position of each number, or MISSING, or INVALID."""
        codes = self._in_runs(values, which)
        for single, code in zip(self.values, self.codes, strict=True):
            _put(codes, code[which], values == _like(single[which], values))
        if values.dtype.kind == "f":
            codes |= np.isnan(values).view(np.uint8) * np.uint8(MISSING)
        elif values.dtype == np.uint8:
            codes |= (values == MISSING).view(np.uint8) * np.uint8(MISSING)
        return codes

    def _in_runs(self, values: np.ndarray, which: int | np.ndarray) -> np.ndarray:
        first, count = self.first[which], self.count[which]
        if not count.ndim and count == 2:  # Two comparisons are quicker than a cast.
            high = values == int(first) + 1
            neither = high ^ (values != int(first))
            return high.view(np.uint8) | neither.view(np.uint8) * np.uint8(INVALID)
        codes = np.full(values.shape, self.otherwise[which], np.uint8)
        if count.any():
            with np.errstate(invalid="ignore"):
                small = values.astype(np.uint8)
            places = small - first
            _put(codes, places, (small == values) & (places < count))
        return codes


def _start_of_run(places: dict[Meaning | None, int]) -> int | None:
    """Return the lowest code, if the categories are consecutive whole numbers within a byte."""
    first = next(iter(places), None)
    if not isinstance(first, float) or not 0 <= first <= MOST_CATEGORIES - len(places):
        return None
    return int(first) if places == {int(first) + k: k for k in range(len(places))} else None


def _like(single: np.ndarray, values: np.ndarray) -> np.ndarray | int:
    """Cast codes so that they are compared in the values' own precision, and quickly."""
    if np.ndim(single) == 0 and values.dtype.kind in "iu" and float(single).is_integer():
        return int(single)
    return single.astype(np.float32) if values.dtype == np.float32 else single


def _put(codes: np.ndarray, new: np.ndarray, where: np.ndarray) -> None:
    # Several times quicker than a masked assignment, which branches on every cell.
    codes ^= (codes ^ new) * where.view(np.uint8)
