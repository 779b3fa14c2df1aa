"""The curvature of an objective, and its persons' gradients, in terms of ``x``."""

from typing import Any

import numpy as np
from scipy import sparse

from pmcore._fitting import differences
from pmcore._fitting.curvature import MOST_DENSE, Information
from pmcore._fitting.objective import Objective, State
from pmcore._passes.likelihood import item_terms, population_scores
from pmcore._passes.scores import missing_information, person_scores

# The whole matrix costs rows x parameters**2; this is some ten seconds.
_MOST_WORK = 1e11
_ALWAYS_DENSE = 400
# With more answers than this, a single item's share of a person's ability is under a per cent.
_LONG_TEST = 200


def is_dense(objective: Objective) -> bool:
    """Tell whether the exact information of a marginal model is affordable."""
    n, m = objective.store.shape
    size = max(objective.problem.compiled.size, m * objective.problem.n_item_parameters)
    return size <= _ALWAYS_DENSE or (size <= MOST_DENSE and n * size**2 <= _MOST_WORK)


def information(objective: Objective, state: State, *, exact: bool) -> Information:
    """Return a cheap approximation that steers the optimiser, or what standard errors need.

    A joint model's is conditional on the abilities.
    """
    problem, marginal = objective.problem, objective.problem.structure.marginal
    by_items = problem.item_jacobian(state.x)
    blocks = state.items.information
    if exact and state.tables.guessing:
        blocks = item_terms(state.tables, state.totals, state.shift, state.scale, True).information
    matrix = _prior_information(objective, state, exact)
    population = _population_jacobians(objective, state.x)
    shared = (objective.store, state.tables, state.mu, state.sigma, objective.weights)
    columns, core = np.zeros((state.x.size, 0)), np.zeros((0, 0))
    if marginal and exact and is_dense(objective):
        whole = _louis(objective, state, by_items, blocks, population, shared)
        return Information(whole + matrix.toarray(), columns, core, problem.blocks)
    summary = problem.summary
    if (
        marginal
        and exact
        and summary.n_answers < _LONG_TEST * np.count_nonzero(summary.person_given)
    ):
        objective.count_pass()
        blocks = blocks - missing_information(*shared, whole=False)
    own = _block_diagonal(blocks)
    matrix = matrix + by_items.T @ own @ by_items
    if not marginal:
        return Information(sparse.csr_array(matrix), columns, core, problem.blocks)
    # What a person tells about the population's mean and SD shrinks with their reliability.
    known = np.clip(1 - state.variance / state.sigma**2, 0.01, 1.0)
    per_person = (known / state.sigma**2, 2 * known**2 / state.sigma**2)
    for jacobian, amount in zip(population, per_person, strict=False):
        matrix = matrix + jacobian.T @ _scale_rows(jacobian, objective.weights * amount)
    columns, core = _location_and_scale(objective, state, by_items, own, population, per_person)
    return Information(sparse.csr_array(matrix), columns, core, problem.blocks)


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    m = len(blocks)
    return sparse.bsr_array((np.ascontiguousarray(blocks), np.arange(m), np.arange(m + 1))).tocsr()


def _scale_rows(matrix: sparse.csr_array, factors: Any) -> sparse.csr_array:
    return sparse.csr_array(matrix * (factors[:, None] if np.ndim(factors) else factors))


def _prior_information(objective: Objective, state: State, exact: bool) -> sparse.csr_array:
    """Return the priors' curvature and, if ``exact``, that of the map from ``x`` to the items."""
    problem, compiled = objective.problem, objective.problem.compiled

    def gradient(pulls: Any) -> differences.Function:
        return lambda x: compiled.backward(x, objective.rows, *pulls)[1]

    # Which of the population's parameters meet depends on the rows.
    memo = objective.memo if compiled.population else compiled.memo
    if "hessian_plan" not in memo:
        rng = np.random.default_rng(0)
        generic = gradient([rng.uniform(1, 2, np.shape(pull)) for pull in state.pulls])
        variables = list(compiled.slices.values())
        memo["hessian_plan"] = differences.hessian_plan(
            generic, problem.probe, problem.box, variables
        )
    pulls = state.pulls if exact else [np.zeros(np.shape(pull)) for pull in state.pulls]
    half = differences.jacobian(gradient(pulls), state.x, problem.box, memo["hessian_plan"])
    return -differences.symmetrised(half)


