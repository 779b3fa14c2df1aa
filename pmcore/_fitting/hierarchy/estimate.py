"""The search for the variance components, and the uncertainty that they add to everything."""

from dataclasses import dataclass, replace

import numpy as np

from pmcore._fitting.curvature import Information
from pmcore._fitting.fit import Fit, Integrated
from pmcore._fitting.hierarchy.profile import Point, Profile
from pmcore._fitting.hierarchy.space import SearchSpace
from pmcore._fitting.hierarchy.trace import Trace
from pmcore._fitting.information import information
from pmcore._fitting.solver import newton_step

# A step changes an SD by at most a factor of e. The two counts only end a failing search.
_MOST_STEPS, _MOST_TRIALS, _LONGEST = 60, 4, 1.0
# In standard errors: the step that measures curvature, how far that holds, and what is on a bound.
_DIFFERENCE, _NEAR, _ON_BOUND = 0.1, 0.3, 0.1


@dataclass(eq=False)
class Search:
    """A quasi-Newton search that keeps its ``curvature`` from one call to the next."""

    fit: Fit

    def __post_init__(self) -> None:
        self.space = SearchSpace.of(self.fit.problem)
        self.point: Point | None = None
        self.curvature = np.zeros((0, 0))
        self.measured_at: np.ndarray | None = None
        self.definite, self.remaining = True, np.inf

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of ``s``."""
        return Information.of(self.curvature).inverse().scale

    def run(self, tolerance: float) -> bool:
        """Move the fit to the components' mode on its rows. Return whether it was there."""
        fit = self.fit
        # Calibrated weights hold whatever the components are, and an offset does not.
        rows = replace(fit.objective, gradient_offset=0.0, laplace=None)
        self.profile = Profile(rows, self.space, fit.plan.sampling)
        term, arrived = fit.objective.laplace, fit.full is not None and self.point is not None
        assert term is not None
        point = self.profile.at(fit.x, term) or self.profile.at(fit.begin(fit.objective).x, term)
        if point is None:
            raise ValueError(
                "The model's logp is not finite near the initial value of "
                f"{', '.join(fit.problem.components.names)}. Give another with start=."
            )
        if not self.curvature.size:
            self.curvature = np.diag(np.maximum(1.5 * np.abs(point.gradient), 1.0))
        for _ in range(_MOST_STEPS):
            step = self._step(point)
            fit.note(self.remaining, False)
            if self.remaining < _NEAR and not self._is_measured(point):
                self._measure(point)
                step = self._step(point)
            if self.remaining <= tolerance or (trial := self._advance(point, step)) is None:
                break
            point, arrived = trial, False
            self._move_fit(point)
        self.point = point
        if not arrived:
            self._move_fit(point)
        return arrived

    def _move_fit(self, point: Point) -> None:
        self.fit.move_to(point.state, point.term, self.remaining)

    def _sides(self, point: Point) -> np.ndarray:
        """Return -1 for the entries that press on a lower bound, 1 for an upper, and else 0."""
        (lower, upper), near = self.space.box, _ON_BOUND * self.curvature.diagonal() ** -0.5
        room = np.where(point.gradient > 0, upper - point.s, point.s - lower)
        return np.sign(point.gradient) * (room < near)

    def _step(self, point: Point) -> np.ndarray:
        (lower, upper), free = self.space.box, self._sides(point) == 0
        limits = (
            -np.minimum(0.8 * (point.s - lower), _LONGEST),
            np.minimum(0.8 * (upper - point.s), _LONGEST),
        )
        curvature = Information.of(self.curvature).without(~free)
        step = newton_step(curvature, point.gradient * free, limits).step
        # A step that a bound cuts short is no sign of having arrived.
        self.remaining = float(np.linalg.norm(curvature.inverse().whiten(point.gradient * free)))
        if not self.definite:
            # An SD of zero is stationary even where it is a minimum, and must be left in earnest.
            self.remaining = max(self.remaining, _NEAR)
            step = np.clip(step * _NEAR / np.abs(step / self.errors).max(initial=1e-9), *limits)
        return step

    def _advance(self, point: Point, step: np.ndarray) -> Point | None:
        """Take a step, or a part of it, and learn the curvature along it."""
        for _ in range(_MOST_TRIALS):
            if (trial := self.profile.near(point, point.s + step)) is None:
                step = step / 3
                continue
            # Values are too rough for short steps, and a joint fit has none.
            before, after = point.gradient @ step, trial.gradient @ step
            if (rise := (before + after) / 2) > 0 and not (rise > 1 and trial.value < point.value):
                break
            # The secant's root, since the first curvature can be a thousand times too small.
            step = step * (max(before / (before - after), 0.01) if after < -before else 0.4)
        else:
            return None
        move, fall = trial.s - point.s, point.gradient - trial.gradient
        foreseen = self.curvature @ move
        # Powell's damping keeps the curvature positive.
        expected, found = move @ foreseen, move @ fall
        if found < 0.2 * expected:
            fall = foreseen + (fall - foreseen) * 0.8 * expected / (expected - found)
        self.curvature += (
            np.outer(fall, fall) / (move @ fall) - np.outer(foreseen, foreseen) / expected
        )
        self.measured_at = self.measured_at if self.definite else None
        self.definite = True
        return trial

    def _is_measured(self, point: Point) -> bool:
        known = self.measured_at
        return known is not None and bool((np.abs(point.s - known) < _NEAR * self.errors).all())

    def _measure(self, point: Point) -> None:
        """Measure the curvature by differences of the gradient."""
        (lower, upper), size = self.space.box, point.s.size
        room = np.where(point.s - lower < upper - point.s, upper - point.s, lower - point.s)
        lengths = np.minimum(_DIFFERENCE * self.curvature.diagonal() ** -0.5, 0.1)
        lengths = np.sign(room) * np.minimum(lengths, np.abs(room) / 2)
        matrix = self.curvature.copy()
        for k, step in enumerate(np.diag(lengths)):
            if (moved := self.profile.near(point, point.s + step)) is not None:
                matrix[k] = (point.gradient - moved.gradient) / lengths[k]
        matrix, bound = (matrix + matrix.T) / 2, self._sides(point) != 0
        matrix = np.where(
            np.logical_or.outer(bound, bound), np.diag(np.abs(matrix.diagonal())), matrix
        )
        inverse = Information.of(matrix).inverse()
        self.curvature = np.linalg.inv(inverse.solve(np.eye(size)))
        self.measured, self.measured_at = self.curvature.copy(), point.s
        self.definite = inverse.definite

    def _inside(self, point: Point, sides: np.ndarray) -> Point:
        """Return a point as far from each bound as lowers the log-posterior by a half."""
        lower, upper = self.space.box
        bound, farthest = np.where(sides < 0, lower, upper), (upper - lower) / 2
        reach, found = np.minimum(np.minimum(self.errors, farthest), _LONGEST), point
        for _ in range(6):
            s = np.where(sides == 0, point.s, np.where(sides == 0, 0, bound) - sides * reach)
            found = self.profile.near(found, s) or found
            drop = (point.gradient + found.gradient) * sides * reach / 2
            factor = np.where(sides == 0, 1.0, np.sqrt(0.5 / np.clip(drop, 0.15, 4.5)))
            if np.abs(np.log(factor)).max() < 0.05:
                break
            reach = np.minimum(reach * factor**0.7, farthest)
        return found

    def conclude(self, tolerance: float) -> bool:
        """Give the fit the covariance of all parameters. Return whether the search converged."""
        fit, mode, index = self.fit, self.point, self.space.index
        assert mode is not None
        if not index.size:
            return mode.remaining <= tolerance
        point, sides = mode, self._sides(mode)
        if self.measured_at is None:
            self._measure(point)
        assert fit.covariance is not None
        given, matrix, at, reported = fit.covariance, self.measured, fit.answer, fit.answer.copy()
        state, bound = fit.state or point.state, sides != 0
        curvature = fit.solver.curvature
        if curvature is None or not fit.solver.exact:
            curvature = information(self.profile.under(point.term), state, exact=True)
        if bound.any():
            # On a bound nothing varies, so errors are taken a standard error inside.
            ends = np.where(bound, np.where(sides < 0, *self.space.box), point.s)
            point = self._inside(point, sides)
            state, at = point.state, point.state.x
            curvature = information(self.profile.under(point.term), state, exact=True)
            given = curvature.inverse()
            alone = np.diag(np.where(bound, point.s - ends, 1.0) ** -2.0)
            matrix = np.where(np.logical_or.outer(bound, bound), alone, matrix)
            reported[index[bound]] = self.space.backward(ends)[bound]
        assert curvature.uncut is not None
        path = self.profile.path(curvature.uncut, state.x) * self.space.slopes(point.s)
        inverse = Information.of(matrix).inverse()
        flags = np.zeros(at.size, bool)
        flags[index] = bound
        integrated = Integrated(Trace(self.profile, mode, self.measured), reported, at, flags)
        fit.widen(given.widened(index, path @ inverse.whitener), integrated, self.remaining)
        return max(self.remaining, mode.remaining) <= tolerance
