"""The differences between PyMC 5 (ArviZ 0.x) and 6 (ArviZ 1.x), and its undocumented names."""

from collections.abc import Callable, Mapping
from importlib import import_module
from os import PathLike, fspath
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# ArviZ's own container: InferenceData with PyMC 5, xarray.DataTree with PyMC 6.
Result: TypeAlias = Any
_Graphs = TypeVar("_Graphs", TensorVariable, list[TensorVariable])


def _arviz() -> ModuleType:
    # PyMC 6 does not import it, and a MAP fit need not pay that half second.
    return import_module("arviz")


def make_result(groups: dict[str, xr.Dataset], attrs: Mapping[str, object]) -> Result:
    """Return ArviZ's container with the given groups."""
    if PYMC_6:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    return _arviz().InferenceData(attrs=attrs, **groups)


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """Return a container's groups as datasets, or nothing if it is no container."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if not PYMC_6 and isinstance(result, _arviz().InferenceData):
        return {name: result[name] for name in result.groups()}
    return {}


def read_result(path: str | PathLike[str]) -> Result:
    """Read a netCDF file whole, and close it."""
    with xr.open_datatree(fspath(path), engine="h5netcdf") as tree:
        return make_result(groups_of(tree.load()), {str(k): v for k, v in tree.attrs.items()})


def draw(
    distribution: Callable, *args: object, **kwargs: object
) -> tuple[Variable, TensorVariable]:
    """Return the next generator and the draws of a PyTensor random variable."""
    if PYMC_6:
        return distribution(*args, return_next_rng=True, **kwargs)
    return tuple(distribution(*args, **kwargs).owner.outputs)


def stabilised(graphs: _Graphs) -> _Graphs:
    """Rewrite graphs as PyMC does before it takes their gradient."""
    if rewrite := getattr(pm.pytensorf, "rewrite_pregrad", None):
        return rewrite(graphs)
    return rewrite_graph(graphs, include=("canonicalize", "stabilize"))


def register_logp(kind: type) -> Callable[[Callable], Callable]:
    """Register a logp that needs its Op, which the method of a ``pm.Distribution`` is not given.

    PyMC's dispatcher for those has a private name. Under another, it is known by what it holds.
    """
    if dispatcher := getattr(pm.logprob.abstract, "_logprob", None):
        return dispatcher.register(kind)
    names = vars(import_module(pm.Distribution.__module__))
    for each in names.values():
        if hasattr(each, "dispatch") and each.dispatch(pm.Normal.rv_type).__name__ == "logp":
            return each.register(kind)
    raise ImportError(
        f"pmcore cannot register its likelihood with PyMC {pm.__version__}. Install an earlier "
        "PyMC, or a later pmcore."
    )


def with_cores(options: dict[str, Any], cores: int) -> dict[str, Any]:
    """Return options under which ``pm.sample`` runs ``cores`` chains at a time."""
    if not PYMC_6 and options.get("nuts_sampler") == "nutpie":
        settings = {"cores": cores, **(options.get("nuts_sampler_kwargs") or {})}
        options = options | {"nuts_sampler_kwargs": settings}
    return options | {"cores": cores}


def for_loo_pit(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return whole numbers whose ties ArviZ's ``loo_pit`` will break at random.

    ArviZ 0.x smooths integers from one person to the next, which makes a true model fail.
    """
    return counts if PYMC_6 else counts + 1e-9 * rng.random(counts.shape)


def density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid, and ArviZ's kernel density estimate on it."""
    # ArviZ 1.x also returns the bandwidth.
    grid, values, *_ = _arviz().kde(draws.ravel())
    return grid, values
