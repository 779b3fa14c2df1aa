"""The metric of ability: where it is centred and how large its unit is, on each scale.

Anchors can put a scale at 500 with an SD of 100, and the default priors must follow it there.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pmcore._families.items import Items

Numbers: TypeAlias = float | np.ndarray | TensorVariable
# The names of the variables by which many default priors learn the metric. Results store them.
LEARNED = ("prior_centre", "prior_sharpness")
# The centre of the built-in slopes' default prior, for abilities with an SD of 1.
USUAL_SLOPE = 1.5


@dataclass(frozen=True, eq=False)
class Metric:
    """Roughly the mean and the SD of ability: one number for all scales, or one for each."""

    centre: Numbers = 0.0
    unit: Numbers = 1.0

    @classmethod
    def implied_by(cls, fixed: Items, mu: np.ndarray | None, sigma: np.ndarray | None) -> "Metric":
        """Take it from a fixed population, or else from each scale's values that are not NaN."""
        if fixed.set.has_slope_vectors:  # Scales that share items share a metric.
            means = (None if v is None else np.mean(v, keepdims=True) for v in (mu, sigma))
            known = np.linalg.norm(fixed.slope_matrix, axis=1)
            return cls.implied_by(fixed.with_one_slope(known), *means)
        centres, units = np.array([_of_items(items) for items in fixed.by_scale.values()]).T
        return cls(_by_scale(centres, mu), _by_scale(units, sigma))

    @property
    def is_centred(self) -> bool:
        """Whether ability is known to be centred at 0."""
        return not isinstance(self.centre, TensorVariable) and not np.any(self.centre)

    def on(self, scales: np.ndarray) -> "Metric":
        """Return it for an array of the scales' numbers."""
        return Metric(*(v[scales] if np.ndim(v) else v for v in (self.centre, self.unit)))  # type: ignore[index]

    def learned(self, n_scales: int, *, centre: bool, unit: bool) -> "Metric":
        """Replace either or both by a free variable with a wide prior, in the model in context."""
        size = {"dims": "scale", "shape": n_scales} if n_scales > 1 else {}
        return Metric(
            pm.Normal(LEARNED[0], self.centre, 5 * self.unit, **size) if centre else self.centre,
            1 / pm.LogNormal(LEARNED[1], -np.log(self.unit), 1.0, **size) if unit else self.unit,
        )


def _of_items(fixed: Items) -> tuple[float, float]:
    """Return the centre and the unit at which one scale's fixed items would be usual ones."""
    slopes = np.abs(fixed.values[fixed.set.kinds == "slope"])
    difficulties = np.ravel(fixed.derived().get("difficulty", []))
    locations = np.concatenate([fixed.values[fixed.set.kinds == "location"], difficulties])
    return _median(locations, 0.0), USUAL_SLOPE / _median(slopes[slopes > 0], USUAL_SLOPE)


def _median(values: np.ndarray, default: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else default


def _by_scale(of_items: np.ndarray, given: np.ndarray | None) -> float | np.ndarray:
    """Average a given mu or sigma over all axes but the scales', or else keep the items' values."""
    values = of_items
    if given is not None:
        width = of_items.size if given.shape[-1:] == of_items.shape else 1
        values = given.reshape(-1, width).mean(axis=0)
    return values if np.ptp(values) > 0 else float(values[0])
