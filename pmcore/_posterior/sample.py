"""The posterior on a calibrated coreset."""

import inspect
import time
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmcore._compat import Result
from pmcore._coresets.scores import Method
from pmcore._fitting import assemble
from pmcore._fitting.checks.review import review
from pmcore._fitting.correction import corrected
from pmcore._fitting.find_map import Size, optimise
from pmcore._fitting.fit import Fit
from pmcore._fitting.information import information
from pmcore._guards import import_extra, require_memory, warn
from pmcore._models.structure import Structure, read_model
from pmcore._passes.threads import serial_blas
from pmcore._posterior.check import Visit, check_group, visit
from pmcore._posterior.compose import require_log_likelihood_memory, with_log_likelihood
from pmcore._posterior.coordinates import AtMode, Coordinates
from pmcore._posterior.nuts import run_nuts
from pmcore._results.format import pack
from pmcore._results.labels import SAMPLE_DIMS

_FEWEST_CHECK_DRAWS = 10
# These would act on the sampler's own coordinates, and not on the model's variables.
_UNSUPPORTED = ("initvals", "step", "trace", "var_names", "return_inferencedata", "idata_kwargs")


def sample(
    model: pm.Model | None = None,
    *,
    coreset_size: Size = "auto",
    method: Method = "leverage",
    calibrate: bool = True,
    laplace: bool = False,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    check_draws: int = 50,
    log_likelihood: bool = False,
    random_seed: Any = None,
    progressbar: bool = True,
    **kwargs: Any,
) -> Result:
    """Draw from the posterior of the item and population parameters, on a calibrated coreset.

    NUTS starts at the mode, with the curvature there as its metric. A joint model's normal
    abilities are integrated out first. Afterwards the draws are checked against the full data,
    with a warning if they fall short.

    Parameters
    ----------
    model : pymc.Model, optional
        A model with one observed `IRT` or `MarginalIRT`; by default the one in context.
    coreset_size : int, "auto" or None, default "auto"
        The persons to start with. None, or at least as many as there are, is the full data.
    method : str, array or callable, default "leverage"
        How rows are drawn; see `build_coreset`.
    calibrate : bool, default True
        False leaves the weights as drawn. The intervals are then wrong, and a warning says so.
    laplace : bool, default False
        Draw from the normal approximation at the mode instead of running NUTS: seconds, but too
        rough for most 3PL models.
    draws, tune, chains : int, default 1000, 500 and 4
        As in ``pm.sample``.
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
        For ``pm.sample``, such as ``nuts_sampler``, ``cores`` and ``target_accept``.

    Returns
    -------
    InferenceData or DataTree
        With ``posterior``, ``sample_stats`` and ``coreset``. ``abilities`` has each person's
        posterior mean and SD; variables with a value a person are not drawn.
    """
    began, rng = time.perf_counter(), np.random.default_rng(random_seed)
    structure = read_model(model, integrate=True)
    if kwargs.get("idata_kwargs", {}).keys() == {"log_likelihood"}:
        log_likelihood = bool(kwargs.pop("idata_kwargs")["log_likelihood"])
    _check_options(structure, kwargs, laplace, draws, chains, check_draws, log_likelihood)
    if not calibrate and coreset_size is not None:
        warn(
            "An uncalibrated coreset posterior has the full posterior's width around a "
            "subsample's centre, so its intervals miss. Use calibrate=True."
        )
    with serial_blas():
        settings = {"coreset_size": coreset_size, "method": method, "calibrate": calibrate}
        fit = optimise(structure, rng=rng, progressbar=progressbar, sampling=True, **settings)  # type: ignore[arg-type]
        coordinates = _coordinates(fit, laplace)
        statistics: dict[str, xr.Dataset] = {}
        if laplace:
            standard = rng.standard_normal((chains, draws, fit.x.size))
        else:
            options = {"draws": draws, "tune": tune, "chains": chains, "progressbar": progressbar}
            options |= {
                "random_seed": int(rng.integers(2**30)),
                "compute_convergence_checks": False,
            }
            standard, statistics = run_nuts(fit, coordinates, options | kwargs)
        rows = standard.reshape(-1, standard.shape[2])
        u = coordinates.place(rows)[0]
        n_checked, seen = min(check_draws, len(u)), None
        if n_checked >= _FEWEST_CHECK_DRAWS:
            with suppress(KeyboardInterrupt):  # The draws are kept, as unchecked.
                seen = visit(fit, coordinates, rows, n_checked, sampled=not laplace)
        u = u.reshape(standard.shape)
        groups = _draw_groups(fit, u, seen) | statistics
        check = groups["posterior_check"] = check_group(fit, seen, u, statistics)
        if check.attrs["findings"] and fit.calibration != "none":
            warn(f"Do not trust this posterior. {check.attrs['findings']}")
        if laplace:
            groups["sample_stats"] = _laplace_statistics(standard, groups["posterior"])
        if log_likelihood:
            groups = with_log_likelihood(structure, groups, None)
    record = assemble.record(fit, "laplace" if laplace else "nuts", time.perf_counter() - began)
    return pack({**groups, "optimizer_result": record})


