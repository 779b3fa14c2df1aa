"""Complete rows of linear families, read from a table with no quadrature of their own.

Such a row's posterior depends on one number: the sum of its answers' slopes, plus the prior's mean
times its precision. So posteriors are worked out once a pass on a grid of that score.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pmcore._kernels import linear, mass
from pmcore._kernels.grid import HALO
from pmcore._passes.counts import Tally
from pmcore._passes.run import PerPerson, Sums
from pmcore._passes.tables import Tables, per_row
from pmcore._persons.population import Normal
from pmcore._persons.posterior import Estimates

if TYPE_CHECKING:
    from pmcore._persons.grid import OnGrid

# Spacing x the prior's SD. A mode, unlike an integral, is no smoother than the steepest item.
_RESOLUTION, _FOR_MODES = 0.35, 0.5


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """The posteriors at the scores ``lower + spacing * k``, for priors of one ``sigma``."""

    integrator: "OnGrid"
    sigma: float
    lower: float
    spacing: float
    size: int

    @classmethod
    def of(cls, integrator: "OnGrid", prior: Normal, n: int) -> "ScoreTable | None":
        """Return the table for ``n`` rows, or None if it does not apply or does not pay."""
        (mu, sigma), tables, marginal = prior.parameters, integrator.tables, integrator.marginal
        itemset, widest = tables.items.set, float(np.max(sigma))
        applies = itemset.all_are("linear") and tables.subset is None
        if not applies or np.isinf(widest) or np.min(sigma) < widest:
            return None
        spacing = _RESOLUTION / widest
        if not marginal:
            spacing = min(spacing, _FOR_MODES / widest**2 / max(tables.items.steepness.max(), 1e-9))
        low, high = itemset.largest_by_item(tables.lines[:, :1] * [-1, 1]).sum(axis=0)
        low, high = np.min(mu) / widest**2 - low, np.max(mu) / widest**2 + high
        if not (size := (high - low) / spacing + 2 * HALO + 2) < n / 2:
            return None
        table = cls(integrator, widest, low - HALO * spacing, spacing, int(size))
        # A mode that stops at a bound has a corner, which interpolation would round.
        return table if marginal or table._stays_inside() else None

    @property
    def tables(self) -> Tables:
        """The items on their grid."""
        return self.integrator.tables

    @cached_property
    def _posteriors(self) -> tuple[np.ndarray, np.ndarray, Estimates]:
        sums = np.zeros((2, self.size))
        sums[0] = self.lower + self.spacing * np.arange(self.size)
        curves = self.tables.of_sums(sums, self.sigma, self.integrator.depth)
        return *curves, self.integrator.resolve(*curves, self.sigma)

    @cached_property
    def _values(self) -> np.ndarray:
        return np.array(list(self._posteriors[2].rows.values()))

    def _stays_inside(self) -> bool:
        theta, (low, high) = self._posteriors[2].theta, self.tables.grid.ends
        return bool(low + 1e-6 < theta[0] and theta[-1] < high - 1e-6)

    def read(self, dense: np.ndarray, mu: PerPerson, weights: np.ndarray | None) -> Sums:
        """Return complete rows' abilities and, with weights, their totals; other rows weigh 0."""
        itemset, n, precision = self.tables.items.set, len(dense), self.sigma**-2
        scores, intercepts = linear.row_sums(dense, itemset.first_code, self.tables.lines)
        if moved := np.any(mu):
            scores += mu * precision
        shares = per_row(0.0, n) if weights is None else weights
        values, at_scores = linear.read_between(
            scores, self.lower, self.spacing, self._values, shares
        )
        rows = dict(zip(self._posteriors[2].rows, values, strict=True))
        if self.integrator.marginal:
            rows["loglik"] -= intercepts + mu**2 * precision / 2 if moved else intercepts
        if weights is None:
            return Sums({}, rows)
        sums = linear.code_sums(dense, itemset.first_code, itemset.n_codes, weights, rows["theta"])
        return Sums({0: Tally(scores=at_scores, sums=sums)}, rows)

    def at_nodes(self, at_scores: np.ndarray) -> np.ndarray:
        """Turn the weight at each score into the weight at each node of ability."""
        spans, masses, _ = self._posteriors
        return mass.at_nodes(spans, masses, per_row(at_scores, 0), self.tables.grid.nodes.size)
