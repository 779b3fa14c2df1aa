"""One normal ability on a grid: integrated out, or put at its mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from pmcore._data.stores import Block, Store
from pmcore._families.items import Items
from pmcore._kernels import abilities, mass
from pmcore._kernels.grid import HALO, Grid
from pmcore._kernels.rows import complete_rows, unpack
from pmcore._passes.counts import Counts
from pmcore._passes.run import PerPerson, Sums, cut, pieces, run_pass
from pmcore._passes.scores import PIECE, dense
from pmcore._passes.tables import FEW, INTEGRAL_DEPTH, REACH, ItemCoreset, Tables, per_row
from pmcore._persons import louis
from pmcore._persons.by_score import ScoreTable
from pmcore._persons.integrator import ByScale
from pmcore._persons.population import Normal
from pmcore._persons.posterior import Estimates, Posterior, ScaleMass

# A curve that is not concave can have rival modes, which the grid alone may rank wrongly.
_RIVAL_DEPTH = 2.0
# A plain sum is as exact with steepest slopes this much smaller as interpolation is with the real.
_FOR_SUMS = 0.4


@dataclass(frozen=True, eq=False)
class OnGrid(ByScale[Normal]):
    """The trapezoid rule on the nodes around each person's posterior."""

    @classmethod
    def of(cls, items: Items, population: Normal, *, sums_only: bool = False) -> "OnGrid":
        """Cover the population. With ``sums_only``, the grid need serve no modes or draws."""
        slopes = items.steepness
        if sums_only:
            # Where no posterior can be narrower than a cell, nothing is read between the nodes.
            sharpest = np.sqrt(slopes @ slopes / 2 + np.min(population.sigma) ** -2.0)
            slopes = np.minimum(slopes, _FOR_SUMS * sharpest / 1.1).clip(_FOR_SUMS * slopes.max())
        return cls(Tables.covering(items, population.mu, population.sigma, slopes))

    @property
    def depth(self) -> float:
        """How far below its top a person's curve is needed."""
        return INTEGRAL_DEPTH

    def prior_sd(self, population: Normal) -> PerPerson:
        """Return the SD of the normal factor in each person's curve."""
        return population.sigma

    def resolve(self, spans: np.ndarray, values: np.ndarray, sigma: PerPerson) -> Estimates:
        """Turn curves into mass, in place."""
        grid = self.tables.grid
        loglik = abilities.integrate(spans, values, grid.nodes.size)
        loglik += np.log(grid.spacing / (np.sqrt(2 * np.pi) * sigma))
        theta, square = mass.moments(spans, values, grid.nodes)
        return Estimates(theta, np.maximum(square - theta**2, 0.0), loglik)

    def posterior(self, block: Block, population: Normal) -> Posterior:
        """Give each row its own curve."""
        tables, sigma = self.tables, self.prior_sd(population)
        coded = tables.coded(block)
        read = coded if tables.subset is None else block
        spans, values = tables.curves(read, population.mu, sigma, self.depth)
        found = self.resolve(spans, values, sigma)
        scale = ScaleMass(slice(None), tables, block, coded, spans, values, found.theta)
        return Posterior(found, {0: scale})

    def score_table(self, population: Normal, n: int) -> ScoreTable | None:
        """Return the table of complete rows' posteriors, if it applies and pays for ``n`` rows."""
        prior = Normal(population.mu, self.prior_sd(population))
        return ScoreTable.of(self, prior, n)

    def estimate(self, store: Store, population: Normal) -> Estimates:
        """Read complete rows from a table, where there is one."""
        work = partial(self._by_score, self.score_table(population, store.shape[0]))
        return Estimates.of(run_pass(store, work, population, None).rows)

    def count(
        self, store: Store, population: Normal, weights: PerPerson, *, by_code: bool = False
    ) -> tuple[Counts, Estimates]:
        """Read complete rows from a table, where that pays."""
        if by_code or (table := self.score_table(population, store.shape[0])) is None:
            return super().count(store, population, weights, by_code=by_code)
        totals, rows = run_pass(store, partial(self._by_score, table), population, weights)
        if np.ndim(totals[0].scores):
            totals[0].persons += table.at_nodes(totals[0].scores)
        return self.counts(totals), Estimates.of(rows)

    def _by_score(
        self, table: ScoreTable | None, block: Block, population: Normal, weights: PerPerson | None
    ) -> Sums:
        """Read the complete rows from the table, if there is one, and the others one by one."""
        if table is None or (complete := complete_rows(rows := unpack(block).dense)).mean() <= FEW:
            return self.tally(block, population, weights, False)
        others = np.flatnonzero(~complete)
        of_complete = weights if weights is None or not others.size else weights * complete
        found = table.read(
            rows, population.mu, None if of_complete is None else per_row(of_complete, len(rows))
        )
        if others.size:
            rest = self.tally(block[others], population.take(others), cut(weights, others), False)
            for name, values in rest.rows.items():
                found.rows[name][others] = values
            for k, tally in rest.totals.items():
                found.totals[k] += tally
        return found

    def draw(self, store: Store, population: Normal, levels: np.ndarray) -> np.ndarray:
        """Invert each person's distribution function."""
        return run_pass(store, self._quantiles, population, levels).rows["theta"]

    def _quantiles(self, block: Block, population: Normal, levels: np.ndarray) -> Sums:
        grid, curves = self.tables.grid, self.tables.curves(block, *population.parameters)
        places = abilities.quantiles(*curves, np.ascontiguousarray(levels))
        return Sums({}, {"theta": grid.nodes[0] + grid.spacing * places})

    def modes(self, store: Store, population: Normal) -> Estimates:
        """Find the modes on the same grid."""
        return AtModes(self.tables).estimate(store, population)

    def lost_parts(
        self, block: Block, population: Normal, root: np.ndarray, sums: louis.ItemSums
    ) -> louis.Parts:
        """Expand the gradients in each posterior's orthonormal polynomials."""
        (found, scales), items = self.posterior(block, population), sums.matrix
        polynomials = louis.Polynomials(scales[0], sums.derivatives[0])
        for piece in pieces(block.shape[0], max(PIECE // len(items), 256)):
            size = (piece.stop - piece.start) * sums.population_is_free
            crossed, of_population = np.zeros((size, 2, len(items))), np.zeros((size, 2, 2))
            for rank, rows in polynomials.each(piece):
                factor = dense(polynomials.scores(rank, rows)) * root[rows, None]
                items += factor.T @ factor
                # The population's gradients are quadratic in ability.
                if size and rank < 2:
                    (first, second), prior = polynomials.moments(rank, rows), population.take(rows)
                    scores = prior.scores_of(first, second - 2 * prior.mu * first, 0)
                    person = np.column_stack(scores) * root[rows, None]
                    at = slice(None) if isinstance(rows, slice) else rows - piece.start
                    crossed[at] += person[:, :, None] * factor[:, None]
                    of_population[at] += person[:, :, None] * person[:, None]
            if size:
                mu, sd = population.take(piece).parameters
                z, variance = (found.theta[piece] - mu) / sd, found.variance[piece] / sd**2
                known = np.array([[np.ones(size), 2 * z], [2 * z, 3 * (z**2 + variance) - 1]])
                yield piece, crossed, of_population - (known * (root[piece] / sd) ** 2).T


@dataclass(frozen=True, eq=False)
class JointPrior:
    """The prior of a joint model's abilities, beyond the mean and SD of its population.

    A prior that is not ``normal`` is flat, or has the ``log_density`` given.
    """

    lower: float = -np.inf
    upper: float = np.inf
    normal: bool = True
    log_density: Callable[[np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class AtModes(OnGrid):
    """A joint fit: each person's mass is the interpolation weights at their mode."""

    is_normal: bool = True
    marginal: ClassVar[bool] = False

    @classmethod
    def under(
        cls, items: Items, population: Normal, prior: JointPrior, subset: ItemCoreset | None
    ) -> "AtModes":
        """Tabulate between the prior's bounds, which any ability may reach on a long test."""
        mu, reach = population.mu, REACH * population.sigma
        lower = prior.lower if np.isfinite(prior.lower) else np.min(mu - reach)
        upper = prior.upper if np.isfinite(prior.upper) else np.max(mu + reach)
        grid, log_prior = Grid.between(lower, upper, items.steepness, exact=True), np.zeros(())
        if prior.log_density is not None:
            # Continued past the bounds by reflection, since interpolation needs finite values.
            inside = np.clip(grid.nodes[HALO : grid.last + 1], lower + 1e-9, upper - 1e-9)
            padding = (HALO, grid.nodes.size - grid.last - 1)
            density = np.maximum(prior.log_density(inside), -1e6)
            log_prior = np.pad(density, padding, "reflect", reflect_type="odd")
        return cls(Tables(items, grid, log_prior, subset), prior.normal)

    @property
    def depth(self) -> float:
        """A concave curve is needed at its top alone."""
        return 0.0 if self.items.set.all_are("concave") else _RIVAL_DEPTH

    def prior_sd(self, population: Normal) -> PerPerson:
        """Return infinity for a prior that is not normal, since the tables hold all of it."""
        return population.sigma if self.is_normal else np.inf

    def resolve(self, spans: np.ndarray, values: np.ndarray, sigma: PerPerson) -> Estimates:
        """Put each person at their mode."""
        grid = self.tables.grid
        curvature = abilities.maximise(spans, values, grid.last)
        # No person is less known than one spread evenly over the whole range.
        variance = grid.spacing**2 / np.maximum(curvature, 12 / grid.n_cells**2)
        return Estimates(mass.moments(spans, values, grid.nodes)[0], variance)
