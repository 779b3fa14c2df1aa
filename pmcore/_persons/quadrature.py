"""Adaptive quadrature of any log-density, for many persons at once.

Each person's nodes are moved to the mean and spread of their own density, as Naylor and Smith
(1982) do, until they resolve it. In one dimension the rule is the trapezoid rule after a sinh
stretch, which reaches heavy tails and second modes. In more it is Gauss's, or quasi-random.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from pmcore._data.stores import Rows

# The nodes of each level in one dimension. A fit climbs these until its error is small.
_SIZES = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768)
# A rule is measured against the one so many levels above it.
FINER = 3
HIGHEST = len(_SIZES) - 1 - FINER
# A round shrinks the nodes at most six times, so this many find any posterior that doubles can.
_MOST_ROUNDS = 20
# A product rule's nodes grow as a power of the dimensions.
_MOST_FOR_GAUSS = 3
# The narrowest normal that counts as resolved puts over ten times this on a third node.
_SOME_MASS = 1e-4

# From some rows, and their rows x nodes x dimensions of points, to the log-density there.
LogDensity = Callable[[Rows, np.ndarray], np.ndarray]


class Rule(NamedTuple):
    """Nodes x dimensions of ``standard`` places, which `stretched` moves outwards from ``knee``.

    The nodes near the middle are ``spacing`` apart, and the last lie ``reach`` from it.
    """

    standard: np.ndarray
    log_weights: np.ndarray
    knee: float
    spacing: float
    reach: float

    def stretched(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the places after the stretch, and its slope there."""
        return self.knee * np.sinh(standard / self.knee), np.cosh(standard / self.knee)


@cache
def rule(dimensions: int, level: int) -> Rule:
    """Return a rule for a density that is roughly standard normal."""
    if dimensions == 1:
        # The lowest level reaches 5.4 SDs, and the highest over a hundred.
        reach, knee = 4.65 + level / 4, 5 / (1 + 0.35 * min(level, HIGHEST))
        nodes, spacing = np.linspace(-reach, reach, _SIZES[level], retstep=True)
        return Rule(nodes[:, None], np.log(spacing * np.cosh(nodes / knee)), knee, spacing, reach)
    if dimensions <= _MOST_FOR_GAUSS:
        nodes, weights = special.roots_hermitenorm(5 + 2 * level)
        standard = np.array(list(product(nodes, repeat=dimensions)))
        logs = np.log(list(product(weights / weights.sum(), repeat=dimensions))).sum(axis=1)
        standard, logs = standard[logs > -20 - level], logs[logs > -20 - level]
    else:
        from scipy.stats import qmc  # It takes a third of a second.

        half = special.ndtri(qmc.Sobol(dimensions, rng=level).random_base2(7 + level // 2))
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        standard, logs = np.vstack([half, -half]), np.full(2 * len(half), -np.log(2 * len(half)))
    logs = logs + ((standard**2).sum(axis=1) + dimensions * np.log(2 * np.pi)) / 2
    # These rules are exact only near a standard normal, which the spacing and reach insist on.
    return Rule(standard, logs, 1e9, 1.4, 4.5)


class Placement(NamedTuple):
    """Each person's centre, and the lower triangular root of their covariance."""

    centre: np.ndarray
    root: np.ndarray

    def points(self, offsets: np.ndarray, rows: Rows = slice(None)) -> np.ndarray:
        """Return rows x nodes x dimensions, from offsets for all or for each person."""
        centre, root = self.centre[rows, None], self.root[rows].swapaxes(1, 2)
        return centre + (offsets * root if root.shape[1] == 1 else offsets @ root)

    @property
    def log_volume(self) -> np.ndarray:
        """The logarithm of each root's determinant."""
        return np.log(np.einsum("jkk->jk", self.root)).sum(axis=1)


def normalised(log_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return shares of the last axis, and the logarithm of its total. NaN counts as no mass."""
    log_mass = np.fmax(log_mass, -np.inf)
    peak = log_mass.max(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        mass = np.exp(np.fmax(log_mass - peak, -700.0))
    total = mass @ np.ones((mass.shape[-1], 1))
    mass /= total
    return mass, (peak + np.log(total))[..., 0]


def placed(log_density: LogDensity, start: Placement, n: int, level: int) -> Placement:
    """Find where ``n`` persons' densities lie, starting from one placement for all."""
    size = start.centre.shape[1]
    scan = rule(size, max(level - 2, 0))
    offsets = scan.stretched(scan.standard)[0]
    squares = (scan.standard[:, :, None] * scan.standard[:, None]).reshape(-1, size**2)
    found = Placement(*(np.repeat(each, n, axis=0) for each in start))
    rows: Rows = slice(None)
    for _ in range(_MOST_ROUNDS):
        mass = normalised(log_density(rows, found.points(offsets, rows)) + scan.log_weights)[0]
        # Moments before the stretch exist however heavy the tails are.
        mean = mass @ scan.standard
        covariance = (mass @ squares).reshape(-1, size, size) - mean[:, :, None] * mean[:, None]
        # All mass on one node leaves the mode anywhere in its cell.
        covariance += (scan.spacing / 4) ** 2 * np.eye(size)
        root = np.sqrt(covariance) if size == 1 else np.linalg.cholesky(covariance)
        step, slope = scan.stretched(mean)
        found.centre[rows] = found.points(step[:, None], rows)[:, 0]
        root_step = slope[:, :, None] * root
        found.root[rows] = (
            found.root[rows] * root_step if size == 1 else found.root[rows] @ root_step
        )
        sd = np.einsum("jkk->jk", root)
        unresolved = ((sd < scan.spacing / 2) | (np.abs(mean) + 3 * sd > scan.reach)).any(axis=1)
        # A spike midway between two nodes shares its mass out, and so looks wide.
        unresolved |= np.count_nonzero(mass > _SOME_MASS, axis=1) < 3 ** min(size, 2)
        if not unresolved.any():
            break
        rows = np.arange(n)[rows][unresolved]
    return found
