"""Two fits of one model to one data set, with their parameters lined up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pmcore._compat import Result
from pmcore._fitting.start import asked_for
from pmcore._results.format import Stored
from pmcore._results.labels import value_labels

INTERVAL = 0.9
# The optimiser counts a parameter as on its bound, with no standard error, within this distance.
_SAME_VALUE = 1e-3


@dataclass(frozen=True, eq=False)
class Estimates:
    """One fit's parameters: chains x draws x parameters, and their SDs. A mode is one draw."""

    draws: np.ndarray
    sd: np.ndarray

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior means, or the mode."""
        return self.draws.mean(axis=(0, 1))

    def interval(self, mass: float = INTERVAL) -> np.ndarray:
        """Return (lower, upper) x parameters of central intervals; normal ones around a mode."""
        levels = [(1 - mass) / 2, (1 + mass) / 2]
        if self.draws.shape[:2] == (1, 1):
            return self.mean + special.ndtri(levels)[:, None] * self.sd
        return np.quantile(self.draws, levels, axis=(0, 1))


@dataclass(frozen=True, eq=False)
class Pair:
    """A reference fit and another, checked to be comparable.

    ``variables`` gives the variable's name for each parameter's label, such as ``a[q1]``.
    """

    full: Stored
    coreset: Stored
    variables: pd.Series
    estimates: tuple[Estimates, Estimates]

    @classmethod
    def of(cls, full: Result, coreset: Result, name: str = "coreset") -> "Pair":
        """Line up two results, the second known to the user as ``name``, or refuse them."""
        fits = Stored.of(full, "full"), Stored.of(coreset, name)
        _require_same_data(*fits, name)
        _require_same_kind(*fits, name)
        columns = _item_columns(fits) + _other_columns(fits)
        variables = pd.Series(
            [variable for variable, labels, _ in columns for _ in labels],
            pd.Index([label for _, labels, _ in columns for label in labels], name="parameter"),
        )
        first, second = (_joined([both[k] for *_, both in columns]) for k in range(2))
        return cls(*fits, variables, (first, second))

    @property
    def unit(self) -> str:
        """What shifts are measured in."""
        return "posterior SDs" if self.full.is_posterior else "standard errors"

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether a parameter has the same value and no uncertainty in both fits."""
        full, core = self.estimates
        return (full.sd == 0) & (core.sd == 0) & (np.abs(core.mean - full.mean) <= _SAME_VALUE)

    @cached_property
    def shift(self) -> np.ndarray:
        """The coreset's estimates minus the full fit's, in the full fit's SDs."""
        full, core = self.estimates
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = (core.mean - full.mean) / np.where(full.sd == 0, core.sd, full.sd)
        return np.where(self.fixed, 0.0, shift)

    @property
    def rms_shift(self) -> float:
        """The root mean square of the shifts of the parameters that are not fixed."""
        return float(np.sqrt(np.sum(self.shift**2) / max(np.count_nonzero(~self.fixed), 1)))


_Column = tuple[str, list[str], list[Estimates]]


def is_full_data(fit: Stored) -> bool:
    """Return whether a fit ended on all persons and all items."""
    return fit.record.attrs["calibration"] == "full"


def _require_same_data(full: Stored, other: Stored, name: str) -> None:
    other.require_persons(name)
    full.require_same_data(other.fingerprints, f"full and {name}")
    if full.record.attrs["weights_fingerprint"] != other.record.attrs["weights_fingerprint"]:
        raise ValueError(
            f"full and {name} are of different data: the persons' weights differ. "
            "Fit both with the same weights."
        )
    for ours, theirs in zip(full.items.labels, other.items.labels, strict=True):
        if str(ours) != str(theirs):
            raise ValueError(
                f"full and {name} are of different data: item {ours!r} of full is {theirs!r} in "
                f"{name}. Fit both to the same responses."
            )


