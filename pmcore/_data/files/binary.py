"""Arrays on disk: .npy and Zarr."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pmcore._data.cells import show_some
from pmcore._data.layout.arrays import from_array
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.storage.dense import load
from pmcore._guards import import_extra


def open_npy(path: Path, on_disk: bool, options: Options) -> Raw:
    """Map a .npy file."""
    try:
        array = np.load(path.resolve(), mmap_mode="r")
    except ValueError as error:
        raise ValueError(
            f"The array cannot be mapped ({error}). Save it again as numbers, with NaN for missing."
        ) from error
    return _kept(from_array(array, options), on_disk)


def open_zarr(path: Path, on_disk: bool, options: Options) -> Raw:
    """Open a Zarr array, or a group with one matrix and its labels, as xarray writes them."""
    zarr = import_extra("zarr", "formats", "Reading Zarr")
    root = zarr.open(str(path.resolve()), mode="r")
    if isinstance(root, zarr.Array):
        return _kept(from_array(root, options), on_disk)
    arrays = dict(root.arrays())
    matrices = sorted(name for name, array in arrays.items() if array.ndim == 2)
    if "responses" not in matrices and len(matrices) != 1:
        raise ValueError(
            f"The group has no array named 'responses', and {len(matrices)} other matrices "
            f"({show_some(matrices)}). Give the path of the array inside the group."
        )
    matrix = arrays["responses" if "responses" in matrices else matrices[0]]
    return _kept(from_array(matrix, options), on_disk)


def _kept(raw: Raw, on_disk: bool) -> Raw:
    return raw if on_disk else replace(raw, store=lambda coding: load(raw.store(coding)))
