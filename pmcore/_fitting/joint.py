"""The standardisation of a joint fit's abilities, which is all that its objective adds.

Left alone, a joint mode shrinks the abilities and inflates the slopes without end.
"""

import numpy as np

from pmcore._passes.run import PerPerson
from pmcore._persons.population import Population


def moment_terms(theta: np.ndarray, population: Population) -> tuple[PerPerson, ...]:
    """Return the values whose weighted sums fix the standardisation."""
    return 1.0, theta, theta**2, population.mean, population.mean**2 + population.sd**2


def standardisation(moments: np.ndarray, shifts: bool, stretches: bool) -> tuple[float, float]:
    """Return the shift and scale that give the abilities their prior's mean and SD.

    Each is left out unless the items can follow it.
    """
    mean, square, prior_mean, prior_square = moments[1:] / moments[0]
    variance, scale = square - mean**2, 1.0
    if stretches and variance > 1e-12:
        scale = np.sqrt(max(prior_square - prior_mean**2, 1e-12) / variance)
    return (prior_mean if shifts else mean) - scale * mean, scale
