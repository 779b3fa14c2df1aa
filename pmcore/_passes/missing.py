"""The information lost by not knowing the abilities: their gradients' variance (Louis, 1982)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, Store
from pmcore._kernels import mass
from pmcore._passes.linear_response import linear_response
from pmcore._passes.population import normal_scores
from pmcore._passes.run import Sums, cut, pieces, run_pass
from pmcore._passes.scales import OneScale, each_scale, integrate
from pmcore._passes.scores import PIECE, dense, derivative_tables, item_scores
from pmcore._passes.tables import Tables

Derivatives = dict[int, np.ndarray]


class Lost(NamedTuple):
    """The blocks of the items' values and of the population's parameters, and that between them.

    The population's own information at known abilities is already taken off its block.
    """

    items: np.ndarray
    crossed: Any
    population: Any


class _Ranks:
    """A scale's gradients, in each posterior's orthonormal polynomials."""

    def __init__(self, scale: OneScale, table: np.ndarray) -> None:
        self.scale, self.table, self.nodes = scale, table, scale.tables.grid.nodes
        steepest = scale.tables.items.steepness.max()
        self.contrasts, self.ranks = mass.contrasts(*scale.found[:2], self.nodes, steepest)

    def scores(self, rank: int, rows: Any) -> Any:
        """Return the items' gradients along one polynomial."""
        scale, own = self.scale, (self.contrasts[rank], self.table)
        return item_scores(scale.tables.items.set, scale.block[rows], scale.found.spans[rows], *own)

    def moments(self, rank: int, rows: Any) -> np.ndarray:
        """Return theta and its square along one polynomial."""
        return mass.moments(self.scale.found.spans[rows], self.contrasts[rank], self.nodes)

    def each(self, piece: slice, first: int = 0) -> Iterator[tuple[int, Any]]:
        """Yield the ranks, with the rows of a piece that need each."""
        own = self.ranks[piece]
        for rank in range(first, own.max()):
            # A slice needs no copy.
            yield rank, piece if own.min() > rank else piece.start + np.flatnonzero(own > rank)


