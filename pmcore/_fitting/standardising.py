"""A short cut where default priors learn their metric, and the items far outnumber the persons.

Abilities, items and priors can then shift and stretch together, and only the few persons'
population objects. Newton steps overshoot on that curved ridge, and creep back. So the metric stays
fixed until all else is near its mode, and one exact move then follows the ridge, as in
parameter-expanded EM (Liu, Rubin and Wu, 1998).
"""

import numpy as np

from pmcore._fitting.fit import Fit
from pmcore._fitting.problem import Problem
from pmcore._fitting.start import nearest_point
from pmcore._models.building.metric import LEARNED

# In standard errors, and in steps: the abilities' mean and SD change little after that.
_CLOSE, _MOST_STEPS = 0.05, 12


def has_ridge(problem: Problem) -> bool:
    """Tell whether the short cut applies."""
    structure, compiled = problem.structure, problem.compiled
    (n, m), is_plain = structure.store.shape, not (compiled.population or structure.itemset.scales)
    return m > n and is_plain and compiled.slices.keys() >= set(LEARNED) and all(problem.follows)


def standardised_point(fit: Fit) -> np.ndarray:
    """Return a point near the mode, at which the abilities have their population's mean and SD."""
    problem, everybody, compiled = fit.problem, fit.everybody, fit.problem.compiled
    learned = compiled.flags(LEARNED)
    state = fit.begin(everybody)
    state = fit.solver.solve(everybody, state, _CLOSE, _MOST_STEPS, fixed=learned)[0]
    mean, square = (
        everybody.total(v) / everybody.total_weight
        for v in (state.theta, state.theta**2 + state.variance)
    )
    mu, sigma = state.population.pooled(everybody.weights).overall()
    scale = sigma / np.sqrt(square - mean**2)
    shift, x = mu - scale * mean, state.x.copy()
    centre, sharpness = (compiled.slices[name] for name in LEARNED)
    x[centre], x[sharpness] = shift + scale * x[centre], x[sharpness] / scale
    target = state.items.rescaled(shift, scale).values
    return nearest_point(problem, x, target, np.flatnonzero(~learned))
