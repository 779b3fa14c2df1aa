"""Coordinates for effects given their variance components, in which there is no funnel.

An effect's distance from its prior mean is moved and stretched as its conditional posterior is when
the components change. That is the non-centred form where the data say little about an effect and
the centred one where they say much, whichever the model is written in.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import interpolate, sparse, special

from pmcore._fitting.hierarchy.trace import Knot, Trace
from pmcore._kernels.transforms import KNOTS
from pmcore._posterior.coordinates.base import Coordinates, Placed, by_quantiles


class Level(NamedTuple):
    """A variable of effects, whose prior mean is ``intercept + slopes @ u``."""

    at: slice
    intercept: np.ndarray
    slopes: sparse.csr_array


class Cubics(NamedTuple):
    """A sum of piecewise cubics, each in one component and straight beyond its knots.

    A term is a power of the distance of its ``owner`` from ``origin``, cut to a range.
    """

    owner: np.ndarray
    origin: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    power: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def through(cls, owner: int, knots: np.ndarray, values: np.ndarray) -> "Cubics":
        """Interpolate rows of values, less the first row."""
        curve, cells = interpolate.PchipInterpolator(knots, values), knots.size - 1
        ends = np.diff(values, axis=0)[[0, -1]] / np.diff(knots)[[0, -1], None]
        return cls(
            np.full(3 * cells + 2, owner),
            np.r_[np.tile(knots[:-1], 3), knots[[0, -1]]],
            np.r_[np.zeros(3 * cells), -1e30, 0.0],
            np.r_[np.tile(np.diff(knots), 3), 0.0, 1e30],
            np.r_[np.repeat([3, 2, 1], cells), 1, 1],
            np.vstack([*curve.c[:3], ends]),
        )

    def terms(self, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of the terms that the coefficients multiply, and of their derivatives."""
        distance = components[:, self.owner] - self.origin
        cut = np.clip(distance, self.lowest, self.highest)
        inside = (self.lowest <= distance) & (distance < self.highest)
        return cut**self.power, inside * self.power * cut ** (self.power - 1)


@dataclass(frozen=True, eq=False)
class Conditional:
    """Wraps coordinates that hold at the components' mode, and pass their own normals through.

    ``mixing`` correlates those normals, and ``quantiles`` turns them into the components.
    ``base + cubics`` is every entry's shift, followed by the logarithm of its stretch.
    """

    inner: Coordinates
    index: np.ndarray
    mixing: np.ndarray
    quantiles: np.ndarray
    levels: list[Level]
    base: np.ndarray
    cubics: Cubics

    @classmethod
    def of(cls, inner: Coordinates, trace: Trace) -> "Conditional":
        """Measure the posterior along each component."""
        index, centre = trace.index, trace.centre
        pairs = zip(trace.levels, trace.prior_centres(), strict=True)
        levels = [Level(at, *mean) for (at, _), mean in pairs]

        def moves(knot: Knot) -> np.ndarray:
            log_stretch, shift = knot.log_sd - centre.log_sd, knot.u - centre.u
            for at, intercept, slopes in levels:
                mean = intercept + slopes @ knot.u
                shift[at] = (knot.u[at] - mean) / np.exp(log_stretch[at]) - (centre.u[at] - mean)
            return np.r_[shift, log_stretch]

        parts, quantiles, base = [], [], np.zeros(2 * centre.u.size)
        for k, entry in enumerate(index):
            knots = trace.along(k)
            places, values = np.array([v.u[entry] for v in knots]), np.array([*map(moves, knots)])
            parts.append(Cubics.through(k, places, values))
            quantiles.append(_quantiles(places, np.array([v.log_density for v in knots])))
            base += values[0]
        own = np.sqrt(trace.information.diagonal())
        mixing = own[:, None] * np.linalg.cholesky(np.linalg.inv(trace.information))
        cubics = Cubics(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(inner, index, mixing, np.array(quantiles), levels, base, cubics)

    def place(self, standard: np.ndarray) -> Placed:
        """Map rows of standard coordinates."""
        inner, index, cubics = self.inner.place(standard), self.index, self.cubics
        components = by_quantiles(self.quantiles, standard[:, index] @ self.mixing.T)
        terms, rates = cubics.terms(components.u)
        shift, log_stretch = np.hsplit(self.base + terms @ cubics.coefficients, 2)
        u, stretch, stretched = inner.u + shift, np.exp(log_stretch), []
        u[:, index] = components.u
        for at, intercept, slopes in self.levels:
            mean = intercept + ((slopes @ u.T).T if slopes.nnz else 0.0)
            stretched.append(stretch[:, at] * (u[:, at] - mean))
            u[:, at] = mean + stretched[-1]

        def pullback(gradient: np.ndarray) -> np.ndarray:
            by_u, by_log_stretch = gradient.copy(), np.ones(gradient.shape)
            for (at, _, slopes), distance in zip(self.levels[::-1], stretched[::-1], strict=True):
                by_log_stretch[:, at] += by_u[:, at] * distance
                by_mean = by_u[:, at] * (1 - stretch[:, at])
                by_u[:, at] *= stretch[:, at]
                if slopes.nnz:
                    by_u += by_mean @ slopes
            by_components, by_u[:, index] = by_u[:, index], 0.0
            by_terms = np.hstack([by_u, by_log_stretch]) @ cubics.coefficients.T
            np.add.at(by_components.T, cubics.owner, (by_terms * rates).T)
            found = inner.pullback(by_u)
            found[:, index] += components.pullback(by_components) @ self.mixing
            return found

        log_jacobian = inner.log_jacobian + components.log_jacobian + log_stretch.sum(axis=1)
        return Placed(u, log_jacobian, pullback)


def _quantiles(places: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return those at the `KNOTS`, of a density known at some places, with straight tails."""
    width = places[-1] - places[0]
    grid = np.linspace(places[0] - width, places[-1] + width, 3000)
    curve, inside = interpolate.CubicSpline(places, log_density), np.clip(grid, *places[[0, -1]])
    falls = np.maximum(curve(places[[0, -1]], 1) * [1, -1], 5 / width)
    log = curve(inside) - np.abs(grid - inside) * np.where(grid < inside, *falls)
    mass = special.softmax(log)
    return np.interp(special.ndtr(KNOTS), mass.cumsum() - mass / 2, grid)
