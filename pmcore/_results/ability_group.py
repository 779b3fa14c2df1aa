"""The layout of a result's ``abilities``: the persons', and their population's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcore._families.itemset import ItemSet
from pmcore._models.reading.structure import Structure
from pmcore._passes.population import correlations, deviations, packed
from pmcore._results.labels import SAMPLE_DIMS, storable


def scale_coords(itemset: ItemSet) -> dict[str, Any]:
    """Return the coordinate that abilities gain if there are several scales."""
    return {"scale": storable(pd.Index(itemset.scales.names))} if itemset.scales else {}


def ability_group(
    structure: Structure,
    estimates: tuple[np.ndarray, np.ndarray],
    reliability: Any,
    populations: Sequence[tuple[Any, Any]],
    shape: tuple[int, ...],
) -> xr.Dataset:
    """Return the group, from abilities and errors, and each draw's pooled mu and sigma."""
    coords = scale_coords(structure.itemset)
    own, sizes = tuple(coords), (*shape, *map(len, coords.values()))
    mu, sigma = (
        np.concatenate([np.atleast_1d(v) for v in each]) for each in zip(*populations, strict=True)
    )
    variables = {
        "theta": (("person", *own), estimates[0]),
        "se": (("person", *own), estimates[1]),
        "reliability": (own, reliability),
        "population_mean": ((*SAMPLE_DIMS, *own), mu.reshape(sizes)),
        "population_sd": ((*SAMPLE_DIMS, *own), deviations(sigma).reshape(sizes)),
    }
    if own:
        matrices, coords["scale_2"] = correlations(sigma).reshape(*sizes, -1), coords["scale"]
        variables["population_correlation"] = (*SAMPLE_DIMS, "scale", "scale_2"), matrices
    coords |= dict(zip(SAMPLE_DIMS, map(np.arange, shape), strict=True))
    return xr.Dataset(variables, coords | {"person": storable(structure.labels["person"])})


def read_populations(mean: np.ndarray, sd: np.ndarray, correlation: Any) -> tuple[np.ndarray, ...]:
    """Return mu and sigma by draw, from chains x draws x any populations x any scales."""
    mean, sd = (v.reshape(-1, *v.shape[2:]) for v in (mean, sd))
    if correlation is None:
        return mean, sd
    return mean, packed(
        sd, np.reshape(correlation.to_numpy(), (len(sd), 1, *correlation.shape[2:]))
    )
