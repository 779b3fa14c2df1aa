"""The likelihoods in plain PyTensor operations, for JAX and for second derivatives."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pmcore._families.itemset import ItemSet
from pmcore._families.symbolic import at_abilities, each_group
from pmcore._kernels.grid import HALO, POWER_SERIES
from pmcore._passes.tables import REACH

# JAX needs every size before it sees a value. So, as in the kernels, shared nodes need only follow
# the item curves, and each person's own points are read between them.
_CELLS, _POINTS, _DEPTH, _NUDGE = 384, 64, 25.0, math.pi * 1e-7
# Interpolation is off by this share of the eighth difference. Past the limit, the logp is NaN.
_ERROR_SHARE, _MOST_ERROR = 1.1e-3, 0.1
# So it is if a posterior's area is under so many times its highest point's.
_FEWEST_POINTS, _SHORT = 1.5, 40


def _answered(y: TensorVariable, n_categories: int) -> TensorVariable:
    """Return items x categories x persons of flags."""
    return pt.eq(y.T[:, None, :], np.arange(n_categories, dtype=np.uint8)[:, None])


def joint_rows(
    pattern: ItemSet, y: TensorVariable, values: TensorVariable, theta: TensorVariable
) -> TensorVariable:
    """Return each person's log-likelihood at their ability."""
    parts = (
        pt.switch(_answered(y[:, items], g.n_categories), g.family.symbolic(seen, **named), 0)
        for g, items, seen, named in at_abilities(pattern, values, theta)
    )
    return sum(part.sum(axis=(0, 1)) for part in parts)


def marginal_rows(
    pattern: ItemSet,
    y: TensorVariable,
    values: TensorVariable,
    mu: TensorVariable,
    sigma: TensorVariable,
) -> TensorVariable:
    """Return each person's log-likelihood with the ability integrated out."""
    lower = disconnected_grad(pt.min(mu - REACH * sigma))
    spacing = (disconnected_grad(pt.max(mu + REACH * sigma)) - lower) / _CELLS
    nodes = lower + spacing * np.arange(-HALO, _CELLS + HALO + 1)
    curves = error = pt.zeros(())
    for group, items, named in each_group(pattern, values):
        table = group.family.symbolic(nodes, **named)
        flags = _answered(y[:, items], group.n_categories).astype("float64")
        for k in range(group.n_categories):
            curves += flags[:, k].T @ table[:, k]
        error += abs(pt.diff(table, 2 * HALO, axis=2)).max(axis=1).sum(axis=0)
    rows = pt.arange(y.type.shape[0] or y.shape[0])[:, None]

    def density(places: TensorVariable, loglik: TensorVariable) -> TensorVariable:
        return loglik - 0.5 * ((lower + spacing * places - mu[:, None]) / sigma[:, None]) ** 2

    def between(places: TensorVariable) -> TensorVariable:
        cells = pt.clip(pt.floor(places), 0, _CELLS - 1)
        offset, weights = (places - cells - 0.5)[..., None], POWER_SERIES[:, -1]
        for coefficients in POWER_SERIES.T[-2::-1]:
            weights = weights * offset + coefficients
        near = cells.astype("int64")[..., None] + np.arange(1, 2 * HALO + 1)
        return (curves[rows[..., None], near] * weights).sum(axis=2)

    places, step = pt.constant(np.arange(_CELLS + 1.0)[None]), pt.ones((1, 1))
    heights = density(places, curves[:, HALO:-HALO])
    # One population's posteriors on a short test are wider than a cell, and need no points of their
    # own, which cost most of the time. The second round serves those far narrower than a cell.
    wide = (y.type.shape[1] or math.inf) <= _SHORT and mu.type.shape == sigma.type.shape == (1,)
    # No point may land on a node, where JAX can round one value both ways.
    for _ in range(0 if wide else 2):
        kept = heights >= heights.max(axis=1, keepdims=True) - _DEPTH
        low = (
            pt.maximum(pt.switch(kept, places, _CELLS).min(axis=1, keepdims=True) - step, 0)
            + _NUDGE
        )
        high = (
            pt.minimum(pt.switch(kept, places, 0).max(axis=1, keepdims=True) + step, _CELLS)
            + _NUDGE
        )
        step = disconnected_grad((high - low) / (_POINTS - 1))
        places = disconnected_grad(low) + step * np.arange(_POINTS)
        heights = density(places, between(places))
    peak = disconnected_grad(heights.max(axis=1))
    masses = pt.exp(heights - peak[:, None]).sum(axis=1)
    loglik = peak + pt.log(masses * step[:, 0] * spacing / (math.sqrt(2 * math.pi) * sigma))
    coarse = (_ERROR_SHARE * pt.max(error) > _MOST_ERROR) | (masses < _FEWEST_POINTS)
    return loglik + pt.switch(coarse, np.nan, 0.0)
