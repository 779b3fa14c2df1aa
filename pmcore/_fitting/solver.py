"""The one fitting loop: preconditioned steps inside the bounds, with Anderson acceleration.

One evaluation estimates the abilities given the items; one step moves the items given those
abilities. That is the paper's alternation for a joint model, and EM for a marginal one.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pmcore._fitting.curvature import Covariance, Information
from pmcore._fitting.information import information, is_dense
from pmcore._fitting.objective import Objective, State
from pmcore._models.compiling.differences import Box

# The steps that Anderson acceleration combines.
_MEMORY = 12
# The active set can cycle, and a line search can fail. These two end both.
_ACTIVE_SET_ROUNDS = 8
_SHORTER_STEPS = (1.0, 0.3, 0.1, 0.02, 0.003, 1e-4)
# A marginal fit with more steps than this pays for the exact curvature, and renews it so often.
_PATIENCE, _EXACT_LIFE = 20, 4
# Curvature goes stale when a parameter has moved this far.
_STALE = 0.1


def distance(step: np.ndarray, covariance: Covariance) -> float:
    """Return a step's root mean square in standard errors; no parameter is over ten times that."""
    if not step.size:
        return 0.0
    sizes = np.abs(step) / np.maximum(covariance.scale, 1e-300)
    return float(max(np.sqrt(np.mean(sizes**2)), sizes.max() / 10))


def is_stale(x: np.ndarray, before: np.ndarray, limit: float) -> bool:
    """Tell whether some parameter has moved by more than a limit, or that share of its size."""
    return bool((np.abs(x - before) > limit * np.maximum(np.abs(x), 1.0)).any())


def reachable(x: np.ndarray, box: Box) -> Box:
    """Return the range of one step. It stops short of a bound, where a prior may be infinite."""
    longest = 1.0 + 0.5 * np.abs(x)
    below, above = (
        np.minimum(0.9 * room * (room > 1e-9 * longest), longest)
        for room in (x - box[0], box[1] - x)
    )
    return -below, above


class Step(NamedTuple):
    """A safe step, its entries that are at a limit, and the full step, which may be less safe."""

    step: np.ndarray
    active: np.ndarray
    full: np.ndarray


def newton_step(curvature: Information, gradient: np.ndarray, limits: Box) -> Step:
    """Return the step within ``limits`` that the quadratic model likes best.

    This is a primal-dual active-set method. It can cycle, so the best step seen is kept, starting
    with one along the scaled gradient, which always goes uphill.
    """
    alone = gradient / np.maximum(np.abs(curvature.diagonal), 1e-12)
    step = np.clip(alone, *limits)
    active = step != alone
    slope, second = step @ gradient, step @ curvature.times(step)
    best = step * (min(slope / second, 1.0) if second > 0 else 1.0), active
    best_rise = best[0] @ (gradient - curvature.times(best[0]) / 2)
    for _ in range(_ACTIVE_SET_ROUNDS):
        pinned = step * active
        rest = (gradient - curvature.times(pinned)) * ~active
        wanted = pinned + curvature.inverse(active).solve(rest) * ~active
        step = np.clip(wanted, *limits)
        crossing = step != wanted
        multipliers = gradient - curvature.times(wanted)
        released = (
            active
            & (limits[0] < limits[1])
            & np.where(step >= limits[1], multipliers < 0, multipliers > 0)
        )
        rise = step @ (gradient - curvature.times(step) / 2)
        if rise >= best_rise * (1 - 1e-9) and step @ gradient > 0:
            best, best_rise = (step, active), rise
        if not (crossing.any() or released.any()):
            break
        active = (active | crossing) & ~released
    return Step(*best, step)


