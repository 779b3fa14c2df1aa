"""The course of a fit: converge on a coreset, check it in one pass, calibrate, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pmcore._coresets.scores import Method
from pmcore._coresets.sizing import MOST_SCORES, is_raked
from pmcore._fitting.curvature import Covariance
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.problem import OutOfPasses, Problem
from pmcore._fitting.selection import draw_items, draw_persons, raked
from pmcore._fitting.solver import Solver, distance, gain, newton_step, reachable

_CORESET_STEPS = 200
# A calibration that leaves more than this share of the distance has stalled.
_STALLED = 0.6
# Data with fewer answers is fitted a hundred times more tightly, which costs next to nothing.
_SMALL = 2_000_000


@dataclass(frozen=True)
class Plan:
    """What the user asked for. A size of None means everything."""

    size: int | None
    item_size: int | None
    method: Method
    calibrate: bool
    tolerance: float


@dataclass(eq=False)
class Fit:
    """A fit in progress. Whenever it stops, its attributes describe the best answer so far.

    ``full`` is the latest good state on all rows; ``state`` the latest on ``objective``'s rows.
    ``distance`` is that of the answer from the full-data optimum, in standard errors.
    """

    problem: Problem
    plan: Plan
    rng: np.random.Generator
    x: np.ndarray
    show: Callable[[int, int, float], None]
    full: State | None = None
    state: State | None = None
    covariance: Covariance | None = None
    distance: float = np.nan
    calibration: str = "none"
    stop: str = "stalled"
    trace: list[tuple[int, int, float, bool]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.everybody = Objective(self.problem, self.problem.structure.store, self.problem.weights)
        self.objective = self.everybody
        self._solver = Solver(self._note_step)

    def run(self) -> "Fit":
        """Fit until done, out of passes or interrupted."""
        try:
            if (self.plan.size is None and self.plan.item_size is None) or not self._on_coresets():
                self._on_full_data()
        except OutOfPasses:
            self.stop = "max_passes"
        except KeyboardInterrupt:
            self.stop = "interrupted"
        return self

    def _note_step(self, state: State, remaining: float) -> None:
        self.state, self.x = state, state.x
        is_full = self.objective is self.everybody
        if is_full:
            self.full, self.distance = state, remaining
        self._note(remaining, is_full)

    def _note(self, remaining: float, is_full: bool) -> None:
        passes, rows = self.problem.passes.done, self.objective.store.shape[0]
        self.trace.append((passes, rows, remaining, is_full))
        self.show(passes, rows, remaining)

    def _begin(self, objective: Objective) -> State:
        self.objective = objective
        self._solver.forget()
        state = objective.evaluate(self.x) or objective.evaluate(self.problem.compiled.start)
        if state is None:
            raise ValueError(
                "The model's logp is not finite at its initial point. Check that c lies in [0, 1) "
                "and sigma is positive under the priors; model.debug() shows the variable."
            )
        return state

    def _on_full_data(self) -> None:
        tolerance, solver = self.plan.tolerance, self._solver
        tight = tolerance / 100 if self.problem.summary.n_answers < _SMALL else tolerance
        self.objective, self.calibration = self.everybody, "full"
        solver.forget()
        state = self.full or self._begin(self.everybody)
        state, remaining = solver.solve(self.everybody, state, tight, 10**6)
        # The cheap curvature can hide a slow direction, so the exact one has the last word.
        for _ in range(3):
            before, self.covariance = state, self._exact_covariance(state)
            state, remaining = solver.solve(self.everybody, state, tight, 10**6)
            if distance(state.x - before.x, self.covariance) < 0.1:
                break
        self.stop = "converged" if remaining <= tolerance else "stalled"

    def _exact_covariance(self, state: State) -> Covariance:
        curvature = self._solver.measure(self.objective, state, exact=True)
        covariance = curvature.inverse()
        if covariance.definite:
            return covariance
        # A mode on a bound need not curve downwards across it.
        limits = reachable(state.x, self.problem.box)
        on_bound = np.minimum(-limits[0], limits[1]) < 1e-3
        return curvature.inverse(on_bound)

    def _draw(self, size: int | None, item_size: int | None) -> Objective:
        drawn, plan = self.everybody, self.plan
        if size is not None:
            rough = self.problem.summary.rough_abilities
            theta = rough() if self.full is None else self.full.theta
            drawn = draw_persons(
                self.problem, theta, size, plan.method, self.rng, cover_rare=plan.calibrate
            )
        if item_size is not None:
            # Items are drawn by their parameters, so those need a first estimate.
            state = self.full or self._solver.solve(drawn, self._begin(drawn), 0.0, 2)[0]
            self.x = state.x
            drawn = replace(drawn, item_coreset=draw_items(state, item_size, plan.method, self.rng))
        return drawn

    def _on_coresets(self) -> bool:
        """Return False if the coreset has grown until the full data is as cheap."""
        plan, solver, (n, m) = self.plan, self._solver, self.everybody.store.shape
        drawn = self._draw(plan.size, plan.item_size)
        self.full = None
        solver.solve(
            drawn, self._begin(drawn), 0.3 if plan.calibrate else plan.tolerance, _CORESET_STEPS
        )
        # As published, every ability comes from the coreset of items.
        checker = self.everybody
        if not plan.calibrate:
            checker = replace(checker, item_coreset=drawn.item_coreset)
        previous = np.inf
        while True:
            full = checker.evaluate(self.x)
            setback = full is None or (
                plan.calibrate and self.full is not None and gain(self.full, full) < 0
            )
            if not setback:
                self.full = full
            if self.full is None:
                return False
            moved = None if setback else self._refit(drawn, self.full)
            if moved is not None and moved <= plan.tolerance and self._settle(self.full):
                return True
            if not plan.calibrate:
                if moved is None or moved >= previous:
                    return True
                previous = moved
                continue
            stalled = moved is None or moved > _STALLED * previous
            while stalled:
                size, subset = drawn.store.shape[0] * 2, drawn.item_coreset
                item_size = (
                    None if subset is None or 4 * subset.index.size > m else 2 * subset.index.size
                )
                if 2 * size > n and item_size is None:
                    return False
                drawn = self._draw(size if 2 * size <= n else None, item_size)
                solver.forget()
                moved = self._refit(drawn, self.full)
                stalled = moved is None
            if setback:
                self.x = (self.x + self.full.x) / 2
            previous = np.inf if setback or moved is None else moved

    def _refit(self, drawn: Objective, full: State) -> float | None:
        """Match the coreset to a full state and solve it. Return how far that moved the answer."""
        plan, problem, size = self.plan, self.problem, drawn.store.shape[0]
        marginal, n_parameters = problem.structure.marginal, problem.compiled.size
        self.calibration = "offset" if plan.calibrate else "none"
        if plan.calibrate and drawn.item_coreset is None and is_raked(size, n_parameters, marginal):
            feasible = n_parameters < size and size * n_parameters <= MOST_SCORES
            if not feasible or (reweighted := raked(drawn, full)) is None:
                return None
            drawn, self.calibration = reweighted, "weights"
        self.objective, state = drawn.matched_to(full, gradient=plan.calibrate)
        # There is no use in solving far more exactly than the next pass will find the answer to be.
        state, remaining = self._solver.solve(
            self.objective, state, plan.tolerance / 4, _CORESET_STEPS, share=0.003
        )
        assert self._solver.curvature is not None
        moved = distance(state.x - full.x, self._solver.curvature.inverse()) + remaining
        if plan.calibrate:
            self.distance = moved
            self._note(moved, True)
        return moved

    def _settle(self, full: State) -> bool:
        """Measure the standard errors, and with them the distance from the full-data optimum."""
        assert self.state is not None
        self.covariance = self._exact_covariance(self.state)
        assert self._solver.curvature is not None
        if not self.plan.calibrate and self.objective.item_coreset is not None:
            full = self.everybody.evaluate(full.x) or full
        limits = reachable(full.x, self.problem.box)
        step = newton_step(self._solver.curvature, full.gradient, limits).full
        self.distance = max(distance(s, self.covariance) for s in (step, self.state.x - full.x))
        if self.plan.calibrate and self.distance > self.plan.tolerance:
            self.x = full.x + step
            return False
        self.stop = "converged"
        return True
