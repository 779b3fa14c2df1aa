"""Items' losses at given abilities, for any number of trial parameters from one pass."""

from functools import partial
from typing import Any

import numpy as np

from pmcore._data.stores import Block, Store
from pmcore._kernels import items, mass
from pmcore._kernels.grid import HALO, POWER_SERIES, Grid
from pmcore._kernels.rows import unpack
from pmcore._passes.run import Sums, run_pass
from pmcore._passes.tables import per_row


def _counts(grid: Grid, block: Block, theta: np.ndarray, weights: Any) -> Sums:
    (n, m), width = block.shape, 2 * HALO
    place = (theta - grid.lower) / grid.spacing
    cell = np.clip(place.astype(np.int64), 0, grid.n_cells - 1)
    shares = np.vander(place - cell - 0.5, width, increasing=True) @ POWER_SERIES.T
    spans = np.column_stack([cell + 1, np.full(n, width), width * np.arange(n)])
    counts = np.zeros((2 * m, grid.nodes.size))
    rows = (*unpack(block), np.ones(n, bool))
    mass.general_counts(*rows, spans, shares.ravel(), per_row(weights, n), counts)
    return Sums({"counts": counts}, {})


def counts_at(store: Store, grid: Grid, theta: np.ndarray, weights: Any) -> np.ndarray:
    """Return items x (answer, node): the answers' weight, spread over the nodes around theta."""
    counts = run_pass(store, partial(_counts, grid), theta, weights).totals["counts"]
    return counts.reshape(store.shape[1], -1)


def loss_curves(grid: Grid, parameters: np.ndarray) -> np.ndarray:
    """Return a row for each column (a, b, c); its product with a row of `counts_at` is a loss."""
    size = parameters.shape[1]
    table = items.log_probabilities(np.ascontiguousarray(parameters), grid.nodes, np.ones(size))
    return -table[:-1].reshape(size, -1)
