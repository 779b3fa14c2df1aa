"""Labels as a stored result keeps them."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

SAMPLE_DIMS = ("chain", "draw")


def storable(labels: pd.Index) -> pd.Index | np.ndarray:
    """Return labels that netCDF keeps: numbers as they are, and anything else as text."""
    if isinstance(labels, pd.RangeIndex):
        return labels.rename(None)
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":
        return labels.to_numpy()
    return np.array([str(label) for label in labels], object)


def stacked(variable: xr.DataArray) -> np.ndarray:
    """Return a variable's draws, chain after chain."""
    n_chains, n_draws, *shape = variable.shape
    return variable.to_numpy().reshape(n_chains * n_draws, *shape)


def value_labels(name: str, variable: xr.DataArray) -> list[str]:
    """Label each value of a variable's draws as ArviZ does."""
    places = product(*(variable[dim].values for dim in variable.dims[2:]))
    return [f"{name}[{', '.join(map(str, at))}]" if at else name for at in places]
