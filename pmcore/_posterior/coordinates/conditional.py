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


@dataclass(frozen=True, eq=False)
class Conditional:
    """Wraps coordinates that hold at the components' mode, and pass their own normals through.

    ``mixing`` correlates those normals, and ``quantiles`` turns them into the components.
    The components' ``curves`` add up to every entry's shift, and then the logarithm of its stretch.
    """

    inner: Coordinates
    index: np.ndarray
    mixing: np.ndarray
    quantiles: np.ndarray
    levels: list[Level]
    curves: list[interpolate.PPoly]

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

        curves, quantiles = [], []
        for k, entry in enumerate(index):
            knots = trace.along(k)
            places, values = np.array([v.u[entry] for v in knots]), np.array([*map(moves, knots)])
            curves.append(_through(places, values))
            quantiles.append(_quantiles(places, np.array([v.log_density for v in knots])))
        root_information = np.sqrt(trace.information.diagonal())
        mixing = root_information[:, None] * np.linalg.cholesky(np.linalg.inv(trace.information))
        return cls(inner, index, mixing, np.array(quantiles), levels, curves)

    def place(self, standard: np.ndarray) -> Placed:
        """Map rows of standard coordinates."""
        inner, index = self.inner.place(standard), self.index
        components = by_quantiles(self.quantiles, standard[:, index] @ self.mixing.T)
        curves = list(zip(self.curves, components.u.T, strict=True))
        shift, log_stretch = np.hsplit(np.sum([curve(at) for curve, at in curves], axis=0), 2)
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
            by_moves = np.hstack([by_u, by_log_stretch])
            for k, (curve, value) in enumerate(curves):
                by_components[:, k] += (by_moves * curve(value, 1)).sum(axis=1)
            found = inner.pullback(by_u)
            found[:, index] += components.pullback(by_components) @ self.mixing
            return found

        log_jacobian = inner.log_jacobian + components.log_jacobian + log_stretch.sum(axis=1)
        return Placed(u, log_jacobian, pullback)


def _through(places: np.ndarray, values: np.ndarray) -> interpolate.PPoly:
    """Interpolate rows of values by monotone cubics, and go on straight beyond the ends."""
    cubics = np.pad(interpolate.PchipInterpolator(places, values).c, ((0, 0), (1, 1), (0, 0)))
    first, last = np.diff(values, axis=0)[[0, -1]] / np.diff(places)[[0, -1], None]
    cubics[2:, 0], cubics[2:, -1] = (first, values[0] - first), (last, values[-1])
    return interpolate.PPoly(cubics, np.r_[places[0] - 1, places, places[-1] + 1])


def _quantiles(places: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return those at the `KNOTS`, of a density known at some places, with straight tails."""
    width = places[-1] - places[0]
    grid = np.linspace(places[0] - width, places[-1] + width, 3000)
    curve, inside = interpolate.CubicSpline(places, log_density), np.clip(grid, *places[[0, -1]])
    falls = np.maximum(curve(places[[0, -1]], 1) * [1, -1], 5 / width)
    log = curve(inside) - np.abs(grid - inside) * np.where(grid < inside, *falls)
    mass = special.softmax(log)
    return np.interp(special.ndtr(KNOTS), mass.cumsum() - mass / 2, grid)
