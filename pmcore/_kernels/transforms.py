"""Maps of single numbers, from which the samplers' coordinates are built."""

import math

import numpy as np

from pmcore._kernels.simd import helper, kernel

# The standard normal quantiles at which a spline's points are given.
KNOTS = np.linspace(-4.0, 4.0, 17)


@helper
def sigmoid(t: float) -> float:
    """Return the logistic function."""
    return 1.0 / (1.0 + math.exp(-t))


@helper
def between(u: float, lower: float, upper: float) -> tuple[float, float]:
    """Return the value that PyMC's transform for these bounds gives to ``u``, and its slope."""
    if lower > -np.inf and upper < np.inf:
        share = sigmoid(u)
        return lower + (upper - lower) * share, (upper - lower) * share * (1.0 - share)
    if lower > -np.inf:
        return lower + math.exp(u), math.exp(u)
    if upper < np.inf:
        return upper - math.exp(u), -math.exp(u)
    return u, 1.0


@kernel
def constrained(u: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the values and the slopes of `between` for rows, with bounds for each column."""
    found = np.empty((2, *u.shape))
    for j in range(u.shape[0]):
        for k in range(u.shape[1]):
            found[0, j, k], found[1, j, k] = between(u[j, k], lower[k], upper[k])
    return found


@kernel
def spline(points: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return quadratic splines' values, slopes, log-slopes and those logs' slopes, for rows.

    Each column has a row of monotone ``points``, and goes on straight beyond the `KNOTS`.
    """
    found, spacing, cells = np.empty((4, *at.shape)), KNOTS[1] - KNOTS[0], KNOTS.size - 2
    for j in range(at.shape[0]):
        for k in range(at.shape[1]):
            position = (at[j, k] - KNOTS[0]) / spacing - 0.5
            # A sampler may try NaN, which must still give a valid cell.
            cell = int(min(position, cells - 1.0)) if position > 0 else 0
            low, middle, high = points[k, cell], points[k, cell + 1], points[k, cell + 2]
            inside, change = min(max(position - cell, 0.0), 1.0), high - 2 * middle + low
            slope = middle - low + change * inside
            found[0, j, k] = (low + middle - change * inside**2) / 2 + slope * (position - cell)
            found[1, j, k], found[2, j, k] = slope / spacing, math.log(abs(slope) / spacing)
            found[3, j, k] = change / (slope * spacing) if 0 < position < cells else 0.0
    return found
