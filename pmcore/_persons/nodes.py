"""Any population of terms, integrated on nodes that adapt to each person.

The items' curves are built on the grid as always, and read at each person's nodes. The mass on
those nodes is spread back over the grid, where it is counted as any other is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from pmcore._data.storage.spread import Selection
from pmcore._data.stores import Block, Rows, Store
from pmcore._families.items import Items
from pmcore._kernels.between import read_curves, spread_mass
from pmcore._passes.counts import Counts
from pmcore._passes.run import PerPerson, Sums, cut, pieces, run_pass
from pmcore._passes.scores import dense, item_scores
from pmcore._passes.tables import Tables
from pmcore._persons.integrator import ByScale
from pmcore._persons.latent import Latent, metropolis, without_one_scale
from pmcore._persons.posterior import Estimates, Posterior, ScaleMass
from pmcore._persons.quadrature import Placement, normalised, placed, rule

# Nodes with less of a person's mass change no digit that matters, and may overflow a gradient.
_NO_MASS = 1e-14
# This level has 128 nodes, so that the three around a mode lie on a parabola.
_MODE_LEVEL = 6


class Nodes(NamedTuple):
    """Some persons x nodes, with a last axis of latents for ``points`` and of scales for ``theta``.

    ``slope`` is the derivative of the answers' log-likelihood by ``theta``.
    """

    points: np.ndarray
    mass: np.ndarray
    theta: np.ndarray
    slope: np.ndarray
    loglik: np.ndarray

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and variance of ``points`` or ``theta``."""
        mean = np.einsum("jq,jqk->jk", self.mass, values)
        return mean, np.einsum("jq,jqk->jk", self.mass, (values - mean[:, None]) ** 2)


