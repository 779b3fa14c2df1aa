"""Item curves tabulated once a pass, and the persons' curves built from them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pmcore._data.stores import Block
from pmcore._kernels import curves, items
from pmcore._kernels.grid import CHUNK, HALO, Grid
from pmcore._kernels.rows import Rows, complete_rows, frozen, unpack
from pmcore._kernels.simd import WIDTH

# Ability ranges reach this many prior SDs, beyond which a normal holds 1e-15.
REACH, _TAIL_SDS = 8.0, 6.0
# Windows end where the posterior has fallen by this much in logs: to 1.5e-8 of its top.
INTEGRAL_DEPTH = 18.0
# A flat prior still has to say where a person with no answers is.
_LEAST_PRECISION = 1e-12


class ItemCoreset(NamedTuple):
    """The weighted items from which abilities are estimated."""

    index: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Tables:
    """Everything that a block needs to know about the items.

    ``items`` has the rows a, b and c. ``log_prior`` is an extra term on the grid's nodes.
    """

    items: np.ndarray
    guessing: bool
    grid: Grid
    log_prior: np.ndarray | float = 0.0
    subset: ItemCoreset | None = None

    @classmethod
    def for_population(
        cls, parameters: np.ndarray, guessing: bool, mu: Any, sigma: Any
    ) -> "Tables":
        """Tabulate wherever a person with one of these normal priors can end up."""
        a, b, _ = parameters
        ends = []
        for side in (-1.0, 1.0):
            for reach in (REACH, 1.5 * REACH, 2.25 * REACH):
                end = side * np.max(side * mu + reach * sigma)
                # On a long test, a perfect or zero score can outweigh the prior even out here.
                pull = np.abs(a) @ special.expit(side * np.sign(a) * (b - a * end))
                if pull * np.max(sigma) < reach - _TAIL_SDS:
                    break
            ends.append(end)
        return cls(parameters, guessing, Grid.between(ends[0], ends[1], a, exact=False))

    def __getstate__(self) -> dict[str, Any]:
        # Rebuilding the tables on a worker is cheaper than sending them.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def n_parameters(self) -> int:
        """How many parameters an item has."""
        return 3 if self.guessing else 2

    @cached_property
    def _used(self) -> tuple[np.ndarray, np.ndarray]:
        if self.subset is None:
            return self.items, np.ones(self.items.shape[1])
        return np.ascontiguousarray(self.items[:, self.subset.index]), self.subset.weight

    @cached_property
    def _base(self) -> np.ndarray:
        used, weights = self._used
        return items.all_wrong(used, self.grid.nodes, weights) + self.log_prior

    @cached_property
    def _general(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        used, weights = self._used
        table = items.log_probabilities(used, self.grid.nodes, weights)
        table[-1] = self.log_prior
        coarse = np.linspace(HALO, self.grid.last, CHUNK).round().astype(np.int64)
        return table, np.ascontiguousarray(table[:, coarse]), coarse

    def linear_rows(self, rows: Rows) -> np.ndarray:
        """Flag the rows whose answers matter only through two sums."""
        return np.zeros(len(rows.dense), bool) if self.guessing else complete_rows(rows.dense)

    def curves(
        self, block: Block, mu: Any, sigma: Any, depth: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the spans and values of each row's log-posterior, down to ``depth`` below its top.

        The normal prior's constant is left out.
        """
        if self.subset is not None:
            block = block[:, self.subset.index]
        rows, n, grid = unpack(block), block.shape[0], self.grid
        prior = np.empty((2, n))
        prior[0], prior[1] = mu, np.maximum(1.0 / np.square(sigma), _LEAST_PRECISION)
        spans, values = np.empty((n, 3), np.int64), np.empty(n * grid.nodes.size + WIDTH)
        shared = (grid.nodes, grid.last, prior[0], prior[1], depth, spans, values)
        linear, used = self.linear_rows(rows), 0
        if linear.any():
            (a, b, _), weights = self._used
            sums = curves.right_sums(rows.dense, a * weights, b * weights)
            used = curves.linear_curves(linear, sums, self._base, *shared)
        if not linear.all():
            curves.general_curves(*rows, ~linear, *self._general, *shared, used)
        return spans, values


def per_row(values: Any, n: int) -> np.ndarray:
    """Return one float for each of a block's rows, as kernels take them."""
    return frozen(values if np.ndim(values) else np.full(n, values))
