"""The persons' gradients, and the information, of a model with terms of its own.

Each person's nodes are held still, and the terms are differenced there. By Louis's identity, the
information is their mean curvature over the posterior less the variance of their gradient.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from pmcore._fitting.objective import Objective, State
from pmcore._fitting.term_plans import entries_at, gradient_at
from pmcore._models.compiling import differences
from pmcore._passes.run import cut, pieces
from pmcore._passes.threads import ordered_map
from pmcore._persons.latent import Latent
from pmcore._persons.nodes import Curves, Nodes, OnNodes

_Found = TypeVar("_Found")
# Nodes with less of a person's mass change the variance of a gradient by under a thousandth.
_LEAST_MASS = 1e-6
# A matrix with more than this share of entries multiplies faster as a dense one.
_DENSE = 0.05
# A long step changes a typical node's log-density by this much.
_LONG_STEP = 0.1


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some of an objective's rows at a state. Matrices have a row for each person and node."""

    objective: Objective
    state: State
    rows: slice
    curves: Curves
    nodes: Nodes
    derivatives: dict[int, np.ndarray]

    @cached_property
    def _by_x(self) -> sparse.coo_array:
        sample, count = self.objective.sample, self.nodes.mass.shape[1]

        def at_nodes(sources: np.ndarray) -> np.ndarray:
            return (
                sources.reshape(sample.store.shape[0], -1)[self.rows].repeat(count, axis=0).ravel()
            )

        entries = entries_at(sample.problem.compiled, sample.rows[self.rows], self.nodes.points)
        plan = [(v, None if s is None else at_nodes(s)) for v, s in sample.term_plans.entries]
        return differences.jacobian(entries, self.state.x, sample.problem.box, plan).tocoo()

    def by_x(self, of_theta: np.ndarray, of_terms: float) -> sparse.csr_array:
        """Return the derivatives of a weighted sum of each node's abilities and terms."""
        found, size = self._by_x, self.nodes.mass.size
        factors = np.full((size, found.shape[0] // size), of_terms)
        factors[:, : of_theta.shape[-1]] = of_theta.reshape(size, -1)
        entries = (
            found.data * factors.ravel()[found.row],
            (found.row // factors.shape[1], found.col),
        )
        total = sparse.csr_array(entries, (size, found.shape[1]))
        total.eliminate_zeros()
        return total

    @cached_property
    def averaging(self) -> sparse.csr_array:
        """Persons x nodes: the matrix that takes posterior means."""
        mass = self.nodes.mass
        ends = mass.shape[1] * np.arange(len(mass) + 1)
        return sparse.csr_array((mass.ravel(), np.arange(mass.size), ends))

    def item_scores(self, kept: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """Return the gradient by the items' values at some nodes, or a little beside them."""
        theta = self.nodes.theta.reshape(self.nodes.mass.size, -1)[kept] + shift
        return self.curves.scores(kept // self.nodes.mass.shape[1], theta, self.derivatives)

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.broadcast_to(cut(self.objective.weights, self.rows), len(self.nodes.mass))

    @property
    def _gradient(self) -> differences.Function:
        sample, x = self.objective.sample, self.state.x
        rows = sample.rows[self.rows]
        return gradient_at(sample.problem.compiled, x, rows, self.nodes, self._weights)

    @property
    def _long_steps(self) -> np.ndarray:
        by_x, mass, x = self.by_x(self.nodes.slope, 1.0), self.nodes.mass.ravel(), self.state.x
        rates = np.sqrt((mass @ by_x**2) / np.maximum(mass @ (by_x != 0), 1e-300))
        lower, upper = self.objective.problem.box
        steps = _LONG_STEP / np.maximum(rates, 1 / np.maximum(np.abs(x), 1.0))
        return np.minimum(steps, np.minimum(x - lower, upper - x) / 2)

    def has_kinks(self) -> bool:
        """Tell whether a long step finds curvature that a short one misses, as Laplace's has."""
        x, gradient = self.state.x, self._gradient
        step = self._long_steps * np.random.default_rng(0).uniform(-1, 1, x.size)
        long, short = (
            step * (gradient(x + share * step) - gradient(x - share * step)) / share
            for share in (0.25, 1e-5)
        )
        return bool(np.abs(long - short).max() > 0.02 * np.abs(long).max())

    def _curvature(self, kinked: bool) -> sparse.csr_array:
        """Return the terms' Hessian, summed over the nodes."""
        plans = self.objective.sample.term_plans
        where = self._gradient, self.state.x, self.objective.problem.box
        if not kinked:
            return differences.symmetrised(differences.jacobian(*where, plans.gradient))
        steps = self._long_steps
        long, short = (
            differences.secants(*where, plans.kinked_gradient, steps / k) for k in (1, 2)
        )
        # The mass has a cusp at a kink, so a secant is off in proportion to its length.
        return differences.symmetrised(2 * short - long)

    def information(self, kinked: bool) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """Return the blocks of the items' values, of ``x`` by those, and of ``x``.

        What the items' values would have at known abilities is left out.
        """
        nodes, weights = self.nodes, self._weights
        kept = np.flatnonzero(nodes.mass > _LEAST_MASS)
        roots = np.sqrt((nodes.mass * weights[:, None]).ravel()[kept])[:, None]
        owner, averaging = kept // nodes.mass.shape[1], self.averaging[:, kept]
        at_nodes, by_x = self.item_scores(kept), self.by_x(nodes.slope, 1.0)[kept]
        items = (at_nodes - (averaging @ at_nodes)[owner]) * roots
        terms = _quickest((by_x - (averaging @ by_x)[owner]) * roots)
        of_x = -self._curvature(kinked) - sparse.csr_array(terms.T @ terms)
        crossed, step = -(terms.T @ items), 1e-5 * self.curves.grid.spacing
        # Where parameters move ability itself, they also meet the curvature of the items' curves.
        for k in self.curves.scales:
            direction = np.arange(nodes.theta.shape[2]) == k
            moves = self.by_x(np.broadcast_to(direction, nodes.theta.shape), 0.0)[kept] * roots
            if moves.nnz:
                slopes = (
                    self.curves.at(slice(None), nodes.theta + step * direction)[1] - nodes.slope
                )
                of_x -= moves.T @ (moves * (slopes[..., k].ravel()[kept, None] / step))
                crossed -= moves.T @ (
                    (self.item_scores(kept, step * direction) - at_nodes) * roots / step
                )
        return -items.T @ items, crossed, of_x


def _quickest(matrix: sparse.coo_array) -> np.ndarray | sparse.csr_array:
    return matrix.toarray() if matrix.nnz > _DENSE * np.prod(matrix.shape) else matrix.tocsr()


def _each_piece(
    objective: Objective,
    state: State,
    work: Callable[[_Piece], _Found],
    most_pieces: int | None = None,
) -> Iterator[_Found]:
    integrator, population = state.integrator, state.population
    assert isinstance(integrator, OnNodes) and isinstance(population, Latent)
    derivatives = integrator.derivative_tables(integrator.tables.grid.nodes)

    # Threads may not be the first to build the model's functions.
    objective.sample.term_plans  # noqa: B018

    def one(rows: slice) -> _Found:
        curves = integrator.curves(objective.store.read(rows.start, rows.stop))
        nodes = integrator.nodes(curves, population.take(rows), rows.stop - rows.start)
        return work(_Piece(objective, state, rows, curves, nodes, derivatives))

    # A piece's gradients by the items take about 30 MB.
    most = (1 << 22) // (integrator.n_nodes * (1 + state.items.values.size))
    step = max(min(population.rows_at_once(integrator.level), most), 1)
    return ordered_map(one, list(pieces(objective.store.shape[0], step))[:most_pieces])


def term_scores(objective: Objective, state: State) -> sparse.csr_array:
    """Return each row's unweighted gradient by ``x``, through its terms."""
    objective.spend_pass()
    parts = _each_piece(objective, state, lambda v: v.averaging @ v.by_x(v.nodes.slope, 1.0))
    return sparse.vstack(list(parts), format="csr")


def term_information(
    objective: Objective, state: State, by_items: sparse.csr_array
) -> sparse.csr_array:
    """Return the likelihood's information, less the items' own at known abilities."""
    objective.spend_pass()
    kinked = any(_each_piece(objective, state, _Piece.has_kinks, 2))
    parts = _each_piece(objective, state, lambda piece: piece.information(kinked))
    items, crossed, of_x = next(parts)
    for part in parts:
        items, crossed, of_x = items + part[0], crossed + part[1], of_x + part[2]
    crossed = sparse.csr_array(crossed) @ by_items
    return of_x + crossed + crossed.T + by_items.T @ sparse.csr_array(items) @ by_items