def _population_jacobians(objective: Objective, x: np.ndarray) -> list[sparse.csr_array]:
    """Return the derivatives of the rows' mu and sigma, or nothing if both are fixed."""
    problem, compiled, n = objective.problem, objective.problem.compiled, len(objective.rows)
    if not compiled.population:
        return []

    def values(x: np.ndarray) -> np.ndarray:
        return np.concatenate(compiled.forward(x, objective.rows)[1:])

    if "population_plan" not in objective.memo:
        plan = differences.jacobian_plan(values, problem.probe, problem.box, compiled.population)
        objective.memo["population_plan"] = plan
    both = differences.jacobian(values, x, problem.box, objective.memo["population_plan"])
    return [both[:n], both[n:]]


def _louis(
    objective: Objective,
    state: State,
    by_items: sparse.csr_array,
    blocks: np.ndarray,
    population: list[sparse.csr_array],
    shared: tuple[Any, ...],
) -> np.ndarray:
    """Return the information with known abilities, less what not knowing them loses."""
    known = by_items.T @ _block_diagonal(blocks) @ by_items
    chain, derivatives = by_items, {}
    if population:
        by_mu, by_sigma = population
        offset, weight = state.theta - state.mu, objective.weights / state.sigma**2
        spread = 3 * (offset**2 + state.variance) / state.sigma**2 - 1
        cross = by_mu.T @ _scale_rows(by_sigma, 2 * weight * offset / state.sigma)
        known = known + cross + cross.T + by_mu.T @ _scale_rows(by_mu, weight)
        known = known + by_sigma.T @ _scale_rows(by_sigma, weight * spread)
        used = np.r_[tuple(objective.problem.compiled.population)]
        chain = sparse.vstack([by_items, sparse.eye_array(state.x.size, format="csr")[used]])
        derivatives = {"by_mu": by_mu[:, used], "by_sigma": by_sigma[:, used]}
    objective.count_pass()
    missing = missing_information(*shared, whole=True, **derivatives)
    return known.toarray() - chain.T @ (chain.T @ missing).T


def _location_and_scale(
    objective: Objective,
    state: State,
    by_items: sparse.csr_array,
    own: sparse.csr_array,
    population: list[sparse.csr_array],
    per_person: tuple[Any, Any],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the low-rank term that corrects item-by-item information where it is most wrong.

    If all items shift or stretch together, abilities follow them and only the population objects.
    Those two directions hold a tiny fraction of the information that the items' blocks claim.
    """
    a = state.tables.items[0]
    centre = objective.total(state.mu) / objective.total_weight
    moves = np.zeros((a.size, state.tables.n_parameters, 2))
    moves[:, 1, 0], moves[:, 0, 1], moves[:, 1, 1] = a, -a, -a * centre
    moves = moves.reshape(-1, 2)
    pushes = own @ moves
    claimed = moves.T @ pushes
    # A stretch moves a person's mean by mu - centre and their SD by sigma.
    away = state.mu - centre
    stretch = per_person[0] * away**2 + per_person[1] * state.sigma**2
    actual = np.diag([objective.total(per_person[0]), objective.total(stretch)])
    # Each column measures how far a step in x goes along one of the two moves.
    along = by_items.T @ pushes @ np.linalg.pinv(claimed)
    if not population:
        return along, actual - claimed
    by_mu, by_sigma = population
    weight = objective.weights * per_person[0]
    spread = objective.weights * per_person[1] * state.sigma
    follows = np.column_stack([by_mu.T @ weight, by_mu.T @ (weight * away) + by_sigma.T @ spread])
    core = np.block([[actual - claimed, -actual], [-actual, np.zeros((2, 2))]])
    return np.hstack([along, follows / actual.diagonal()]), core


def scores(objective: Objective, state: State) -> np.ndarray:
    """Return each row's unweighted gradient by ``x``."""
    problem, tables, marginal = (
        objective.problem,
        state.tables,
        objective.problem.structure.marginal,
    )
    block = objective.store.read(0, objective.store.shape[0])
    nodes, sigma = state.shift + state.scale * tables.grid.nodes, objective.prior_sigma(state.sigma)
    by_items = problem.item_jacobian(state.x)
    found = person_scores(block, tables, marginal, state.mu, sigma, nodes, by_items)
    offset = state.theta - state.mu
    own = population_scores(offset, offset**2 + state.variance, state.sigma)
    for jacobian, score in zip(_population_jacobians(objective, state.x), own, strict=False):
        part = _scale_rows(jacobian, score).tocoo()
        found[part.row, part.col] += part.data
    return found
