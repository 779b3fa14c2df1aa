"""Turning draws of the unconstrained values into the groups of a result."""

import numpy as np
import xarray as xr

from pmcore._fitting import assemble
from pmcore._fitting.checks.review import review
from pmcore._fitting.fit import Fit
from pmcore._persons.population import Population
from pmcore._posterior.checks.check import Visit
from pmcore._results.item_group import reported_draws
from pmcore._results.labels import SAMPLE_DIMS


def draw_groups(fit: Fit, u: np.ndarray, seen: Visit | None) -> dict[str, xr.Dataset]:
    """Return the posterior, and the items', persons' and coreset's groups, for chains x draws."""
    structure, compiled, shape = fit.problem.structure, fit.problem.compiled, u.shape[:2]
    x, items = np.empty(u.shape), np.empty((*shape, structure.itemset.n_values))
    populations: list[Population] = []
    values: dict[str, np.ndarray] = {}
    for at in np.ndindex(shape):
        x[at] = compiled.constrain(u[at])
        drawn, population = fit.objective.parameters(x[at])
        items[at], is_fixed = drawn.values, any(at) and not compiled.population
        populations.append(populations[0] if is_fixed else population.pooled(fit.objective.weights))
        for name, value in compiled.values(x[at]).items():
            if name not in values:
                values[name] = np.empty((*shape, *value.shape), value.dtype)
            values[name][at] = value
    reported, errors = reported_draws(structure.itemset, items, populations)
    assert fit.full is not None
    theta, se = (seen.theta, seen.se) if seen else (fit.full.theta, np.sqrt(fit.full.variance))
    values = assemble.completed(structure, values, reported, 2)
    found = review(fit, x.reshape(-1, x.shape[2]))
    return {
        "posterior": assemble.labelled(structure, values, SAMPLE_DIMS),
        "item_statistics": assemble.item_statistics(fit, reported, errors, found),
        "abilities": assemble.abilities(fit, (theta, se), populations, shape, found),
        "coreset": assemble.coreset(fit),
    }
