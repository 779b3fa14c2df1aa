"""NUTS in coordinates that the curvature at the mode makes standard normal.

Samplers differ in how they accept a metric and a start, and some accept no dense one. Changing
variables instead serves them all: their usual start and unit metric are then the right ones.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import sparse

from pmcore._compat import groups_of, with_cores
from pmcore._fitting.curvature import Covariance
from pmcore._fitting.fit import Fit
from pmcore._models.subset import subset_model
from pmcore._ops.graphs import substitute
from pmcore._passes.threads import shared_between, thread_count


@dataclass(frozen=True, eq=False)
class Laplace:
    """The normal approximation in PyMC's unconstrained values ``u``; ``slopes`` is du / dx."""

    mode: np.ndarray
    slopes: np.ndarray
    covariance: Covariance

    def place(self, normal: np.ndarray) -> np.ndarray:
        """Turn rows of standard normal numbers into values of ``u``."""
        return self.mode + self.slopes * self.covariance.root(normal.T).T

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Multiply by the covariance of ``u``."""
        return self.slopes * self.covariance.solve(self.slopes * gradient)

    def graph(self, normal: TensorVariable) -> TensorVariable:
        """Do the work of `place` in PyTensor."""
        covariance = self.covariance

        def data(name: str, value: np.ndarray) -> TensorVariable:
            # Constants would make every fit a new graph to compile.
            return pytensor.shared(np.ascontiguousarray(value), name=f"pmcore_{name}")

        def times(matrix: TensorVariable, vector: TensorVariable) -> TensorVariable:
            # PyTensor 2 warns of a dot product, whether it lacks BLAS or compiles for Numba.
            return (matrix * vector).sum(axis=1)

        if covariance.stretch.size:
            directions = data("directions", covariance.directions)
            along = data("factors", covariance.stretch**-0.5 - 1) * times(directions.T, normal)
            normal = normal + times(directions, along)
        if sparse.issparse(covariance.whitener):
            rows = covariance.whitener
            slots = rows.indptr[:-1, None] + np.arange(np.diff(rows.indptr).max())
            real, slots = slots < rows.indptr[1:, None], np.minimum(slots, rows.nnz - 1)
            entries = data("entries", rows.data[slots] * real)
            spread = (entries * normal[data("columns", rows.indices[slots])]).sum(axis=1)
        else:
            spread = times(data("whitener", covariance.whitener), normal)
        return data("mode", self.mode) + data("slopes", self.slopes) * spread


def run_nuts(
    fit: Fit, laplace: Laplace, options: dict[str, Any]
) -> tuple[np.ndarray, dict[str, xr.Dataset]]:
    """Return chains x draws of standard coordinates, and the sampler's statistics."""
    objective, compiled = fit.objective, fit.problem.compiled
    small = subset_model(fit.problem.structure, objective.index, objective.weights, objective.store)
    with pm.Model(model=None) as model:
        u = laplace.graph(pm.Flat("standard", shape=compiled.size))
        values = {
            small.rvs_to_values[rv]: u[compiled.slices[rv.name]].reshape(compiled.shapes[rv.name])
            for rv in small.free_RVs
        }
        values = {old: pt.specify_shape(new, old.type.shape) for old, new in values.items()}
        pm.Potential("log_posterior", substitute([small.logp()], values)[0])
    # PyMC takes half the CPUs, guessing that the rest are hyperthreads.
    cores = options.get("cores") or min(options["chains"], thread_count())
    with shared_between(min(cores, options["chains"])):
        groups = groups_of(pm.sample(model=model, **with_cores(options, cores)))
    statistics = {name: group for name, group in groups.items() if name.endswith("sample_stats")}
    return groups["posterior"]["standard"].to_numpy(), statistics