@dataclass(eq=False)
class Solver:
    """Keeps its curvature and recent steps from one call to the next, as objectives change little.

    ``report`` hears of every accepted state and its distance from the solution.
    """

    report: Callable[[State, float], None] = lambda *_: None
    curvature: Information | None = None
    exact: bool = False
    _measured_at: np.ndarray | None = None
    _age: int = 0
    _history: deque[tuple[np.ndarray, np.ndarray]] = field(
        default_factory=lambda: deque(maxlen=_MEMORY)
    )

    def measure(self, objective: Objective, state: State, *, exact: bool) -> Information:
        """Renew the curvature."""
        self.curvature = information(objective, state, exact=exact)
        self.exact, self._measured_at, self._age = exact, state.x, 0
        return self.curvature

    def forget(self) -> None:
        """Drop what was learned about other rows."""
        self.curvature = None
        self._history.clear()

    def solve(
        self,
        objective: Objective,
        state: State,
        tolerance: float,
        max_steps: int,
        share: float = 0,
        enough: float = 0,
        fixed: np.ndarray | bool = False,
    ) -> tuple[State, float]:
        """Return the last state and its distance from the solution, in standard errors.

        It stops within ``tolerance``, or within a ``share`` of the distance at which it began.
        Within ``enough`` it takes only so many more steps, since a flat ridge has no end.
        The entries that are flagged as ``fixed`` stay where they are.
        """
        can_be_exact = is_dense(objective)
        spare = _PATIENCE
        for count in range(max_steps + 1):
            slow = can_be_exact and count >= _PATIENCE
            if self._is_stale(state, slow):
                self.measure(objective, state, exact=slow or (self.exact and can_be_exact))
            plain, mixed, remaining = self._steps(state, objective.problem.box, fixed)
            self.report(state, remaining)
            tolerance = max(tolerance, share * remaining * (count == 0))
            spare -= remaining <= enough
            if remaining <= tolerance or count == max_steps or spare < 0:
                break
            trial = self._search(objective, state, plain, mixed)
            if trial is None:
                if self._age == 0 and not self.exact:
                    break
                # Fisher's information always points uphill.
                self.measure(objective, state, exact=False)
                plain, _, _ = self._steps(state, objective.problem.box, fixed)
                if (trial := self._search(objective, state, plain, None)) is None:
                    break
            self._history.append((trial.x - state.x, state.gradient - trial.gradient))
            self._age += 1
            state = trial
        return state, remaining

    def _is_stale(self, state: State, slow: bool) -> bool:
        if self.curvature is None or self._measured_at is None:
            return True
        if slow:
            return not self.exact or self._age >= _EXACT_LIFE
        # Near a bound, curvature changes with the ratio of distances, which `is_stale` misses.
        return is_stale(state.x, self._measured_at, _STALE) or (not self.exact and self._age >= 5)

    def _steps(
        self, state: State, box: Box, fixed: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray | None, float]:
        """Return the plain step, the accelerated one if there is one, and the distance to go."""
        assert self.curvature is not None
        below, above = reachable(state.x, box)
        limits = np.where(fixed, 0.0, below), np.where(fixed, 0.0, above)
        plain, active, full = newton_step(self.curvature, state.gradient, limits)
        covariance = self.curvature.inverse(active)
        remaining = distance(full, covariance)
        if not self._history:
            return plain, None, remaining
        # Combine recent steps so that the gradient left over is least, then step from there.
        moves, falls = (np.array(part).T for part in zip(*self._history, strict=True))
        white = covariance.whiten(np.column_stack([falls, state.gradient]) * ~active[:, None])
        lengths = np.linalg.norm(white[:, :-1], axis=0) + 1e-300
        shares = np.linalg.lstsq(white[:, :-1] / lengths, white[:, -1], rcond=1e-6)[0] / lengths
        corrected = state.gradient - falls @ shares + self.curvature.times(moves @ shares)
        mixed = newton_step(self.curvature, corrected, limits).step
        if mixed @ state.gradient <= 0:
            self._history.clear()
            return plain, None, remaining
        return plain, mixed, max(remaining, distance(mixed, covariance))

    def _search(
        self, objective: Objective, state: State, plain: np.ndarray, mixed: np.ndarray | None
    ) -> State | None:
        """Return the first trial that goes uphill."""
        if mixed is not None:
            trial = objective.evaluate(state.x + mixed)
            if trial is not None and gain(state, trial) > 0:
                return trial
            self._history.clear()
        for share in _SHORTER_STEPS:
            trial = objective.evaluate(state.x + share * plain)
            if trial is not None and gain(state, trial) > 0:
                return trial
        return None


def gain(before: State, after: State) -> float:
    """Return the rise in log-posterior.

    The gradients' trapezoid stands in where there is no value, or where the rise is so small that
    the quadrature's error would swamp it.
    """
    trapezoid = (before.gradient + after.gradient) @ (after.x - before.x) / 2
    rise = after.value - before.value
    noise = before.integrator.noise * abs(before.loglik)
    return trapezoid if np.isnan(rise) or abs(rise) < noise else rise
