"""A result's values for new abilities, which are a matrix times the old ones.

Every array has a first axis of draws, and so have the matrices.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._persons.population import MultiNormal, Population, pairs
from pmcore._results.format import Stored
from pmcore._results.labels import stacked

# What the builders call the variables that a rotation carries along, with their last dimensions.
CARRIED = {
    "mu": ("scale",),
    "beta": ("scale",),
    "sigma": ("scale",),
    "correlation": ("scale", "scale_2"),
    "dif_a": ("dif_item", "scale"),
    "dif_b": ("dif_item",),
}
# In the group "unrotated", the matrix that takes its abilities to the result's.
MATRIX = "rotation_matrix"


def carried(variables: xr.Dataset) -> list[str]:
    """Return the names of those that are present."""
    return [k for k, v in CARRIED.items() if k in variables and variables[k].dims[-len(v) :] == v]


def times(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply vectors, which are on the last axis."""
    rows = values.reshape(len(values), -1, values.shape[-1]) @ matrices.swapaxes(1, 2)
    return rows.reshape(-1, *values.shape[1:])


def both_sides(matrices: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the covariances of the products."""
    return times(matrices, times(matrices, covariances).swapaxes(-1, -2))


def joined(sd: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return covariances."""
    return sd[..., None] * correlation * sd[..., None, :]


def split(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Undo `joined`, rounding off so that what a rotation fixes is exactly 0 or 1."""
    sd = np.sqrt(np.einsum("...kk->...k", covariance))
    both = sd, covariance / joined(sd, np.ones(()))
    sd, correlation = (np.where(np.abs(v - v.round()) < 1e-11, v.round() + 0.0, v) for v in both)
    return sd, correlation


def turned_values(itemset: ItemSet, values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return the items' flat values, with slopes that leave every predictor as it was."""
    values, places = values.copy(), itemset.slope_places
    values[:, places] = values[:, places] @ np.linalg.inv(matrices)
    return values


def turned(items: Items, population: Population, matrix: np.ndarray) -> tuple[Items, MultiNormal]:
    """Return one draw of a model's items and persons in the new frame."""
    assert isinstance(population, MultiNormal)
    one, other = pairs(len(matrix))
    # One map of the packed covariances spares a matrix for every person.
    first, second = matrix[one], matrix[other]
    packing = first[:, one] * second[:, other] + first[:, other] * second[:, one] * (one != other)
    values = turned_values(items.set, items.values[None], matrix[None])[0]
    persons = MultiNormal(population.mu @ matrix.T, population.packed @ packing.T)
    return Items(items.set, values), persons


class Values(NamedTuple):
    """The items' flat values, the ``pooled`` covariance of all persons, and what is `carried`."""

    items: np.ndarray
    pooled: np.ndarray
    named: dict[str, np.ndarray]

    @classmethod
    def of(cls, stored: Stored) -> "Values":
        """Read a result's draws, or its mode."""
        posterior, population = stored.groups["posterior"], stored.populations.stacked
        assert isinstance(population, MultiNormal)
        pooled = population.covariance[:, 0]
        named = {name: stacked(posterior[name]) for name in carried(posterior)}
        if stored.has_one_population:
            sd, named["correlation"] = split(pooled)
            named |= {"sigma": sd} if "sigma" in named else {}
        elif "correlation" not in named:
            named.pop("sigma", None)
        return cls(stored.items.draws(), pooled, named)

    def moved(self, directions: xr.Dataset, step: float) -> "Values":
        """Return a mode after a step along each of its ``error_directions``."""
        pooled = self.pooled + step * directions["population_covariance"].to_numpy()
        of_pooled = dict(zip(("sigma", "correlation"), split(pooled), strict=True))
        named = {
            name: value + step * directions[name].to_numpy()
            if name in directions
            else of_pooled[name]
            for name, value in self.named.items()
        }
        return Values(self.items + step * directions["items"].to_numpy(), pooled, named)

    def white(self, itemset: ItemSet) -> tuple[np.ndarray, np.ndarray]:
        """Return the loadings on independent factors, and the matrices that give those factors."""
        loadings = np.array(
            [Items(itemset, v).loadings(c) for v, c in zip(self.items, self.pooled, strict=True)]
        )
        sd = np.sqrt(np.einsum("jkk->jk", self.pooled))
        root = np.linalg.cholesky(self.pooled)
        return loadings / sd[:, None] @ root, np.linalg.inv(root)

    @property
    def within(self) -> np.ndarray:
        """The covariance around the persons' means, in each group if there are any."""
        if (correlation := self.named.get("correlation")) is None:
            return self.pooled
        sd = self.named.get("sigma", np.ones(correlation.shape[:-1]))
        return joined(sd, correlation if correlation.ndim > sd.ndim else correlation[:, None])

    def in_units(self, matrices: np.ndarray) -> np.ndarray:
        """Stretch the new factors so that the first group's ``sigma`` is 1, as in every fit."""
        first = self.within.reshape(len(matrices), -1, *matrices.shape[1:])[:, 0]
        return matrices / np.sqrt(np.einsum("jkk->jk", both_sides(matrices, first)))[..., None]

    def turned(self, itemset: ItemSet, matrices: np.ndarray) -> "Values":
        """Return all in the new frame."""
        named, inverse = dict(self.named), np.linalg.inv(matrices).swapaxes(1, 2)
        for name, factor in (("mu", matrices), ("beta", matrices), ("dif_a", inverse)):
            if name in named:
                named[name] = times(factor, named[name])
        if "correlation" in named:
            sd, named["correlation"] = split(both_sides(matrices, self.within))
            named |= {"sigma": sd} if "sigma" in named or sd.ndim > 2 else {}
        items = turned_values(itemset, self.items, matrices)
        return Values(items, both_sides(matrices, self.pooled), named)

    def reported(self, itemset: ItemSet) -> dict[str, np.ndarray]:
        """Return the items' parameters and derived values, by name."""
        return Items(itemset, self.items).reported(self.pooled)
