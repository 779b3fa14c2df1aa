"""Rewrites and dispatch that fit the Ops into PyTensor's backends."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numba
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import register_specialize

from pmcore._families.names import is_built_in
from pmcore._ops.rows import RowLoglik, RowLoglikGrad

_Maker = TypeVar("_Maker", bound=Callable[..., tuple[Callable, str | None]])
_VECTOR = numba.float64[::1]


@register_specialize
@node_rewriter([RowLoglik])
def share_kernel_call(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Take the value from the call that computes its gradient."""
    if isinstance(node.op, RowLoglikGrad):
        return None
    for other, _ in fgraph.clients[node.inputs[1]]:
        if (
            isinstance(other.op, RowLoglikGrad)
            and other.op.settings == node.op.settings
            and other.inputs[:-1] == node.inputs
            and node.outputs[0] not in ancestors(other.inputs[-1:])
        ):
            return [other.outputs[0]]
    return None


@node_rewriter([RowLoglik])
def expand_for_jax(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Hand JAX the plain formula, which it can differentiate and move to any device."""
    if node.op.source is not None:
        return None
    return [pt.as_tensor(output) for output in node.op.expand(*node.inputs)]


optdb.register("pmcore_expand_for_jax", in2out(expand_for_jax), "jax", position=0.5)


def for_numba(kind: type[Op]) -> Callable[[_Maker], _Maker]:
    """Register what gives an Op's function for Numba to compile, and its key in the disk cache.

    PyTensor does not document these names. Without them it calls ``perform``, and warns.
    """

    def register(make: _Maker) -> _Maker:
        with suppress(ImportError):
            from pytensor.link.numba.dispatch.basic import (
                numba_njit,
                register_funcify_and_cache_key,
            )

            @register_funcify_and_cache_key(kind)
            def compiled(op: Op, **_: object) -> tuple[Callable, str | None]:
                function, key = make(op)
                return numba_njit(function), key

        return make

    return register


@for_numba(RowLoglik)
def _call_back(op: RowLoglik) -> tuple[Callable, str | None]:
    """Call back into Python, where the thread pool lives; the kernels release the GIL again.

    No kernel is compiled into the graph, so a cached graph cannot hold a stale one.
    """
    evaluate = op.evaluate

    def value(y, items, mu, sigma, group):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        with numba.objmode(rows=_VECTOR):
            rows = evaluate(y, items, mu, sigma, group)[0]
        return rows

    def both(y, items, mu, sigma, group, weights):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        with numba.objmode(r=_VECTOR, s=_VECTOR, t=_VECTOR, u=_VECTOR):
            r, s, t, u = evaluate(y, items, mu, sigma, group, weights)
        return r, s, t, u

    # The cache holds a pickle of the Op, which cannot follow edits to a user's family.
    built_in = all(is_built_in(group.family) for group in op.pattern.groups)
    items = hashlib.sha256(repr((op.pattern.key, op.versions, op.accuracy)).encode()).hexdigest()
    key = f"pmcore_3_{op.n_outputs}_{op.marginal:d}_{items}" if built_in and not op.source else None
    return both if isinstance(op, RowLoglikGrad) else value, key
