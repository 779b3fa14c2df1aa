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
from pmcore._models.reading.subset import subset_model
from pmcore._ops.graphs import freeze, interpret, substitute
from pmcore._ops.lock import graph_lock
from pmcore._passes.threads import shared_between, thread_count
from pmcore._posterior.coordinates.mode import Coordinates
from pmcore._posterior.samplers.density import Density
from pmcore._posterior.samplers.importance import Target, tuned
from pmcore._posterior.samplers.opaque import Function, Opaque
from pmcore._posterior.samplers.proposal import Proposal, Refined

# Three steps then make a draw, where leapfrog needs ten for 200 parameters. Steps near half the
# orbit would only mirror each draw.
_EXACT_NORMAL, _EXACT_SINCE = {"exact_normal_trajectory": True, "max_step_size": 1.25}, (0, 16, 11)
_MAY_RULE_OUT_NUTPIE = ("init", "callback", "backend", "compile_kwargs")
# Gaps from normal: a large 2PL has the first, and a 3PL on a few hundred persons passes the second.
_TINY_GAP, _SMALL_GAP = 0.005, 0.15
# The gap times the number of parameters bounds the variance of the log-density beside a normal's.
# No step size mends that gap, so it must leave the acceptance well above what tuning aims at.
_ALL_BUT_NORMAL = 0.01
_PROBES, _PILOT, _CAREFUL_ACCEPT = 9, 400, 0.9


def run_nuts(
    fit: Fit, coordinates: Coordinates, options: dict[str, Any]
) -> tuple[np.ndarray, dict[str, xr.Dataset]]:
    """Return chains x draws of standard coordinates, and the sampler's statistics."""
    size, own = fit.x.size, Density(fit.objective)
    density, proposal = standard_density(own, coordinates, size), Proposal(size)
    gap = _gap_from_normal(density, size)
    if _TINY_GAP < gap < _SMALL_GAP:
        # Long steps would run into any side that is steeper than the coordinates expect.
        target = Target(own, coordinates, lambda _: None)
        proposal = tuned(target, size, _PILOT, np.random.default_rng(0))[0]
    if proposal.quantiles is not None:
        coordinates = Refined(coordinates, proposal.quantiles)
        density = standard_density(own, coordinates, size)
    options = options if gap <= _TINY_GAP else _careful(options)
    if gap * size < _ALL_BUT_NORMAL and not _has_target(options):
        density = partial(_with_normal_force, own, coordinates)
    options = _for_nutpie(options) if gap < _SMALL_GAP else options
    op = Opaque(density, partial(_formula, fit, coordinates))
    with pm.Model(model=None) as model:
        pm.Potential("log_posterior", op.value(pm.Flat("standard", shape=fit.x.size)))
    # PyMC takes half the CPUs, guessing that the rest are hyperthreads.
    cores = options.get("cores") or min(options["chains"], thread_count())
    with graph_lock, shared_between(min(cores, options["chains"])):
        groups = groups_of(pm.sample(model=model, **with_cores(options, cores)))
    statistics = {name: group for name, group in groups.items() if name.endswith("sample_stats")}
    normal = groups["posterior"]["standard"].to_numpy()
    return proposal.place(normal.reshape(-1, size))[0].reshape(normal.shape), statistics


def _gap_from_normal(density: Function, size: int) -> float:
    """Return the typical mean square by which the gradient differs from a standard normal's."""
    points = np.random.default_rng(0).standard_normal((_PROBES, size))
    gaps = [np.mean((density(point)[1] + point) ** 2) for point in points]
    return float(np.median(gaps))


def _with_normal_force(
    density: Density, coordinates: Coordinates, normal: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the true log-density, and a standard normal's gradient, which costs nothing.

    Leapfrog steps are reversible and keep volume under any force, and NUTS weighs their ends by
    the true density, so the draws stay exact.
    """
    u, log_jacobian = coordinates.place(normal[None])
    value = density.value(u[0]) + log_jacobian[0]
    return value if np.isfinite(value) else -np.inf, -normal


def _has_target(options: dict[str, Any]) -> bool:
    return any("target_accept" in each for each in (options, *_nested(options).values()))


def _nested(options: dict[str, Any]) -> dict[str, Any]:
    return {key: dict(options[key]) for key in ("nuts", "nuts_sampler_kwargs") if options.get(key)}


def _careful(options: dict[str, Any]) -> dict[str, Any]:
    """Shorten the steps, unless the user has chosen them."""
    target = {} if _has_target(options) else {"target_accept": _CAREFUL_ACCEPT}
    return target | options | _nested(options)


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


@graph_lock
def standard_density(density: Density, coordinates: Coordinates, size: int) -> Function:
    """Return the log-density of the standard coordinates, with its gradient."""
    normal = pt.tensor(dtype="float64", shape=(size,))
    u, log_jacobian = coordinates.graph(normal)
    value = Opaque(density.with_gradient).value(u) + log_jacobian
    return interpret([normal], [value, pytensor.grad(value, normal)])


def _formula(fit: Fit, coordinates: Coordinates, normal: TensorVariable) -> TensorVariable:
    """Return the same log-density in PyTensor."""
    objective, compiled = fit.objective, fit.problem.compiled
    small = subset_model(
        fit.problem.structure,
        objective.index,
        objective.weights,
        objective.store,
        objective.accuracy,
    )
    u, log_jacobian = coordinates.graph(point := normal.type())
    values = {
        small.rvs_to_values[rv]: u[compiled.slices[rv.name]].reshape(compiled.shapes[rv.name])
        for rv in small.free_RVs
    }
    values = {old: pt.specify_shape(new, old.type.shape) for old, new in values.items()}
    (value,) = freeze([substitute([small.logp()], values)[0] + log_jacobian])
    return substitute([value], {point: normal})[0]
