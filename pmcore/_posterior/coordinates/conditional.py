"""Coordinates for effects given their variance components, in which there is no funnel.

An effect's distance from its prior mean is moved and stretched as its conditional posterior is when
the components change. That is the non-centred form where the data say little about an effect and
the centred one where they say much, whichever the model is written in.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import interpolate, sparse, special

from pmcore._fitting.hierarchy.trace import Knot, Trace
from pmcore._posterior.coordinates.arrays import NUMPY, PYTENSOR, Arrays
from pmcore._posterior.coordinates.bounded import _KNOTS, spline
from pmcore._posterior.coordinates.mode import Coordinates


class Level(NamedTuple):
    """A variable of effects, whose prior mean is ``intercept + slopes @ u``."""

    at: slice
    intercept: np.ndarray
    slopes: sparse.csr_array


class Curves(NamedTuple):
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
    def through(cls, owner: int, knots: np.ndarray, values: np.ndarray) -> "Curves":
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

    def __call__(self, on: Arrays, components: Any) -> Any:
        """Evaluate at the components' values."""
        origin, lowest, highest, *chosen = on.rows(
            self.origin, self.lowest, self.highest, *(self.power == k for k in (1, 2, 3))
        )
        d = on.xp.clip(components[..., on.data(self.owner)] - origin, lowest, highest)
        return on.times(self.coefficients.T, d * (chosen[0] + d * (chosen[1] + d * chosen[2])))


@dataclass(frozen=True, eq=False)
class Conditional:
    """Wraps coordinates that hold at the components' mode, and pass their own normals through.

    ``mixing`` correlates those normals, and ``quantiles`` turns them into the components.
    ``base + curves`` is every entry's shift, followed by the logarithm of its stretch.
    """

    inner: Coordinates
    index: np.ndarray
    mixing: np.ndarray
    quantiles: np.ndarray
    levels: list[Level]
    base: np.ndarray
    curves: Curves

    @classmethod
    def of(cls, inner: Coordinates, trace: Trace) -> "Conditional":
        """Measure the posterior along each component."""
        index, centre = trace.profile.objective.problem.held.index, trace.centre
        pairs = zip(trace.levels, trace.prior_centres(), strict=True)
        levels = [Level(at, *mean) for (at, _), mean in pairs]

        def moves(knot: Knot) -> np.ndarray:
            log_stretch, shift = knot.log_spread - centre.log_spread, knot.u - centre.u
            for at, intercept, slopes in levels:
                mean = intercept + slopes @ knot.u
                shift[at] = (knot.u[at] - mean) / np.exp(log_stretch[at]) - (centre.u[at] - mean)
            return np.r_[shift, log_stretch]

        parts, quantiles, base = [], [], np.zeros(2 * centre.u.size)
        for k, entry in enumerate(index):
            knots = trace.along(k)
            places, values = np.array([v.u[entry] for v in knots]), np.array([*map(moves, knots)])
            parts.append(Curves.through(k, places, values))
            quantiles.append(_quantiles(places, np.array([v.log_density for v in knots])))
            base += values[0]
        own = np.sqrt(trace.information.diagonal())
        mixing = own[:, None] * np.linalg.cholesky(np.linalg.inv(trace.information))
        curves = Curves(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(inner, index, mixing, np.array(quantiles), levels, base, curves)

    def place(self, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map rows of standard normal numbers."""
        with np.errstate(all="ignore"):
            return self._follow(NUMPY, normal, *self.inner.place(normal))

    def graph(self, normal: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Map one vector, in PyTensor."""
        return self._follow(PYTENSOR, normal, *self.inner.graph(normal))

    def _follow(self, on: Arrays, normal: Any, u: Any, log_jacobian: Any) -> tuple[Any, Any]:
        size, scores = self.base.size // 2, on.times(self.mixing, normal[..., on.data(self.index)])
        components, slope = spline(on, self.quantiles, scores)
        moves = on.data(self.base) + self.curves(on, components)
        u, log_stretch = u + moves[..., :size], moves[..., size:]
        u = on.replace(u, [(self.index, components)], size)
        for at, intercept, slopes in self.levels:
            mean = on.data(intercept) + (on.times(slopes, u) if slopes.nnz else 0.0)
            own = mean + on.xp.exp(log_stretch[..., at]) * (u[..., at] - mean)
            u = on.xp.concatenate([u[..., : at.start], own, u[..., at.stop :]], axis=-1)
        return u, log_jacobian + on.xp.log(slope).sum(axis=-1) + log_stretch.sum(axis=-1)


def _quantiles(places: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return those at `spline`'s knots, of a density known at some places, with straight tails."""
    width = places[-1] - places[0]
    grid = np.linspace(places[0] - width, places[-1] + width, 3000)
    curve, inside = interpolate.CubicSpline(places, log_density), np.clip(grid, *places[[0, -1]])
    falls = np.maximum(curve(places[[0, -1]], 1) * [1, -1], 5 / width)
    log = curve(inside) - np.abs(grid - inside) * np.where(grid < inside, *falls)
    mass = special.softmax(log)
    return np.interp(special.ndtr(_KNOTS), mass.cumsum() - mass / 2, grid)