def _require_same_kind(full: Stored, other: Stored, name: str) -> None:
    def refuse(first: str, second: str, remedy: str) -> ValueError:
        return ValueError(f"full {first}, but {name} {second}. {remedy}")

    fits = full, other
    same_model = "Fit the same model twice; to choose between models, see pmcore.fit_summary."
    if full.is_posterior != other.is_posterior:
        first, second = ("is a posterior" if fit.is_posterior else "is a mode" for fit in fits)
        remedy = (
            "A mode and a posterior mean would differ even without a coreset, so take both from "
            "pmcore.find_map or both from pmcore.sample. pmcore.check_posterior needs no full fit."
        )
        raise refuse(first, second, remedy)
    if full.marginal != other.marginal:
        first, second = (f"has {fit.record.attrs['abilities']} abilities" for fit in fits)
        raise refuse(first, second, same_model)
    if not full.items.has_shape_of(other.items):
        first, second = (f"has {', '.join(sorted(set(f.items.families)))} items" for f in fits)
        raise refuse(first, second, same_model)
    first, second = (fit.record.attrs.get("rotation", "none") for fit in fits)
    if first != second:
        raise refuse(f"has the rotation {first}", f"has {second}", "Rotate both in the same way.")
    first, second = (fit.record.attrs["layout"] for fit in fits)
    if set(asked_for(first)) != set(asked_for(second)):
        raise refuse(f"has the free variables {first}", f"has {second}", same_model)
    if is_full_data(other) and not is_full_data(full):
        raise refuse("was fitted on a coreset", "on the full data", "Swap the two.")


def _estimates(fit: Stored, draws: np.ndarray, errors: np.ndarray | None) -> Estimates:
    draws = draws.reshape(*draws.shape[:2], -1).astype(float, copy=False)
    if errors is not None and not fit.is_posterior:
        return Estimates(draws, errors.ravel())
    # Rounding gives a constant an SD near 1e-16, and one draw says nothing of the SD.
    sd = np.where(np.ptp(draws, axis=(0, 1)) == 0, 0.0, draws.std(axis=(0, 1)))
    return Estimates(draws, sd * np.nan if draws.shape[:2] == (1, 1) else sd)


def _joined(parts: list[Estimates]) -> Estimates:
    return Estimates(
        np.concatenate([part.draws for part in parts], axis=2),
        np.concatenate([part.sd for part in parts]),
    )


def _item_columns(fits: tuple[Stored, Stored]) -> list[_Column]:
    columns, items = [], fits[0].items.labels
    for name in fits[0].items.parameters:
        both = [
            _estimates(fit, fit.statistics[name].values, fit.statistics[f"{name}_se"].values)
            for fit in fits
        ]
        labels = value_labels(name, fits[0].statistics[name])
        present = ~np.isnan(both[0].draws[0, 0])
        labels = [label for label, kept in zip(labels, present, strict=True) if kept]
        both = [Estimates(each.draws[..., present], each.sd[present]) for each in both]
        # A value that all items share, like a 1PL's slope, is one parameter and counts once.
        if len(items) > 1 and not any(np.ptp(each.draws, axis=2).any() for each in both):
            labels, both = [name], [Estimates(each.draws[..., :1], each.sd[:1]) for each in both]
        columns.append((name, labels, both))
    return columns


def _is_repeat(fit: Stored, name: str) -> bool:
    """Return whether a variable holds the abilities, or item parameters under another name."""
    values = fit.groups["posterior"][name].values[0, 0]
    if np.array_equal(values, fit.abilities["theta"].values, equal_nan=True):
        return True
    reported = [fit.statistics[each].values[0, 0].ravel() for each in fit.items.reported]
    return bool((np.isin(values, np.concatenate(reported)) | np.isnan(values)).all())


def _other_columns(fits: tuple[Stored, Stored]) -> list[_Column]:
    columns = []
    # A mode's other variables with a value a person have no standard errors, and so drop out.
    first, second = (
        fit.groups["posterior" if fit.is_posterior else "standard_errors"] for fit in fits
    )
    for name in (str(name) for name in first.data_vars if name in second.data_vars):
        variables = [fit.groups["posterior"][name] for fit in fits]
        if variables[0].shape[2:] != variables[1].shape[2:]:
            continue
        if all(_is_repeat(fit, name) for fit in fits):
            continue
        # The parameters' plain names belong to the items as the likelihood saw them.
        shown = f"model.{name}" if name in fits[0].items.parameters else name
        labels = value_labels(shown, variables[0])
        both = [
            _estimates(fit, variable.values, None if fit.is_posterior else group[name].values)
            for fit, variable, group in zip(fits, variables, (first, second), strict=True)
        ]
        columns.append((shown, labels, both))
    return columns
