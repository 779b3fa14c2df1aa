"""Which parameters a bound has decided."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmcore._data.cells import show_some
from pmcore._fitting.checks import data, priors
from pmcore._fitting.fit import Fit
from pmcore._models.compiling.components import MOST_ENTRIES

# A half-normal's mean lies 1.32 SDs from its bound, and draws that pile up lie nearer.
_PILED = 1.4
# A mode is on a bound if it is within the first share of its size from there, and also within the
# second share of its standard error or a Newton step. Fits stop within 0.01 standard errors.
_NEAR_IN_SIZE, _NEAR_IN_ERRORS = 0.02, 0.05

_REMEDIES = {
    "partial_correlation": "These data cannot tell those scales apart: merge them",
    "sigma": "The persons' answers differ no more than chance allows, so their scores are pulled "
    'together and those scores\' errors are too small: merge groups, or use priors={"sigma": 1}',
}
_COLLAPSED = (
    "If that is the SD of other parameters, pmcore has not integrated them out, and such an SD "
    "often has its joint mode at 0 even if its posterior is far from 0. Check it with pm.sample"
)


class Decided(NamedTuple):
    """Flags of the entries of ``x``."""

    at_lower: np.ndarray
    at_upper: np.ndarray
    by_prior: np.ndarray


def decided(fit: Fit, x: np.ndarray, draws: np.ndarray | None) -> Decided:
    """Flag the entries of a mode ``x``, or of a posterior with these ``draws`` of it."""
    compiled, (lower, upper) = fit.problem.compiled, fit.problem.box
    if draws is not None and len(draws) > 1:
        mean, sd = draws.mean(axis=0), draws.std(axis=0)
        sides = [mean - lower < _PILED * sd, upper - mean < _PILED * sd]
    else:
        curvature, size = fit.solver.curvature, np.maximum(np.abs(x), 1.0)
        step = np.zeros(x.size)
        if fit.full is not None and curvature is not None:
            step = fit.full.gradient / np.maximum(np.abs(curvature.diagonal), 1e-300)
        # An SD's likelihood is flat at 0, so its mode there is no push against the bound.
        errors = 0.0 if fit.covariance is None else fit.covariance.scale
        near = np.maximum(1e-6 * size, _NEAR_IN_ERRORS * errors)
        sides = [
            (room < _NEAR_IN_SIZE * size) & ((room < near) | (side * step > room))
            for side, room in ((-1, x - lower), (1, upper - x))
        ]
    # A constraint that a transform removes is met where the transform goes flat.
    flat = abs(compiled.values_jacobian(x)).sum(axis=0) < 1e-4
    # `of_components` speaks for the variance components.
    others = ~fit.problem.is_component
    return Decided((sides[0] | flat) & others, sides[1] & others, priors.decided_by_prior(fit))


def of_shared(fit: Fit, found: Decided) -> Iterator[str]:
    """Name the parameters that belong to no one item."""
    problem = fit.problem
    shared = ~problem.is_of_one_item
    bounded = found.at_lower | found.at_upper
    yield from of_components(fit)
    if (chosen := shared & bounded).any():
        names = data.parameter_names(problem, chosen)
        variables = {name.partition("[")[0] for name in names}
        remedy = (
            "Widen it with bounds= if you did not intend that"
            if variables <= set(problem.structure.itemset.parameters)
            else _REMEDIES.get(variables.pop(), _COLLAPSED)
        )
        yield (
            f"{show_some(names)} ended on a bound, so that bound, and not the data, sets the "
            f"estimate and its standard error. {remedy}"
        )
    yield from priors.of_shared(fit, shared & found.by_prior & ~bounded)


def of_components(fit: Fit) -> Iterator[str]:
    """Name the variance components that are on a bound, or were left at their joint mode."""
    problem = fit.problem
    if fit.integrated is not None and fit.integrated.on_bound.any():
        yield (
            f"{show_some(problem.names(fit.integrated.on_bound))} is estimated on its bound: as "
            "far as these data tell, an SD is 0 or a correlation is perfect. Its standard error is "
            "the distance from the bound at which the log-posterior has fallen by a half, and the "
            "other errors are taken at that distance. pmcore.sample gives an upper limit"
        )
    if names := problem.components.untreated:
        yield (
            f"{show_some(names)} sets the variance of other parameters, but pmcore integrates "
            f"those out only if their prior is smooth and curved, and for at most {MOST_ENTRIES} "
            "such values. The fit rests on a joint mode, which can be far from the posterior: use "
            "normal or Student t effects with fewer SDs, or pm.sample"
        )
