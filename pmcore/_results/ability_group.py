"""The layout of a result's ``abilities``: the persons', and their population's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmcore._families.itemset import ItemSet
from pmcore._models.reading.structure import Structure
from pmcore._persons.latent import with_shape
from pmcore._persons.population import MultiNormal, Normal, Population
from pmcore._results.labels import SAMPLE_DIMS, stacked, storable


def scale_coords(itemset: ItemSet) -> dict[str, pd.Index | np.ndarray]:
    """Return the coordinate that abilities gain if there are several scales."""
    return {"scale": storable(pd.Index(itemset.scales.names))} if itemset.scales else {}


def ability_group(
    structure: Structure,
    estimates: tuple[np.ndarray, np.ndarray],
    reliability: np.ndarray | float,
    populations: Sequence[Population],
    shape: tuple[int, ...],
) -> xr.Dataset:
    """Return the group, from abilities and errors, and each draw's pooled population."""
    coords = scale_coords(structure.itemset)
    scale_dims, sizes = tuple(coords), (*shape, *map(len, coords.values()))
    variables = {
        "theta": (("person", *scale_dims), estimates[0]),
        "se": (("person", *scale_dims), estimates[1]),
        "reliability": (scale_dims, reliability),
        "population_mean": (
            (*SAMPLE_DIMS, *scale_dims),
            np.reshape([v.mean for v in populations], sizes),
        ),
        "population_sd": (
            (*SAMPLE_DIMS, *scale_dims),
            np.reshape([v.sd for v in populations], sizes),
        ),
    }
    if correlations := [v.correlation for v in populations if isinstance(v, MultiNormal)]:
        matrices, coords["scale_2"] = np.reshape(correlations, (*sizes, -1)), coords["scale"]
        variables["population_correlation"] = (*SAMPLE_DIMS, "scale", "scale_2"), matrices
    coords |= dict(zip(SAMPLE_DIMS, map(np.arange, shape), strict=True))
    return xr.Dataset(variables, coords | {"person": storable(structure.labels["person"])})


class PopulationDraws(NamedTuple):
    """A population whose parameters have a first axis of draws. By default it is normal."""

    stacked: Normal | MultiNormal
    log_shape: np.ndarray | None = None

    @classmethod
    def read(
        cls,
        mean: xr.DataArray,
        sd: xr.DataArray,
        correlation: xr.DataArray | None,
        log_shape: np.ndarray | None,
    ) -> "PopulationDraws":
        """Take chains x draws x any populations x any scales."""
        if correlation is None:
            return cls(Normal(stacked(mean), stacked(sd)), log_shape)
        rows = len(stacked(sd)), -1, sd.shape[-1]
        matrices = correlation.to_numpy().reshape(*rows, rows[-1])
        return cls(MultiNormal.of(stacked(mean).reshape(rows), stacked(sd).reshape(rows), matrices))

    def at(self, k: int | None) -> Population:
        """Return one draw, or for None the mean of all."""
        normal = self.stacked.map(lambda v: np.mean(v, axis=0) if k is None else np.asarray(v)[k])
        return with_shape(normal, self.log_shape)
