"""The curvature of an objective, and its persons' gradients, in terms of ``x``."""

import numpy as np
from scipy import sparse

from pmcore._fitting.curvature import Information, cut_off
from pmcore._fitting.elimination import MOST_DENSE, MOST_ENTRIES
from pmcore._fitting.linking import linking_term
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.subpopulations import scaled_rows
from pmcore._fitting.terms import term_information, term_scores
from pmcore._models.compiling import differences

# The whole matrix costs rows x parameters**2; this is some ten seconds. Few parameters get it
# whatever the rows, since the cost is then a fixed multiple of a pass's.
_MOST_WORK, _ALWAYS_DENSE = 1e11, 400
# With more answers than this, a single item's share of a person's ability is under a per cent.
_LONG_TEST = 200
# With more parameters of the population than this, their information is kept sparse.
_WIDE = 100


def is_dense(objective: Objective) -> bool:
    """Tell whether the whole observed information is affordable. A joint fit has none."""
    n, problem = objective.store.shape[0], objective.problem
    if not problem.structure.marginal:
        return False
    if problem.structure.terms:
        return True
    size = max(problem.compiled.size, problem.structure.itemset.n_values)
    if _is_wide(objective):
        size = problem.structure.itemset.n_values
        if 2 * size * problem.compiled.size > MOST_ENTRIES:
            return False
    # With vectors of slopes, the items' own blocks cost nearly as much as the whole.
    is_cheap = n * size**2 <= _MOST_WORK or problem.structure.itemset.has_slope_vectors
    return size <= _ALWAYS_DENSE or (size <= MOST_DENSE and is_cheap)


def _is_wide(objective: Objective) -> bool:
    return sum(part.stop - part.start for part in objective.problem.compiled.population) > _WIDE


def information(objective: Objective, state: State, *, exact: bool) -> Information:
    """Return a cheap approximation that steers the optimiser, or what standard errors need.

    A joint model's is conditional on the abilities, and any on the variance components.
    """
    whole = whole_information(objective, state, exact=exact)
    return whole.without(objective.problem.is_component)


def whole_information(
    objective: Objective, state: State, *, exact: bool, through_map: bool = False
) -> Information:
    """Return `information` with the variance components' rows.

    With ``through_map``, even the cheap one has the curvature of the map from ``x``.
    """
    problem = objective.problem
    structure, summary = problem.structure, problem.summary
    by_items = problem.item_jacobian(state.x)
    # With a user's own terms, nothing cheaper is known.
    exact = exact or structure.terms is not None
    blocks = _observed_blocks(state) if exact else state.item_terms.information
    matrix = _prior_information(objective, state, exact or through_map)
    matrix += _of_person_terms(objective, state)
    if structure.terms or not structure.marginal:
        matrix += by_items.T @ structure.itemset.block_diagonal(blocks) @ by_items
        if not structure.terms:
            return Information.of(matrix)
        matrix += term_information(objective, state, by_items)
        stays_sparse = _is_wide(objective) and problem.components.effects
        return Information.of(matrix if stays_sparse else matrix.toarray())
    population = objective.sample.population_jacobians(state.x)
    if exact and is_dense(objective):
        return Information.of(_observed(objective, state, blocks, by_items, population) + matrix)
    if exact and summary.n_answers < _LONG_TEST * np.count_nonzero(summary.person_given):
        objective.spend_pass()
        lost = state.integrator.lost_by_item(objective.store, state.population, objective.weights)
        blocks = [known - part for known, part in zip(blocks, lost, strict=True)]
    diagonal = structure.itemset.block_diagonal(blocks)
    of_population, columns, core = linking_term(objective, state, by_items, diagonal, population)
    matrix += by_items.T @ diagonal @ by_items + of_population
    return Information(sparse.csr_array(matrix), columns, core)


def known_information(objective: Objective, state: State) -> sparse.csr_array:
    """Return what a pass alone tells of the likelihood's curvature: none of it between items."""
    problem, population = objective.problem, objective.sample.population_jacobians(state.x)
    by_items = problem.item_jacobian(state.x)
    matrix = (
        by_items.T @ problem.structure.itemset.block_diagonal(_observed_blocks(state)) @ by_items
    )
    if population:
        matrix += objective.sample.subpopulations.information(
            state.population, state.estimates, objective.weights, population
        )
    matrix += _of_person_terms(objective, state)
    return cut_off(sparse.csr_array(matrix), problem.is_component)


