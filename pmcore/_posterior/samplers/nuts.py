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
import xarray as xr
from pytensor.compile.mode import get_mode

from pmcore._compat import PYMC_6, Result, groups_of, with_cores
from pmcore._ops.lock import graph_lock
from pmcore._passes.threads import shared_between, thread_count
from pmcore._posterior.samplers.callback import Callback, Function
from pmcore._posterior.samplers.density import Target
from pmcore._posterior.samplers.importance import tuned
from pmcore._posterior.samplers.proposal import Proposal, Refined
from pmcore._posterior.samplers.workers import Workers, started

# The keyword arguments of pm.sample.
Options = dict[str, Any]

# nutpie can follow a standard normal exactly. Three steps of the first size then make a draw, where
# leapfrog needs ten for 200 parameters; steps near half the orbit would only mirror each draw. With
# no other force, one step of three quarters of the orbit is an independent draw, and has turned.
_LONGEST_STEP, _LONGEST_FREE_STEP, _EXACT_SINCE = 1.25, 1.5 * np.pi, (0, 16, 11)
# The options that `_by_nutpie` reads itself, and those that it hands on.
_COMMON = {
    *("draws", "tune", "chains", "cores", "mp_ctx", "random_seed", "progressbar"),
    *("compute_convergence_checks", "nuts_sampler", "nuts", "nuts_sampler_kwargs"),
}
_SETTINGS = {"target_accept", "exact_normal_trajectory", "max_step_size"}
_MAY_RULE_OUT_NUTPIE = ("init", "callback", "backend", "compile_kwargs")
# Gaps from normal: a large 2PL has the first, and a 3PL on a few hundred persons passes the second.
_TINY_GAP, _SMALL_GAP = 0.005, 0.15
# The gap times the number of parameters bounds the variance of the log-density beside a normal's.
# No step size mends that gap, so it must leave the acceptance well above what tuning aims at.
_ALL_BUT_NORMAL = 0.01
# Gradients for the gap and for refining the coordinates, of the 18,000 or more that chains take.
_PROBES, _PILOT = 9, 400
# What PyMC advises first against divergences, of which a trusted posterior has none.
_CAREFUL_ACCEPT = 0.9


def run_nuts(
    target: Target, size: int, options: Options
) -> tuple[np.ndarray, dict[str, xr.Dataset]]:
    """Return chains x draws x standard coordinates, and the sampler's statistics."""
    gap, proposal, library = _gap_from_normal(target, size), Proposal(size), _library(options)
    if _TINY_GAP < gap < _SMALL_GAP:
        # Long steps would run into any side that is steeper than the coordinates expect.
        proposal = tuned(Workers(target), size, _PILOT, np.random.default_rng(0)).proposal
    if proposal.quantiles is not None:
        target = Target(target.density, Refined(target.coordinates, proposal.quantiles))
    options = options if gap <= _TINY_GAP else _careful(options)
    # Leapfrog steps are reversible and keep volume under any force, and NUTS weighs their ends by
    # the true density. So the draws stay exact with a standard normal's gradient, which is free.
    needs_gradient = not gap * size < _ALL_BUT_NORMAL or _has_target(options)
    step = _LONGEST_STEP if needs_gradient else _LONGEST_FREE_STEP
    is_near = gap < _SMALL_GAP and library == "nutpie"
    quickest = _with_exact_normal(options, step) if is_near else options
    # PyMC takes half the CPUs, guessing that the rest are hyperthreads.
    cores = options.get("cores") or min(options["chains"], thread_count())
    at_once = min(cores, options["chains"])
    # PyMC's own chains are processes already.
    with started(target, 0 if library == "pymc" else at_once, options.get("mp_ctx")) as workers:
        density = partial(_at_point, workers, needs_gradient)

        def by_library(chosen: Options) -> Result:
            result = _by_nutpie(density, size, chosen, at_once) if library == "nutpie" else None
            return _by_pymc(density, size, with_cores(chosen, cores)) if result is None else result

        with shared_between(at_once):
            try:
                result = by_library(quickest)
            except (AttributeError, TypeError):
                # nutpie does not document those settings, and refuses unknown ones at once.
                if quickest is options:
                    raise
                result = by_library(options)
    groups = groups_of(result)
    statistics = {name: group for name, group in groups.items() if name.endswith("sample_stats")}
    normal = groups["posterior"]["standard"].to_numpy()
    return proposal.place(normal.reshape(-1, size))[0].reshape(normal.shape), statistics


