"""Persons' curves and mass (see ``abilities.py``) at points that need not be nodes of the grid.

``places`` is persons x points, in cells from the grid's lower end.
"""

import numpy as np

from pmcore._kernels.grid import POWERS_FIRST
from pmcore._kernels.simd import WIDTH, helper, kernel, load, splat, store, total


@helper
def _inside(place: float, n_cells: int) -> tuple[int, float]:
    """Return the nearest cell, and the nearest place in it from its middle. NaN is the first."""
    near = min(place, n_cells - 1e-9) if place > 0.0 else 0.0
    return int(near), near - int(near) - 0.5


@kernel
def read_curves(
    offsets: np.ndarray, values: np.ndarray, places: np.ndarray, n_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return curves of the whole grid at the places, and their slopes. Beyond it they are lines."""
    heights, slopes = np.empty(places.shape), np.empty(places.shape)
    for j in range(places.shape[0]):
        for q in range(places.shape[1]):
            cell, u = _inside(places[j, q], n_cells)
            shares = rates = splat(0.0)
            for t in range(WIDTH - 1, -1, -1):
                rates = rates * splat(u) + shares
                shares = shares * splat(u) + load(POWERS_FIRST, t * WIDTH)
            near = load(values, offsets[j] + cell + 1)
            slopes[j, q] = total(rates * near)
            heights[j, q] = total(shares * near) + slopes[j, q] * (places[j, q] - cell - 0.5 - u)
    return heights, slopes


@kernel
def spread_mass(
    places: np.ndarray, weights: np.ndarray, n_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spans and the mass on the grid that stand for weights at the places."""
    spans, used = np.empty((places.shape[0], 3), np.int64), 0
    for j in range(places.shape[0]):
        low, high = n_cells - 1, 0
        for q in range(places.shape[1]):
            cell = _inside(places[j, q], n_cells)[0]
            low, high = min(low, cell), max(high, cell)
        spans[j, 0], spans[j, 1], spans[j, 2] = low + 1, high - low + WIDTH, used
        used += -(-spans[j, 1] // WIDTH) * WIDTH
    mass = np.zeros(used + WIDTH)
    for j in range(places.shape[0]):
        for q in range(places.shape[1]):
            cell, u = _inside(places[j, q], n_cells)
            shares = splat(0.0)
            for t in range(WIDTH - 1, -1, -1):
                shares = shares * splat(u) + load(POWERS_FIRST, t * WIDTH)
            at = spans[j, 2] + cell + 1 - spans[j, 0]
            store(mass, at, load(mass, at) + shares * splat(weights[j, q]))
    return spans, mass
