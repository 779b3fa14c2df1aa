"""Abilities that only scoring needs: modes, weighted likelihood estimates and plausible values."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from pmcore._data.stores import MISSING, Block, MemoryStore, Store
from pmcore._kernels import abilities, mass, scales
from pmcore._kernels.grid import HALO, Grid
from pmcore._passes.likelihood import ability_pass
from pmcore._passes.population import deviations, unpacked
from pmcore._passes.run import Sums, run_pass
from pmcore._passes.scales import integrate, scale_store
from pmcore._passes.tables import INTEGRAL_DEPTH, Tables

# Counted on the steepest item, this bounds the grid when some item is nearly flat.
_MOST_EXTRA_LOGITS = 200
_MOST_SWEEPS = 30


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
    items, ends, sides = tables.items, tables.grid.ends, np.array([-1.0, 1.0])
    step = 2 / max(items.steepness.max(), 1e-3)
    for _ in range(_MOST_EXTRA_LOGITS // 2):
        pull = items.set.largest_by_item(sides * items.by_ability(ends)).sum(axis=0)
        information, skew = (curve.sum(axis=0) for curve in items.information(ends))
        # The estimate lies inside once Warm's term is five times the answers' pull outwards.
        short = pull * information > -0.1 * sides * skew
        if not short.any():
            break
        ends = ends + step * sides * short
    return replace(tables, grid=Grid.between(ends[0], ends[1], items.steepness, exact=False))


def weighted_likelihood_pass(store: Store, tables: Tables, mu: Any, sigma: Any) -> Sums:
    """Return Warm's (1989) estimates and their variances. Persons with no answers get the prior."""
    tables = _widened(tables)
    curves = tables.items.information(tables.grid.nodes)
    return run_pass(store, partial(_warm, tables, curves), mu, sigma)


def _quantiles(tables: Tables, block: Block, mu: Any, sigma: Any, levels: np.ndarray) -> Sums:
    if tables.items.set.scales:
        joint = integrate(tables, block, mu, sigma)
        found = joint.rows["theta"], joint.covariances, np.ascontiguousarray(levels)
        logs = np.log(np.maximum(joint.mass, 1e-300))
        return Sums({}, {"theta": scales.draw(joint.spans, logs, tables.grid.nodes, *found)})
    spans, values = tables.curves(block, mu, sigma, INTEGRAL_DEPTH)
    places = abilities.quantiles(spans, values, np.ascontiguousarray(levels))
    return Sums({}, {"theta": tables.grid.nodes[0] + tables.grid.spacing * places})


def draw_pass(store: Store, tables: Tables, mu: Any, sigma: Any, levels: np.ndarray) -> np.ndarray:
    """Return each person's posterior draws, one for each uniform number in ``levels``."""
    work = partial(_quantiles, replace(tables, accuracy="rough"))
    return run_pass(store, work, mu, sigma, levels).rows["theta"]


def mode_pass(store: Store, tables: Tables, mu: Any, sigma: Any) -> dict[str, np.ndarray]:
    """Return each person's posterior mode, and the variance that the curvature there implies."""
    if not tables.items.set.scales:
        return ability_pass(store, tables, False, mu, sigma).rows
    return run_pass(store, partial(_joint_modes, tables), mu, sigma).rows


def _joint_modes(tables: Tables, block: Block, mu: Any, sigma: Any) -> Sums:
    """Replace each scale's curve in turn by its parabola at the mode, until no mode moves."""
    n, itemset = block.shape[0], tables.items.set
    theta, covariance = (np.repeat(v, n // len(v), axis=0) for v in (mu, unpacked(sigma)))
    pulls, precisions = np.zeros((2, *theta.shape))
    floor = -0.9 / itemset.n_scales / deviations(sigma) ** 2
    for _ in range(_MOST_SWEEPS):
        before = theta.copy()
        for k, own in tables.by_scale.items():
            known = 1 / covariance[:, k, k]
            precision, pull = known - precisions[:, k], theta[:, k] * known - pulls[:, k]
            part = scale_store(MemoryStore(block), itemset, k)
            rows = ability_pass(part, own, False, pull / precision, precision**-0.5).rows
            precisions[:, k] = np.maximum(1 / rows["variance"] - precision, floor[:, k])
            pulls[:, k] = rows["theta"] * (precision + precisions[:, k]) - pull
            along, lost = (
                covariance[:, k] * known[:, None],
                1 / known - 1 / (precision + precisions[:, k]),
            )
            theta += along * (rows["theta"] - theta[:, k])[:, None]
            covariance -= lost[:, None, None] * along[:, :, None] * along[:, None]
        if np.abs((theta - before) / deviations(sigma)).max() < 1e-5:
            break
    return Sums({}, {"theta": theta, "variance": np.einsum("jkk->jk", covariance)})
