"""Tests that allow for their number."""

import numpy as np


def adjusted(p_values: np.ndarray) -> np.ndarray:
    """Return Holm's p-values, which hold the chance of any false alarm. NaN is no test."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    found = np.full(p_values.shape, np.nan)
    found[order] = np.maximum.accumulate(p_values[order] * np.arange(order.size, 0, -1))
    return np.minimum(found, 1.0)
