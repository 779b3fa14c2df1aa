"""Whether an approximate posterior can be trusted, judged without a full fit.

At some draws, the full data's gradient is compared with that of the density that was sampled.
Times the covariance, the gap's mean is how far the full posterior's centre lies away, and its
slope along a parameter is how much the variance differs. Both hold to first order.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pmcore._compat import Result
from pmcore._fitting.fit import Fit
from pmcore._posterior.checks.alarms import (
    LEAST_ESS,
    MOST_SHIFT,
    Health,
    largest_noise,
    wrong_widths,
)
from pmcore._posterior.checks.tails import missed_tails
from pmcore._posterior.samplers.density import Target
from pmcore._results.format import Stored

# One parameter may be off by this many SDs, which among hundreds the rms would hide.
_MOST_SINGLE_SHIFT = 0.5
_OF_WEIGHTS = ("efficiency", "pareto_k")


@dataclass(frozen=True, eq=False)
class Visit:
    """What the full data showed at some draws: gaps by parameter, and the persons' abilities.

    ``too_far`` says whether the gaps pass the limits by more than the few draws' noise.
    """

    shift: np.ndarray
    sd_ratio: np.ndarray
    rms_shift: float
    too_far: bool
    theta: np.ndarray
    se: np.ndarray


def visit(fit: Fit, target: Target, standard: np.ndarray, n_draws: int, sampled: bool) -> Visit:
    """Make one pass at each of ``n_draws`` of the rows ``standard``, normal unless ``sampled``."""
    coordinates, compiled = target.coordinates, fit.problem.compiled
    u, at = coordinates.place(standard).u, np.arange(n_draws) * len(standard) // n_draws
    chosen, _, pullback = coordinates.place(standard[at])
    assert fit.full is not None
    by_u, (theta, square) = np.empty(chosen.shape), np.zeros((2, *fit.full.theta.shape))
    for k, point in enumerate(chosen):
        if (full := fit.everybody.evaluate(x := compiled.constrain(point))) is None:
            raise ValueError('A draw is impossible under the model. Use sampler="nuts".')
        by_u[k] = full.gradient / compiled.unconstrain(x)[1]
        theta += full.theta
        square += full.theta**2 + full.variance
    gaps = pullback(by_u) - (target(standard[at], True)[1] if sampled else -standard[at])
    short = 1e-3 / np.maximum(np.abs(gaps).max(axis=1, keepdims=True), 1.0)
    steps = (coordinates.place(standard[at] + short * gaps).u - chosen) / short
    theta, square = theta / n_draws, square / n_draws
    se = np.sqrt(np.maximum(square - np.square(theta), 0.0))
    sd = np.maximum(u.std(axis=0), 1e-300)
    shift, ratios, rms, too_far = _judged(steps / sd, (chosen - chosen.mean(axis=0)) / sd)
    if not sampled and not too_far:
        missed = missed_tails(target, fit.problem, (gaps**2).mean(axis=0))
        ratios, too_far = np.where(np.isnan(missed), ratios, missed), not np.isnan(missed).all()
    return Visit(shift, ratios, rms, too_far, theta, se)


def _judged(steps: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Regress the steps towards the full posterior on the draws' offsets, both in SDs."""
    n_draws, shift = len(steps), -steps.mean(axis=0)
    squares = np.maximum((offsets**2).sum(axis=0), 1e-300)
    slope = (steps * offsets).sum(axis=0) / squares
    noise = (steps - slope * offsets).std(axis=0, ddof=2)
    ratios, errors = np.sqrt(np.maximum(1 - slope, 0.0)), steps.std(0, ddof=1) / np.sqrt(n_draws)
    # The few draws' own noise would count as a shift.
    rms = np.sqrt(max(np.mean(shift**2 - errors**2), 0.0))
    single = np.abs(shift) - largest_noise(shift.size) * errors > _MOST_SINGLE_SHIFT
    widths = wrong_widths(ratios, noise / np.sqrt(squares) / 2)
    return shift, ratios, rms, not rms <= MOST_SHIFT or bool((single | widths).any())


