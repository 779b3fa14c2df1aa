"""The posterior on a calibrated coreset."""

import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any, Literal, cast, get_args

import numpy as np
import pymc as pm
import xarray as xr

from pmcore._compat import Result
from pmcore._coresets.scores import Method
from pmcore._fitting import assemble
from pmcore._fitting.correction import corrected
from pmcore._fitting.find_map import Size, optimise
from pmcore._fitting.fit import Fit
from pmcore._fitting.information import information
from pmcore._guards import import_extra, require_memory, warn
from pmcore._kernels.transforms import constrained
from pmcore._models.reading.read import read_model
from pmcore._models.reading.structure import Structure
from pmcore._passes.threads import serial_blas
from pmcore._posterior.checks.alarms import SD_RATIOS, sampler_health
from pmcore._posterior.checks.check import check_group, visit
from pmcore._posterior.coordinates.base import Coordinates
from pmcore._posterior.coordinates.conditional import Conditional
from pmcore._posterior.coordinates.mode import AtMode
from pmcore._posterior.draws import draw_groups
from pmcore._posterior.predictive.pointwise import (
    log_likelihood_group,
    require_log_likelihood_memory,
)
from pmcore._posterior.samplers.density import Density, Target
from pmcore._posterior.samplers.importance import (
    FEWEST_TUNING_PROPOSALS,
    PoorProposal,
    run_importance,
)
from pmcore._posterior.samplers.nuts import Options, run_nuts
from pmcore._results.fitted import Fitted, count
from pmcore._results.format import pack
from pmcore._results.labels import SAMPLE_DIMS

Sampler = Literal["nuts", "importance", "laplace"]
# The fewest draws that a check accepts, those that try a coreset before sampling, and the default
# tuning, which is half of PyMC's because the coordinates are nearly standard normal already.
_FEWEST_CHECK_DRAWS, _TRIAL_DRAWS, _TUNE = 10, 40, 500
# These would act on the sampler's own coordinates, and not on the model's variables.
_UNSUPPORTED = ("initvals", "step", "trace", "var_names", "return_inferencedata", "idata_kwargs")


def sample(
    model: pm.Model | None = None,
    *,
    coreset_size: Size = "auto",
    method: Method = "leverage",
    calibrate: bool = True,
    sampler: Sampler = "nuts",
    laplace: bool = False,
    draws: int = 1000,
    tune: int = _TUNE,
    chains: int = 4,
    check_draws: int = 50,
    log_likelihood: bool = False,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    **kwargs: Any,
) -> Result:
    """Draw from the posterior of the item and population parameters, on a calibrated coreset.

    Every sampler works in coordinates that make the posterior nearly standard normal. A joint
    model's normal abilities are integrated out first. Afterwards the draws are checked against the
    full data, with a warning if they fall short.

    Parameters
    ----------
    model : pymc.Model, optional
        A model with an observed `IRT` or `MarginalIRT`, or several; by default the one in context.
    coreset_size : int, "auto" or None, default "auto"
        The persons to start with. None, or at least as many as there are, is the full data.
    method : str, array or callable, default "leverage"
        How rows are drawn; see `build_coreset`.
    calibrate : bool, default True
        False leaves the weights as drawn. The intervals are then wrong, and a warning says so.
    sampler : {"nuts", "importance", "laplace"}, default "nuts"
        "importance" corrects independent proposals by a Metropolis step. It is as exact as NUTS
        and several times faster on large data, and hands over to NUTS, with a warning, if its
        proposals are poor. "laplace" leaves them uncorrected: faster still, and rough.
    laplace : bool, default False
        True is another spelling of ``sampler="laplace"``.
    draws, tune, chains : int, default 1000, 500 and 4
        As in ``pm.sample``. The importance sampler spends at most ``tune`` proposals in all on
        improving the rest.
    check_draws : int, default 50
        At how many draws to read the full data, for `check_posterior` and the persons' abilities.
        0 skips the check and takes abilities at the mode.
    log_likelihood : bool, default False
        Add every person's log-likelihood, as `compute_log_likelihood` does.
    random_seed : int or numpy.random.Generator, optional
        Makes the coreset and the draws repeatable.
    progressbar : bool, default True
        Whether to show progress.
    **kwargs
        For ``pm.sample`` under NUTS, such as ``nuts_sampler``, ``cores`` and ``target_accept``.

    Returns
    -------
    InferenceData or DataTree
        With ``posterior``, ``sample_stats`` and ``coreset``. ``abilities`` has each person's
        posterior mean and SD; variables with a value per person are drawn by `sample_abilities`.
    """
    began, rng = time.perf_counter(), np.random.default_rng(random_seed)
    structure = read_model(model, integrate=True)
    if set(kwargs.get("idata_kwargs") or ()) <= {"log_likelihood"}:
        given = kwargs.pop("idata_kwargs", None) or {}
        log_likelihood = bool(given.get("log_likelihood", log_likelihood))
    # None is what pm.sample itself has for these.
    kwargs = {k: v for k, v in kwargs.items() if v is not None or k not in _UNSUPPORTED}
    sampler = _chosen_sampler(sampler, laplace, tune, kwargs)
    _check_options(structure, kwargs, draws, chains, check_draws, log_likelihood)
    if not calibrate and coreset_size is not None:
        warn(
            "An uncalibrated coreset posterior is as narrow as the full data's, but is centred on "
            "the estimates of a small sample. Its intervals will often miss the true values. Use "
            "calibrate=True."
        )
    with serial_blas():
        find_mode = partial(
            optimise,
            structure,
            method=method,
            calibrate=calibrate,
            rng=rng,
            progressbar=progressbar,
            sampling=True,
        )
        fit, target = _prepared(find_mode, coreset_size, sampler == "laplace", rng)
        handed_over: dict[str, str] = {}
        statistics: dict[str, xr.Dataset] = {}
        if sampler == "importance":
            try:
                standard, statistics = run_importance(
                    target, fit.problem.blocks, (chains, draws, fit.x.size), tune, rng, progressbar
                )
            except PoorProposal as reason:
                warn(f"The importance sampler hands over to NUTS, since {reason}.")
                sampler, handed_over = "nuts", {"handed_over": str(reason)}
        if sampler == "nuts":
            options = {"draws": draws, "tune": tune, "chains": chains, "progressbar": progressbar}
            options |= {
                "random_seed": int(rng.integers(2**30)),
                "compute_convergence_checks": False,
            }
            standard, statistics = run_nuts(target, fit.x.size, options | kwargs)
        elif sampler == "laplace":
            standard = rng.standard_normal((chains, draws, fit.x.size))
        groups = _checked(fit, target, standard, statistics, check_draws)
        if log_likelihood:
            groups["log_likelihood"] = log_likelihood_group(Fitted(structure, groups), None)
    record = assemble.record(fit, sampler, time.perf_counter() - began)
    return pack({**groups, "optimizer_result": record.assign_attrs(handed_over)})


