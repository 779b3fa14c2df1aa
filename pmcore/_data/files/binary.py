"""Arrays on disk: .npy and Zarr."""

from pathlib import Path

import numpy as np

from pmcore._data.cells import show_some
from pmcore._guards import import_extra


def open_npy(path: Path) -> np.ndarray:
    """Map a .npy file."""
    try:
        return np.load(path.resolve(), mmap_mode="r")
    except ValueError as error:
        raise ValueError(
            f"The array cannot be mapped ({error}). Save it again as numbers, with NaN for missing."
        ) from error


def open_zarr(path: Path) -> object:
    """Open a Zarr array, or a group with one matrix and its labels, as xarray writes them."""
    zarr = import_extra("zarr", "formats", "Reading Zarr")
    root = zarr.open(str(path.resolve()), mode="r")
    if isinstance(root, zarr.Array):
        return root
    arrays = dict(root.arrays())
    matrices = sorted(name for name, array in arrays.items() if array.ndim == 2)
    if "responses" not in matrices and len(matrices) != 1:
        raise ValueError(
            f"The group has no array named 'responses', and {len(matrices)} other matrices "
            f"({show_some(matrices)}). Give the path of the array inside the group."
        )
    return arrays["responses" if "responses" in matrices else matrices[0]]
