"""Recognising a normal population on several scales, however a model writes it."""

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pmcore._models.reading.structure import Latents
from pmcore._ops.arguments import known_shape
from pmcore._ops.graphs import depends_on, interpret, substitute, take_rows
from pmcore._persons.population import pairs

# From persons x latents of standard scores, to the latent variables' values.
_Values = Callable[[TensorVariable], dict[Variable, Variable]]


def _by_standard_scores(latents: list[TensorVariable], widths: list[int]) -> _Values:
    def values(scores: TensorVariable) -> dict[Variable, Variable]:
        found: dict[Variable, Variable] = {}
        for rv, stop, width in zip(latents, np.cumsum(widths).tolist(), widths, strict=True):
            columns = scores[:, stop - 1] if rv.ndim == 1 else scores[:, stop - width : stop]
            mean, dispersion = substitute(rv.owner.op.dist_params(rv.owner), found)
            if isinstance(rv.owner.op, NormalRV):
                found[rv] = mean + dispersion * columns
            elif dispersion.ndim == 2 or dispersion.type.broadcastable[0]:
                root = pt.linalg.cholesky(dispersion.reshape((width, width)))
                found[rv] = mean + pt.dot(columns, root.T)
            else:
                found[rv] = mean + (pt.linalg.cholesky(dispersion) * columns[:, None]).sum(axis=2)
        return found

    return values


def normal_on_scales(
    theta: TensorVariable, latents: list[TensorVariable], trial: dict[TensorVariable, np.ndarray]
) -> tuple[TensorVariable, TensorVariable, Latents] | None:
    """Return rows of means and packed covariances, if ``theta`` is linear in normal latents.

    That is tried at the ``trial`` values of all the free variables.
    """
    widths, size = [trial[rv][0].size for rv in latents], known_shape(theta)[1]
    is_normal = all(
        isinstance(rv.owner.op, NormalRV | MvNormalRV) and rv.ndim < 3 for rv in latents
    )
    if not is_normal or size is None or sum(widths) != size:
        return None
    n, values = len(trial[latents[0]]), _by_standard_scores(latents, widths)
    scores = np.random.default_rng(0).normal(0.0, 5.0, (n, size))
    mean, *moved, anywhere = (
        substitute([theta], values(pt.constant(np.broadcast_to(each, scores.shape))))[0]
        for each in (0.0, *np.eye(size), scores)
    )
    columns = [each - mean for each in moved]
    parameters = depends_on([anywhere], [rv for rv in trial if rv not in latents])
    stand_ins = {rv: rv.type() for rv in parameters}
    function = interpret(
        list(stand_ins.values()), substitute([anywhere, mean, *columns], stand_ins)
    )
    wanted, centres, *slopes = function(*(trial[rv] for rv in parameters))
    if not np.allclose(wanted, centres + np.einsum("kjd,jk->jd", slopes, scores), 1e-9, 1e-9):
        return None

    def as_rows(graph: TensorVariable, found: np.ndarray) -> TensorVariable:
        if not np.allclose(found, found[:1], 1e-12, 1e-12):
            return pt.specify_shape(graph, (None, size))
        return pt.specify_shape(take_rows(graph, lambda v: v[:1], parameters), (1, size))

    mean, columns = as_rows(mean, centres), list(map(as_rows, columns, slopes))
    one, other = (np.eye(size)[:, each] for each in pairs(size))
    covariance = reduce(add, (pt.dot(each, one) * pt.dot(each, other) for each in columns))
    point = pt.tensor("point", dtype="float64", shape=(None, size))
    root = pt.stack(pt.broadcast_arrays(*columns), axis=2)
    standard = (pt.linalg.inv(root) * (point - mean)[:, None]).sum(axis=2)
    return mean, covariance, Latents(point, (point,), values(standard))
