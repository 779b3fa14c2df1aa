"""The NumPy or SciPy function that computes a node of a PyTensor graph.

An Op's own ``perform`` spends longer on checks than NumPy does on a short vector, and for some
scalar Ops it calls Python once for each element. An Op that is not found here costs only speed.
"""

from collections.abc import Callable
from functools import partial, reduce
from importlib import import_module
from operator import itemgetter
from typing import cast

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import Elemwise
from scipy import special

Function = Callable[..., object]


def _softplus(x: NDArray) -> NDArray:
    # Several times as fast as np.logaddexp, which has no vector code.
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: NDArray) -> NDArray:
    # The split of Maechler (2012), "Accurately computing log(1 - exp(-|a|))".
    return np.where(x < -np.log(2.0), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    return np.where(x < lower, lower, np.minimum(x, upper))


def _second(like: NDArray, x: NDArray) -> NDArray:
    return x if like.shape == x.shape else np.full(np.broadcast(like, x).shape, x)


def _chained(function: np.ufunc, *operands: NDArray) -> NDArray:
    return reduce(function, operands)


def _in_dtype(function: Function, dtypes: list[str], dtype: str, *operands: NDArray) -> NDArray:
    return np.asarray(function(*map(np.asarray, operands, dtypes)), dtype)


def _rearranged(order: list[int], index: tuple, x: NDArray) -> NDArray:
    return x.transpose(order)[index]


def _indexed(index: tuple, x: NDArray, *_: NDArray) -> NDArray:
    return x[index]


def _filled(x: NDArray, *shape: NDArray) -> NDArray:
    return np.full(tuple(map(int, shape)), x)


def _updated(index: tuple, is_added: bool, x: NDArray, part: NDArray, *_: NDArray) -> NDArray:
    result = np.array(x)
    result[index] = result[index] + part if is_added else part
    return result


def _constant_index(op: Op, entries: list[Variable]) -> tuple:
    from pytensor.tensor.subtensor import get_idx_list

    # An entry that is no constant has no data.
    return get_idx_list([None, *(v.data for v in entries)], op.idx_list)


# The scalar Ops that name no NumPy function themselves.
_ELEMENTWISE: dict[str, Function] = {
    "Cast": np.asarray,
    "Clip": _clip,
    "Identity": np.asarray,
    "Log1mexp": _log1mexp,
    "Second": _second,
    "Softplus": _softplus,
    "TriGamma": partial(special.polygamma, 1),
}
_REDUCTIONS = {("Sum", "float64"): np.add, ("All", "bool"): np.logical_and}


def name_of(op: Op) -> str:
    """Return the name of one of PyTensor's own Ops, whose modules differ between versions."""
    return type(op).__name__ if type(op).__module__.startswith("pytensor.") else ""


def scalar_op_of(node: Apply) -> Op:
    """Return the Op that an elementwise node applies to each element, or else the node's own."""
    return node.op.scalar_op if isinstance(node.op, Elemwise) else node.op


def numpy_function(node: Apply) -> Function | None:
    """Return a function from a node's inputs to its only output, if one is known."""
    if len(node.outputs) > 1:
        return None
    op = scalar_op_of(node)
    try:
        return _elementwise(op, node) if isinstance(op, ScalarOp) else _structural(op, node)
    except (AttributeError, ImportError, TypeError):
        # The Op names no function, or PyTensor has changed a name that it does not document.
        return None


def _named(path: str) -> Function:
    module, _, name = path.rpartition(".")
    return getattr(import_module(module or "numpy"), name)


def _elementwise(op: ScalarOp, node: Apply) -> Function | None:
    name = name_of(op)
    if name in _ELEMENTWISE:
        function = _ELEMENTWISE[name]
    else:
        path, n_inputs, _ = op.nfunc_spec
        function = _named(path)
        if len(node.inputs) != n_inputs:
            function = partial(_chained, cast(np.ufunc, function))
    dtype, given = node.outputs[0].dtype, [variable.dtype for variable in node.inputs]
    # NumPy would add booleans as booleans, and take the logarithm of a byte in half precision.
    wanted = [dtype] * len(given) if dtype.startswith("float") or name in ("Add", "Mul") else given
    if name in ("Switch", "Second"):
        wanted = [given[0], *wanted[1:]]
    agree = wanted == given or (len(given) == 2 and "float64" in given[name == "Second" :])
    if agree and np.asarray(function(*(np.ones(1, each) for each in given))).dtype == dtype:
        return function
    return partial(_in_dtype, function, wanted, dtype)


def _structural(op: Op, node: Apply) -> Function | None:
    name, dtype = name_of(op), getattr(node.outputs[0], "dtype", None)
    if (name, dtype) in _REDUCTIONS and node.inputs[0].dtype == dtype:
        return partial(_REDUCTIONS[name, dtype].reduce, axis=op.axis)
    if name == "DimShuffle":
        index = (*[0] * len(op.drop), *(None if k == "x" else slice(None) for k in op.new_order))
        if op.drop and any(node.inputs[0].type.shape[k] != 1 for k in op.drop):
            return None
        order = [*op.drop, *op.shuffle]
        return itemgetter(index) if order == sorted(order) else partial(_rearranged, order, index)
    if name == "Subtensor":
        return partial(_indexed, _constant_index(op, node.inputs[1:]))
    if name == "IncSubtensor":
        return partial(_updated, _constant_index(op, node.inputs[2:]), not op.set_instead_of_inc)
    if name == "Alloc":
        return _filled
    if name == "Blockwise":
        path = (op.gufunc_spec or op.core_op.gufunc_spec)[0]
        return _named(path) if all(v.dtype == dtype for v in node.inputs) else None
    return np.reshape if name == "Reshape" else None
