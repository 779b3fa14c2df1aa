"""NUTS in coordinates in which the posterior is nearly standard normal.

Samplers differ in how they accept a metric and a start, and some accept no dense one. Changing
variables instead serves them all: their usual start and unit metric are then the right ones.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pmcore._compat import groups_of, with_cores
from pmcore._fitting.fit import Fit
from pmcore._models.subset import subset_model
from pmcore._ops.graphs import substitute
from pmcore._passes.threads import shared_between, thread_count
from pmcore._posterior.coordinates import Coordinates


def run_nuts(
    fit: Fit, coordinates: Coordinates, options: dict[str, Any]
) -> tuple[np.ndarray, dict[str, xr.Dataset]]:
    """Return chains x draws of standard coordinates, and the sampler's statistics."""
    objective, compiled = fit.objective, fit.problem.compiled
    small = subset_model(fit.problem.structure, objective.index, objective.weights, objective.store)
    with pm.Model(model=None) as model:
        u, log_jacobian = coordinates.graph(pm.Flat("standard", shape=compiled.size))
        values = {
            small.rvs_to_values[rv]: u[compiled.slices[rv.name]].reshape(compiled.shapes[rv.name])
            for rv in small.free_RVs
        }
        values = {old: pt.specify_shape(new, old.type.shape) for old, new in values.items()}
        pm.Potential("log_posterior", substitute([small.logp()], values)[0] + log_jacobian)
    # PyMC takes half the CPUs, guessing that the rest are hyperthreads.
    cores = options.get("cores") or min(options["chains"], thread_count())
    with shared_between(min(cores, options["chains"])):
        groups = groups_of(pm.sample(model=model, **with_cores(options, cores)))
    statistics = {name: group for name, group in groups.items() if name.endswith("sample_stats")}
    return groups["posterior"]["standard"].to_numpy(), statistics
