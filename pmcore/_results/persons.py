"""What a result keeps of each fitted person, where persons differ: weight, group and population."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pmcore._models.reading.structure import Structure
from pmcore._passes.run import PerPerson
from pmcore._persons.latent import SHAPE_SCORES, Latent, with_shape
from pmcore._persons.population import MultiNormal, Normal, Population


class FittedPersons(NamedTuple):
    """The fitted persons' ``weights``, and their ``group`` among any versions of the items.

    ``population`` is None where all had one, and in results from before it was kept.
    """

    weights: PerPerson
    group: np.ndarray | None
    population: Population | None

    @classmethod
    def read(cls, abilities: xr.Dataset) -> "FittedPersons":
        """Read what `person_variables` wrote."""
        weight, group, mean, sd, correlation = (
            abilities[name].to_numpy() if name in abilities else None
            for name in ("weight", "group_number", "prior_mean", "prior_sd", "prior_correlation")
        )
        population: Population | None = None
        if mean is not None and sd is not None:
            mean, sd = mean.astype(float), sd.astype(float)
            population = (
                Normal(mean, sd) if correlation is None else MultiNormal.of(mean, sd, correlation)
            )
            population = with_shape(population, log_shape(abilities, "prior"))
        return cls(1.0 if weight is None else weight, group, population)


def person_variables(structure: Structure, population: Population) -> dict[str, xr.Variable]:
    """Return the variables that a result's ``abilities`` gain where its persons are not plain."""
    n, found = structure.store.shape[0], {}
    if np.any(structure.weights != 1):
        found["weight"] = xr.Variable("person", np.full(n, structure.weights))
    if structure.versions:
        found["group_number"] = xr.Variable("person", np.array(structure.group, np.int32))
    if (shapes := population.log_shapes(structure.weights)) is not None:
        found["standard_score"] = xr.Variable("standard_score", SHAPE_SCORES)
        for name, shape in zip(("population", "prior"), shapes, strict=True):
            found[f"{name}_density"] = xr.Variable("standard_score", np.exp(shape))
    if not (structure.marginal and population.differs):
        return found
    population = population.normal if isinstance(population, Latent) else population
    dims = ("person", "scale") if isinstance(population, MultiNormal) else ("person",)
    if isinstance(population, MultiNormal):
        first = population.take(slice(1)).correlation[0]
        # Exploratory factors may be rotated, and a matrix a person would outweigh the result.
        if structure.itemset.loads.all() or not _have_correlation(population, first):
            return found
        found["prior_correlation"] = xr.Variable(("scale", "scale_2"), first)
    for name, values in (("prior_mean", population.mean), ("prior_sd", population.sd)):
        shape = (n, *np.shape(values)[1:])
        found[name] = xr.Variable(dims, np.broadcast_to(values, shape).astype(np.float32))
    return found


def log_shape(abilities: xr.Dataset, of: str) -> np.ndarray | None:
    """Return the shape of the "population" or of a person's "prior", unless it is normal."""
    density = abilities.get(f"{of}_density")
    return None if density is None else np.log(density.to_numpy())


def _have_correlation(population: MultiNormal, matrix: np.ndarray) -> bool:
    same = MultiNormal.of(population.mean, population.sd, matrix)
    return np.allclose(same.packed, population.packed)
