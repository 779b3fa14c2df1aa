"""Labels as a stored result keeps them."""

from typing import Any

import numpy as np
import pandas as pd

SAMPLE_DIMS = ("chain", "draw")


def storable(labels: pd.Index) -> Any:
    """Return labels that netCDF keeps: numbers as they are, and anything else as text."""
    if isinstance(labels, pd.RangeIndex):
        return labels.rename(None)
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":
        return labels.to_numpy()
    return np.array([str(label) for label in labels], object)
