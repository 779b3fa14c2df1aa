"""Zarr arrays, with the labels and the missing values that xarray reads in them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import xarray as xr

from pmcore._data.layout.options import Options
from pmcore._guards import warn

if TYPE_CHECKING:
    import zarr
    from zarr.abc.store import Store

_CODING_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def dimension_names(array: "zarr.Array") -> Sequence[str | None]:
    """Return an array's dimension names, from wherever its format version keeps them."""
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return names or cast(list[str], array.attrs.get("_ARRAY_DIMENSIONS", []))


def decode(array: "zarr.Array", options: Options) -> xr.DataArray | None:
    """Open an array lazily through xarray, if it is laid out for that."""
    dims = dimension_names(array)
    place = _place_in_group(array) if dims and None not in dims else None
    if place is None:
        declared = {name: array.attrs[name] for name in _CODING_ATTRIBUTES if name in array.attrs}
        if declared and options.missing is None:
            raise ValueError(
                f"The Zarr array declares {declared}, which xarray decodes only in a group with "
                "named dimensions. Open that group, or give the missing codes as missing=."
            )
        return None
    store, group, name = place
    source = xr.backends.ZarrStore.open_group(store, "r", group=group, consolidated=False)
    present = {key for key, _ in source.zarr_group.arrays()}
    variables = {key: source.open_store_variable(key) for key in (name, *dims) if key in present}
    attrs = variables[name].attrs
    # Format 2 keeps the missing code as the fill value, which other writers set to 0 by default.
    if "_FillValue" not in array.attrs and attrs.get("_FillValue") == 0:
        del attrs["_FillValue"]
        scored = options.key is None and options.categories is None
        if not scored and 0 not in options.missing_codes:
            warn(
                "The Zarr array's fill value, 0, is read as an answer. If it means no answer, pass "
                "missing=0."
            )
    return xr.decode_cf(xr.Dataset(variables), decode_coords=False)[name]


def _place_in_group(array: "zarr.Array") -> tuple["Store | str", str, str] | None:
    """Return the store, the group and the name of an array that belongs to a group."""
    if array.path:
        group, _, name = array.path.rpartition("/")
        return array.store, group, name
    root = getattr(array.store, "root", None)
    if isinstance(root, Path) and any((root.parent / n).exists() for n in ("zarr.json", ".zgroup")):
        return str(root.parent), "", root.name
    return None
