"""Drawing coresets for a problem, and calibrating them to the full data."""

from dataclasses import replace

import numpy as np

from pmcore._coresets import sampling
from pmcore._coresets.raking import Raker
from pmcore._coresets.scores import Method, sampling_scores
from pmcore._coresets.sizing import rare_answers
from pmcore._data.stores import MemoryStore
from pmcore._fitting.curvature import Information
from pmcore._fitting.fit import Calibration, Fit
from pmcore._fitting.information import scores
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.problem import Problem
from pmcore._fitting.sample import Sample
from pmcore._fitting.solver import distance, is_stale, newton_step, reachable
from pmcore._passes.run import cut, spaced_rows
from pmcore._passes.summary import largest_by_answer
from pmcore._passes.tables import ItemCoreset
from pmcore._persons.scales import Accuracy

# This only ends a failing search.
CORESET_STEPS = 200
# Scores are kept until a parameter has moved this far.
_FRESH = 0.05
# A coreset should hold this many of the persons whom each of the population's parameters moves.
_ROWS_A_GROUP = 60
# With this many of a rare outcome, its coefficients' standard errors are right to about 5%.
_ROWS_A_COLUMN = 200


def on_rows(
    problem: Problem, index: np.ndarray, weights: np.ndarray, accuracy: Accuracy = "exact"
) -> Objective:
    """Return the objective of some weighted rows, which it loads into memory."""
    store = MemoryStore(problem.structure.store.take(index))
    return Objective(Sample(problem, store, index), weights, accuracy=accuracy)