@graph_lock
def _by_pymc(density: Function, size: int, options: Options) -> Result:
    with pm.Model(model=None):
        pm.Potential("log_posterior", Callback(density).value(pm.Flat("standard", shape=size)))
        return pm.sample(**options)


def _by_nutpie(density: Function, size: int, options: Options, cores: int) -> Result | None:
    """Spare the seconds in which ``pm.sample`` compiles for nutpie, or return None if it must."""
    settings = {k: v for each in _nested(options).values() for k, v in each.items()}
    settings |= {k: v for k, v in options.items() if k not in _COMMON and v is not None}
    if not settings.keys() <= _SETTINGS or options["compute_convergence_checks"]:
        return None

    def logp(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(point)
        return float(value[0]), np.array(gradient)

    try:
        from nutpie import sample
        from nutpie.compiled_pyfunc import from_pyfunc

        compiled = from_pyfunc(
            size,
            lambda: logp,
            lambda *_: lambda point: {"standard": np.array(point)},
            *([np.dtype(float)], [(size,)], ["standard"]),
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
        )
    except (ImportError, TypeError):
        return None
    return sample(
        compiled,
        draws=options["draws"],
        # nutpie cannot do without tuning.
        tune=1 if options["tune"] == 0 else options["tune"],
        chains=options["chains"],
        cores=cores,
        seed=options["random_seed"],
        save_warmup=False,
        progress_bar=bool(options["progressbar"]),
        **settings,
    )


def _at_point(target: Workers, gradient: bool, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value, gradients = target(np.asarray(point, float)[None], gradient)
    return value, gradients[0]


def _gap_from_normal(target: Target, size: int) -> float:
    """Return the typical mean square by which the gradient differs from a standard normal's."""
    points = np.random.default_rng(0).standard_normal((_PROBES, size))
    values, gradients = target(points, True)
    gaps = ((gradients + points) ** 2).mean(axis=1)
    return float(np.median(np.where(np.isfinite(values), gaps, np.inf)))


def _has_target(options: Options) -> bool:
    return any("target_accept" in each for each in (options, *_nested(options).values()))


def _nested(options: Options) -> Options:
    return {key: dict(options[key]) for key in ("nuts", "nuts_sampler_kwargs") if options.get(key)}


def _careful(options: Options) -> Options:
    """Shorten the steps, unless the user has chosen them."""
    target = {} if _has_target(options) else {"target_accept": _CAREFUL_ACCEPT}
    return target | options | _nested(options)


def _library(options: Options) -> str:
    """Return the library that ``pm.sample`` will choose. A wrong "pymc" costs only speed."""
    if chosen := options.get("nuts_sampler"):
        return chosen
    may = PYMC_6 and options.keys().isdisjoint(_MAY_RULE_OUT_NUTPIE) and find_spec("nutpie")
    return "nutpie" if may and type(get_mode(None).linker).__name__ == "NumbaLinker" else "pymc"


def _with_exact_normal(options: Options, longest_step: float) -> Options:
    """Have nutpie follow a standard normal exactly, if it knows how."""
    if tuple(map(int, re.findall(r"\d+", version("nutpie"))[:3])) < _EXACT_SINCE:
        return options
    key = "nuts" if PYMC_6 and not options.get("nuts_sampler_kwargs") else "nuts_sampler_kwargs"
    exact = {"exact_normal_trajectory": True, "max_step_size": longest_step}
    return options | {key: exact | (options.get(key) or {})}
