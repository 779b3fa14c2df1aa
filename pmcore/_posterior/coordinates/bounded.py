"""Coordinates for parameters whose likelihood is normal on their own scale, and cut by a bound.

PyMC's logit gives such a parameter a long tail, and bends its relation to all the others. Here it
gets the quantiles of a truncated normal instead, and the others follow it on its own scale.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from pmcore._fitting.curvature import Covariance, Information
from pmcore._fitting.problem import Problem
from pmcore._models.compiling.differences import Box
from pmcore._posterior.coordinates.arrays import NUMPY, Arrays

_KNOTS = np.linspace(-4.0, 4.0, 17)
_GRID = np.sinh(np.linspace(-4.0, 4.0, 321))
_SWEEPS = 3
# This share of a marginal is so many times wider towards the nearer bound, where tails are long.
_WIDE_SHARE, _WIDER = 0.02, 2.0


def own_entries(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return, for each of the items' values, the entry of ``x`` that it equals, or -1."""
    values = problem.item_values(x)
    rows, columns = problem.compiled.probed.nonzero()
    alone = (np.bincount(rows)[rows] == 1) & (values[rows] == x[columns])
    entries = np.full(values.size, -1)
    entries[rows[alone]] = columns[alone]
    return entries


def constrained(on: Arrays, u: Any, box: Box) -> Any:
    """Return the values between the bounds that PyMC's transforms give to ``u``."""
    (low, high), (lower, upper) = np.isfinite(box), np.where(np.isfinite(box), box, 0.0)
    start, width, side, plain = on.rows(
        np.where(low, lower, upper), (upper - lower) * (low & high), 1.0 * low - high, ~(low | high)
    )
    return start + width * on.sigmoid(u) + side * on.xp.exp(side * side * u) + plain * u


@dataclass(frozen=True, eq=False)
class Bounded:
    """For some ``entries`` of ``x``, increasing splines from their normal steps to ``u``.

    ``carried`` is how all steps follow these, where the covariance is dense.
    """

    entries: np.ndarray
    mode: np.ndarray
    box: Box
    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    carried: np.ndarray | None

    @classmethod
    def of(
        cls, x: np.ndarray, box: Box, chosen: np.ndarray, curvature: Information
    ) -> tuple["Bounded", np.ndarray, Covariance]:
        """Return the splines, and the mean and covariance of the steps that go with them.

        At the mode, a transform's Jacobian stands in for the bounds. Expectation propagation
        replaces it by the normal factor that gives the truncated distribution's moments.
        """
        entries = np.flatnonzero(chosen)
        mode, own = x[entries], (box[0][entries], box[1][entries])
        below, above = 1 / (mode - own[0]), 1 / (own[1] - mode)
        site = jacobian = np.array([below - above, below**2 + above**2])
        offset, covariance = np.zeros(x.size), curvature.inverse()
        # An upper bound alone has a decreasing transform.
        sign = np.where(np.isfinite(own[0]), 1.0, -1.0)
        centre = np.log(np.where(above > 0, above, 1) / np.where(below > 0, below, 1)) * sign
        reach = np.minimum(covariance.scale[entries] * (below + above), 1.0)
        u = centre + sign * reach * _GRID[:, None]
        steps = constrained(NUMPY, u, own) - mode
        for sweep in range(_SWEEPS + 1):
            total = _natural(offset[entries], covariance.scale[entries] ** 2)
            mass = _masses(steps, total - site, total[1], np.sign(above - below))
            middles = (steps[1:] + steps[:-1]) / 2
            mean = (mass * middles).sum(axis=0)
            moved = site + 0.7 * (_natural(mean, (mass * (middles - mean) ** 2).sum(0)) - total)
            change = np.zeros((2, x.size))
            change[:, entries] = moved - jacobian
            matrix = curvature.matrix + sparse.diags_array(change[1])
            trial = Information(matrix, curvature.columns, curvature.core, curvature.blocks)
            if sweep == _SWEEPS or not trial.inverse().definite:
                break
            site, covariance = moved, trial.inverse()
            offset = covariance.solve(change[0])
        scores = special.ndtri(np.clip(mass.cumsum(axis=0), 1e-14, 1 - 1e-14))
        quantiles = [np.interp(_KNOTS, *each) for each in zip(scores.T, u[1:].T, strict=True)]
        carried = None
        if not sparse.issparse(covariance.whitener):
            across = covariance.whitener @ covariance.whitener[entries].T
            carried = np.linalg.solve(across[entries], across.T).T
        moments = offset[entries], covariance.scale[entries]
        return cls(entries, mode, own, *moments, np.array(quantiles), carried), offset, covariance

    def apply(self, on: Arrays, step: Any) -> tuple[Any, Any, Any]:
        """Return the steps after they have followed, these entries' ``u``, and the log-Jacobian."""
        mode, mean, sd = on.rows(self.mode, self.mean, self.sd)
        own = step[..., on.data(self.entries)]
        u, slope = spline(on, self.quantiles, (own - mean) / sd)
        if self.carried is not None:
            step = step + on.times(self.carried, constrained(on, u, self.box) - mode - own)
        return step, u, on.xp.log(abs(slope)).sum(axis=-1)


def _natural(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.array([mean / variance, 1 / variance])


def _masses(steps: np.ndarray, cavity: np.ndarray, precision: np.ndarray, side: Any) -> np.ndarray:
    """Return the share of each interval between steps, under a normal in natural parameters."""
    middles = (steps[1:] + steps[:-1]) / 2
    log = cavity[0] * middles - np.maximum(cavity[1], 0.05 * precision) * middles**2 / 2
    log -= log.max(axis=0)
    wider = np.where(middles * side > 0, _WIDER, 1.0)
    narrow, wide = (np.exp(log / k**2) * np.diff(steps, axis=0) for k in (1, wider))
    return (1 - _WIDE_SHARE) * narrow / narrow.sum(axis=0) + _WIDE_SHARE * wide / wide.sum(axis=0)


def spline(on: Arrays, points: np.ndarray, at: Any) -> tuple[Any, Any]:
    """Return the values and slopes of quadratic splines, with a row of monotone points for each.

    They go on straight beyond the knots.
    """
    xp, spacing, cells = on.xp, _KNOTS[1] - _KNOTS[0], _KNOTS.size - 2
    rises = np.diff(points, axis=1)
    table = [(points[:, :-2] + points[:, 1:-1]) / 2, rises[:, :-1], np.diff(rises, axis=1)]
    position = (at - _KNOTS[0]) / spacing - 0.5
    # A sampler may try NaN, which must still give a valid cell.
    cell = xp.clip(xp.floor(xp.clip(position, 0, cells)).astype("int64"), 0, cells - 1)
    index = cell + on.data(np.arange(len(points)) * cells)
    start, rise, bend = (row[index] for row in on.rows(*(each.ravel() for each in table)))
    inside = xp.clip(position - cell, 0.0, 1.0)
    slope = rise + bend * inside
    return start + slope * (position - cell) - bend * inside**2 / 2, slope / spacing
