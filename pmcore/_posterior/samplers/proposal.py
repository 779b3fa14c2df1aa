"""The importance sampler's proposal, and how it is fitted to the posterior's gradients."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pmcore._kernels.transforms import KNOTS
from pmcore._posterior.coordinates.base import Coordinates, Placed, by_quantiles

_GRID = np.linspace(-9.0, 9.0, 181)
# Beyond this, few points inform the cubic, and the tails go on as a normal's.
_FITTED_REACH = 2.5
# A block's wide proposals reach 10 SDs, and take between these shares of all proposals.
_WIDER, _LEAST_WIDE, _MOST_WIDE = 3.0, 0.02, 0.25


@dataclass(frozen=True, eq=False)
class Tails:
    """A defensive mixture (Hesterberg 1995): some proposals have one block several times as wide.

    Weights cannot tell of a tail that no proposal reaches. ``members`` is blocks x coordinates,
    and ``chances`` says how often each block is widened.
    """

    members: sparse.csr_array
    chances: np.ndarray

    @classmethod
    def of(cls, blocks: np.ndarray, gaps: np.ndarray) -> "Tails":
        """Widen blocks as often as their gradients differ from a normal's, in mean square.

        ``blocks`` has rows of coordinates, padded with -1. Each other one is a block by itself.
        """
        owner = len(blocks) + np.arange(gaps.size)
        owner[blocks[blocks >= 0]] = np.nonzero(blocks >= 0)[0]
        owner = np.unique(owner, return_inverse=True)[1]
        members = sparse.csr_array((np.ones(gaps.size), (owner, np.arange(gaps.size))))
        shares = members @ gaps + 1e-12
        return cls(members, shares / shares.sum() * np.clip(shares.sum(), _LEAST_WIDE, _MOST_WIDE))

    def widen(self, normal: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of the mixture, and the log of their density over a standard normal's."""
        members, chances = self.members, self.chances
        chosen = np.searchsorted(chances.cumsum(), rng.random(len(normal)))
        wide, factors = chosen < chances.size, np.ones(normal.shape)
        factors[wide] += (_WIDER - 1) * members[chosen[wide]].toarray()
        points = normal * factors
        logs = (members @ (points.T**2 * (1 - _WIDER**-2) / 2 - np.log(_WIDER))).T + np.log(chances)
        return points, np.logaddexp(np.log1p(-chances.sum()), special.logsumexp(logs, axis=1))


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
        placed = by_quantiles(self.quantiles, normal)
        return placed.u, log_density - placed.log_jacobian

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
        return cls(len(at), np.array([np.interp(KNOTS, row, edges) for row in scores]))


@dataclass(frozen=True, eq=False)
class Refined:
    """Coordinates whose standard normals first take the shapes of a fitted proposal."""

    inner: Coordinates
    quantiles: np.ndarray

    def place(self, standard: np.ndarray) -> Placed:
        """Map rows of standard coordinates."""
        shaped = by_quantiles(self.quantiles, standard)
        u, log_jacobian, pullback = self.inner.place(shaped.u)
        return Placed(
            u, log_jacobian + shaped.log_jacobian, lambda by_u: shaped.pullback(pullback(by_u))
        )


def _hermite(at: np.ndarray) -> np.ndarray:
    return np.polynomial.hermite_e.hermevander(at, 3)
