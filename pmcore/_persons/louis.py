"""The information lost by not knowing the abilities: their gradients' variance (Louis, 1982)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, Rows
from pmcore._families.itemset import ItemSet, block_diagonal
from pmcore._kernels import mass
from pmcore._passes.run import PerPerson, Sums, pieces
from pmcore._passes.scores import PIECE, item_scores
from pmcore._persons.population import Population
from pmcore._persons.posterior import Posterior, ScaleMass


class Lost(NamedTuple):
    """The blocks of the items' values and of the population's parameters, and that between them.

    The population's own information at known abilities is already taken off its block. An
    integrator that samples also gives the items' ``known`` blocks, whose errors cancel these.
    """

    items: np.ndarray
    crossed: np.ndarray
    population: sparse.csr_array
    known: list[np.ndarray] | None = None


class ItemSums(NamedTuple):
    """Each scale's table of ``derivatives``, and the ``matrix`` to which a block adds its share."""

    derivatives: dict[int, np.ndarray]
    matrix: np.ndarray
    population_is_free: bool


# If the population is free: pieces of rows, each with its rows x columns x items' values and its
# rows x columns x columns.
Parts = Iterator[tuple[slice, np.ndarray, np.ndarray]]


class Polynomials:
    """A scale's gradients, along each posterior's orthonormal polynomials."""

    def __init__(self, scale: ScaleMass, table: np.ndarray) -> None:
        self.scale, self.table, self.nodes = scale, table, scale.tables.grid.nodes
        steepest = scale.tables.items.steepness.max()
        self.contrasts, self.ranks = mass.contrasts(scale.spans, scale.mass, self.nodes, steepest)

    def scores(self, rank: int, rows: Rows) -> np.ndarray | sparse.csr_array:
        """Return the items' gradients along one polynomial."""
        scale, along = self.scale, (self.contrasts[rank], self.table)
        return item_scores(scale.tables.items.set, scale.block[rows], scale.spans[rows], *along)

    def moments(self, rank: int, rows: Rows) -> np.ndarray:
        """Return theta and its square along one polynomial."""
        return mass.moments(self.scale.spans[rows], self.contrasts[rank], self.nodes)

    def each(self, piece: slice, first: int = 0) -> Iterator[tuple[int, Rows]]:
        """Yield the ranks, with the rows of a piece that need each."""
        ranks = self.ranks[piece]
        for rank in range(first, ranks.max()):
            # A slice needs no copy.
            yield rank, piece if ranks.min() > rank else piece.start + np.flatnonzero(ranks > rank)


def by_item(
    itemset: ItemSet,
    posterior: Callable[..., Posterior],
    derivatives: dict[int, np.ndarray],
    block: Block,
    population: Population,
    weights: PerPerson,
) -> Sums:
    """Return a block's share of each item's own block, as values x the item's values."""
    n, total = block.shape[0], np.zeros((itemset.n_values, itemset.column_of_value.max() + 1))
    root = np.broadcast_to(np.sqrt(weights), n)
    for k, scale in posterior(block, population).scales.items():
        polynomials, part = Polynomials(scale, derivatives[k]), total[scale.values]
        for piece in pieces(n, max(PIECE // len(part), 1) if isinstance(block, np.ndarray) else n):
            for rank, rows in polynomials.each(piece):
                factor = polynomials.scores(rank, rows) * root[rows, None]
                factor = factor if isinstance(factor, np.ndarray) else factor.tocsc()
                for group in scale.tables.items.set.groups:
                    (start, stop), p = (group.values.start, group.values.stop), len(group.columns)
                    columns = [factor[:, start + c : stop : p] for c in range(p)]
                    products = np.array([[(u * v).sum(axis=0) for u in columns] for v in columns])
                    part[group.values, :p] += products.T.reshape(-1, p)
        total[scale.values] = part
    return Sums({"lost": total}, {})


def whole(
    itemset: ItemSet,
    parts: Callable[..., Parts],
    derivatives: dict[int, np.ndarray],
    width: int,
    block: Block,
    population: Population,
    weights: PerPerson,
    jacobian: sparse.csr_array,
) -> Sums:
    """Return a block's share of `Lost`, for a population with ``width`` free parameters."""
    size, root = itemset.n_values, np.broadcast_to(np.sqrt(weights), block.shape[0])
    sums = ItemSums(derivatives, np.zeros((size, size)), width > 0)
    crossed, total = np.zeros((width, size)), sparse.csr_array((width, width))
    for piece, both, of_population in parts(block, population, root, sums):
        stacked = sparse.csr_array(jacobian[piece].reshape((-1, width)))
        used = np.unique(stacked.indices)
        crossed[used] += stacked[:, used].T @ both.reshape(-1, size)
        total += stacked.T @ (block_diagonal(of_population) @ stacked)
    return Sums({"items": sums.matrix, "crossed": crossed, "population": total}, {})