def _of_person_terms(objective: Objective, state: State) -> sparse.csr_array:
    """Return the curvature of the terms by person that do not involve ability."""
    sample, terms = objective.sample, objective.problem.compiled.person_terms
    if terms is None:
        return sparse.csr_array((state.x.size,) * 2)
    half = differences.jacobian(
        lambda x: terms.total(x, sample.rows, objective.weights)[1],
        *(state.x, objective.problem.box, sample.person_term_plans[1]),
    )
    return -differences.symmetrised(half)


def _observed_blocks(state: State) -> list[np.ndarray]:
    if state.items.set.all_are("linear"):
        return state.item_terms.information
    return state.counts.terms(state.items, observed=True).information


def prior_information(objective: Objective, state: State, *, exact: bool) -> sparse.csr_array:
    """Return the priors' curvature and, if ``exact``, that of the map from ``x`` to the items."""
    return cut_off(_prior_information(objective, state, exact), objective.problem.is_component)


def _prior_information(objective: Objective, state: State, exact: bool) -> sparse.csr_array:
    compiled, sample = objective.problem.compiled, objective.sample
    cotangents = (
        state.cotangents if exact else [np.zeros(np.shape(each)) for each in state.cotangents]
    )
    half = differences.jacobian(
        lambda x: compiled.backward(x, sample.subpopulations.rows, *cotangents)[1],
        *(state.x, compiled.box, sample.hessian_plan),
    )
    matrix = -differences.symmetrised(half)
    return matrix + objective.laplace.information(state.x) if objective.laplace else matrix


def _observed(
    objective: Objective,
    state: State,
    blocks: list[np.ndarray],
    by_items: sparse.csr_array,
    population: list[sparse.csr_array],
) -> np.ndarray | sparse.csr_array:
    """Return the items' ``blocks``, less what not knowing the abilities takes, by ``x``."""
    compiled, subpopulations = objective.problem.compiled, objective.sample.subpopulations
    used = np.concatenate([np.zeros(0, int), *(np.r_[where] for where in compiled.population)])
    objective.spend_pass()
    jacobians = [subpopulations.by_row(each[:, used]) for each in population]
    lost = state.integrator.lost(objective.store, state.population, objective.weights, jacobians)
    known = by_items.T @ state.items.set.block_diagonal(lost.known or blocks) @ by_items
    chain = sparse.vstack([by_items, sparse.eye_array(compiled.size, format="csr")[used]])
    if _is_wide(objective):
        items, crossed = map(sparse.csr_array, lost[:2])
        whole = sparse.block_array([[items, crossed.T], [crossed, lost.population]], format="csr")
        return sparse.csr_array(known - chain.T @ whole @ chain)
    whole = np.block([[lost.items, lost.crossed.T], [lost.crossed, lost.population.toarray()]])
    return known - chain.T @ (chain.T @ whole).T


def population_scores(objective: Objective, state: State) -> sparse.csr_array:
    """Return each row's unweighted gradient by ``x``, through all but its answers."""
    sample, found = objective.sample, sparse.csr_array((objective.store.shape[0], state.x.size))
    if (terms := objective.problem.compiled.person_terms) is not None:
        plan, box = sample.person_term_plans[0], objective.problem.box
        each = differences.jacobian(
            lambda x: terms.entries(x, sample.rows).ravel(), state.x, box, plan
        ).tocoo()
        places = each.row // (each.shape[0] // found.shape[0]), each.col
        found += sparse.csr_array((each.data, places), found.shape)
    if objective.problem.structure.terms:
        return found + term_scores(objective, state)
    if jacobians := sample.population_jacobians(state.x):
        for jacobian, score in zip(
            jacobians, state.population.scores(state.estimates), strict=True
        ):
            found += scaled_rows(sample.subpopulations.by_row(jacobian), score)
    return found


def scores(objective: Objective, state: State, spare: int) -> np.ndarray:
    """Return each row's unweighted gradient by ``x``, and ``spare`` columns of zeros."""
    problem = objective.problem
    block, chain = objective.store.read(0, objective.store.shape[0]), problem.item_jacobian(state.x)
    chain.resize((chain.shape[0], chain.shape[1] + spare))
    nodes = state.shift + state.scale * state.integrator.tables.grid.nodes
    found = state.integrator.person_scores(block, state.population, chain, nodes)
    part = population_scores(objective, state).tocoo()
    found[part.row, part.col] += part.data
    if objective.laplace:
        found[:, np.flatnonzero(problem.is_component)] = 0.0
    return found