def _check_options(
    structure: Structure,
    kwargs: dict[str, Any],
    laplace: bool,
    draws: Any,
    chains: Any,
    check_draws: Any,
    log_likelihood: bool,
) -> None:
    for name, value in (("draws", draws), ("chains", chains)):
        if not isinstance(value, Integral) or int(value) < 1:
            raise ValueError(f"{name} is {value!r}. Give a whole number from 1 up.")
    if not isinstance(check_draws, Integral) or 0 != int(check_draws) < _FEWEST_CHECK_DRAWS:
        raise ValueError(
            f"check_draws is {check_draws!r}. Give 0, or at least {_FEWEST_CHECK_DRAWS}."
        )
    if not structure.parameters:
        raise ValueError(
            "The model has no free parameter to sample. For abilities, use pmcore.score."
        )
    if unknown := sorted(set(kwargs) - _sampler_options()):
        raise TypeError(
            f"{unknown[0]}= is no option of pmcore.sample, pm.sample or NUTS. Check its spelling."
        )
    if refused := [name for name in kwargs if laplace or name in _UNSUPPORTED]:
        where = "with laplace=True" if laplace else "to pmcore.sample"
        raise TypeError(
            f"{refused[0]}= does not apply {where}. "
            "Leave it out, or call pm.sample on pmcore.coreset_model(model, fit)."
        )
    if kwargs.get("nuts_sampler") in ("nutpie", "numpyro"):
        import_extra(kwargs["nuts_sampler"], "samplers", "This nuts_sampler")
    n, m = structure.store.shape
    require_memory(
        8 * 5 * chains * draws * (m + structure.itemset.n_values),
        f"{chains * draws:,} draws of {m:,} items",
        "Take fewer draws, or use pmcore.find_map.",
    )
    if log_likelihood:
        require_log_likelihood_memory(chains * draws, n)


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
    return AtMode.of(fit.problem, state.x, curvature, objective.population(state.mu, state.sigma))


def _draw_groups(fit: Fit, u: np.ndarray, seen: Visit | None) -> dict[str, xr.Dataset]:
    structure, compiled, shape = fit.problem.structure, fit.problem.compiled, u.shape[:2]
    x, population = np.empty(u.shape), np.empty((*shape, 2))
    values: dict[str, np.ndarray] = {}
    reported: dict[str, np.ndarray] = {}
    for at in np.ndindex(shape):
        x[at] = compiled.constrain(u[at])
        items, mu, sigma = fit.objective.parameters(x[at])
        population[at] = fit.objective.population(mu, sigma)
        for kept, drawn in ((values, compiled.values(x[at])), (reported, items.reported())):
            for name, value in drawn.items():
                if name not in kept:
                    kept[name] = np.empty((*shape, *value.shape), value.dtype)
                kept[name][at] = value
    errors = {name: value.std(axis=(0, 1)) for name, value in reported.items()}
    assert fit.full is not None
    theta, se = (seen.theta, seen.se) if seen else (fit.full.theta, np.sqrt(fit.full.variance))
    values, found = (
        assemble.completed(structure, values, reported),
        review(fit, x.reshape(-1, x.shape[2])),
    )
    return {
        "posterior": assemble.labelled(structure, values, SAMPLE_DIMS),
        "item_statistics": assemble.item_statistics(fit, reported, errors, found),
        "abilities": assemble.abilities(fit, theta, se, population, found),
        "coreset": assemble.coreset(fit),
    }


def _laplace_statistics(standard: np.ndarray, posterior: xr.Dataset) -> xr.Dataset:
    log_density = (SAMPLE_DIMS, -0.5 * (standard**2).sum(axis=2))
    return xr.Dataset({"lp": log_density}, {dim: posterior[dim] for dim in SAMPLE_DIMS})
