"""A block's abilities: integrated out, or put at their modes."""

from typing import Any, NamedTuple

import numpy as np

from pmcore._data.stores import Block
from pmcore._kernels import abilities, mass
from pmcore._passes.tables import INTEGRAL_DEPTH, Coded, Tables

# A curve that is not concave can have rival modes, which the grid alone may rank wrongly.
_RIVAL_DEPTH = 2.0


class Abilities(NamedTuple):
    """A block's mass on the grid, with each person's ``theta``, ``variance`` and ``loglik``.

    Only marginal abilities have a ``loglik``.
    """

    spans: np.ndarray
    mass: np.ndarray
    rows: dict[str, np.ndarray]


def depth_for(tables: Tables, marginal: bool) -> float:
    """Return how far below its top a person's curve is needed."""
    if marginal:
        return INTEGRAL_DEPTH
    return 0.0 if tables.items.set.all_are("concave") else _RIVAL_DEPTH


def estimate(
    tables: Tables, marginal: bool, block: Block | Coded, mu: Any, sigma: Any
) -> Abilities:
    """Integrate each person's ability out, or put it at its mode."""
    curves = tables.curves(block, mu, sigma, depth_for(tables, marginal))
    return resolved(tables, marginal, *curves, sigma)


def resolved(
    tables: Tables, marginal: bool, spans: np.ndarray, values: np.ndarray, sigma: Any
) -> Abilities:
    """Turn curves into mass, in place."""
    grid = tables.grid
    if not marginal:
        bends = abilities.maximise(spans, values, grid.last)
        # No person is less known than one spread evenly over the whole range.
        variance = grid.spacing**2 / np.maximum(bends, 12 / grid.n_cells**2)
        theta = mass.moments(spans, values, grid.nodes)[0]
        return Abilities(spans, values, {"theta": theta, "variance": variance})
    loglik = abilities.integrate(spans, values, grid.nodes.size)
    loglik += np.log(grid.spacing / (np.sqrt(2 * np.pi) * sigma))
    theta, square = mass.moments(spans, values, grid.nodes)
    variance = np.maximum(square - theta**2, 0.0)
    return Abilities(spans, values, {"theta": theta, "variance": variance, "loglik": loglik})
