"""NUTS in coordinates in which the posterior is nearly standard normal.

Samplers differ in how they accept a metric and a start, and some accept no dense one. Changing
variables instead serves them all: their usual start and unit metric are then the right ones.
"""

import re
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import get_mode
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor import TensorVariable

from pmcore._compat import PYMC_6, groups_of, with_cores
from pmcore._fitting.fit import Fit
from pmcore._models.subset import subset_model
from pmcore._ops.graphs import freeze, substitute
from pmcore._passes.threads import shared_between, thread_count
from pmcore._posterior.coordinates import Coordinates
from pmcore._posterior.density import Density
from pmcore._posterior.opaque import Function, Opaque
from pmcore._posterior.program import program

# Three steps then make a draw, where leapfrog needs ten for 200 parameters. Steps near half the
# orbit would only mirror each draw.
_EXACT_NORMAL, _EXACT_SINCE = {"exact_normal_trajectory": True, "max_step_size": 1.25}, (0, 16, 11)
_MAY_RULE_OUT_NUTPIE = ("init", "callback", "backend", "compile_kwargs")
_PROBES, _MOST_GAP, _CAREFUL_ACCEPT = 9, 0.15, 0.9


def run_nuts(
    fit: Fit, coordinates: Coordinates, options: dict[str, Any]
) -> tuple[np.ndarray, dict[str, xr.Dataset]]:
    """Return chains x draws of standard coordinates, and the sampler's statistics."""
    density = standard_density(Density(fit.objective), coordinates, fit.x.size)
    op = Opaque(density, partial(_formula, fit, coordinates))
    with pm.Model(model=None) as model:
        pm.Potential("log_posterior", op.value(pm.Flat("standard", shape=fit.x.size)))
    options = _for_nutpie(options) if _is_normal(density, fit.x.size) else _careful(options)
    # PyMC takes half the CPUs, guessing that the rest are hyperthreads.
    cores = options.get("cores") or min(options["chains"], thread_count())
    with shared_between(min(cores, options["chains"])):
        groups = groups_of(pm.sample(model=model, **with_cores(options, cores)))
    statistics = {name: group for name, group in groups.items() if name.endswith("sample_stats")}
    return groups["posterior"]["standard"].to_numpy(), statistics


def _is_normal(density: Function, size: int) -> bool:
    """Tell whether a few points find the gradient close to a standard normal's."""
    points = np.random.default_rng(0).standard_normal((_PROBES, size))
    gaps = [np.mean((density(point)[1] + point) ** 2) for point in points]
    return bool(np.median(gaps) < _MOST_GAP)


def _careful(options: dict[str, Any]) -> dict[str, Any]:
    """Shorten the steps, unless the user has chosen them."""
    own = {key: dict(options[key]) for key in ("nuts", "nuts_sampler_kwargs") if options.get(key)}
    if any("target_accept" in each for each in own.values()):
        return options
    return {"target_accept": _CAREFUL_ACCEPT} | options | own


def _for_nutpie(options: dict[str, Any]) -> dict[str, Any]:
    """Have nutpie follow a standard normal exactly, if it will sample and knows how."""
    chosen = options.get("nuts_sampler")
    if chosen is None and PYMC_6 and options.keys().isdisjoint(_MAY_RULE_OUT_NUTPIE):
        chosen = "nutpie" if isinstance(get_mode(None).linker, NumbaLinker) else "pymc"
    if chosen != "nutpie" or find_spec("nutpie") is None:
        return options
    if tuple(map(int, re.findall(r"\d+", version("nutpie"))[:3])) < _EXACT_SINCE:
        return options
    key = "nuts" if PYMC_6 and not options.get("nuts_sampler_kwargs") else "nuts_sampler_kwargs"
    return options | {key: _EXACT_NORMAL | (options.get(key) or {})}


def standard_density(density: Density, coordinates: Coordinates, size: int) -> Function:
    """Return the log-density of the standard coordinates, with its gradient."""
    normal = pt.tensor(dtype="float64", shape=(size,))
    u, log_jacobian = coordinates.graph(normal)
    value = Opaque(density.with_gradient).value(u) + log_jacobian
    return program([normal], [value, pytensor.grad(value, normal)], [np.zeros(size)])


def _formula(fit: Fit, coordinates: Coordinates, normal: TensorVariable) -> TensorVariable:
    """Return the same log-density in PyTensor."""
    objective, compiled = fit.objective, fit.problem.compiled
    small = subset_model(fit.problem.structure, objective.index, objective.weights, objective.store)
    u, log_jacobian = coordinates.graph(point := normal.type())
    values = {
        small.rvs_to_values[rv]: u[compiled.slices[rv.name]].reshape(compiled.shapes[rv.name])
        for rv in small.free_RVs
    }
    values = {old: pt.specify_shape(new, old.type.shape) for old, new in values.items()}
    (value,) = freeze([substitute([small.logp()], values)[0] + log_jacobian])
    return substitute([value], {point: normal})[0]
