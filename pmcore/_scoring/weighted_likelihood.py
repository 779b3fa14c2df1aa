"""Warm's weighted likelihood estimates."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from scipy import sparse

from pmcore._data.stores import MISSING, Block, Store
from pmcore._families.items import Items
from pmcore._kernels import abilities, mass
from pmcore._kernels.grid import HALO, Grid
from pmcore._passes.run import Sums, run_pass
from pmcore._passes.tables import INTEGRAL_DEPTH, Tables
from pmcore._persons.population import Population
from pmcore._persons.posterior import Estimates

# Counted on the steepest item, this bounds the grid when some item is nearly flat.
_MOST_EXTRA_LOGITS = 200


def _answered(block: Block) -> np.ndarray | sparse.csr_array:
    if not isinstance(block, np.ndarray):
        return sparse.csr_array((np.ones(block.nnz), block.indices, block.indptr), block.shape)
    answered = block != MISSING
    return (answered[:1] if answered.all() else answered).astype(np.float32)


def _warm(
    tables: Tables, curves: tuple[np.ndarray, ...], block: Block, population: Population
) -> Sums:
    mu, sigma = population.mean, population.sd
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
    items, ends, sides = tables.items, tables.grid.ends, np.array([-1.0, 1.0])
    step = 2 / max(items.steepness.max(), 1e-3)
    for _ in range(_MOST_EXTRA_LOGITS // 2):
        score = items.set.largest_by_item(sides * items.by_ability(ends)).sum(axis=0)
        information, skew = (curve.sum(axis=0) for curve in items.information(ends))
        # The estimate lies inside once Warm's term is five times the largest score outwards.
        short = score * information > -0.1 * sides * skew
        if not short.any():
            break
        ends = ends + step * sides * short
    return replace(tables, grid=Grid.between(ends[0], ends[1], items.steepness, exact=False))


def weighted_likelihood_pass(store: Store, items: Items, population: Population) -> Estimates:
    """Return Warm's (1989) estimates and their variances. Persons with no answers get the prior."""
    tables = _widened(Tables.covering(items, population.mean, population.sd))
    curves = tables.items.information(tables.grid.nodes)
    return Estimates.of(run_pass(store, partial(_warm, tables, curves), population).rows)