class Curves:
    """Some persons' log-likelihoods of their answers, on each scale's whole grid."""

    def __init__(self, tables: Tables, block: Block) -> None:
        self.grid, self.itemset = tables.grid, tables.items.set
        self.tables = tables.by_scale if self.itemset.size else {}
        self.scales = tuple(self.tables)
        self.blocks = {
            k: Selection(self.itemset.by_scale[k].items).apply(block)
            if self.itemset.scales
            else block
            for k in self.tables
        }

    def _places(self, theta: np.ndarray) -> np.ndarray:
        return (theta - self.grid.lower) / self.grid.spacing

    def at(self, rows: Rows, theta: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
        """Return the log-likelihood at rows x nodes x scales, and its slopes."""
        total, slopes = 0.0, np.zeros(theta.shape)
        for k, (spans, values) in self._curves.items():
            offsets, places = spans[rows, 2].copy(), self._places(theta[..., k])
            heights, rates = read_curves(offsets, values, places, self.grid.n_cells)
            total, slopes[..., k] = total + heights, rates / self.grid.spacing
        return total, slopes

    @cached_property
    def _curves(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {k: v.curves(self.blocks[k], 0.0, np.inf, 1e300) for k, v in self.tables.items()}

    def spread(self, theta: np.ndarray, mass: np.ndarray) -> dict[int, ScaleMass]:
        """Return the mass on each scale's grid."""
        found = {}
        for k, tables in self.tables.items():
            inside, block = np.clip(theta[..., k], *self.grid.ends), self.blocks[k]
            spans, on_grid = spread_mass(self._places(inside), mass, self.grid.n_cells)
            values, coded = self.itemset.by_scale[k].values, tables.coded(block)
            mean = np.einsum("jq,jq->j", mass, inside)
            found[k] = ScaleMass(values, tables, block, coded, spans, on_grid, mean)
        return found

    def scores(
        self, rows: np.ndarray, theta: np.ndarray, derivatives: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Return the gradient by the items' values, at one row of abilities for each row."""
        found = np.zeros((rows.size, self.itemset.n_values))
        for k, tables in self.tables.items():
            places = self._places(theta[:, k, None])
            spans, mass = spread_mass(places, np.ones(places.shape), self.grid.n_cells)
            scores = item_scores(
                tables.items.set, self.blocks[k][rows], spans, mass, derivatives[k]
            )
            found[:, self.itemset.by_scale[k].values] = dense(scores)
        return found


@dataclass(frozen=True, eq=False)
class OnNodes(ByScale[Latent]):
    """The rule of some ``level``, placed for each person from the same ``start``."""

    start: Placement
    level: int
    # The nodes follow the parameters, which the value feels and the gradient does not.
    noise = 1e-4

    @classmethod
    def of(cls, items: Items, population: Latent, level: int | None) -> "OnNodes":
        """Tabulate the items further out for higher levels, whose nodes reach further too."""
        level, (centre, sd) = population.level if level is None else level, population.extent
        return cls(cls.tabulated(items, centre, sd * (1.25 + level / 4)), population.start, level)

    @classmethod
    def tabulated(cls, items: Items, centre: np.ndarray, sd: np.ndarray) -> Tables:
        """Cover persons with about these rows of means and SDs."""
        return Tables.covering(items, centre, sd, None if items.set.size else np.zeros(1))

    def curves(self, block: Block) -> Curves:
        """Return a block's log-likelihoods."""
        return Curves(self.tables, block)

    @property
    def n_nodes(self) -> int:
        """How many nodes a person has."""
        return len(rule(self.start.centre.shape[1], self.level).standard)

    def _placed(self, curves: Curves, population: Latent, n: int) -> Placement:
        def log_density(rows: Rows, points: np.ndarray) -> np.ndarray:
            terms, theta = population.take(rows).log_density(points)
            return terms + curves.at(rows, theta)[0]

        return placed(log_density, self.start, n, self.level)

    def nodes(self, curves: Curves, population: Latent, n: int) -> Nodes:
        """Return the posteriors of a few persons."""
        nodes = rule(population.terms.n_latents, self.level)
        placement = self._placed(curves, population, n)
        points = placement.points(nodes.stretched(nodes.standard)[0])
        terms, theta = population.log_density(points)
        answers, slope = curves.at(slice(None), theta)
        mass, loglik = normalised(terms + answers + nodes.log_weights)
        if (empty := mass < _NO_MASS).any():
            rows, best = np.nonzero(empty)[0], mass.argmax(axis=1)
            points, theta = points.copy(), theta.copy()
            for values in (points, theta, slope):
                values[empty] = values[rows, best[rows]]
        return Nodes(points, mass, theta, slope, loglik + placement.log_volume)

    def pieces(self, block: Block, population: Latent) -> Iterator[tuple[slice, Curves, Latent]]:
        """Yield a block's rows a few at a time, with their curves and population."""
        for rows in pieces(block.shape[0], population.rows_at_once(self.level)):
            yield rows, self.curves(block[rows]), population.take(rows)

    def each(self, block: Block, population: Latent) -> Iterator[tuple[slice, Latent, Nodes]]:
        """Yield the same rows and populations, with their posteriors."""
        for rows, curves, some in self.pieces(block, population):
            yield rows, some, self.nodes(curves, some, rows.stop - rows.start)

    def posterior(self, block: Block, population: Latent) -> Posterior:
        """Integrate the latent variables out."""
        found = _joined([nodes for *_, nodes in self.each(block, population)])
        scales = Curves(self.tables, block).spread(found.theta, found.mass)
        return Posterior(_estimates(found), scales)

    def tally(
        self, block: Block, population: Latent, weights: PerPerson | None, by_code: bool
    ) -> Sums:
        """Also pull the weighted mass back to the terms' inputs."""
        parts, gradients = [], []
        for rows, some, nodes in self.each(block, population):
            parts.append(nodes)
            if weights is not None and population.terms.pullback is not None:
                gradients.append(pullback(some, nodes, cut(weights, rows)))
        found = _joined(parts)
        totals = {} if weights is None else self.item_totals(block, found, weights, by_code)
        # Adding lists joins them, so a pass returns every piece's gradients in the rows' order.
        return Sums(totals | {"gradients": gradients}, _estimates(found).rows)

    def item_totals(self, block: Block, nodes: Nodes, weights: PerPerson, by_code: bool) -> dict:
        """Return a block's share of what `counts` takes."""
        scales = self.curves(block).spread(nodes.theta, nodes.mass)
        return {k: scale.tally(weights, by_code) for k, scale in scales.items()}

    def count(
        self, store: Store, population: Latent, weights: PerPerson, *, by_code: bool = False
    ) -> tuple[Counts, Estimates]:
        """Return the counts, and estimates with the weighted gradients by the free inputs."""
        totals, rows = run_pass(store, self.tally, population, weights, by_code)
        by_input = zip(
            zip(*totals["gradients"], strict=True), _free_by_row(population), strict=False
        )
        gradients = tuple(
            np.concatenate(parts) if by_row else np.sum(parts, axis=0) for parts, by_row in by_input
        )
        return self.counts(totals), Estimates.of(rows)._replace(cotangents=gradients)

    def draw_points(self, store: Store, population: Latent, levels: np.ndarray) -> np.ndarray:
        """Return persons x draws x latents, with ``levels`` as seeds."""
        return run_pass(store, self._draw, population, levels).rows["points"]

    def draw(self, store: Store, population: Latent, levels: np.ndarray) -> np.ndarray:
        """Return the abilities at those draws."""
        return without_one_scale(run_pass(store, self._draw, population, levels).rows["theta"])

    def _draw(self, block: Block, population: Latent, levels: np.ndarray) -> Sums:
        rng, points, theta = np.random.default_rng((levels[:4] * 2**53).astype(int).ravel()), [], []
        for rows, curves, some in self.pieces(block, population):

            def log_density(
                at: np.ndarray, curves: Curves = curves, some: Latent = some
            ) -> np.ndarray:
                terms, abilities = some.log_density(at)
                return terms + curves.at(slice(None), abilities)[0]

            placement = self._placed(curves, some, rows.stop - rows.start)
            draws = [metropolis(log_density, placement, rng) for _ in range(levels.shape[1])]
            points.append(np.stack(draws, axis=1))
            theta.append(some.log_density(points[-1])[1])
        return Sums({}, {"points": np.concatenate(points), "theta": np.concatenate(theta)})

    def modes(self, store: Store, population: Latent) -> Estimates:
        """Fit a parabola to the highest three of many nodes, as a density of ability."""
        if population.terms.n_latents > 1:
            raise ValueError(
                'method="map" needs a single latent variable for each person, or a normal '
                'population. Use "eap".'
            )
        fine = replace(self, level=_MODE_LEVEL)
        return Estimates.of(run_pass(store, fine._modes, population).rows)

    def _modes(self, block: Block, population: Latent) -> Sums:
        found = _joined([nodes for *_, nodes in self.each(block, population)])
        theta, rows = found.theta[..., 0], np.arange(block.shape[0])[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            heights = np.log(found.mass / np.abs(np.gradient(theta, axis=1)))
            heights[found.mass < np.sqrt(_NO_MASS)] = -np.inf
            near = heights.argmax(axis=1).clip(1, theta.shape[1] - 2)[:, None] + [-1, 0, 1]
            theta, heights = theta[rows, near], heights[rows, near]
            slopes, middles = np.diff(heights) / np.diff(theta), (theta[:, 1:] + theta[:, :-1]) / 2
            variance = -(np.diff(middles) / np.diff(slopes))[:, 0]
        # A mode on a bound has no parabola, and keeps the posterior's variance.
        inside = variance > 0
        mode = np.where(inside, middles[:, 0] + slopes[:, 0] * variance, theta[:, 1])
        return Sums(
            {}, Estimates(mode, np.where(inside, variance, _estimates(found).variance)).rows
        )


def pullback(population: Latent, nodes: Nodes, weights: PerPerson) -> list[np.ndarray]:
    """Return the gradient by each free input of the log-density's weighted mean over the nodes."""
    assert population.terms.pullback is not None
    points, *inputs = population.at(nodes.points)
    mass = nodes.mass * np.reshape(weights, (-1, 1))
    by_theta = (nodes.slope * mass[..., None]).reshape(mass.size, -1)
    found = population.terms.pullback(points, mass.ravel(), by_theta, *inputs)
    return [
        each.reshape(*mass.shape, *each.shape[1:]).sum(axis=1) if by_row else each[None]
        for each, by_row in zip(found, _free_by_row(population), strict=True)
    ]


def _free_by_row(population: Latent) -> list[bool]:
    return list(compress(population.terms.by_row, population.terms.free))


def _joined(parts: list[Nodes]) -> Nodes:
    return parts[0] if len(parts) == 1 else Nodes(*map(np.concatenate, zip(*parts, strict=True)))


def _estimates(found: Nodes) -> Estimates:
    theta, variance = map(without_one_scale, found.moments(found.theta))
    return Estimates(
        theta, variance, found.loglik, latents=np.stack(found.moments(found.points), 1)
    )
