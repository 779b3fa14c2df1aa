"""Validation of row weights."""

import numpy as np
from numpy.typing import ArrayLike


def check_weights(weights: ArrayLike, n: int) -> np.ndarray:
    """Return one finite, non-negative float64 weight for each of ``n`` rows, or say why not."""
    try:
        values = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"weights must be numbers ({error}). Pass a numeric array with one weight a row."
        ) from error
    if values.shape != (n,):
        raise ValueError(
            f"weights has shape {values.shape}, but there are {n:,} rows. "
            f"Pass one weight a row, with shape ({n},)."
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
