"""The likelihoods in plain PyTensor operations, for JAX and for second derivatives."""

import math

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pmcore._kernels.cell import LINEAR_BEYOND
from pmcore._passes.tables import REACH


def quadrature_size(n_items: int) -> int:
    """Return a number of nodes that suffices up to slopes of 4: JAX needs it before the slopes."""
    posterior_sd = 1 / math.sqrt(1 + n_items * 4**2 / 4)
    return max(math.ceil(2 * REACH * 0.7 / posterior_sd), 128)


def _log_probabilities(
    theta: TensorVariable, a: TensorVariable, b: TensorVariable, c: TensorVariable | None
) -> tuple[TensorVariable, TensorVariable]:
    logit = theta[:, None] * a - b
    if c is None:
        return -pt.softplus(logit), -pt.softplus(-logit)
    floored = pt.switch(logit < -LINEAR_BEYOND, -LINEAR_BEYOND, logit)
    right = pt.log(c + (1 - c) * pt.sigmoid(floored)) + pt.switch(pt.eq(c, 0), logit - floored, 0)
    return pt.log1p(-c) - pt.softplus(logit), right


def joint_rows(
    y: TensorVariable,
    a: TensorVariable,
    b: TensorVariable,
    c: TensorVariable | None,
    theta: TensorVariable,
) -> TensorVariable:
    """Return each person's log-likelihood at their ability."""
    wrong, right = _log_probabilities(theta, a, b, c)
    return pt.switch(pt.eq(y, 1), right, pt.switch(pt.eq(y, 0), wrong, 0)).sum(axis=1)


def marginal_rows(
    y: TensorVariable,
    a: TensorVariable,
    b: TensorVariable,
    c: TensorVariable | None,
    mu: TensorVariable,
    sigma: TensorVariable,
    n_nodes: int,
) -> TensorVariable:
    """Return each person's log-likelihood with the ability integrated out."""
    lower = disconnected_grad(pt.min(mu - REACH * sigma))
    spacing = (disconnected_grad(pt.max(mu + REACH * sigma)) - lower) / (n_nodes - 1)
    nodes = lower + spacing * pt.arange(n_nodes)
    wrong, right = _log_probabilities(nodes, a, b, c)
    curves = pt.eq(y, 0).astype("float64") @ wrong.T + pt.eq(y, 1).astype("float64") @ right.T
    curves -= 0.5 * ((nodes - mu[:, None]) / sigma[:, None]) ** 2
    peak = disconnected_grad(curves.max(axis=1))
    area = pt.exp(curves - peak[:, None]).sum(axis=1)
    return peak + pt.log(area * spacing / (math.sqrt(2 * math.pi) * sigma))