def evenly_spaced(
    problem: Problem, least_rows: int, least_answers: int, seed: int = 0
) -> Objective:
    """Return evenly spaced persons who stand for all, or all if they are not many more."""
    n = problem.structure.store.shape[0]
    n_answers = problem.summary.n_answers
    size = max(least_rows, least_answers * n // n_answers if n_answers else 0)
    if 2 * size > n:
        return Objective.whole(problem)
    index = spaced_rows(n, size, seed)
    return on_rows(problem, index, cut(problem.weights, index) * np.full(size, n / size))


def draw(fit: Fit, size: int | None, item_size: int | None) -> Objective:
    """Draw a coreset of persons, of items or of both, by the best estimates so far."""
    drawn, plan = fit.everybody, fit.plan
    if size is not None:
        theta = fit.problem.summary.rough_abilities() if fit.full is None else fit.full.theta
        drawn = _draw_persons(fit, theta.mean(axis=1) if theta.ndim == 2 else theta, size)
    if item_size is not None:
        # Items are drawn by their parameters, so those need a first estimate.
        state = fit.full or fit.solver.solve(drawn, fit.begin(drawn), 0.0, 2)[0]
        drawn = replace(drawn, item_coreset=_draw_items(state, item_size, plan.method, fit.rng))
    return drawn


def _draw_persons(fit: Fit, theta: np.ndarray, size: int) -> Objective:
    """Draw persons by their abilities; for calibration, enough of each rare answer and group."""
    problem, design = fit.problem, np.full((theta.size, 2), -1.0, order="F")
    design[:, 0] = theta
    weights = np.asarray(problem.weights) if np.ndim(problem.weights) else None
    chances = sampling_scores(design, fit.plan.method, weights=weights, rng=fit.rng)
    del design
    floor = _for_groups(fit.everybody.sample, chances > 0) if fit.plan.calibrate else None
    if fit.plan.calibrate and (rare := rare_answers(problem.summary, size)) is not None:
        problem.passes.spend()
        by_answer = largest_by_answer(problem.structure.store, problem.structure.itemset, rare)
        floor = by_answer if floor is None else np.maximum(by_answer, floor)
    if fit.plan.calibrate and (unusual := _for_unusual_data(problem)) is not None:
        floor = unusual if floor is None else np.maximum(unusual, floor)
    index, weight = sampling.draw(chances, size, fit.rng, floor=floor)
    rows = on_rows(problem, index, weight * cut(problem.weights, index), fit.everybody.accuracy)
    return replace(rows, laplace=fit.everybody.laplace)


def _for_groups(sample: Sample, usable: np.ndarray) -> np.ndarray | None:
    """Return the chance that each person needs for the smallest group that they are in."""
    if not sample.problem.compiled.population or sample.subpopulations.rows.size == 1:
        return None
    chances = _ROWS_A_GROUP / np.maximum(sample.subpopulations.total(usable) @ sample.reach, 1)
    return np.asarray(
        sample.subpopulations.expand((sample.reach * chances).max(axis=1).toarray().ravel())
    )


def _for_unusual_data(problem: Problem) -> np.ndarray | None:
    """Return the chance that each person needs for their most unusual outcome or covariate.

    It is proportional to their squared standard score, which is their leverage on its coefficient.
    """
    n, found = problem.structure.store.shape[0], None
    for values in problem.structure.data_by_person():
        table = np.nan_to_num(values.reshape(n, -1).astype(float), posinf=0.0, neginf=0.0)
        squares = (table - table.mean(axis=0)) ** 2
        chances = (_ROWS_A_COLUMN * squares / (squares.sum(axis=0) + 1e-300)).max(axis=1)
        found = chances if found is None else np.maximum(found, chances)
    return found


def _draw_items(state: State, size: int, method: Method, rng: np.random.Generator) -> ItemCoreset:
    """Draw items by their slopes and intercepts. A user's array of scores is about persons."""
    method = method if isinstance(method, str) or callable(method) else "leverage"
    chances = sampling_scores(state.items.lines(), method, rng=rng)
    return ItemCoreset(*sampling.draw(chances, size, rng))


class Raking:
    """Reweights one coreset to the full data's gradient and size, round after round.

    A joint fit also matches the moments by which abilities are standardised. Later rounds close a
    small gap, so they keep the rows' scores; what those miss of it is far smaller again.
    """

    def __init__(self, drawn: Objective) -> None:
        self.drawn = self._latest = drawn
        self._scored: tuple[np.ndarray, Raker] | None = None

    def to(self, full: State) -> Objective | None:
        """Return the reweighted coreset, or None if no positive weights will do."""
        if self._scored and is_stale(full.x, self._scored[0], _FRESH):
            self._scored, self._latest = None, self.drawn
        rows = self._latest
        _, state = rows.matched_to(full, gradient=False)
        gap = full.gradient - state.gradient
        columns = rows.moment_terms(state.theta, state.population)
        # A moment that is the same for everybody follows from the total weight.
        kept = [k for k, column in enumerate(columns) if k == 0 or np.ptp(column) > 0]
        lacking = (full.moments - state.moments)[kept]
        if self._scored is None:
            features = scores(rows, state, len(kept))
            for place, k in enumerate(kept, gap.size):
                features[:, place] = columns[k]
            self._scored = full.x, Raker(features, np.asarray(rows.weights))
        if (weights := self._scored[1].rake(np.asarray(rows.weights), np.r_[gap, lacking])) is None:
            return None
        self._latest = replace(rows, weights=weights)
        return self._latest


def solve_matched(fit: Fit, drawn: Objective, full: State, calibration: Calibration) -> float:
    """Match a coreset to a full state and solve it. Return how far that moved the answer."""
    matched, state = drawn.matched_to(full, gradient=calibration != "none")
    fit.calibrate(matched, calibration)
    # There is no use in solving far more exactly than the next pass will find the answer to be.
    state, remaining = fit.solver.solve(
        fit.objective, state, fit.plan.tolerance / 4, CORESET_STEPS, share=0.003
    )
    assert fit.solver.curvature is not None
    return distance(state.x - full.x, fit.solver.curvature.inverse()) + remaining


def distance_to_optimum(fit: Fit, curvature: Information, full: State) -> tuple[float, np.ndarray]:
    """Return a full state's distance from its optimum in standard errors, and the step."""
    assert fit.covariance is not None
    step = newton_step(curvature, full.gradient, reachable(full.x, fit.problem.box)).full
    return max(distance(each, fit.covariance) for each in (step, fit.x - full.x)), step
