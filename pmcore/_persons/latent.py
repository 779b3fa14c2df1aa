"""A population that is any sum of terms in each person's latent variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmcore._data.stores import Rows
from pmcore._passes.run import PerPerson, pieces
from pmcore._persons.population import MultiNormal, Normal, Population, average
from pmcore._persons.posterior import Estimates
from pmcore._persons.quadrature import Placement, normalised, placed, rule

# The standard scores at which a shape is tabulated.
SHAPE_SCORES = np.linspace(-10.0, 10.0, 401)
# So many persons show where the population lies, and what shape it has.
_PILOT_ROWS, _SHAPE_ROWS = 32, 200
# Terms are evaluated on this many numbers at a time, which stay in the processor's cache.
PIECE = 1 << 16
# Where nothing has measured the integration error, integrals use 64 nodes.
USUAL_LEVEL = 4
# A shape is read from 256 nodes, and a Metropolis chain takes so many steps for each dimension.
_SHAPE_LEVEL, _STEPS = 8, 24
# In SDs. The usual rule finds the moments of a Student t to about a third of this.
_STRAIGHT = 3e-3


class Terms(NamedTuple):
    """Functions of rows x ``n_latents`` of points, and of inputs.

    An input has a row for each point if it is ``by_row``, and ``free`` if parameters move it.
    ``density`` returns the abilities as rows x scales, and then each term's rows x entries of
    log-densities, ``width`` entries in all. ``prior`` leaves out the terms that are observations,
    and reads only the first ``n_prior_inputs``.
    ``pullback`` also takes a weight for each row's log-density and for each ability, and returns
    their weighted sum's gradient by the free inputs.
    """

    n_latents: int
    by_row: tuple[bool, ...]
    free: tuple[bool, ...]
    width: int
    density: Callable[..., list[np.ndarray]]
    prior: Callable[..., list[np.ndarray]]
    pullback: Callable[..., list[np.ndarray]] | None = None
    n_prior_inputs: int = 0


@dataclass(frozen=True, eq=False)
class Latent(Population):
    """Terms and their inputs. Each input has a first axis: one row, or a row a person."""

    terms: Terms
    inputs: tuple[np.ndarray, ...]
    level: int = USUAL_LEVEL

    @property
    def parameters(self) -> tuple[np.ndarray, ...]:
        """The inputs."""
        return self.inputs

    def with_parameters(self, *parameters: PerPerson) -> "Latent":
        """Return the same terms at other inputs."""
        return replace(self, inputs=tuple(np.atleast_1d(each) for each in parameters))

    def before_observations(self) -> "Latent":
        """Leave out the terms that are observations."""
        if self.terms.density is self.terms.prior:
            return self
        terms, used = self.terms, slice(self.terms.n_prior_inputs)
        alone = terms._replace(by_row=terms.by_row[used], free=terms.free[used], pullback=None)
        return Latent(alone._replace(density=terms.prior), self.inputs[used], self.level)

    @property
    def size(self) -> int:
        """The number of persons, or 1 if all are alike."""
        return max(map(len, self.inputs), default=1)

    def at(self, points: np.ndarray) -> list[np.ndarray]:
        """Return the terms' arguments for persons x nodes x latents of points."""
        n, count, width = points.shape
        inputs = (
            np.repeat(values, n * count // len(values), axis=0) if by_row else values[0]
            for values, by_row in zip(self.inputs, self.terms.by_row, strict=True)
        )
        return [points.reshape(-1, width), *inputs]

    def log_density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms' sum at the points, and the abilities there with an axis of scales."""
        theta, *parts = self.terms.density(*self.at(points))
        total = sum(part[:, 0] if part.shape[1] == 1 else part.sum(axis=1) for part in parts)
        return np.reshape(total, points.shape[:2]), theta.reshape(*points.shape[:2], -1)

    def _total(self, points: np.ndarray) -> np.ndarray:
        return self.log_density(points)[0]

    def rows_at_once(self, level: int) -> int:
        """Return how many persons to evaluate at a time."""
        nodes = len(rule(self.terms.n_latents, level).standard)
        return max(int(PIECE / nodes / self.terms.width**0.5), 1)

    def _placed(self, start: Placement, level: int = 0) -> Placement:
        def log_density(rows: Rows, points: np.ndarray) -> np.ndarray:
            return self.take(rows).log_density(points)[0]

        return placed(log_density, start, self.size, level)

    @cached_property
    def _pilot(self) -> tuple["Latent", Placement]:
        """Some persons' priors, among them those with the most extreme inputs."""
        prior, size = self.before_observations(), self.terms.n_latents
        vectors = [v for v in prior.inputs if v.ndim == 1 and v.size > 1]
        extremes = [find(v) for v in vectors for find in (np.argmin, np.argmax)]
        rows = np.r_[np.arange(0, prior.size, -(-prior.size // _PILOT_ROWS)), extremes].astype(int)
        some = prior.take(rows)
        return some, some._placed(Placement(np.zeros((1, size)), np.eye(size)[None]))

    @cached_property
    def start(self) -> Placement:
        """One placement that covers everybody's prior."""
        centres, roots = self._pilot[1]
        away = centres - centres.mean(axis=0)
        covariance = (roots @ roots.swapaxes(1, 2)).mean(axis=0) + away.T @ away / len(away)
        return Placement(centres.mean(axis=0)[None], np.linalg.cholesky(covariance)[None])

    @cached_property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """Some persons' central ability, and a spread that exists whatever the tails are."""
        (some, placement), size = self._pilot, self.terms.n_latents
        steps = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        theta = some.log_density(placement.points(steps))[1]
        return theta[:, 0], np.sqrt(((theta[:, 1:] - theta[:, :1]) ** 2).sum(axis=1) / 2)

    @property
    def is_proper(self) -> bool:
        """Whether the priors can be found, and are not so wild that no grid could hold them."""
        with np.errstate(all="ignore"):
            some, placement = self._pilot
            possible = np.isfinite(some.log_density(placement.centre[:, None])[0]).all()
            return bool(possible) and Normal(*self.extent).is_proper

    def _nodes(self, start: Placement, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each person's mass, and the abilities at its nodes."""
        nodes = rule(self.terms.n_latents, level)
        points = self._placed(start, level).points(nodes.stretched(nodes.standard)[0])
        log_density, theta = self.log_density(points)
        return normalised(log_density + nodes.log_weights)[0], theta

    def _moments(self, start: Placement, level: int) -> np.ndarray:
        """Return persons x scales x columns: the mean, the SD, and then the correlations."""
        found = []
        for rows in pieces(self.size, self.rows_at_once(level)):
            mass, theta = self.take(rows)._nodes(start, level)
            mean = (mass[:, None] @ theta)[:, 0]
            away = theta - mean[:, None]
            covariance = (away * mass[..., None]).swapaxes(1, 2) @ away
            sd = np.sqrt(np.einsum("jkk->jk", covariance))
            found.append(np.dstack([mean, sd, covariance / (sd[:, :, None] * sd[:, None])]))
        return np.concatenate(found)

    @property
    def _design(self) -> np.ndarray:
        """A column of ones, and the inputs in which persons differ."""
        columns = (v.reshape(len(v), -1) for v in self.inputs if len(v) > 1)
        return np.nan_to_num(np.column_stack([np.ones(self.size), *columns]), posinf=0, neginf=0)

    def _all_moments(self) -> np.ndarray:
        """Return the priors' `_moments`, by a straight line in the inputs if that is exact."""
        prior = self.before_observations()
        some = self._pilot[0]
        level = max(self.level, USUAL_LEVEL)
        if prior.size <= 2 * some.size:
            return prior._moments(self.start, level)
        moments, design = some._moments(self.start, level), some._design
        line = np.linalg.lstsq(design, moments.reshape(some.size, -1))[0]
        gaps = np.abs((design @ line).reshape(moments.shape) - moments)
        gaps[..., :2] /= moments[..., 1:2]
        if 2 * len(line) > some.size or gaps.max() > _STRAIGHT:
            return prior._moments(self.start, self.level)
        return (prior._design @ line).reshape(-1, *moments.shape[1:])

    @cached_property
    def normal(self) -> Normal | MultiNormal:
        """The normal population in which each person has their prior's mean and covariance."""
        moments = self._all_moments()
        mean, sd, correlation = moments[..., 0], moments[..., 1], moments[..., 2:]
        if mean.shape[1] == 1:
            return Normal(mean.squeeze()[()], sd.squeeze()[()])
        return MultiNormal.of(mean, sd, correlation)

    @property
    def differs(self) -> bool:
        """Whether the persons have priors of their own."""
        return self.before_observations().size > 1

    @property
    def mean(self) -> PerPerson:
        """The prior mean of ability."""
        return self.normal.mean

    @property
    def sd(self) -> PerPerson:
        """The prior SD of ability."""
        return self.normal.sd

    def pooled(self, weights: PerPerson) -> Population:
        """Return the normal population with the same mean and spread."""
        return self.normal.pooled(weights)

    def on_scale(self, k: int) -> Population:
        """Return the only scale's population, or the normal one that is nearest to one of many."""
        return self if isinstance(self.normal, Normal) else self.normal.on_scale(k)

    def log_shapes(self, weights: PerPerson) -> np.ndarray | None:
        """Return two rows of log-densities at the `SHAPE_SCORES`, for one latent and one scale.

        The first is of all abilities together, and the second of each within its own prior.
        """
        if self.terms.n_latents > 1 or self.extent[0].shape[1] > 1:
            return None
        prior = self.before_observations()
        rows = np.arange(0, prior.size, -(-prior.size // _SHAPE_ROWS))
        mass, theta = prior.take(rows)._nodes(self.start, _SHAPE_LEVEL)
        order = theta[..., 0].argsort(axis=1)
        mass, theta = (np.take_along_axis(v, order, axis=1) for v in (mass, theta[..., 0]))
        shares = np.broadcast_to(weights, prior.size)[rows] + 1e-300 if prior.size > 1 else 1.0
        spacing, found = SHAPE_SCORES[1] - SHAPE_SCORES[0], []
        edges = np.append(SHAPE_SCORES, SHAPE_SCORES[-1] + spacing) - spacing / 2
        for unit in (self.normal.take(rows).pooled(shares), self.normal.take(rows)):
            scores = ((theta.T - unit.mean) / unit.sd).T
            pairs = zip(scores, mass.cumsum(axis=1) - mass / 2, strict=True)
            below = np.array([np.interp(edges, *pair) for pair in pairs])
            found.append(average(np.diff(below, axis=1) / spacing, shares))
        return np.log(np.maximum(np.array(found), 1e-16))

    def draw_points(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw persons x latents from the prior."""
        found = []
        for rows in pieces(n, self.rows_at_once(0)):
            prior, count = self.before_observations().take(rows), rows.stop - rows.start
            placement = prior._placed(self.start, self.level)
            placement = Placement(*(np.repeat(v, count // len(v), axis=0) for v in placement))
            found.append(metropolis(prior._total, placement, rng))
        return np.concatenate(found)

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw abilities from the prior."""
        return without_one_scale(self.log_density(self.draw_points(rng, n)[:, None])[1][:, 0])

    @property
    def columns(self) -> list[PerPerson]:
        """The free inputs that are one number a person, which show whom a parameter moves."""
        flags = zip(self.inputs, self.terms.by_row, self.terms.free, strict=True)
        return [values for values, by_row, free in flags if by_row and free and values.ndim == 1]

    def cotangents(
        self, found: Estimates, weights: PerPerson, total: Callable[[np.ndarray], np.ndarray]
    ) -> list[np.ndarray]:
        """Return the gradients by the free inputs, which the integrator has weighted already."""
        return list(found.cotangents)


class _Shaped(Latent):
    """A tabulated shape, with the mean and SD that are its first two inputs."""

    @cached_property
    def normal(self) -> Normal:
        return Normal(*(values.squeeze()[()] for values in self.inputs[:2]))


def with_shape(population: Population, log_shape: np.ndarray | None) -> Population:
    """Give a normal population a log-density at the `SHAPE_SCORES`, if there is one."""
    if log_shape is None:
        return population
    terms = Terms(1, (True, True, False), (False,) * 3, 1, _tabulated, _tabulated, None, 3)
    return _Shaped(terms, (*np.atleast_1d(population.mean, population.sd), log_shape[None]))


def without_one_scale(theta: np.ndarray) -> np.ndarray:
    """Drop the last axis of abilities if they are on one scale."""
    return theta[..., 0] if theta.shape[-1] == 1 else theta


def metropolis(
    log_density: Callable[[np.ndarray], np.ndarray], placement: Placement, rng: np.random.Generator
) -> np.ndarray:
    """Return one point a person, at the end of a chain of independent proposals.

    The proposals have the stretched tails of a fine rule, so that no weight is very large.
    """
    n, size = placement.centre.shape
    normal = rng.standard_normal((n, _STEPS * size, size))
    offsets, slopes = rule(1, USUAL_LEVEL).stretched(1.15 * normal)
    points = placement.points(offsets)
    log_weights = log_density(points) + (normal**2 / 2 + np.log(slopes)).sum(axis=2)
    log_weights = np.fmax(log_weights, -np.inf)
    bars = log_weights + rng.standard_exponential(log_weights.shape)
    state, rows = np.zeros(n, int), np.arange(n)
    for step in range(1, bars.shape[1]):
        state[bars[:, step] > log_weights[rows, state]] = step
    return points[rows, state]


def _tabulated(
    points: np.ndarray, mu: np.ndarray, sigma: np.ndarray, log_shape: np.ndarray
) -> list[np.ndarray]:
    scores = (points[:, 0] - mu) / sigma
    beyond = np.maximum(np.abs(scores) - SHAPE_SCORES[-1], 0.0)
    return [
        points,
        (np.interp(scores, SHAPE_SCORES, log_shape) - beyond**2 - np.log(sigma))[:, None],
    ]