def _prepared(
    find_mode: Callable[..., Fit], size: Size, final: bool, rng: np.random.Generator
) -> tuple[Fit, Target]:
    """Find the mode and the coordinates, on a coreset that grows if "auto" chose too few rows.

    Where curves are not concave, a coreset that matches the full data at the mode can still miss
    its shape further out. A few passes show that before the sampler has run.
    """
    may_grow = isinstance(size, str) and not final
    while True:
        fit = find_mode(coreset_size=size)
        # The limit is for the search, and the check reads the data as often as it is asked to.
        fit.problem.passes.limit = np.inf
        coordinates = _coordinates(fit, final)
        target = Target(Density(fit.objective), coordinates)
        is_concave = fit.problem.structure.itemset.all_are("concave")
        if not may_grow or is_concave or fit.calibration in ("none", "full"):
            return fit, target
        normal = rng.standard_normal((_TRIAL_DRAWS, fit.x.size))
        try:
            seen = visit(fit, target, normal, _TRIAL_DRAWS, sampled=True)
        except ValueError:  # An impossible proposal says nothing of the coreset.
            return fit, target
        if not seen.too_far and np.abs(seen.sd_ratio - 1).max() < SD_RATIOS[1] - 1:
            return fit, target
        size = 2 * fit.objective.store.shape[0]


def _checked(
    fit: Fit,
    target: Target,
    standard: np.ndarray,
    statistics: dict[str, xr.Dataset],
    check_draws: int,
) -> dict[str, xr.Dataset]:
    """Return the draws' groups and their check. Laplace draws come with no ``statistics``."""
    rows, seen, health = standard.reshape(-1, standard.shape[2]), None, None
    u = np.ascontiguousarray(target.coordinates.place(rows).u).reshape(standard.shape)
    # A long tail of a logit, as of an asymptote near 0, is none in what the user reads.
    x = constrained(u.reshape(rows.shape), *fit.problem.box)[0].reshape(u.shape)
    with suppress(KeyboardInterrupt):  # The draws are kept, as unchecked.
        health = sampler_health(x) if statistics else None
        if (n_checked := min(check_draws, len(rows))) >= _FEWEST_CHECK_DRAWS:
            seen = visit(fit, target, rows, n_checked, sampled=bool(statistics))
    groups = draw_groups(fit, u, seen) | statistics
    check = groups["posterior_check"] = check_group(fit, seen, health, statistics)
    if check.attrs["findings"] and fit.calibration != "none":
        warn(f"Do not trust this posterior. {check.attrs['findings']}")
    if not statistics:
        log_density = SAMPLE_DIMS, -0.5 * (standard**2).sum(axis=2)
        coords = {dim: groups["posterior"][dim] for dim in SAMPLE_DIMS}
        groups["sample_stats"] = xr.Dataset({"lp": log_density}, coords)
    return groups


