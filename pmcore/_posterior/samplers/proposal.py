"""The importance sampler's proposal, and how it is fitted to the posterior's gradients."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pmcore._posterior.coordinates.arrays import NUMPY, PYTENSOR
from pmcore._posterior.coordinates.bounded import _KNOTS, spline
from pmcore._posterior.coordinates.mode import Coordinates

_GRID = np.linspace(-9.0, 9.0, 181)
# Beyond this, few points inform the cubic, and the tails go on as a normal's.
_FITTED_REACH = 2.5


@dataclass(frozen=True, eq=False)
class Proposal:
    """Independent standard coordinates, each normal unless it has a row of ``quantiles``."""

    size: int
    quantiles: np.ndarray | None = None

    def place(self, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the proposals for rows of standard normal numbers, and their log-density."""
        log_density = -(normal**2).sum(axis=1) / 2
        if self.quantiles is None:
            return normal, log_density
        standard, slope = spline(NUMPY, self.quantiles, normal)
        return standard, log_density - np.log(slope).sum(axis=1)

    @classmethod
    def fitted(cls, standard: np.ndarray, gradients: np.ndarray) -> "Proposal":
        """Give each coordinate the density whose log has its gradient, as a cubic in itself."""
        at = np.clip(standard, -_FITTED_REACH, _FITTED_REACH).T
        design, excess = _hermite(at), (gradients + standard).T
        # Gradients far out can be huge, and would decide the fit alone.
        limit = 10 * np.median(np.abs(excess), axis=1, keepdims=True)
        excess, crossed = np.clip(excess, -limit, limit), design.swapaxes(1, 2)
        inverse = np.linalg.inv(crossed @ design + 1e-6 * np.eye(design.shape[2]))
        terms = (inverse @ (crossed @ excess[..., None]))[..., 0]
        noise = (excess - (design @ terms[..., None])[..., 0]).var(axis=1, keepdims=True)
        # Each term shrinks by its noise, against the size of such terms in all coordinates.
        error = noise * np.einsum("jkk->jk", inverse)
        signal = np.maximum(terms**2 - error, np.maximum(np.median(terms**2 - error, axis=0), 0))
        terms *= signal / (signal + error + 1e-300)
        slope = terms @ _hermite(np.clip(_GRID, -_FITTED_REACH, _FITTED_REACH)).T - _GRID
        log = (slope.cumsum(axis=1) - slope / 2) * (_GRID[1] - _GRID[0])
        mass = special.softmax(log, axis=1)
        scores = special.ndtri(np.clip(mass.cumsum(axis=1), 1e-14, 1 - 1e-14))
        edges = _GRID + (_GRID[1] - _GRID[0]) / 2
        return cls(len(at), np.array([np.interp(_KNOTS, row, edges) for row in scores]))


@dataclass(frozen=True, eq=False)
class Refined:
    """Coordinates whose standard normals first take the shapes of a fitted proposal."""

    inner: Coordinates
    quantiles: np.ndarray

    def place(self, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map rows of standard normal numbers."""
        standard, slope = spline(NUMPY, self.quantiles, normal)
        u, log_jacobian = self.inner.place(standard)
        return u, log_jacobian + np.log(slope).sum(axis=1)

    def graph(self, normal: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Map one vector, in PyTensor."""
        standard, slope = spline(PYTENSOR, self.quantiles, normal)
        u, log_jacobian = self.inner.graph(standard)
        return u, log_jacobian + pt.log(slope).sum()


def _hermite(at: np.ndarray) -> np.ndarray:
    return np.polynomial.hermite_e.hermevander(at, 3)
