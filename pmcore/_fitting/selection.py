"""Drawing coresets for a problem, and calibrating them to the full data."""

from dataclasses import replace

import numpy as np

from pmcore._coresets.raking import rake
from pmcore._coresets.sampling import draw
from pmcore._coresets.scores import Method, sampling_scores
from pmcore._coresets.sizing import rare_answers
from pmcore._data.stores import MemoryStore
from pmcore._fitting.information import scores
from pmcore._fitting.objective import Objective, State, moment_terms
from pmcore._fitting.problem import Problem
from pmcore._passes.run import cut
from pmcore._passes.summary import largest_by_answer
from pmcore._passes.tables import ItemCoreset


def on_rows(problem: Problem, index: np.ndarray, weights: np.ndarray) -> Objective:
    """Return the objective of some weighted rows, which it loads into memory."""
    return Objective(problem, MemoryStore(problem.structure.store.take(index)), weights, index)


def draw_persons(
    problem: Problem,
    theta: np.ndarray,
    size: int,
    method: Method,
    rng: np.random.Generator,
    *,
    cover_rare: bool,
) -> Objective:
    """Draw persons by their abilities; with ``cover_rare``, enough who gave each rare answer."""
    design = np.full((theta.size, 2), -1.0)
    design[:, 0] = theta
    weights = problem.weights if np.ndim(problem.weights) else None
    chances = sampling_scores(design, method, weights=weights, rng=rng)
    del design
    floor = None
    if cover_rare and (rare := rare_answers(problem.summary, size)) is not None:
        problem.passes.spend()
        floor = largest_by_answer(problem.structure.store, rare)
    index, weight = draw(chances, size, rng, floor=floor)
    return on_rows(problem, index, weight * cut(problem.weights, index))


def draw_items(state: State, size: int, method: Method, rng: np.random.Generator) -> ItemCoreset:
    """Draw items by their slopes and intercepts. A user's array of scores is about persons."""
    method = method if isinstance(method, str) or callable(method) else "leverage"
    chances = sampling_scores(state.tables.items[:2].T.copy(), method, rng=rng)
    return ItemCoreset(*draw(chances, size, rng))


def raked(drawn: Objective, full: State) -> Objective | None:
    """Reweight a coreset to the full data's gradient and size, or return None if it cannot be.

    A joint fit also matches the moments by which abilities are standardised.
    """
    _, state = drawn.matched_to(full, gradient=False)
    gap = full.gradient - state.gradient
    if drawn.problem.structure.marginal:
        everybody = np.sum(np.broadcast_to(drawn.problem.weights, full.theta.shape))
        terms, lacking = [np.ones(state.theta.size)], np.array([everybody - drawn.total_weight])
    else:
        columns = moment_terms(state.theta, state.mu, state.sigma)
        # A moment that is the same for everybody follows from the total weight.
        kept = [k for k, column in enumerate(columns) if k == 0 or np.ptp(column) > 0]
        terms = [np.broadcast_to(columns[k], state.theta.shape) for k in kept]
        lacking = (full.moments - state.moments)[kept]
    weights = rake(
        np.column_stack([scores(drawn, state), *terms]), drawn.weights, np.r_[gap, lacking]
    )
    return None if weights is None else replace(drawn, weights=weights)
