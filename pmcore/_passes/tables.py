"""Item curves tabulated once a pass, and the persons' curves built from them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmcore._data.stores import Block
from pmcore._families.items import Items
from pmcore._kernels import curves
from pmcore._kernels.grid import CHUNK, HALO, Grid
from pmcore._kernels.rows import Rows, complete_rows, frozen, unpack
from pmcore._kernels.simd import WIDTH

# Ability ranges reach this many prior SDs, beyond which a normal holds 1e-15.
REACH, _TAIL_SDS = 8.0, 6.0
# Windows end where the posterior has fallen by this much in logs: to 1.5e-8 of its top.
INTEGRAL_DEPTH = 18.0
# A flat prior still has to say where a person with no answers is.
_LEAST_PRECISION = 1e-12
_SIDES = np.array([-1.0, 1.0])


class ItemCoreset(NamedTuple):
    """The weighted items from which abilities are estimated."""

    index: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray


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
    def for_population(cls, items: Items, mu: Any, sigma: Any) -> "Tables":
        """Tabulate wherever a person with one of these normal priors can end up."""
        ends, settled, widest = np.zeros(2), np.zeros(2, bool), np.max(sigma)
        for reach in (REACH, 1.5 * REACH, 2.25 * REACH):
            ends = np.where(settled, ends, [np.min(mu - reach * sigma), np.max(mu + reach * sigma)])
            # On a long test, a perfect or zero score can outweigh the prior even out here.
            table = items.log_probabilities(np.concatenate([ends, ends + 0.01 * widest * _SIDES]))
            rises = items.set.largest_by_item(table[:, 2:] - table[:, :2])
            settled |= 100 * rises.sum(axis=0) < reach - _TAIL_SDS
            if settled.all():
                break
        return cls(items, Grid.between(ends[0], ends[1], items.steepness, exact=False))

    def __getstate__(self) -> dict[str, Any]:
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
    def _linear(self) -> tuple[np.ndarray, np.ndarray]:
        """The curve of the first answers, and the slope and intercept that each code adds to it."""
        (used, weights), ends = self._used, self.grid.ends
        table = self._weighted(ends)
        table -= table[used.set.first_code[used.set.item_of_code]]
        slopes = (table[:, 1] - table[:, 0]) / (ends[1] - ends[0])
        lines = np.column_stack([slopes, slopes * ends[0] - table[:, 0]])
        return used.lowest(self.grid.nodes, weights) + self.log_prior, lines

    @cached_property
    def _general(self) -> tuple[np.ndarray, ...]:
        nodes = self.grid.nodes
        table = self._weighted(nodes)
        coarse = np.linspace(HALO, self.grid.last, CHUNK).round().astype(np.int64)
        extra = np.zeros(nodes.size) + self.log_prior
        return table, extra, np.ascontiguousarray(table[:, coarse]), coarse

    def linear_rows(self, rows: Rows) -> np.ndarray:
        """Flag the rows whose answers matter only through two sums."""
        if self.items.set.all_are("linear"):
            return complete_rows(rows.dense)
        return np.zeros(len(rows.dense), bool)

    def curves(
        self, block: Block, mu: Any, sigma: Any, depth: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the spans and values of each row's log-posterior, down to ``depth`` below its top.

        The normal prior's constant is left out.
        """
        if self.subset is not None:
            block = block[:, self.subset.index]
        rows, n, grid, first = (
            unpack(block),
            block.shape[0],
            self.grid,
            self._used[0].set.first_code,
        )
        prior = np.empty((2, n))
        prior[0], prior[1] = mu, np.maximum(1.0 / np.square(sigma), _LEAST_PRECISION)
        spans, values = np.empty((n, 3), np.int64), np.empty(n * grid.nodes.size + WIDTH)
        shared = (grid.nodes, grid.last, prior[0], prior[1], depth, spans, values)
        linear, used = self.linear_rows(rows), 0
        if linear.any():
            base, lines = self._linear
            if len(lines) == 2 * first.size:
                sums = curves.right_sums(rows.dense, lines[first + 1, 0], lines[first + 1, 1])
            else:
                sums = curves.answer_sums(rows.dense, first, lines)
            used = curves.linear_curves(linear, sums, base, *shared)
        if not linear.all():
            curves.general_curves(*rows, first, ~linear, *self._general, *shared, used)
        return spans, values


def per_row(values: Any, n: int) -> np.ndarray:
    """Return one float for each of a block's rows, as kernels take them."""
    return frozen(values if np.ndim(values) else np.full(n, values))
