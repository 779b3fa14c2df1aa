"""The builders' default priors and bounds, in whatever metric the abilities have."""

from typing import Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmcore._families.base import Parameter
from pmcore._models.building.metric import Metric, Numbers
from pmcore._models.building.student import (
    CutStudentT,
    EitherSignUniform,
    PartlyPositive,
    RelativeInterval,
    RelativePartlyPositive,
    RelativeStudentT,
)

Bounds = tuple[float | np.ndarray, float | np.ndarray]
# From the experiments of Frick, Krivošija and Munteanu (2024).
PAPER_BOUNDS = {"a": (0.0, 5.0), "b": (-6.0, 6.0), "c": (0.0, 0.5), "theta": (-6.0, 6.0)}
# A width of 2.5 SDs is the usual weakly informative one for effects on a standardised outcome.
POPULATION = {
    "theta": Parameter("theta", "other", (0.0, 1.0), bounds=PAPER_BOUNDS["theta"]),
    "mu": Parameter("mu", "location", (0.0, 2.5)),
    "sigma": Parameter("sigma", "other", (1.0, 2.5), bounds=(0.0, np.inf)),
    "beta": Parameter("beta", "other", (0.0, 2.5)),
    "correlation": Parameter("correlation", "other"),
}
# With no prior, something must stop an item that separates the persons perfectly. At this slope a
# curve rises from 12% to 88% within a tenth of an SD, and this intercept puts it 3.75 SDs out.
_FLAT_SLOPE, _FLAT_INTERCEPT = 40.0, 150.0


class DefaultPrior(NamedTuple):
    """A prior's centre and width, and the bounds to which it is cut.

    A ``folded`` Student t is the prior of the absolute value. A gamma has its mode at the centre,
    and keeps an SD from 0 (Chung et al., 2013).
    """

    centre: Numbers
    width: Numbers
    bounds: Bounds = (-np.inf, np.inf)
    folded: bool = False
    kind: Literal["student", "normal", "gamma", "flat"] = "student"

    def where(self, chosen: np.ndarray) -> "DefaultPrior":
        """Return it for the flagged entries of a variable."""

        def cut(value: Numbers) -> Numbers:
            library = pt if isinstance(value, Variable) else np
            return library.broadcast_to(value, chosen.shape)[chosen] if np.ndim(value) else value

        return self._replace(centre=cut(self.centre), width=cut(self.width))

    def create(self, name: str, size: tuple[int, ...], /, **options: object) -> TensorVariable:
        """Add a variable of that size to the model in context, with PyMC's ``options``."""
        centre, width, (lower, upper), folded, kind = self
        ends = finite_ends(self.bounds)
        if kind == "student":
            relative = isinstance(width, Variable)
            options["default_transform"] = _interval(self.bounds, relative=relative)
            student = RelativeStudentT if relative else CutStudentT
            return student(name, centre, width, lower, upper, folded, **options)
        if kind == "gamma":
            return pm.Gamma(name, 3.0, 2.0 / centre, **options)
        if kind == "normal" and all(end is None for end in ends):
            return pm.Normal(name, centre, width, **options)
        if kind == "normal":
            return pm.TruncatedNormal(name, centre, width, lower=ends[0], upper=ends[1], **options)
        if np.isfinite(lower).all() and np.isfinite(upper).all():
            return (EitherSignUniform if folded else pm.Uniform)(name, lower, upper, **options)
        centre, width = (1.0 if isinstance(v, Variable) else v for v in (centre, width))
        start = np.full(size, np.clip(centre, lower + width / 10, upper - width / 10))
        transform = _interval(self.bounds)
        initval = start if transform or start.any() else None
        return pm.Flat(name, default_transform=transform, initval=initval, **options)


def default_prior(parameter: Parameter, metric: Metric, slopes: Numbers = 1.0) -> DefaultPrior:
    """Move a parameter's prior to the metric. An intercept's depends on its item's ``slopes``."""
    centre, width = parameter.prior
    if parameter.kind == "slope":
        return DefaultPrior(centre / metric.unit, width / metric.unit)
    if parameter.kind == "location":
        return DefaultPrior(metric.centre + centre * metric.unit, width * metric.unit)
    if parameter.kind == "intercept" and not metric.is_centred:
        return DefaultPrior(centre + slopes * metric.centre, width)
    return DefaultPrior(centre, width)


def flat_bounds(parameter: Parameter, bounds: Bounds, metric: Metric) -> Bounds:
    """Close the open sides of a slope's or an intercept's default bounds."""
    slope = _FLAT_SLOPE / metric.unit
    reach = {"slope": slope, "intercept": _FLAT_INTERCEPT + slope * abs(metric.centre)}
    limit = reach.get(parameter.kind, np.inf)
    return np.maximum(bounds[0], -limit), np.minimum(bounds[1], limit)


def finite_ends(bounds: Bounds) -> list[np.ndarray | None]:
    """Return the bounds as PyMC takes them, with None for a side that is open throughout."""
    return [np.float64(end) if np.isfinite(end).any() else None for end in bounds]  # type: ignore[misc]


def _interval(bounds: Bounds, *, relative: bool = False) -> Interval | None:
    lower, upper = finite_ends(bounds)
    if lower is None and upper is None and not relative:
        return None
    if lower is not None and not np.isfinite(lower).all():
        return (RelativePartlyPositive if relative else PartlyPositive)(np.isfinite(lower))
    return (RelativeInterval if relative else Interval)(bounds_fn=lambda *_: (lower, upper))
