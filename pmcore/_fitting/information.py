"""The curvature of an objective, and its persons' gradients, in terms of ``x``."""

from typing import Any

import numpy as np
from scipy import sparse

from pmcore._fitting.curvature import Information, cut_off
from pmcore._fitting.elimination import MOST_DENSE, MOST_ENTRIES
from pmcore._fitting.objective import Objective, State
from pmcore._models import differences
from pmcore._passes.crossed import sparse_missing_information
from pmcore._passes.likelihood import item_terms, population_scores
from pmcore._passes.scores import missing_information, person_scores

# The whole matrix costs rows x parameters**2; this is some ten seconds.
_MOST_WORK = 1e11
_ALWAYS_DENSE = 400
# With more answers than this, a single item's share of a person's ability is under a per cent.
_LONG_TEST = 200
# With more parameters of the population than this, their information is kept sparse.
_WIDE = 100


def is_dense(objective: Objective) -> bool:
    """Tell whether the exact information of a marginal model is affordable."""
    n, problem = objective.store.shape[0], objective.problem
    size = max(problem.compiled.size, problem.structure.itemset.n_values)
    if _is_wide(objective):
        size = problem.structure.itemset.n_values
        if 2 * size * problem.compiled.size > MOST_ENTRIES:
            return False
    return size <= _ALWAYS_DENSE or (size <= MOST_DENSE and n * size**2 <= _MOST_WORK)


def _is_wide(objective: Objective) -> bool:
    return sum(part.stop - part.start for part in objective.problem.compiled.population) > _WIDE


def information(objective: Objective, state: State, *, exact: bool) -> Information:
    """Return a cheap approximation that steers the optimiser, or what standard errors need.

    A joint model's is conditional on the abilities, and any on the variance components.
    """
    whole = whole_information(objective, state, exact=exact)
    return whole.without(objective.problem.held.flags)


def whole_information(
    objective: Objective, state: State, *, exact: bool, bent: bool = False
) -> Information:
    """Return `information` with the variance components' rows.

    With ``bent``, even the cheap one has the curvature of the map from ``x``.
    """
    problem, marginal = objective.problem, objective.problem.structure.marginal
    by_items, itemset = problem.item_jacobian(state.x), problem.structure.itemset
    blocks = _observed_blocks(state) if exact else state.items.information
    matrix = _prior_information(objective, state, exact or bent)
    population = objective.sample.population_jacobians(state.x)
    shared = (objective.store, state.tables, state.mu, state.sigma, objective.weights)
    columns, core = np.zeros((state.x.size, 0)), np.zeros((0, 0))
    if marginal and exact and is_dense(objective):
        whole = _louis(
            objective, state, by_items, itemset.block_diagonal(blocks), population, shared
        )
        return Information(whole + matrix, columns, core, problem.blocks)
    summary = problem.summary
    if (
        marginal
        and exact
        and summary.n_answers < _LONG_TEST * np.count_nonzero(summary.person_given)
    ):
        objective.spend_pass()
        missing = missing_information(*shared, whole=False)
        blocks = [known - lost for known, lost in zip(blocks, missing, strict=True)]
    own = itemset.block_diagonal(blocks)
    matrix = matrix + by_items.T @ own @ by_items
    if not marginal:
        return Information(sparse.csr_array(matrix), columns, core, problem.blocks)
    per_person = _per_person(state)
    matrix = matrix + _population_information(objective, population, per_person)
    columns, core = _location_and_scale(objective, state, by_items, own, population, per_person)
    return Information(sparse.csr_array(matrix), columns, core, problem.blocks)


def known_information(objective: Objective, state: State) -> sparse.csr_array:
    """Return what a pass alone tells of the likelihood's curvature: none of it between items."""
    problem, population = objective.problem, objective.sample.population_jacobians(state.x)
    by_items = problem.item_jacobian(state.x)
    matrix = (
        by_items.T @ problem.structure.itemset.block_diagonal(_observed_blocks(state)) @ by_items
    )
    if population:
        matrix = matrix + _population_information(objective, population, _per_person(state))
    return cut_off(sparse.csr_array(matrix), problem.held.flags)


def _observed_blocks(state: State) -> list[np.ndarray]:
    if state.tables.items.set.all_are("linear"):
        return state.items.information
    return item_terms(state.tables, state.counts, state.shift, state.scale, True).information


def _per_person(state: State) -> tuple[Any, Any]:
    """Return what a person tells of the population's mean and SD: less, the less reliable."""
    known = np.clip(1 - state.variance / state.sigma**2, 0.01, 1.0)
    return known / state.sigma**2, 2 * known**2 / state.sigma**2


def _population_information(
    objective: Objective, population: list[sparse.csr_array], per_person: tuple[Any, Any]
) -> sparse.csr_array:
    size, pairs = objective.problem.compiled.size, zip(population, per_person, strict=False)
    parts = (each.T @ _scale_rows(each, objective.weights * amount) for each, amount in pairs)
    return sum(parts, sparse.csr_array((size, size)))


def _scale_rows(matrix: sparse.csr_array, factors: Any) -> sparse.csr_array:
    return sparse.csr_array(matrix * (factors[:, None] if np.ndim(factors) else factors))


def prior_information(objective: Objective, state: State, *, exact: bool) -> sparse.csr_array:
    """Return the priors' curvature and, if ``exact``, that of the map from ``x`` to the items."""
    return cut_off(_prior_information(objective, state, exact), objective.problem.held.flags)


def _prior_information(objective: Objective, state: State, exact: bool) -> sparse.csr_array:
    compiled, sample = objective.problem.compiled, objective.sample
    pulls = state.pulls if exact else [np.zeros(np.shape(pull)) for pull in state.pulls]
    half = differences.jacobian(
        lambda x: compiled.backward(x, sample.rows, *pulls)[1],
        *(state.x, compiled.box, sample.hessian_plan),
    )
    matrix, held = -differences.symmetrised(half), objective.problem.held
    return matrix + sparse.diags_array(held.information(state.x)) if held.index.size else matrix


def _louis(
    objective: Objective,
    state: State,
    by_items: sparse.csr_array,
    own: sparse.csr_array,
    population: list[sparse.csr_array],
    shared: tuple[Any, ...],
) -> Any:
    """Return the information with known abilities, less what not knowing them loses."""
    known = by_items.T @ own @ by_items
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
    objective.spend_pass()
    if _is_wide(objective):
        lost = sparse_missing_information(*shared, **derivatives)
        return sparse.csr_array(known - chain.T @ lost @ chain)
    (missing,) = missing_information(*shared, whole=True, **derivatives)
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
    centre = objective.total(state.mu) / objective.total_weight
    moves = state.tables.items.moves(centre)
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


def scores(objective: Objective, state: State, spare: int) -> np.ndarray:
    """Return each row's unweighted gradient by ``x``, and ``spare`` columns of zeros."""
    problem, sigma = objective.problem, objective.prior_sigma(state.sigma)
    block, chain = objective.store.read(0, objective.store.shape[0]), problem.item_jacobian(state.x)
    chain.resize((chain.shape[0], chain.shape[1] + spare))
    marginal = problem.structure.marginal
    found = person_scores(block, state.tables, marginal, state.mu, sigma, state.nodes, chain)
    offset = state.theta - state.mu
    own = population_scores(offset, offset**2 + state.variance, state.sigma)
    for jacobian, score in zip(objective.sample.population_jacobians(state.x), own, strict=False):
        part = _scale_rows(jacobian, score).tocoo()
        found[part.row, part.col] += part.data
    if problem.held.active:
        found[:, problem.held.index] = 0.0
    return found
