"""The builders' default priors and bounds, on whatever scale the abilities have."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmcore._families.base import Parameter
from pmcore._families.items import Items
from pmcore._models.building.student import CutStudentT, RelativeInterval, RelativeStudentT
from pmcore._ops.graphs import value_of

Bounds = tuple[float, float]
PAPER_BOUNDS = {"a": (0.0, 5.0), "b": (-6.0, 6.0), "c": (0.0, 0.5), "theta": (-6.0, 6.0)}
POPULATION = {
    "theta": Parameter("theta", "other", (0.0, 1.0), bounds=PAPER_BOUNDS["theta"]),
    "mu": Parameter("mu", "location", (0.0, 2.5)),
    "sigma": Parameter("sigma", "other", (1.0, 2.5), bounds=(0.0, np.inf)),
    "beta": Parameter("beta", "other", (0.0, 2.5)),
    "correlation": Parameter("correlation", "other"),
}
# With no prior, something must stop an item that separates the persons perfectly.
_FLAT_SLOPE, _FLAT_INTERCEPT = 40.0, 150.0
_USUAL_SLOPE = 1.5
LEARNED = ("prior_centre", "prior_sharpness")


@dataclass(frozen=True)
class Scale:
    """Roughly where the abilities lie, and the inverse of their spread. Either may be learned."""

    centre: Any = 0.0
    sharpness: Any = 1.0

    @classmethod
    def guessed(cls, fixed: Items, mu: np.ndarray | None, sigma: np.ndarray | None) -> "Scale":
        """Take it from a fixed population, or else from the items' values that are not NaN."""
        slopes = np.abs(fixed.values[fixed.set.kinds == "slope"])
        places: list[Any] = [
            fixed.values[fixed.set.kinds == "location"],
            fixed.derived().get("difficulty", []),
        ]
        sharpness = _median(slopes[slopes > 0], _USUAL_SLOPE) / _USUAL_SLOPE
        centre = _median(np.concatenate([np.ravel(part) for part in places]), 0.0)
        return cls(
            centre if mu is None else float(mu.mean()),
            sharpness if sigma is None else 1 / float(sigma.mean()),
        )

    def learned(self, *, centre: bool, sharpness: bool) -> "Scale":
        """Replace either or both by a free variable, in the model in context."""
        return Scale(
            pm.Normal(LEARNED[0], self.centre, 5 / self.sharpness) if centre else self.centre,
            pm.LogNormal(LEARNED[1], np.log(self.sharpness), 1.0) if sharpness else self.sharpness,
        )


def _median(values: np.ndarray, default: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else default


class Shape(NamedTuple):
    """A default prior's centre and spread."""

    centre: Any
    spread: Any


def shape_of(parameter: Parameter, scale: Scale, slopes: Any = 1.0) -> Shape:
    """Move a parameter's prior to the scale. An intercept's depends on its item's ``slopes``."""
    centre, spread = parameter.prior
    if parameter.kind == "slope":
        return Shape(centre * scale.sharpness, spread * scale.sharpness)
    if parameter.kind == "location":
        return Shape(scale.centre + centre / scale.sharpness, spread / scale.sharpness)
    if parameter.kind == "intercept" and (isinstance(scale.centre, Variable) or scale.centre):
        return Shape(centre + slopes * scale.centre, spread)
    return Shape(centre, spread)


def flat_bounds(parameter: Parameter, bounds: Bounds, scale: Scale) -> Bounds:
    """Close the open sides of a slope's or an intercept's default bounds."""
    slope = _FLAT_SLOPE * scale.sharpness
    reach = {"slope": slope, "intercept": _FLAT_INTERCEPT + slope * abs(scale.centre)}
    limit = reach.get(parameter.kind, np.inf)
    return max(bounds[0], -limit), min(bounds[1], limit)


def _interval(bounds: Bounds, kind: type = IntervalTransform) -> Any:
    finite = tuple(np.float64(end) if np.isfinite(end) else None for end in bounds)
    return kind(lambda *_: (finite[0], finite[1]) if any(np.isfinite(bounds)) else bounds)


def student(name: str, shape: Shape, bounds: Bounds, options: dict[str, Any]) -> TensorVariable:
    """Add a variable with the default prior."""
    if isinstance(shape.spread, Variable):
        transform = _interval(bounds, RelativeInterval)
        return RelativeStudentT(name, *shape, *bounds, default_transform=transform, **options)
    transform = _interval(bounds) if any(np.isfinite(bounds)) else None
    return CutStudentT(name, *shape, *bounds, default_transform=transform, **options)


def normal(name: str, shape: Shape, bounds: Bounds, options: dict[str, Any]) -> TensorVariable:
    """Add a variable with a normal prior, cut to the bounds."""
    lower, upper = (end if np.isfinite(end) else None for end in bounds)
    if lower is None and upper is None:
        return pm.Normal(name, *shape, **options)
    return pm.TruncatedNormal(name, *shape, lower=lower, upper=upper, **options)


def flat(name: str, shape: Shape, bounds: Bounds, options: dict[str, Any]) -> TensorVariable:
    """Add a variable with no prior but its bounds."""
    if all(np.isfinite(bounds)):
        return pm.Uniform(name, *bounds, **options)
    size = options.get("shape", ())
    if options["dims"] and not size:
        size = int(value_of(pm.modelcontext(None).dim_lengths[options["dims"][0]]))
    centre, spread = (1.0 if isinstance(v, Variable) else v for v in shape)
    start = np.full(size, np.clip(centre, bounds[0] + spread / 10, bounds[1] - spread / 10))
    transform = _interval(bounds) if any(np.isfinite(bounds)) else None
    initval = start if transform or start.any() else None
    return pm.Flat(name, default_transform=transform, initval=initval, **options)
