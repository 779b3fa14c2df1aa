"""Every difference between PyMC 5 (ArviZ 0.x) and PyMC 6 (ArviZ 1.x)."""

import warnings
from importlib import import_module
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# ArviZ's own container: InferenceData with PyMC 5, xarray.DataTree with PyMC 6.
Result: TypeAlias = Any


def _arviz() -> Any:
    # PyMC 6 does not import it, and a MAP fit need not pay that half second.
    return import_module("arviz")


def make_result(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Result:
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


def draw(distribution: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
    """Return the next generator and the draws of a PyTensor random variable."""
    if PYMC_6:
        return distribution(*args, return_next_rng=True, **kwargs)
    return tuple(distribution(*args, **kwargs).owner.outputs)


def with_cores(options: dict[str, Any], cores: int) -> dict[str, Any]:
    """Return options under which ``pm.sample`` runs ``cores`` chains at a time."""
    if not PYMC_6 and options.get("nuts_sampler") == "nutpie":
        own = {"cores": cores, **(options.get("nuts_sampler_kwargs") or {})}
        options = options | {"nuts_sampler_kwargs": own}
    return options | {"cores": cores}


def density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid, and ArviZ's kernel density estimate on it."""
    # ArviZ 1.x also returns the bandwidth.
    grid, values, *_ = _arviz().kde(draws.ravel())
    return grid, values


def forest(
    fits: list[np.ndarray], labels: list[str], mass: float, size: tuple[float, float]
) -> "Axes":
    """Draw ArviZ's forest of each fit's draws x parameters, in the colours C0, C1 and so on.

    Returns the figure's one axes, with a tick for each parameter, no title and no legend.
    """
    import matplotlib.pyplot as plt

    colours, dims = [f"C{k}" for k in range(len(fits))], ("chain", "draw", "parameter")
    posteriors = [
        xr.Dataset(
            {"x": (dims, draws[None])},
            dict(zip(dims, map(np.arange, (1, *draws.shape)), strict=True)),
        )
        for draws in fits
    ]
    if PYMC_6:
        with warnings.catch_warnings():
            # ArviZ 1.3 calls a method that xarray has renamed.
            warnings.filterwarnings("ignore", "Dataset.to_array", FutureWarning)
            plots = _arviz().plot_forest(
                {
                    colour: make_result({"posterior": posterior}, {})
                    for colour, posterior in zip(colours, posteriors, strict=True)
                },
                combined=True,
                point_estimate="median",
                ci_kind="hdi",
                ci_probs=(0.5, mass),
                backend="matplotlib",
                color=colours,
                shade_label="parameter",
                figure_kwargs={"figsize": size, "layout": "constrained"},
            )
        # It keeps a second axes for labels, whose fixed width would cut long ones.
        spare, axes = plots.viz["plot"].to_numpy().ravel()
        spare.remove()
        axes.set_subplotspec(axes.figure.add_gridspec(1, 1)[0])
        rows = plots.aes["y"]["x"].transpose("parameter", ...).to_numpy()
    else:
        axes = plt.subplots(figsize=size, layout="constrained")[1]
        _arviz().plot_forest(
            posteriors,
            combined=True,
            hdi_prob=mass,
            colors=colours,
            legend=False,
            textsize=plt.rcParams["font.size"],
            linewidth=1.5,
            markersize=4,
            ax=axes,
            backend="matplotlib",
            show=False,
        )
        axes.set_title("")
        rows = np.sort(axes.get_yticks())[::-1]
    axes.set_yticks(rows.reshape(len(labels), -1).mean(axis=1), labels)
    axes.tick_params(axis="y", labelleft=True)
    return axes
