"""Equally weighted abilities that stand for a population, in any number of dimensions."""

import numpy as np
import scipy
from scipy import special

from pmcore._passes.run import PerPerson
from pmcore._persons.population import MultiNormal, Normal, Population


def ability_points(population: Population, weights: PerPerson, n: int, size: float) -> np.ndarray:
    """Return about ``size`` x scales of abilities, for ``n`` weighted persons together.

    They are a Sobol sequence in antithetic pairs, whose errors fall nearly as 1 / size. The first
    2, 4, 8 and so on stand for the population too.
    """
    n_scales = np.size(population.take(slice(1)).mean)
    power = max(int(np.ceil(np.log2(size))) - 1, 1)
    uniform = scipy.stats.qmc.Sobol(n_scales + 1, bits=40, seed=0).random_base2(power)
    uniform = np.stack([uniform, 1 - uniform], axis=1).reshape(-1, n_scales + 1)
    if population.differs:
        # In this order, neighbouring points take similar persons, and the rows' own is immaterial.
        both = np.broadcast_arrays(population.sd, population.mean)
        order = np.lexsort([np.reshape(v, (n, -1))[:, 0] for v in both])
        shares = np.cumsum(np.broadcast_to(weights, n)[order])
        population = population.take(order[np.searchsorted(shares, uniform[:, -1] * shares[-1])])
    standard = special.ndtri(uniform[:, :-1])
    standard = standard @ np.linalg.inv(np.linalg.cholesky(standard.T @ standard / len(standard))).T
    if isinstance(population, MultiNormal):
        return (
            population.mean
            + (np.linalg.cholesky(population.covariance) @ standard[..., None])[..., 0]
        )
    if isinstance(population, Normal):
        return (population.mean + population.sd * standard[:, 0])[:, None]
    return population.draw(np.random.default_rng(0), len(standard)).reshape(len(standard), -1)
