"""Item curves tabulated once a pass, and the persons' curves built from them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmcore._data.stores import MISSING, Block
from pmcore._families.items import Items
from pmcore._kernels import curves, linear
from pmcore._kernels.grid import CHUNK, HALO, Grid
from pmcore._kernels.rows import Rows, aligned, complete_rows, entries, frozen, unpack
from pmcore._kernels.simd import WIDTH
from pmcore._passes.packing import Packing
from pmcore._passes.run import PerPerson

# Ability ranges reach this many prior SDs, beyond which a normal holds 1e-15.
REACH, _TAIL_SDS = 8.0, 6.0
# Windows end where the posterior has fallen by this much in logs: to 1.5e-8 of its top.
INTEGRAL_DEPTH = 18.0
# A flat prior still has to say where a person with no answers is.
_LEAST_PRECISION = 1e-12
# Shortcuts for complete rows are not worth their set-up for a smaller share of a block.
FEW = 0.1
# Up to this share of missing answers, taking them off is quicker than adding up the others.
_MOST_GAPS = 0.2
# Fewer cells are counted in a few milliseconds, which does not repay compiling the packs' kernels.
_PACKED_COUNTS_FROM = 1 << 19
_SIDES = np.array([-1.0, 1.0])


class ItemCoreset(NamedTuple):
    """The weighted items from which abilities are estimated."""

    index: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray


class Coded(NamedTuple):
    """A block in the form that is quickest to read.

    ``linear`` flags the rows that are read through their two sums, from ``dense``. If their
    ``gaps`` are listed, those cells hold first answers, which are then taken off again. The other
    rows are read from ``packed``.
    """

    dense: np.ndarray
    linear: np.ndarray
    gaps: Rows | None
    packing: Packing
    packed: Rows


@dataclass(frozen=True, eq=False)
class Tables:
    """Everything that a block needs to know about the items.

    ``log_prior`` is an extra term on the grid's nodes.
    """

    items: Items
    grid: Grid
    log_prior: np.ndarray | float = 0.0
    subset: ItemCoreset | None = None

    @classmethod
    def covering(
        cls, items: Items, mu: PerPerson, sigma: PerPerson, slopes: np.ndarray | None = None
    ) -> "Tables":
        """Tabulate wherever a person with one of these normal priors can end up.

        The spacing suits the ``slopes``, which are by default the items' own.
        """
        slopes = items.steepness if slopes is None else slopes
        ends, settled, widest = np.zeros(2), np.zeros(2, bool), np.max(sigma)
        for reach in (REACH, 1.5 * REACH, 2.25 * REACH):
            ends = np.where(settled, ends, [np.min(mu - reach * sigma), np.max(mu + reach * sigma)])
            # On a long test, a perfect or zero score can outweigh the prior even out here.
            table = items.log_probabilities(np.concatenate([ends, ends + 0.01 * widest * _SIDES]))
            rises = items.set.largest_by_item(table[:, 2:] - table[:, :2])
            settled |= 100 * rises.sum(axis=0) < reach - _TAIL_SDS
            if settled.all():
                break
        return cls(items, Grid.between(ends[0], ends[1], slopes, exact=False))

    @property
    def is_plain(self) -> bool:
        """Whether the tables hold all items and nothing else."""
        return self.subset is None and not np.ndim(self.log_prior)

    @cached_property
    def _scales(self) -> dict[int, "Tables"]:
        return {k: Tables(items, self.grid) for k, items in self.items.by_scale.items()}

    @property
    def by_scale(self) -> dict[int, "Tables"]:
        """The tables of each scale that has items, all on this grid."""
        return self._scales if self.items.set.scales else {0: self}

    def __getstate__(self) -> dict[str, object]:
        # Rebuilding the tables on a worker is cheaper than sending them.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _used(self) -> tuple[Items, np.ndarray]:
        if self.subset is None:
            return self.items, np.ones(self.items.set.size)
        return self.items.subset(self.subset.index), self.subset.weight

    def _weighted(self, nodes: np.ndarray) -> np.ndarray:
        used, weights = self._used
        table = used.log_probabilities(nodes)
        return table if self.subset is None else table * weights[used.set.item_of_code, None]

    @cached_property
    def lines(self) -> np.ndarray:
        """For linear families, the slope and intercept that each code adds to its item's first."""
        itemset, ends = self._used[0].set, self.grid.ends
        table = self._weighted(ends)
        table -= table[itemset.first_code[itemset.item_of_code]]
        slopes = (table[:, 1] - table[:, 0]) / (ends[1] - ends[0])
        return np.column_stack([slopes, slopes * ends[0] - table[:, 0]])

    @cached_property
    def _base(self) -> np.ndarray:
        used, weights = self._used
        return used.lowest(self.grid.nodes, weights) + self.log_prior

    @cached_property
    def _packed(self) -> dict[Packing, tuple[np.ndarray, ...]]:
        return {}

    def _with_coarse(self, table: np.ndarray, extra: PerPerson) -> tuple[np.ndarray, ...]:
        coarse = np.linspace(HALO, self.grid.last, CHUNK).round().astype(np.int64)
        rough = table.take(coarse, 1, aligned((len(table), CHUNK)), "clip")
        return table, np.zeros(table.shape[1]) + extra, rough, coarse

    def _general(self, packing: Packing) -> tuple[np.ndarray, ...]:
        if packing not in self._packed:
            table = packing.table(self._weighted(self.grid.nodes))
            self._packed[packing] = self._with_coarse(table, self.log_prior)
        return self._packed[packing]

    @cached_property
    def _for_gaps(self) -> tuple[np.ndarray, ...]:
        firsts = self._weighted(self.grid.nodes)[self._used[0].set.first_code]
        table = np.negative(firsts, out=aligned(firsts.shape))
        return self._with_coarse(table, firsts.sum(axis=0) + self.log_prior)

    def without_sums(self, block: Block) -> Coded:
        """Prepare a block so that each answer is counted at its own code."""
        packing = Packing(self.items.set, 0, 1)
        if block.size >= _PACKED_COUNTS_FROM:
            packing = Packing.of(self.items.set, block, self.grid.nodes.size)
        rows = packing.rows(block)
        return Coded(rows.dense, np.zeros(block.shape[0], bool), None, packing, rows)

    def coded(self, block: Block) -> Coded:
        """Prepare a block of these items for the kernels."""
        rows, itemset = unpack(block), self.items.set
        flags, plain = np.zeros(block.shape[0], bool), Packing(itemset, 0, 1)
        if itemset.all_are("linear") and rows.dense.size:
            if (complete := complete_rows(rows.dense)).all():
                return Coded(rows.dense, complete, None, plain, rows)
            if np.count_nonzero(rows.dense == MISSING) < _MOST_GAPS * rows.dense.size:
                filled, indptr, indices = linear.gaps_of(rows.dense)
                gaps = entries(indptr, indices, np.zeros(indices.size, np.uint8))
                return Coded(frozen(filled, np.uint8), ~flags, gaps, plain, rows)
            flags = complete & (complete.mean() > FEW)
        packing = Packing.of(itemset, block, self.grid.nodes.size)
        return Coded(rows.dense, flags, None, packing, packing.rows(block))

    def _windows(self, n: int, mu: PerPerson, sigma: PerPerson, depth: float) -> tuple:
        prior, grid = np.empty((2, n)), self.grid
        prior[0], prior[1] = mu, np.maximum(1.0 / np.square(sigma), _LEAST_PRECISION)
        spans, values = np.empty((n, 3), np.int64), np.empty(n * grid.nodes.size + 2 * WIDTH)
        return grid.nodes, grid.last, prior[0], prior[1], depth, spans, values

    def of_sums(
        self, sums: np.ndarray, sigma: float, depth: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `curves` for linear rows with these sums, and a prior around 0."""
        shared = self._windows(sums.shape[1], 0.0, sigma, depth)
        curves.linear_curves(np.ones(sums.shape[1], bool), sums, self._base, *shared)
        return shared[-2], shared[-1]

    def curves(
        self, block: Block | Coded, mu: PerPerson, sigma: PerPerson, depth: float = INTEGRAL_DEPTH
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the spans and values of each row's log-posterior, down to ``depth`` below its top.

        The normal prior's constant is left out. With a coreset of items, pass the plain block.
        """
        used = self._used[0]
        if not isinstance(block, Coded):
            chosen = block if self.subset is None else block[:, self.subset.index]
            block = Tables(used, self.grid).coded(chosen)
        shared, filled = self._windows(block.linear.size, mu, sigma, depth), 0
        if block.linear.any():
            sums = linear.row_sums(block.dense, used.set.first_code, self.lines)
            if block.gaps is None:
                filled = curves.linear_curves(block.linear, sums, self._base, *shared)
            else:
                rows = (*block.gaps, np.arange(used.set.size), block.linear, sums)
                curves.general_curves(*rows, *self._for_gaps, *shared, 0)
        if not block.linear.all():
            rows = (
                *block.packed,
                block.packing.first,
                ~block.linear,
                np.zeros((2, len(shared[2]))),
            )
            curves.general_curves(*rows, *self._general(block.packing), *shared, filled)
        return shared[-2], shared[-1]


def per_row(values: PerPerson, n: int) -> np.ndarray:
    """Return one float for each of a block's rows, as kernels take them."""
    return frozen(np.asarray(values) if np.ndim(values) else np.full(n, values))
