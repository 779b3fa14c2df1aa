"""Row weights: their validation, and whether they are counts or sampling weights."""

from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from pmcore._guards import warn

WeightType = Literal["counts", "sampling"]
# A table of so many patterns of answers nearly always has one that under five persons gave.
_MANY_ROWS, _RARE = 500, 5


class Weights(NamedTuple):
    """Counts of independent persons, or sampling weights in the unit of Kish's effective size.

    Either way the ``values`` add up to the size of a simple sample that tells as much.
    """

    values: np.ndarray | float
    are_counts: bool

    @classmethod
    def of(cls, values: np.ndarray | float, weight_type: WeightType | None) -> "Weights":
        """Take checked weights. Unless their type is given, whole numbers are counts."""
        if weight_type is None:
            weight_type = _guessed_type(np.atleast_1d(values))
        if weight_type not in get_args(WeightType):
            raise ValueError(f'weight_type is {weight_type!r}. Choose "counts" or "sampling".')
        if weight_type == "counts":
            return cls(values, True)
        return cls(values * np.sum(values) / np.sum(np.square(values)), False)

    @property
    def variances(self) -> np.ndarray | float:
        """How much each row adds to the variance of a weighted sum."""
        return self.values if self.are_counts else np.square(self.values)


def _guessed_type(values: np.ndarray) -> WeightType:
    if np.any(values % 1):
        return "sampling"
    given = values[values > 0]
    if given.size < _MANY_ROWS or given.min() < _RARE:
        return "counts"
    warn(
        f"The weights are whole numbers, but each of {given.size:,} rows has {given.min():,.0f} or "
        'more, so they are taken as sampling weights. Pass weight_type="sampling" to confirm that, '
        'or weight_type="counts" if each row stands for that many persons who gave the same '
        "answers."
    )
    return "sampling"


def check_weights(weights: ArrayLike, n: int) -> np.ndarray:
    """Return one finite, non-negative float64 weight for each of ``n`` rows, or say why not."""
    try:
        values = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"weights must be numbers ({error}). Pass a numeric array with a weight for each row."
        ) from error
    if values.shape != (n,):
        raise ValueError(
            f"weights has shape {values.shape}, but there are {n:,} rows. Pass a weight for each "
            f"row, with shape ({n},)."
        )
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if bad.size:
        raise ValueError(
            f"weights must be finite and non-negative, but weights[{bad[0]}] is {values[bad[0]]} "
            f"({bad.size:,} of {n:,} are invalid). Correct them, or use 0 to leave a row out."
        )
    if not values.any():
        raise ValueError(
            "weights are all zero, which leaves no data. "
            "Give some rows a positive weight, or pass weights=None."
        )
    return np.ascontiguousarray(values)
