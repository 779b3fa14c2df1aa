"""Equally weighted abilities that stand for a population, in any number of dimensions."""

import numpy as np
import scipy
from scipy import special

from pmcore._passes.run import PerPerson
from pmcore._persons.latent import SHAPE_SCORES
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
    if (shapes := population.log_shapes(weights)) is not None:
        population = Normal(population.mean, population.sd)
    if population.differs:
        # In this order, neighbouring points take similar persons, and the rows' own is immaterial.
        both = np.broadcast_arrays(population.sd, population.mean)
        order = np.lexsort([np.reshape(v, (n, -1))[:, 0] for v in both])
        shares = np.cumsum(np.broadcast_to(weights, n)[order])
        population = population.take(order[np.searchsorted(shares, uniform[:, -1] * shares[-1])])
    standard = special.ndtri(uniform[:, :-1])
    standard = standard @ np.linalg.inv(np.linalg.cholesky(standard.T @ standard / len(standard))).T
    if isinstance(population, MultiNormal):
        roots = np.linalg.cholesky(population.covariance)
        return population.mean + (roots @ standard[..., None])[..., 0]
    if shapes is not None:
        density = np.exp(shapes[1])
        below = (density.cumsum() - density / 2) / density.sum()
        standard = np.interp(uniform[:, :1], below, SHAPE_SCORES)
    elif not isinstance(population, Normal):
        return population.draw(np.random.default_rng(0), len(standard)).reshape(standard.shape)
    return (population.mean + population.sd * standard[:, 0])[:, None]
