"""One normal ability on as few nodes as a given error allows, for rows that are read very often.

`OnGrid` serves any rows once, to eight digits. A sampler reads the same rows at 100,000 points and
needs far fewer digits, so it pays to pack them beforehand and to give them all the same nodes. The
error of the trapezoid rule falls exponentially with the spacing (Trefethen and Weideman 2014, SIAM
Review 56).
"""

import math
from dataclasses import dataclass

import numpy as np

from pmcore._data.stores import MISSING, MemoryStore, Store
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._kernels import linear, trapezoid
from pmcore._kernels.grid import HALO, Grid
from pmcore._kernels.rows import aligned, frozen
from pmcore._kernels.simd import WIDTH
from pmcore._passes.counts import Counts
from pmcore._passes.packing import Packing
from pmcore._passes.run import PerPerson
from pmcore._passes.tables import Tables, per_row
from pmcore._persons.grid import OnGrid
from pmcore._persons.population import Normal
from pmcore._persons.posterior import Estimates

# The error allowed in the whole log-likelihood, which changes a density by at most 2%.
_ERROR = 0.02
# Beyond these sizes, OnGrid is quicker: it searches for each row's window, and uses all threads.
_MOST_NODES, _MOST_CELLS = 256, 1 << 23
# A pack's table repays its making if so many rows read each of its numbers, which fit in a byte.
_ROWS_A_NUMBER, _MOST_NUMBERS = 16, 128
# How far answers usually move a person's posterior beyond the reach of the prior, in its SDs.
_SHIFT = 1.5
_NO_COUNTS = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class PackedStore(MemoryStore):
    """A dense block with its rows of a `Packing`'s table, or of none if two sums describe a row.

    Each row's integral may be off by the share ``exp(-depth)``.
    """

    block: np.ndarray
    packing: Packing | None
    codes: np.ndarray
    order: np.ndarray
    depth: float

    @classmethod
    def of(cls, store: Store, itemset: ItemSet, weights: PerPerson) -> "PackedStore | None":
        """Return the same rows, or None unless they are few and dense, and on one scale."""
        n, m = store.shape
        if itemset.scales or n * m > _MOST_CELLS:
            return None
        if not isinstance(block := store.read(0, n), np.ndarray):
            return None
        block, given = frozen(block, np.uint8), block != MISSING
        packing, codes = None, np.zeros((n, 1), np.int64)
        if not (itemset.all_are("linear") and given.all()):
            radix = int(itemset.n_categories.max()) + (not given.all())
            if radix**2 > _MOST_NUMBERS:
                return None
            size = int(math.log(min(n / _ROWS_A_NUMBER, _MOST_NUMBERS), radix))
            packing = Packing(itemset, radix, max(size, 2))
            codes = packing.rows(block).dense + packing.first.astype(np.int64)
        order = np.argsort((block * given).sum(axis=1) / (1 + given.sum(axis=1)), kind="stable")
        # Any nodes give a proper model, so the rows' errors have a mean of 0 and add in squares.
        depth = math.log(2 * max(float(np.linalg.norm(per_row(weights, n))), 1.0) / _ERROR)
        return cls(block, packing, codes, order, depth)


@dataclass(frozen=True, eq=False)
class OnSharedNodes(OnGrid):
    """The trapezoid rule for a `PackedStore`. Where it would miss some mass, `OnGrid` steps in."""

    @classmethod
    def for_store(cls, items: Items, population: Normal, store: PackedStore) -> OnGrid:
        """Lay out the nodes."""
        (mu, sigma), slopes, depth = population.parameters, items.steepness, store.depth
        reach = (math.sqrt(2 * depth) + _SHIFT) * np.asarray(sigma)
        lower, upper = float((mu - reach).min()), float((mu + reach).max())
        # The narrowest posterior limits the spacing, and so do the poles of the steepest curve.
        precision = slopes @ slopes / 4 + np.asarray(sigma).min() ** -2.0
        density = max(math.sqrt(depth * precision / 2), depth * slopes.max() / (2 * np.pi)) / np.pi
        if not (upper - lower) * density < _MOST_NODES:
            return OnGrid.of(items, population, sums_only=True)
        n_cells = WIDTH * math.ceil(((upper - lower) * density + 1) / WIDTH) - 1
        return cls(Tables(items, Grid(lower, (upper - lower) / n_cells, n_cells)))

    def estimate(self, store: Store, population: Normal) -> Estimates:
        """Integrate without counting."""
        if (found := self._integrate(store, population, None)) is not None:
            return found[1]
        return OnGrid.of(self.items, population, sums_only=True).estimate(store, population)

    def count(
        self, store: Store, population: Normal, weights: PerPerson, *, by_code: bool = False
    ) -> tuple[Counts, Estimates]:
        """Integrate and count in one sweep."""
        if not by_code and (found := self._integrate(store, population, weights)) is not None:
            return found
        wider = OnGrid.of(self.items, population, sums_only=True)
        return wider.count(store, population, weights, by_code=by_code)

    def _integrate(
        self, store: Store, population: Normal, weights: PerPerson | None
    ) -> tuple[Counts, Estimates] | None:
        """Return the counts, which are empty without weights, and the estimates."""
        assert isinstance(store, PackedStore)
        items, grid, n, packing = self.items, self.tables.grid, len(store.codes), store.packing
        # Measured from the middle, a shifted scale loses no digits.
        middle, (mu, sigma) = grid.lower + grid.spacing * grid.n_cells / 2, population.parameters
        nodes, first = grid.nodes[HALO : grid.last + 1], items.set.first_code
        parabolas, mu = np.empty((2, n)), mu - middle
        parabolas[0], parabolas[1] = mu / sigma**2, -0.5 / sigma**2
        constant = np.log(grid.spacing / math.sqrt(2 * np.pi) / sigma) - (mu / sigma) ** 2 / 2
        if packing is None:
            table = items.lowest(nodes, np.ones(items.set.size))[None]
            slopes, intercepts = linear.row_sums(store.block, first, self.tables.lines)
            parabolas[0] += slopes
            constant = constant + slopes * middle - intercepts
        else:
            table = packing.table(items.log_probabilities(nodes))
        counts = _NO_COUNTS if weights is None else aligned(table.shape, np.zeros)
        shares = per_row(0.0 if weights is None else weights, n)
        loglik, mean, variance, at_ends = trapezoid.integrate(
            store.codes,
            store.order,
            table,
            nodes - middle,
            parabolas,
            shares,
            store.depth + 2,
            counts,
        )
        if not at_ends.max() < math.exp(-store.depth):
            return None
        found, sums = Estimates(mean + middle, variance, loglik + constant), None
        if weights is not None and packing is not None:
            counts = packing.by_code(counts)
        elif weights is not None:
            sums = linear.code_sums(store.block, first, items.set.n_codes, shares, found.theta)
            counts = counts[0]
        return Counts(nodes, grid.ends, counts, sums), found