def _chosen_sampler(sampler: object, laplace: bool, tune: object, kwargs: Options) -> Sampler:
    """Return the sampler, refusing the options that it would ignore."""
    if not isinstance(sampler, str) or sampler not in get_args(Sampler):
        raise ValueError(
            f'sampler is {sampler!r}. Give "nuts", "importance" or "laplace"; nuts_sampler= '
            "chooses the library that runs NUTS."
        )
    if laplace and sampler == "importance":
        raise ValueError('laplace=True contradicts sampler="importance". Leave one of them out.')
    if unknown := sorted(set(kwargs) - _sampler_options()):
        raise TypeError(
            f"{unknown[0]}= is not an option of pmcore.sample, pm.sample or NUTS. Check its "
            "spelling."
        )
    spelt = "laplace=True" if laplace else f'sampler="{sampler}"'
    ignored = [*kwargs, *(["tune"] if sampler == "laplace" and tune != _TUNE else [])]
    if ignored and (laplace or sampler != "nuts"):
        raise TypeError(f"{ignored[0]}= does not apply with {spelt}. Leave it out, or use NUTS.")
    if laplace and tune != _TUNE:
        warn("tune= has no effect with laplace=True. Leave it out.")
    fewest = FEWEST_TUNING_PROPOSALS if sampler == "importance" else 1
    # pm.sample takes None for its own default.
    free = laplace or (tune is None and sampler == "nuts")
    if not free and (not isinstance(tune, Integral) or 0 != int(tune) < fewest):
        raise ValueError(f"tune is {tune!r}. Give 0, or a whole number from {fewest} up.")
    return "laplace" if laplace else cast(Sampler, sampler)


def _check_options(
    structure: Structure,
    kwargs: Options,
    draws: int,
    chains: int,
    check_draws: int,
    log_likelihood: bool,
) -> None:
    n_draws = count(draws, "draws") * count(chains, "chains")
    if not isinstance(check_draws, Integral) or 0 != int(check_draws) < _FEWEST_CHECK_DRAWS:
        raise ValueError(
            f"check_draws is {check_draws!r}. Give 0, or at least {_FEWEST_CHECK_DRAWS}."
        )
    if not structure.parameters:
        raise ValueError(
            "The model has no free parameter to sample. For abilities, use pmcore.score."
        )
    if refused := [name for name in kwargs if name in _UNSUPPORTED]:
        raise TypeError(
            f"{refused[0]}= does not apply to pmcore.sample. "
            "Leave it out, or call pm.sample on pmcore.coreset_model(model, fit)."
        )
    if kwargs.get("nuts_sampler") in ("nutpie", "numpyro"):
        import_extra(kwargs["nuts_sampler"], "samplers", "This nuts_sampler")
    n, m = structure.store.shape
    require_memory(
        8 * 5 * n_draws * (m + structure.itemset.n_values),
        f"{n_draws:,} draws of {m:,} items",
        "Take fewer draws, or use pmcore.find_map.",
    )
    if log_likelihood:
        require_log_likelihood_memory(n_draws, n)


def _sampler_options() -> set[str]:
    """Return the names that ``pm.sample`` uses; it ignores others in silence."""
    takers = (pm.sample, *(vars(base).get("__init__") for base in pm.NUTS.__mro__[:-1]))
    names = {name for taker in takers if taker for name in inspect.signature(taker).parameters}
    return names | {"nuts", *_UNSUPPORTED}


def _coordinates(fit: Fit, final: bool) -> Coordinates:
    """Choose the coordinates. ``final`` ones are not corrected by sampling the coreset."""
    if fit.stop == "interrupted":
        raise KeyboardInterrupt
    if fit.covariance is None or fit.state is None or not fit.covariance.definite:
        raise ValueError(
            "The posterior has no clear mode to start from, so some parameters are not identified. "
            "Give them proper priors; pmcore.find_map shows which have huge standard errors."
        )
    objective, state, curvature = fit.objective, fit.state, fit.solver.curvature
    if curvature is None or not fit.solver.exact:
        curvature = information(objective, state, exact=True)
    if final and fit.full is not None and fit.calibration in ("weights", "offset"):
        curvature = corrected(curvature, (objective, state), (fit.everybody, fit.full))
    population = state.population.pooled(objective.weights).overall()
    found = AtMode.of(fit.problem, state.x, curvature, population)
    return found if fit.integrated is None else Conditional.of(found, fit.integrated.trace)
