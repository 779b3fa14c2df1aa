"""Every difference between PyMC 5 (ArviZ 0.x) and PyMC 6 (ArviZ 1.x)."""

from os import PathLike, fspath
from typing import Any, TypeAlias

import arviz as az
import pymc as pm
import xarray as xr

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# ArviZ's own container: InferenceData with PyMC 5, xarray.DataTree with PyMC 6.
Result: TypeAlias = Any


def make_result(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Result:
    """Return ArviZ's container with the given groups."""
    if PYMC_6:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    return az.InferenceData(attrs=attrs, **groups)


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """Return a container's groups as datasets, or nothing if it is no container."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if not PYMC_6 and isinstance(result, az.InferenceData):
        return {name: result[name] for name in result.groups()}
    return {}


def read_result(path: str | PathLike[str]) -> Result:
    """Read a netCDF file whole, and close it."""
    with xr.open_datatree(fspath(path), engine="h5netcdf") as tree:
        return make_result(groups_of(tree.load()), dict(tree.attrs))


def draw(distribution: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
    """Return the next generator and the draws of a PyTensor random variable."""
    if PYMC_6:
        return distribution(*args, return_next_rng=True, **kwargs)
    return tuple(distribution(*args, **kwargs).owner.outputs)
