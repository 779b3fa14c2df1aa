"""The state of a fit in progress, which every algorithm updates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from pmcore._coresets.scores import Method
from pmcore._fitting.curvature import Covariance, Information
from pmcore._fitting.hierarchy.trace import Trace
from pmcore._fitting.objective import Objective, Sample, State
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

    ``x`` and ``state`` are where the solver last stood, on ``objective``'s rows. ``full`` is the
    latest good state on all rows, and ``distance`` is in standard errors from their optimum. With
    several scales, ``integration`` is the integral's error in those, and in the log-likelihood.
    """

    problem: Problem
    plan: Plan
    rng: np.random.Generator
    x: np.ndarray
    show: Callable[[int, int, float], None]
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
        self.everybody = Objective(Sample.whole(self.problem), self.problem.weights)
        self.objective = self.everybody
        self.solver = Solver(self._accept)

    @property
    def answer(self) -> np.ndarray:
        """The parameters to report: those last seen by all rows, if any were."""
        return (self.full or self).x

    def _accept(self, state: State, remaining: float) -> None:
        self.state, self.x = state, state.x
        if self.objective is self.everybody:
            self.full, self.distance = state, remaining
        self.note(remaining, self.objective is self.everybody)

    def note(self, remaining: float, is_full: bool) -> None:
        """Add a line to the trace, and show it."""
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
        return state

    def invert(self, curvature: Information, x: np.ndarray) -> Covariance:
        """Take the standard errors from an exact curvature at ``x``."""
        below, above = (np.abs(room) < 1e-3 for room in reachable(x, self.problem.box))
        # A slope g against a bound confines a parameter to about 1 / g, whatever the curvature,
        # which can be next to nothing there. A sampler's coordinates allow for that themselves.
        if not self.plan.sampling and (latest := self.full or self.state) is not None:
            pressed = np.where(latest.gradient < 0, below, above) & ~self.problem.held.flags
            curvature = curvature.stiffened(np.where(pressed, latest.gradient, 0.0) ** 2)
        self.covariance = curvature.inverse()
        if not self.covariance.definite:
            # A mode on a bound need not curve downwards across it.
            self.covariance = curvature.inverse(below | above)
        return self.covariance