def _by_item(
    tables: Tables, derivatives: Derivatives, block: Block, mu: Any, sigma: Any, weights: Any
) -> Sums:
    itemset, n = tables.items.set, block.shape[0]
    total = np.zeros((itemset.n_values, itemset.column_of_value.max() + 1))
    root = np.broadcast_to(np.sqrt(weights), n)
    for k, scale in each_scale(tables, True, block, mu, sigma).items():
        ranks, own = _Ranks(scale, derivatives[k]), total[scale.values]
        for piece in pieces(n, max(PIECE // len(own), 1) if isinstance(block, np.ndarray) else n):
            for rank, rows in ranks.each(piece):
                factor = ranks.scores(rank, rows) * root[rows, None]
                factor = factor.tocsc() if sparse.issparse(factor) else factor
                for group in scale.tables.items.set.groups:
                    (start, stop), p = (group.values.start, group.values.stop), len(group.columns)
                    columns = [factor[:, start + c : stop : p] for c in range(p)]
                    products = np.array([[(u * v).sum(axis=0) for u in columns] for v in columns])
                    own[group.values, :p] += products.T.reshape(-1, p)
        total[scale.values] = own
    return Sums({"lost": total}, {})


def lost_by_item(
    store: Store, tables: Tables, mu: Any, sigma: Any, weights: Any
) -> list[np.ndarray]:
    """Return each group's items' own blocks."""
    tables = replace(tables, accuracy="rough")
    work = partial(_by_item, tables, derivative_tables(tables, tables.grid.nodes))
    total = run_pass(store, work, mu, sigma, weights).totals["lost"]
    sizes = ((group.values, len(group.columns)) for group in tables.items.set.groups)
    return [total[values, :p].reshape(-1, p, p) for values, p in sizes]


# Each of these adds the items' part for a piece of rows to ``items``. It yields the piece with its
# rows x coordinates x values and rows x coordinates x coordinates, if the population is ``free``.
_Parts = Iterator[tuple[slice, np.ndarray, np.ndarray]]


def _one_scale(
    tables: Tables,
    derivatives: Derivatives,
    items: np.ndarray,
    free: bool,
    block: Block,
    *people: Any,
) -> _Parts:
    (mu, sigma, root), scale = people, each_scale(tables, True, block, *people[:2])[0]
    ranks, found = _Ranks(scale, derivatives[0]), scale.found.rows
    for piece in pieces(block.shape[0], max(PIECE // len(items), 256)):
        size = (piece.stop - piece.start) * free
        crossed, own = np.zeros((size, 2, len(items))), np.zeros((size, 2, 2))
        for rank, rows in ranks.each(piece):
            factor = dense(ranks.scores(rank, rows)) * root[rows, None]
            items += factor.T @ factor
            # The population's gradients are quadratic in ability.
            if free and rank < 2:
                first, second = ranks.moments(rank, rows)
                scores = normal_scores(
                    first, second - 2 * cut(mu, rows) * first, cut(sigma, rows), 0
                )
                person = np.column_stack(scores) * root[rows, None]
                at = slice(None) if rows is piece else rows - piece.start
                crossed[at] += person[:, :, None] * factor[:, None]
                own[at] += person[:, :, None] * person[:, None]
        if free:
            sd, variance = cut(sigma, piece), found["variance"][piece]
            z, ones = (found["theta"][piece] - cut(mu, piece)) / sd, np.ones(size)
            known = np.array([[ones, 2 * z], [2 * z, 3 * (z**2 + variance / sd**2) - 1]])
            yield piece, crossed, own - (known * (root[piece] / sd) ** 2).T


def _several_scales(
    tables: Tables,
    derivatives: Derivatives,
    items: np.ndarray,
    free: bool,
    block: Block,
    *people: Any,
) -> _Parts:
    (_, sigma, root), joint = people, integrate(tables, block, *people[:2])
    size, scales = tables.items.set.n_scales, joint.scales
    ranks = {k: _Ranks(scale, derivatives[k]) for k, scale in scales.items()}
    for piece in pieces(block.shape[0], max(PIECE // (2 * len(items)), 256)):
        weight, factors = root[piece, None], {}
        skews, spreads = np.zeros((len(weight), size)), np.full((len(weight), size), np.sqrt(2))
        for k, own in ranks.items():
            (sd, square), (_, curved) = (own.moments(rank, piece) for rank in range(2))
            mean = mass.moments(joint.spans[k, piece], joint.mass, own.nodes)[0]
            skews[:, k], spreads[:, k] = square / sd**2 - 2 * mean / sd, curved / sd**2
            first, second = (dense(own.scores(rank, piece)) * weight for rank in range(2))
            second /= spreads[:, k, None]
            factors[k] = np.stack([first - skews[:, k, None] * second, second], axis=1)
            # What is not quadratic in a scale's own ability hardly meets the other scales.
            for rank, rows in own.each(piece, 2):
                rest = dense(own.scores(rank, rows)) * root[rows, None]
                items[np.ix_(scales[k].values, scales[k].values)] += rest.T @ rest
        normal = cut(sigma, piece), joint.rows["pull"][piece], joint.covariances[piece]
        covariance, towards, population = linear_response(*normal, skews, spreads)
        for j, k in combinations_with_replacement(factors, 2):
            moved = covariance[:, j : size + j + 1 : size, k : size + k + 1 : size] @ factors[k]
            product = np.tensordot(factors[j], moved, ((0, 1), (0, 1)))
            items[np.ix_(scales[j].values, scales[k].values)] += product
            items[np.ix_(scales[k].values, scales[j].values)] += product.T * (j != k)
        if free:
            crossed, towards = (
                np.empty((*towards.shape[:2], len(items))),
                towards * weight[..., None],
            )
            for k, factor in factors.items():
                crossed[..., scales[k].values] = towards[..., k : size + k + 1 : size] @ factor
            yield piece, crossed, population * weight[..., None] ** 2


def _whole(
    tables: Tables,
    derivatives: Derivatives,
    width: int,
    block: Block,
    mu: Any,
    sigma: Any,
    weights: Any,
    jacobian: Any,
) -> Sums:
    size, root = tables.items.set.n_values, np.broadcast_to(np.sqrt(weights), block.shape[0])
    items, crossed = np.zeros((size, size)), np.zeros((width, size))
    population = sparse.csr_array((width, width))
    parts = _several_scales if tables.items.set.scales else _one_scale
    for piece, both, own in parts(tables, derivatives, items, width > 0, block, mu, sigma, root):
        stacked = sparse.csr_array(jacobian[piece].reshape((-1, width)))
        used = np.unique(stacked.indices)
        crossed[used] += stacked[:, used].T @ both.reshape(-1, size)
        blocks = sparse.bsr_array((own, np.arange(len(own)), np.arange(len(own) + 1)))
        population += stacked.T @ (blocks.tocsr() @ stacked)
    return Sums({"items": items, "crossed": crossed, "population": population}, {})


def lost_information(
    store: Store, tables: Tables, mu: Any, sigma: Any, weights: Any, jacobians: list[Any]
) -> Lost:
    """Return all of it. ``jacobians`` has rows x parameters for each coordinate, if any is free."""
    tables = replace(tables, accuracy="rough")
    width = jacobians[0].shape[1] if jacobians else 0
    work = partial(_whole, tables, derivative_tables(tables, tables.grid.nodes), width)
    joined = sparse.hstack(jacobians, format="csr") if jacobians else 0.0
    return Lost(**run_pass(store, work, mu, sigma, weights, joined).totals)
