"""Abilities that only scoring needs: weighted likelihood estimates and plausible values."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import sparse, special

from pmcore._data.stores import MISSING, Block, Store
from pmcore._kernels import abilities, items, mass
from pmcore._kernels.grid import HALO, Grid
from pmcore._passes.run import Sums, run_pass
from pmcore._passes.tables import INTEGRAL_DEPTH, Tables

# Counted on the steepest item, this bounds the grid when some item is nearly flat.
_MOST_EXTRA_LOGITS = 200


def item_information(parameters: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each item's information at the nodes, and that times P'' / P'."""
    by_b = items.derivatives(parameters, nodes, 2)[:, 1]
    knows, a = by_b[::2], parameters[0][:, None]
    information = -(a**2) * knows * by_b[1::2]
    return information, information * a * (1 - 2 * knows)


def _answered(block: Block) -> Any:
    if not isinstance(block, np.ndarray):
        return sparse.csr_array((np.ones(block.nnz), block.indices, block.indptr), block.shape)
    answered = block != MISSING
    return (answered[:1] if answered.all() else answered).astype(np.float32)


def _warm(
    tables: Tables, curves: tuple[np.ndarray, ...], block: Block, mu: Any, sigma: Any
) -> Sums:
    n, grid, answered = block.shape[0], tables.grid, _answered(block)
    information, skew = (answered @ curve for curve in curves)
    empty = np.broadcast_to(information.max(axis=1) == 0, n)
    information = np.maximum(information, 1e-300)
    # Warm's equation is score + J / 2I = 0; its second term, integrated, acts as a log-prior.
    penalty = scipy.integrate.cumulative_simpson(
        skew / (2 * information), dx=grid.spacing, initial=0
    )
    spans, values = tables.curves(block, mu, np.inf, INTEGRAL_DEPTH)
    owner = np.repeat(np.arange(n), spans[:, 1])
    within = np.arange(owner.size) - np.repeat(np.cumsum(spans[:, 1]) - spans[:, 1], spans[:, 1])
    values[spans[owner, 2] + within] += penalty[owner % len(penalty), spans[owner, 0] + within]
    abilities.maximise(spans, values, grid.last)
    stencil, rows = np.arange(2 * HALO), np.arange(n)[:, None] % len(penalty)
    near = np.log(information[rows, spans[:, :1] + stencil])
    variance = np.exp(-np.minimum((near * values[spans[:, 2:] + stencil]).sum(axis=1), 600))
    theta = mass.moments(spans, values, grid.nodes)[0]
    return Sums(
        {}, {"theta": np.where(empty, mu, theta), "variance": np.where(empty, sigma**2, variance)}
    )


def _widened(tables: Tables) -> Tables:
    """Extend the grid past the estimates of perfect and zero scores, which no prior holds in."""
    (a, b, _), grid = tables.items, tables.grid
    ends, step = [grid.lower, grid.nodes[grid.last]], 1 / max(np.abs(a).max(), 1e-3)
    for k, side in enumerate((-1.0, 1.0)):
        for _ in range(_MOST_EXTRA_LOGITS // 2):
            pull = np.abs(a) * special.expit(side * np.sign(a) * (b - a * ends[k]))
            # Out here, Warm's term is half of the slopes' mean weighted by information.
            if pull.sum() * (np.abs(a) @ pull) <= 0.1 * (a**2 @ pull):
                break
            ends[k] += 2 * side * step
    return replace(tables, grid=Grid.between(ends[0], ends[1], a, exact=False))


def weighted_likelihood_pass(store: Store, tables: Tables, mu: Any, sigma: Any) -> Sums:
    """Return Warm's (1989) estimates and their variances. Persons with no answers get the prior."""
    tables = _widened(tables)
    curves = item_information(tables.items, tables.grid.nodes)
    return run_pass(store, partial(_warm, tables, curves), mu, sigma)


def _quantiles(tables: Tables, block: Block, mu: Any, sigma: Any, levels: np.ndarray) -> Sums:
    spans, values = tables.curves(block, mu, sigma, INTEGRAL_DEPTH)
    places = abilities.quantiles(spans, values, np.ascontiguousarray(levels))
    return Sums({}, {"theta": tables.grid.nodes[0] + tables.grid.spacing * places})


def quantile_pass(
    store: Store, tables: Tables, mu: Any, sigma: Any, levels: np.ndarray
) -> np.ndarray:
    """Return each person's posterior quantiles at their row of ``levels``."""
    return run_pass(store, partial(_quantiles, tables), mu, sigma, levels).rows["theta"]
