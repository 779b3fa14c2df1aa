"""How far an integral may move the estimates, and what is done about it.

A user's own terms get a finer rule until that is little. Several scales get the rough integral of
all rows, corrected by some exact ones.
Expectation propagation is biased by many standard errors in large data. But each person's error is
tiny beside their gradient, so a small sample measures that bias well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pmcore._fitting.curvature import Covariance
from pmcore._fitting.fit import Fit
from pmcore._fitting.objective import Objective
from pmcore._fitting.problem import Passes, Problem
from pmcore._fitting.selection import evenly_spaced
from pmcore._fitting.solver import distance, is_stale
from pmcore._persons.quadrature import FINER, HIGHEST
from pmcore._persons.scales import Accuracy

# In standard errors.
MOST_ERROR = 0.1
# A finer rule for terms is cheap, so they aim at twice the default tolerance.
_FINE = 0.02
# A person's error is about 1% of their gradient's SD, which leaves 0.1 standard errors at worst.
_FEWEST_ROWS, _SHARE = 3_000, 0.01
# Errors that were measured with the cheap curvature leave room for the exact one, and hold until a
# parameter has moved this far.
_AIM, _NEARBY = 0.08, 0.1


def _gap(rows: Objective, x: np.ndarray, *rules: Accuracy) -> np.ndarray:
    """Return the log-likelihood and then the gradient under one rule, less those under another."""
    one, other = (replace(rows, accuracy=rule).evaluate(x) for rule in rules)
    if one is None or other is None:
        return np.zeros(1 + x.size)
    return np.r_[one.loglik - other.loglik, one.gradient - other.gradient]


def _sample(problem: Problem, size: int, seed: int) -> Objective:
    return evenly_spaced(replace(problem, passes=Passes()), size, 0, seed)


@dataclass(eq=False)
class Correction:
    """What the exact integral adds to the rough one, by ``rows`` that stand for all.

    It is continued in a straight line until a parameter has moved beyond its ``reach``.
    Further rows may have added an ``offset``, with an ``error`` that was measured at a point.
    """

    rows: Objective
    reach: float = 0.02
    offset: np.ndarray | float = 0.0
    error: tuple[np.ndarray, np.ndarray] | None = None
    _at: np.ndarray | None = None
    _found: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the additions to the log-likelihood and then to its gradient."""
        if self._at is None or is_stale(x, self._at, self.reach):
            self._at, self._found = x, _gap(self.rows, x, "exact", "rough")
        found = self._found + self.offset
        return np.r_[found[0] + found[1:] @ (x - self._at), found[1:]]


def _in_errors(gap: np.ndarray, problem: Problem, covariance: Covariance) -> tuple[float, float]:
    """Return how many standard errors a gap moves the estimates, and the log-likelihood's part."""
    return distance(covariance.solve(gap[1:] * ~problem.is_component), covariance), abs(gap[0])


def sharpen(fit: Fit) -> None:
    """Double a correction's rows until its error is small, while passes are still to come."""
    correction, curvature, x = fit.everybody.correction, fit.solver.curvature, fit.x
    if not isinstance(correction, Correction) or correction.error or curvature is None:
        return
    size, covariance = correction.rows.store.shape[0], curvature.inverse()
    while (other := _sample(fit.problem, size, size)).index is not None:
        # The mean of two independent estimates is off by as much as half their difference.
        half = (_gap(other, x, "finer", "rough") - correction(x)) / 2
        correction.offset, correction.error, size = correction.offset + half, (x, half), 2 * size
        if _in_errors(half, fit.problem, covariance)[0] <= _AIM:
            return


def corrected_objectives(fit: Fit) -> Iterator[Objective]:
    """Yield objectives of all rows, each corrected by more rows than the one before."""
    n = fit.problem.structure.store.shape[0]
    size = max(_FEWEST_ROWS, round(_SHARE * n))
    while True:
        rows = _sample(fit.problem, size, 1)
        yield replace(fit.everybody, accuracy="rough", correction=Correction(rows))
        if rows.index is None:
            return
        size *= 4


def measure_integration(fit: Fit) -> None:
    """Repeat the correction on other rows, with a finer integral."""
    if fit.covariance is None or fit.full is None:
        return
    x, correction = fit.full.x, fit.everybody.correction
    if isinstance(correction, Correction):
        # A posterior's check reads the data at draws, for all of which the mode's will do.
        correction.reach = np.inf
        if correction.error and not is_stale(x, correction.error[0], _NEARBY):
            gap = correction.error[1]
        else:
            other = _sample(fit.problem, correction.rows.store.shape[0], 3)
            gap = _gap(other, x, "finer", "rough") - correction(x)
            # Two samples differ by the root of two times the error of one.
            gap /= 1.0 if other.index is None else np.sqrt(2)
    else:
        gap = _gap(_sample(fit.problem, _FEWEST_ROWS, 2), x, "finer", "exact")
    fit.note_integration(_in_errors(gap, fit.problem, fit.covariance))


def sufficient_level(
    problem: Problem, x: np.ndarray, covariance: Covariance, lowest: int
) -> tuple[int, tuple[float, float]]:
    """Return the lowest level of rule that will do for a user's terms, and its two errors."""
    rows = _sample(problem, _FEWEST_ROWS, 2)
    for level in range(lowest, HIGHEST + 1):
        errors = _in_errors(_gap(rows, x, level + FINER, level), problem, covariance)
        if errors[0] <= _FINE:
            break
    return level, errors
