"""Arrays on disk: .npy and Zarr."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pmcore._data.arrays import from_array, is_transposed, zarr_dims
from pmcore._data.cells import show_some
from pmcore._data.options import Options
from pmcore._data.responses import Responses
from pmcore._data.stores import MemoryStore
from pmcore._guards import import_extra, require_memory

_LOAD_CELLS = 2**22


def open_npy(path: Path, options: Options) -> Responses:
    """Map a .npy file."""
    try:
        array = np.load(path.resolve(), mmap_mode="r")
    except ValueError as error:
        raise ValueError(
            f"The array cannot be mapped ({error}). Save it again as numbers, with NaN for missing."
        ) from error
    return from_array(array, options)


def open_zarr(path: Path, options: Options) -> Responses:
    """Open a Zarr array, or a group with one matrix and its labels, as xarray writes them."""
    zarr = import_extra("zarr", "formats", "Reading Zarr")
    root = zarr.open(str(path.resolve()), mode="r")
    if isinstance(root, zarr.Array):
        return from_array(root, options)
    arrays = dict(root.arrays())
    matrices = sorted(name for name, array in arrays.items() if array.ndim == 2)
    if "responses" not in matrices and len(matrices) != 1:
        raise ValueError(
            f"The group has no array named 'responses', and {len(matrices)} other matrices "
            f"({show_some(matrices)}). Give the path of the array inside the group."
        )
    matrix = arrays["responses" if "responses" in matrices else matrices[0]]
    dims = zarr_dims(matrix) or (None, None)
    persons, items = (
        pd.Index(arrays[dim][:].tolist() if arrays[dim].dtype.kind == "T" else arrays[dim][:])
        if dim in arrays
        else None
        for dim in (dims[::-1] if is_transposed(dims) else dims)
    )
    return from_array(matrix, options, persons, items)


def load(responses: Responses) -> Responses:
    """Bring responses from disk into memory, a byte a cell."""
    n, m = responses.shape
    require_memory(n * m, f"Loading {n:,} x {m:,} responses", "Pass on_disk=True.")
    block = np.empty((n, m), np.uint8)
    step = max(1, _LOAD_CELLS // m)
    for start in range(0, n, step):
        block[start : start + step] = responses._store.read(start, min(start + step, n))
    return replace(responses, _store=MemoryStore(block))
