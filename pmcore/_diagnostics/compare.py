"""How far a coreset fit is from the full fit, and whether that matters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcore._compat import Result
from pmcore._data.cells import show_some
from pmcore._diagnostics.pair import Estimates, Pair, is_full_data
from pmcore._posterior.checks.alarms import (
    MOST_SHIFT,
    SD_RATIOS,
    Health,
    sampler_health,
    unknown_health,
    width_errors,
    wrong_widths,
)
from pmcore._results.format import Stored

_ROLES = ("full", "coreset")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The report of `compare`.

    Attributes
    ----------
    agrees : bool
        Whether the coreset fit can stand in for the full fit.
    verdict : str
        The same in words, with what to change.
    relative_error : float
        ``|f_coreset - f_full| / f_full``, where ``f`` is the negative log-likelihood of the full
        data at a fit's mode.
    mad_items : float
        The mean over items of their parameters' absolute differences: ``|da| + |db| + |dc|``.
    mad_abilities : float
        The mean over persons of ``|dtheta|``.
    rms_shift : float
        The root mean square of the shifts in `summary`, leaving out fixed parameters.
    full_seconds, coreset_seconds : float
        The time that each fit took, including any compiling.
    full_rows, coreset_rows : int
        The persons that each fit ended on.
    """

    agrees: bool
    verdict: str
    relative_error: float
    mad_items: float
    mad_abilities: float
    rms_shift: float
    full_seconds: float
    coreset_seconds: float
    full_rows: int
    coreset_rows: int
    _table: pd.DataFrame
    _unit: str

    def summary(self) -> pd.DataFrame:
        """Return a row for each item parameter and each other variable that persons share.

        Returns
        -------
        pandas.DataFrame
            The estimates ``full`` and ``coreset``; ``sd``, the full fit's posterior SD or standard
            error; ``shift``, their difference over it; ``sd_ratio``, the coreset's SD over it; and
            ``overlap``, the intersection of the 90% intervals over their union. Sampled chains add
            ``r_hat_full`` and ``ess_full``, or ``r_hat_coreset`` and ``ess_coreset``. A fixed
            parameter has ``sd`` 0, ``shift`` 0, and ``sd_ratio`` and ``overlap`` 1.
        """
        return self._table.copy()

    def __repr__(self) -> str:
        shifts, ratios = self._table["shift"].abs().fillna(np.inf), self._table["sd_ratio"]
        largest = (
            f", at most {shifts.max():.3g} for {shifts.idxmax()}" if self.rms_shift > 0 else ""
        )
        lines = {
            "rows": f"{self.full_rows:,} full, {self.coreset_rows:,} coreset",
            "seconds": f"{self.full_seconds:.2f} full, {self.coreset_seconds:.2f} coreset",
            "relative_error": f"{self.relative_error:.3g}",
            "mad_items": f"{self.mad_items:.3g}",
            "mad_abilities": f"{self.mad_abilities:.3g}",
            "rms_shift": f"{self.rms_shift:.3g} {self._unit}{largest}",
            "SD ratios": f"{ratios.min():.2f} to {ratios.max():.2f}",
        }
        return "\n".join([self.verdict, *(f"  {k:<16}{text}" for k, text in lines.items())])


def compare(full: Result, coreset: Result) -> Comparison:
    """Compare a coreset fit with the full-data fit of the same model.

    The two agree if both converged, the estimates are within 0.15 of the full fit's SDs (root
    mean square) and every SD is within 15%. Sampled chains must also have R-hats of at most 1.01
    and no divergences. The limits on draws' SDs and R-hats allow for chance among so many
    parameters, as in `check_posterior`. For modes, SDs are standard errors.

    Parameters
    ----------
    full, coreset : InferenceData or DataTree
        Two results of `find_map`, or two of `sample`, fresh or reloaded.

    Returns
    -------
    report
        With ``agrees``, ``verdict``, ``relative_error``, ``mad_items``, ``mad_abilities``,
        ``rms_shift``, ``full_seconds``, ``coreset_seconds``, ``full_rows``, ``coreset_rows`` and
        ``summary()``.

    Raises
    ------
    ValueError
        If the fits differ in responses, weights, item labels or model structure, if only one is a
        posterior, or if they are given in the wrong order.
    """
    pair = Pair.of(full, coreset)
    fits = dict(zip(_ROLES, (pair.full, pair.coreset), strict=True))
    health = {
        role: _health(estimates)
        for (role, fit), estimates in zip(fits.items(), pair.estimates, strict=True)
        if fit.record.attrs["estimator"] in ("nuts", "importance")
    }
    table = _table(pair, health)
    findings = [
        finding
        for role, fit in fits.items()
        for finding in _unfinished(role, fit, health.get(role))
    ]
    gaps = _gaps(pair, table)
    if findings:
        verdict = " ".join(["The fits cannot be said to agree.", *findings, *gaps])
    elif gaps:
        verdict = " ".join(["The fits do not agree.", *gaps, _remedy(pair, table)])
    else:
        verdict = "The coreset fit agrees with the full fit."
    first, second = pair.full.record, pair.coreset.record
    return Comparison(
        agrees=not (findings or gaps),
        verdict=verdict,
        **errors(pair),
        full_seconds=float(first["seconds"]),
        coreset_seconds=float(second["seconds"]),
        full_rows=int(first["coreset_size"]),
        coreset_rows=int(second["coreset_size"]),
        _table=table,
        _unit=pair.unit,
    )