def check_group(
    fit: Fit, seen: Visit | None, health: Health | None, statistics: dict[str, xr.Dataset]
) -> xr.Dataset:
    """Return the check's figures and its verdict. Laplace draws have no ``statistics``."""
    compiled, size = fit.problem.compiled, fit.objective.store.shape[0]
    unknown = np.full(compiled.size, np.nan)
    sample_stats = statistics.get("sample_stats", xr.Dataset())
    r_hat, ess = (unknown, unknown) if health is None else health[:2]
    divergences = int(sample_stats["diverging"].sum()) if "diverging" in sample_stats else 0
    findings = []
    if fit.stop != "converged":
        findings.append("The search for the mode did not converge: tighten the priors.")
    if seen is not None and seen.too_far:
        remedy = f"Use coreset_size={4 * size:_}, or None."
        if fit.calibration == "none":
            remedy = "Use calibrate=True."
        elif not statistics:
            remedy = 'The posterior is not normal enough: use laplace=False, with sampler="nuts".'
        findings.append(
            f"Against the full data, means are off by {seen.rms_shift:.2f} SD (rms; at most "
            f"{np.abs(seen.shift).max():.2f}) and SDs by a factor of {seen.sd_ratio.min():.2f} to "
            f"{seen.sd_ratio.max():.2f}. {remedy}"
        )
    if health is not None and health.unmixed.any():
        findings.append(f"R-hat reaches {r_hat[health.unmixed].max():.3f}: take more draws.")
    elif health is not None and not (ess >= LEAST_ESS).all():
        findings.append(f"The effective sample size is under {LEAST_ESS}: take more draws.")
    elif health is not None and health.unsure_sd.any():
        findings.append(
            f"The SD of {fit.problem.names(health.unsure_sd)[0]} rests on a few draws in a long "
            "tail: take more draws, or tighten its prior."
        )
    if divergences:
        findings.append(f"{divergences} transitions diverged: raise target_accept.")
    names = [
        name if not shape else f"{name}[{','.join(map(str, at))}]"
        for name, shape in compiled.shapes.items()
        for at in np.ndindex(shape)
    ]
    columns = {
        "shift": unknown if seen is None else seen.shift,
        "sd_ratio": unknown if seen is None else seen.sd_ratio,
        "r_hat": r_hat,
        "ess": ess,
    }
    variables = {
        **{name: ("parameter", values) for name, values in columns.items()},
        "rms_shift": np.nan if seen is None else seen.rms_shift,
        "divergences": divergences,
        **{name: sample_stats.attrs.get(name, np.nan) for name in _OF_WEIGHTS},
        "trusted": seen is not None and not findings,
    }
    coords = {"parameter": np.array(names, object)}
    return xr.Dataset(variables, coords, {"findings": " ".join(findings)})


@dataclass(frozen=True, repr=False)
class PosteriorCheck:
    """The report of `check_posterior`.

    Attributes
    ----------
    trusted : bool
        Whether the draws can stand in for the full-data posterior.
    verdict : str
        The same in words, with what to change.
    rms_shift : float
        The estimated error of the means, in posterior SDs.
    efficiency, pareto_k : float
        The importance sampler's share of effective proposals, and the shape of its weights' tail.
        NaN for other samplers.
    """

    trusted: bool
    verdict: str
    rms_shift: float
    efficiency: float
    pareto_k: float
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Return each free parameter's ``shift``, ``sd_ratio``, ``r_hat`` and ``ess``."""
        return self._table.copy()

    def __repr__(self) -> str:
        ratios = self._table["sd_ratio"]
        weights = f"\nEffective proposals: {self.efficiency:.0%}. Pareto k: {self.pareto_k:.2f}."
        return (
            f"{self.verdict}\nEstimated shift of means: {self.rms_shift:.3f} SD (rms). "
            f"SD ratios: {ratios.min():.2f} to {ratios.max():.2f}."
            f"{weights if self.efficiency > 0 else ''}"
        )


def check_posterior(fit: Result) -> PosteriorCheck:
    """Report whether a posterior from `sample` matches the full data's, with no full fit.

    `sample` evaluates the full-data likelihood at ``check_draws`` of its draws and stores what it
    finds. A posterior is trusted if its means are within 0.15 SD (rms) and each within 0.5, its
    SDs within 15%, its R-hats at most 1.01, its effective sample sizes at least 100, and nothing
    diverged. The limits on single parameters allow for chance among so many.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `sample` returned, fresh or reloaded.

    Returns
    -------
    report
        With ``trusted``, ``verdict``, ``rms_shift`` and ``summary()``.
    """
    stored = Stored.of(fit)
    if not stored.is_posterior:
        raise ValueError(
            "fit is a mode. This check is for the results of pmcore.sample. To judge a mode, read "
            "its distance in pmcore.fit_summary."
        )
    group = stored.groups["posterior_check"]
    findings = group.attrs.get("findings") or "Its check was interrupted, or check_draws=0."
    trusted = bool(group["trusted"])
    verdict = (
        "This posterior can be trusted." if trusted else f"Do not trust this posterior. {findings}"
    )
    table = group[["shift", "sd_ratio", "r_hat", "ess"]].to_dataframe()
    efficiency, pareto_k = (float(group.get(name, np.nan)) for name in _OF_WEIGHTS)
    return PosteriorCheck(trusted, verdict, float(group["rms_shift"]), efficiency, pareto_k, table)
