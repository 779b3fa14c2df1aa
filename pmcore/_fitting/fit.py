"""The state of a fit in progress, which only its own methods change."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from pmcore._coresets.scores import Method
from pmcore._fitting.curvature import Covariance, Information
from pmcore._fitting.hierarchy.determinant import LaplaceTerm
from pmcore._fitting.hierarchy.trace import Trace
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.problem import Problem
from pmcore._fitting.solver import Solver, reachable

Calibration = Literal["none", "offset", "weights", "full"]
Stop = Literal["converged", "stalled", "max_passes", "interrupted"]


@dataclass(frozen=True)
class Plan:
    """What the user asked for. A size of None means everything."""

    size: int | None
    item_size: int | None
    method: Method
    calibrate: bool
    tolerance: float
    sampling: bool


class Step(NamedTuple):
    """One line of the trace. The ``distance`` is to the optimum of all rows if ``is_full``."""

    passes: int
    rows: int
    distance: float
    is_full: bool


class Integrated(NamedTuple):
    """What the search for variance components adds to a fit.

    Those ``on_bound`` are exactly there in ``reported``, which the model need not allow, and a
    standard error inside in ``errors_at``.
    """

    trace: Trace
    reported: np.ndarray
    errors_at: np.ndarray
    on_bound: np.ndarray


@dataclass(eq=False)
class Fit:
    """Whenever a fit stops, these attributes describe the best answer so far.

    ``everybody`` is the objective of all rows. ``x`` and ``state`` are where the solver last stood,
    on ``objective``'s rows. ``full`` is the latest good state on all rows, and ``distance`` is in
    standard errors from their optimum. With several scales or a user's terms, ``integration`` is
    the integral's error in those, and in the log-likelihood.
    """

    everybody: Objective
    plan: Plan
    rng: np.random.Generator
    x: np.ndarray
    show: Callable[[int, int, float], None] = lambda *_: None
    full: State | None = None
    state: State | None = None
    covariance: Covariance | None = None
    integrated: Integrated | None = None
    integration: tuple[float, float] | None = None
    distance: float = np.nan
    calibration: Calibration = "none"
    stop: Stop = "stalled"
    trace: list[Step] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.objective = self.everybody
        self.solver = Solver(self._accept)

    @property
    def problem(self) -> Problem:
        """The model and its data."""
        return self.everybody.problem

    @property
    def answer(self) -> np.ndarray:
        """The parameters to report: those last seen by all rows, if any were."""
        return (self.full or self).x

    def _stand_at(self, state: State) -> None:
        self.state, self.x = state, state.x
        if self.objective is self.everybody:
            self.full = state

    def _accept(self, state: State, remaining: float) -> None:
        self._stand_at(state)
        self.note(remaining, self.objective is self.everybody)

    def note(self, remaining: float, is_full: bool) -> None:
        """Add a line to the trace, and show it."""
        if is_full:
            self.distance = remaining
        step = Step(self.problem.passes.done, self.objective.store.shape[0], remaining, is_full)
        self.trace.append(step)
        self.show(*step[:3])

    def begin(self, objective: Objective) -> State:
        """Turn to other rows, and return their state at ``x``."""
        self.objective = objective
        self.solver.forget()
        state = objective.evaluate(self.x) or objective.evaluate(self.problem.compiled.start)
        if state is None:
            raise ValueError(
                "The model's logp is not finite at its initial point. Check that the priors keep "
                "c in [0, 1), thresholds increasing and sigma positive; model.debug() shows the "
                "variable."
            )
        self._stand_at(state)
        return state

    def calibrate(
        self, objective: Objective, calibration: Calibration, state: State | None = None
    ) -> None:
        """Turn to rows that stand for all in this way, and to their ``state`` if it is known."""
        self.objective, self.calibration = objective, calibration
        self.state = state or self.state

    def keep(self, full: State) -> None:
        """Take a state of all rows as the best so far."""
        self.full = full

    def restart(self, everybody: Objective | None = None, x: np.ndarray | None = None) -> None:
        """Forget what all rows have said, and go on with another objective or from elsewhere."""
        if everybody is not None:
            self.objective = everybody if self.objective is self.everybody else self.objective
            self.everybody = everybody
        self.x, self.full, self.stop = self.x if x is None else x, None, "stalled"

    def reopen(self) -> Stop:
        """Count the fit as unfinished again, and return how it had stopped."""
        stop, self.stop = self.stop, "stalled"
        return stop

    def end(self, stop: Stop, distance: float | None = None) -> None:
        """Say why a search stopped, and how far from the optimum if that was measured anew."""
        self.stop, self.distance = stop, self.distance if distance is None else distance

    def note_integration(self, errors: tuple[float, float]) -> None:
        """Record the integral's errors."""
        self.integration = errors

    def use(self, laplace: LaplaceTerm | None) -> None:
        """Give the objectives this Laplace term."""
        everybody = replace(self.everybody, laplace=laplace)
        on_all = self.objective is self.everybody
        self.objective = everybody if on_all else replace(self.objective, laplace=laplace)
        self.everybody = everybody

    def move_to(self, state: State, laplace: LaplaceTerm, remaining: float) -> None:
        """Follow the search for variance components to a state of ``objective``'s rows."""
        self.use(laplace)
        self.x, self.distance = state.x, remaining
        self.full = state if self.objective is self.everybody else None

    def widen(self, covariance: Covariance, integrated: Integrated, remaining: float) -> None:
        """Take in the variance components' uncertainty, and their distance from their mode."""
        self.covariance, self.integrated = covariance, integrated
        self.distance = max(self.distance, remaining)

    def close(self) -> None:
        """Leave the plain log-posterior for the checks and the samplers."""
        self.use(None)
        if self.problem.components.names and self.integrated is None:
            # Errors that take the variance components as known would be too small.
            self.covariance = None
            self.stop = "interrupted" if self.stop == "converged" else self.stop

    def invert(self, curvature: Information, x: np.ndarray) -> Covariance:
        """Take the standard errors from an exact curvature at ``x``."""
        below, above = (np.abs(room) < 1e-3 for room in reachable(x, self.problem.box))
        # A slope g against a bound confines a parameter to about 1 / g, whatever the curvature,
        # which can be next to nothing there. A sampler's coordinates allow for that themselves.
        if not self.plan.sampling and (latest := self.full or self.state) is not None:
            pressed = np.where(latest.gradient < 0, below, above) & ~self.problem.is_component
            curvature = curvature.plus(sparse.diags_array((pressed * latest.gradient) ** 2))
        self.covariance = curvature.inverse()
        if not self.covariance.definite:
            # A mode on a bound need not curve downwards across it.
            self.covariance = curvature.inverse(below | above)
        return self.covariance
