"""Coordinates for parameters whose likelihood is normal on their own scale, and cut by a bound.

PyMC's logit gives such a parameter a long tail, and bends its relation to all the others. Here it
gets the quantiles of a truncated normal instead, and the others follow it on its own scale.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pmcore._families.asymptotes import Mode
from pmcore._fitting.curvature import Covariance, Information
from pmcore._kernels.transforms import KNOTS, constrained
from pmcore._models.compiling.differences import Box
from pmcore._posterior.coordinates.base import by_quantiles

# In standard errors around the mode: fine at the centre, and reaching out to 27.
_GRID = np.sinh(np.linspace(-4.0, 4.0, 321))
# Of expectation propagation, whose steps are damped so that correlated bounds do not overshoot.
_SWEEPS, _DAMPING = 3, 0.7
# This share of a marginal is so many times wider towards the nearer bound, where tails are long.
_WIDE_SHARE, _WIDER = 0.02, 2.0


@dataclass(frozen=True, eq=False)
class Bounded:
    """For some ``entries`` of ``x``, increasing splines from their normal steps to ``u``.

    ``carried`` is how all steps follow these, where the covariance is dense, and ``slopes`` is
    du / dx of all entries.
    """

    entries: np.ndarray
    mode: np.ndarray
    box: Box
    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    carried: np.ndarray | None
    slopes: np.ndarray

    @classmethod
    def of(
        cls, at: Mode, chosen: np.ndarray, curvature: Information
    ) -> tuple["Bounded", np.ndarray, Covariance]:
        """Return the splines, and the mean and covariance of the steps that go with them.

        At the mode, a transform's Jacobian stands in for the bounds. Expectation propagation
        replaces it by the normal factor that gives the truncated distribution's moments.
        """
        entries, x, box = np.flatnonzero(chosen), at.x, at.box
        mode, bounds = x[entries], (box[0][entries], box[1][entries])
        below, above = 1 / (mode - bounds[0]), 1 / (bounds[1] - mode)
        site = jacobian = np.array([below - above, below**2 + above**2])
        offset, covariance = np.zeros(x.size), curvature.inverse()
        # An upper bound alone has a decreasing transform.
        sign = np.where(np.isfinite(bounds[0]), 1.0, -1.0)
        centre = np.log(np.where(above > 0, above, 1) / np.where(below > 0, below, 1)) * sign
        reach = np.minimum(covariance.scale[entries] * (below + above), 1.0)
        u = centre + sign * reach * _GRID[:, None]
        steps = constrained(u, *bounds)[0] - mode
        for sweep in range(_SWEEPS + 1):
            total = _natural(offset[entries], covariance.scale[entries] ** 2)
            mass = _masses(steps, total - site, total[1], np.sign(above - below))
            middles = (steps[1:] + steps[:-1]) / 2
            mean = (mass * middles).sum(axis=0)
            moved = site + _DAMPING * (
                _natural(mean, (mass * (middles - mean) ** 2).sum(0)) - total
            )
            change = np.zeros((2, x.size))
            change[:, entries] = moved - jacobian
            matrix = curvature.matrix + sparse.diags_array(change[1])
            trial = Information(matrix, curvature.columns, curvature.core)
            if sweep == _SWEEPS or not trial.inverse().definite:
                break
            site, covariance = moved, trial.inverse()
            offset = covariance.solve(change[0])
        scores = special.ndtri(np.clip(mass.cumsum(axis=0), 1e-14, 1 - 1e-14))
        quantiles = [np.interp(KNOTS, *each) for each in zip(scores.T, u[1:].T, strict=True)]
        carried = None
        if not sparse.issparse(covariance.whitener):
            across = covariance.whitener @ covariance.whitener[entries].T
            carried = np.linalg.solve(across[entries], across.T).T
        moments = offset[entries], covariance.scale[entries]
        found = cls(entries, mode, bounds, *moments, np.array(quantiles), carried, at.slopes)
        return found, offset, covariance

    def apply(
        self, step: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray, np.ndarray], None]]:
        """Set the entries in rows of ``u`` and let the others follow, as `CurveCoordinates` do."""
        entries, before = self.entries, step.take(self.entries, axis=1)
        placed = by_quantiles(self.quantiles, (before - self.mean) / self.sd)
        if (carried := self.carried) is not None:
            x, slopes = constrained(placed.u, *self.box)
            step += (change := (x - self.mode - before) @ carried.T)
            u += self.slopes * change
        u[:, entries] = placed.u

        def pullback(by_u: np.ndarray, by_step: np.ndarray) -> None:
            by_own, by_u[:, entries] = by_u[:, entries], 0.0
            if carried is None:
                by_step[:, entries] += placed.pullback(by_own) / self.sd
            else:
                by_x = (by_step + self.slopes * by_u) @ carried
                by_step[:, entries] += placed.pullback(by_own + by_x * slopes) / self.sd - by_x

        return placed.log_jacobian, pullback


def _natural(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.array([mean / variance, 1 / variance])


def _masses(
    steps: np.ndarray, cavity: np.ndarray, precision: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """Return the share of each interval between steps, under a normal in natural parameters."""
    middles = (steps[1:] + steps[:-1]) / 2
    log = cavity[0] * middles - np.maximum(cavity[1], 0.05 * precision) * middles**2 / 2
    log -= log.max(axis=0)
    wider = np.where(middles * side > 0, _WIDER, 1.0)
    narrow, wide = (np.exp(log / k**2) * np.diff(steps, axis=0) for k in (1, wider))
    return (1 - _WIDE_SHARE) * narrow / narrow.sum(axis=0) + _WIDE_SHARE * wide / wide.sum(axis=0)