def errors(pair: Pair) -> dict[str, float]:
    """Return the report's four measures of error."""
    full, core = pair.full, pair.coreset
    reference, reached = (float(fit.record["log_likelihood"]) for fit in (full, core))
    items = (
        np.nansum(
            np.abs(core.statistics[k].values.mean((0, 1)) - full.statistics[k].values.mean((0, 1)))
        )
        for k in full.items.parameters
    )
    abilities = core.abilities["theta"].values - full.abilities["theta"].values
    return {
        "relative_error": abs(reached - reference) / max(abs(reference), 1e-300),
        "mad_items": float(sum(items) / len(full.items.labels)),
        "mad_abilities": float(np.abs(abilities).mean()),
        "rms_shift": pair.rms_shift,
    }


def _health(estimates: Estimates) -> Health:
    health, varies = unknown_health(estimates.sd.size), estimates.sd > 0
    if varies.any():
        for column, found in zip(health, sampler_health(estimates.draws[..., varies]), strict=True):
            column[varies] = found
    return health


def _table(pair: Pair, health: dict[str, Health]) -> pd.DataFrame:
    full, core = pair.estimates
    lower, upper = np.stack([full.interval(), core.interval()], axis=1)
    shared = np.maximum(upper.min(axis=0) - lower.max(axis=0), 0.0)
    lengths = (upper - lower).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "full": full.mean,
            "coreset": core.mean,
            "sd": full.sd,
            "shift": pair.shift,
            "sd_ratio": np.where(pair.fixed, 1.0, core.sd / full.sd),
            "overlap": np.where(pair.fixed, 1.0, shared / (lengths - shared)),
        }
    for role, of_fit in health.items():
        columns[f"r_hat_{role}"], columns[f"ess_{role}"] = of_fit.r_hat, of_fit.ess
    return pd.DataFrame(columns, pair.variables.index)


def _unfinished(role: str, fit: Stored, health: Health | None) -> list[str]:
    """Return the reasons why one fit is no finished answer."""
    findings = []
    if not fit.record["converged"]:
        remedy = "tighten the priors" if fit.is_posterior else "resume it with start="
        findings.append(f"The {role} fit did not converge ({fit.record.attrs['stop']}): {remedy}.")
    if health is not None:
        if health.unmixed.any():
            r_hat = health.r_hat[health.unmixed].max()
            findings.append(f"The {role} fit's R-hat reaches {r_hat:.3f}: take more draws.")
        if count := int(fit.groups["posterior_check"]["divergences"]):
            findings.append(f"The {role} fit has {count} divergences: raise target_accept.")
    return findings


def _gaps(pair: Pair, table: pd.DataFrame) -> list[str]:
    """Return the ways in which the two fits differ too much."""
    gaps, ratios = [], table["sd_ratio"].to_numpy()
    noise = np.zeros(ratios.size)
    if pair.full.is_posterior and (doubtful := wrong_widths(ratios, noise)).any():
        noise[doubtful] = np.hypot(*(width_errors(e.draws[..., doubtful]) for e in pair.estimates))
    if pair.rms_shift > MOST_SHIFT:
        gaps.append(f"Estimates differ by {pair.rms_shift:.3g} {pair.unit} (rms).")
    if unknown := int((~np.isfinite(sum(each.sd for each in pair.estimates))).sum()):
        gaps.append(f"The {pair.unit} of {unknown:,} parameter(s) are unknown.")
    if outside := int(wrong_widths(ratios, noise).sum()):
        gaps.append(
            f"The {pair.unit} of {outside:,} of {len(ratios):,} parameters differ by over "
            f"{SD_RATIOS[1] - 1:.0%}."
        )
    return gaps


def _second_optimum(pair: Pair, table: pd.DataFrame) -> str | None:
    """Describe two modes that differ in a few items whose likelihoods can have several tops."""
    items, far = pair.full.items, table["shift"].abs() > 1
    apart = table.index[far & pair.variables.isin(items.parameters)]
    if not len(apart) or 2 * far.sum() > len(far) + 2 or items.set.all_are("concave"):
        return None
    gap = float(pair.coreset.record["log_likelihood"] - pair.full.record["log_likelihood"])
    worst = table.loc[apart, "shift"].abs().sort_values(ascending=False).index
    better = "coreset" if gap > 0 else "full"
    return (
        f"If their priors are the same, these are two local optima, apart in {show_some(worst)}. "
        f"The {better} fit's log-likelihood is higher by {abs(gap):.3g}: pass it as start=."
    )


def _remedy(pair: Pair, table: pd.DataFrame) -> str:
    records = pair.full.record, pair.coreset.record
    if any(record.attrs["calibration"] == "none" for record in records):
        return "Use calibrate=True."
    if not all(np.isfinite(each.sd).all() for each in pair.estimates):
        return "Take more draws." if pair.full.is_posterior else "Give them proper priors."
    if pair.full.is_posterior:
        sizes = [
            table[f"ess_{role}"].min() if f"ess_{role}" in table else np.prod(each.draws.shape[:2])
            for role, each in zip(_ROLES, pair.estimates, strict=True)
        ]
        noise = np.sqrt(sum(1 / size for size in sizes))
        if 2 * noise > MOST_SHIFT:
            return f"With so few draws, chance alone moves means by {noise:.2f} SDs: take more."
        if sum(record.attrs["estimator"] == "laplace" for record in records) == 1:
            return "The posterior may not be normal enough: use laplace=False."
    if rival := _second_optimum(pair, table):
        return rival
    # A calibrated fit has the full data's mode, so a shift points to another model.
    if is_full_data(pair.coreset) or pair.rms_shift > MOST_SHIFT:
        return "Check that both have the same priors, anchors and tolerance, or use more rows."
    return f"Use coreset_size={4 * int(records[1]['coreset_size']):_}, or None."
