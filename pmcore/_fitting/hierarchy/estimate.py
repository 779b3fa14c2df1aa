"""The search for the variance components, and the uncertainty that they add to everything."""

from dataclasses import dataclass, replace

import numpy as np

from pmcore._fitting.curvature import Covariance, Information
from pmcore._fitting.fit import Fit, Integrated
from pmcore._fitting.hierarchy.profile import Point, Profile
from pmcore._fitting.hierarchy.scale import Scale
from pmcore._fitting.hierarchy.trace import Trace
from pmcore._fitting.information import information
from pmcore._fitting.solver import newton_step

_MOST_STEPS, _LONGEST = 60, 1.0
# In standard errors: the step that measures curvature, how far that holds, and what is on a bound.
_DIFFERENCE, _NEAR, _ON_BOUND = 0.1, 0.3, 0.1


@dataclass(eq=False)
class Search:
    """A quasi-Newton search that keeps its curvature ``bends`` from one call to the next."""

    fit: Fit

    def __post_init__(self) -> None:
        self.scale = Scale.of(self.fit.problem)
        self.bends = np.zeros((0, 0))
        self.measured_at: np.ndarray | None = None
        self.definite, self.remaining = True, np.inf

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of ``s``."""
        return _information(self.bends).inverse().scale

    def run(self, tolerance: float) -> bool:
        """Move the fit to the components' mode on its rows. Return whether it was there."""
        fit = self.fit
        # Calibrated weights hold whatever the components are, and an offset does not.
        rows = replace(fit.objective, gradient_offset=0.0)
        self.profile = Profile(rows, self.scale, fit.plan.sampling)
        tilt, arrived = fit.problem.held.tilt, fit.full is not None
        point = self.profile.at(fit.x) or self.profile.at(fit.begin(fit.objective).x)
        if point is None:
            raise ValueError(
                "The model's logp is not finite beside the initial value of "
                f"{', '.join(fit.problem.components.names)}. Give another with start=."
            )
        if not self.bends.size:
            self.bends = np.diag(np.maximum(1.5 * np.abs(point.gradient), 1.0))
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
        fit.problem.held.tilt = tilt if arrived else point.tilt
        return arrived

    def _move_fit(self, point: Point) -> None:
        fit = self.fit
        fit.x, fit.distance = point.state.x, self.remaining
        fit.full = point.state if fit.objective is fit.everybody else None

    def _sides(self, point: Point) -> np.ndarray:
        """Return -1 for the entries that press on a lower bound, 1 for an upper, and else 0."""
        (lower, upper), near = self.scale.box, _ON_BOUND * self.bends.diagonal() ** -0.5
        room = np.where(point.gradient > 0, upper - point.s, point.s - lower)
        return np.sign(point.gradient) * (room < near)

    def _step(self, point: Point) -> np.ndarray:
        (lower, upper), free = self.scale.box, self._sides(point) == 0
        limits = (
            -np.minimum(0.8 * (point.s - lower), _LONGEST),
            np.minimum(0.8 * (upper - point.s), _LONGEST),
        )
        curvature = _information(self.bends).without(~free)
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
        for share in (1.0, 0.4, 0.1, 0.02):
            trial = self.profile.near(point, point.s + share * step)
            if trial is None:
                continue
            # Values are too rough for short steps, and a joint fit has none.
            rise = (point.gradient + trial.gradient) @ step * share / 2
            if rise > 0 and not (rise > 1 and trial.value < point.value):
                break
        else:
            return None
        move, fall = trial.s - point.s, point.gradient - trial.gradient
        push = self.bends @ move
        # Powell's damping keeps the curvature positive.
        expected, found = move @ push, move @ fall
        if found < 0.2 * expected:
            fall = push + (fall - push) * 0.8 * expected / (expected - found)
        self.bends += np.outer(fall, fall) / (move @ fall) - np.outer(push, push) / expected
        self.measured_at = self.measured_at if self.definite else None
        self.definite = True
        return trial

    def _is_measured(self, point: Point) -> bool:
        known = self.measured_at
        return known is not None and bool((np.abs(point.s - known) < _NEAR * self.errors).all())

    def _measure(self, point: Point) -> None:
        """Measure the curvature, and how the determinant's gradient follows the components."""
        (lower, upper), size = self.scale.box, point.s.size
        room = np.where(point.s - lower < upper - point.s, upper - point.s, lower - point.s)
        lengths = np.minimum(_DIFFERENCE * self.bends.diagonal() ** -0.5, 0.1)
        lengths = np.sign(room) * np.minimum(lengths, np.abs(room) / 2)
        bends, self.tilts = self.bends.copy(), np.zeros((point.tilt.size, size))
        for k, step in enumerate(np.diag(lengths)):
            if (moved := self.profile.near(point, point.s + step)) is not None:
                bends[k] = (point.gradient - moved.gradient) / lengths[k]
                self.tilts[:, k] = (moved.tilt - point.tilt) / lengths[k]
        bends, bound = (bends + bends.T) / 2, self._sides(point) != 0
        bends = np.where(
            np.logical_or.outer(bound, bound), np.diag(np.abs(bends.diagonal())), bends
        )
        inverse = _information(bends).inverse()
        self.bends = np.linalg.inv(inverse.solve(np.eye(size)))
        self.measured, self.measured_at = self.bends.copy(), point.s
        self.definite = inverse.definite

    def _inside(self, sides: np.ndarray) -> Point:
        """Return a point as far from each bound as lowers the log-posterior by a half."""
        point, (lower, upper) = self.point, self.scale.box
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
        fit, point, held = self.fit, self.point, self.fit.problem.held
        rows, sides = self.profile.objective, self._sides(point)
        if self.measured_at is None:
            self._measure(point)
        assert fit.covariance is not None
        given, bends, at, reported = fit.covariance, self.measured, fit.answer, fit.answer.copy()
        state, bound = fit.state or point.state, sides != 0
        curvature = fit.solver.curvature
        if curvature is None or not fit.solver.exact:
            curvature = information(rows, state, exact=True)
        if bound.any():
            # On a bound nothing varies, so errors are taken a standard error inside.
            ends = np.where(bound, np.where(sides < 0, *self.scale.box), point.s)
            point = self._inside(sides)
            state, at = point.state, point.state.x
            curvature = information(rows, state, exact=True)
            given = curvature.inverse()
            own = np.diag(np.where(bound, point.s - ends, 1.0) ** -2.0)
            bends = np.where(np.logical_or.outer(bound, bound), own, bends)
            reported[held.index[bound]] = self.scale.backward(ends)[bound]
        assert curvature.uncut is not None
        path = self.profile.path(curvature.uncut, state.x)
        path = path * self.scale.slopes(point.s) + given.solve(
            self.tilts * ~bound * held.log_odds(state.x)[1, :, None]
        )
        inverse: Covariance = _information(bends).inverse()
        fit.covariance = given.widened(held.index, path @ inverse.whitener)
        flags = np.zeros(at.size, bool)
        flags[held.index] = bound
        fit.integrated = Integrated(
            Trace(self.profile, self.point, self.measured), reported, at, flags
        )
        fit.distance = max(fit.distance, self.remaining)
        return max(self.remaining, self.point.remaining) <= tolerance


def _information(matrix: np.ndarray) -> Information:
    size = len(matrix)
    return Information(matrix, np.zeros((size, 0)), np.zeros((0, 0)), np.zeros((0, 0), int))
