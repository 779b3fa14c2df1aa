"""Tables read at eight places at once by cubic interpolation, and mass put back on their cells.

A *place* is a flat position in a C-ordered table, with a fraction. It must have one node before it
and two after it in its row. These intrinsics extend those of ``simd.py``.
"""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmcore._kernels.simd import (
    _LANES,
    _VECTOR,
    WIDTH,
    _define_operator,
    _shuffle,
    helper,
    larger,
    splat,
)

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from llvmlite.ir import IRBuilder, Value
    from numba.core.base import BaseContext as Context
    from numba.core.typing import Signature
    from numba.types import Type

    Values = Sequence[Value]
    Typed = tuple[Signature, Callable]

# Inside a kernel, eight doubles act like a short array.
Lanes = np.ndarray
_INDEX, _FOUR = ir.IntType(32), ir.VectorType(ir.DoubleType(), 4)
# Row k has the power series, in the fraction, of the weight of the node k - 1 places further on.
LAGRANGE = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True)).T

_define_operator(operator.truediv, "fdiv")


@intrinsic
def root(_: object, lanes: Type) -> Typed:
    """Take the square root of every lane."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        name, kind = f"llvm.sqrt.v{WIDTH}f64", ir.FunctionType(_VECTOR, [_VECTOR])
        function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        return builder.call(function, args)

    return _LANES(_LANES), emit


@intrinsic
def smaller(_: object, left: Type, right: Type) -> Typed:
    """Take the smaller of two in every lane."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return _LANES(_LANES, _LANES), emit


@helper
def clip(lanes: Lanes, lower: float, upper: float) -> Lanes:
    """Keep every lane between two numbers. NaN becomes the lower one."""
    return smaller(larger(lanes, splat(lower)), splat(upper))


def _locate(
    builder: IRBuilder, data: Value, places: Value, stride: int, shift: int
) -> tuple[Value, list[Value]]:
    """Return the places' fractions, and for each the address of four doubles."""
    whole = builder.fptosi(places, ir.VectorType(_INDEX, WIDTH))
    addresses = []
    for lane in range(WIDTH):
        index = builder.zext(builder.extract_element(whole, _INDEX(lane)), ir.IntType(64))
        offset = builder.add(builder.mul(index, index.type(stride)), index.type(shift))
        addresses.append(builder.bitcast(builder.gep(data, [offset]), _FOUR.as_pointer()))
    return builder.fsub(places, builder.sitofp(whole, _VECTOR), flags=("contract",)), addresses


def _joined(builder: IRBuilder, vectors: list[Value]) -> Value:
    while len(vectors) > 1:
        size = 2 * vectors[0].type.count
        order = ir.Constant(ir.VectorType(_INDEX, size), list(range(size)))
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [builder.shuffle_vector(left, right, order) for left, right in pairs]
    return vectors[0]


@intrinsic
def _neighbours(_: object, table: Type, places: Type) -> Typed:
    """Return the places' fractions, and the four nodes around them."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        fraction, addresses = _locate(builder, data, args[1], 1, -1)
        rows = _joined(builder, [builder.load(address, align=8) for address in addresses])
        nodes = [_shuffle(builder, rows, range(k, 4 * WIDTH, 4)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, [fraction, *nodes])

    return types.UniTuple(_LANES, 5)(table, _LANES), emit


@helper
def read(table: np.ndarray, places: Lanes) -> tuple[Lanes, Lanes]:
    """Return the table's values at the places, and their derivatives by the place."""
    u, before, at, after, beyond = _neighbours(table, places)
    second = (before + after) * splat(0.5) - at
    third = (beyond - before) * splat(1 / 6) + (at - after) * splat(0.5)
    first = (after - before) * splat(0.5) - third
    inner = second + u * third
    outer = first + u * inner
    return at + u * outer, outer + u * (inner + u * third)


@intrinsic
def deposit(_: object, cells: Type, places: Type, mass: Type) -> Typed:
    """Add the mass, times four powers of the fraction, to each place's four numbers in ``cells``.

    `at_nodes` turns those into the counts that make this the transpose of `read`.
    """

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        fraction, addresses = _locate(builder, data, args[1], 4, 0)
        powers = [args[2]]
        for _ in range(3):
            powers.append(builder.fmul(powers[-1], fraction))
        columns = _joined(builder, powers)
        for lane, address in enumerate(addresses):
            added = _shuffle(builder, columns, range(lane, 4 * WIDTH, WIDTH))
            builder.store(builder.fadd(builder.load(address, align=8), added), address, align=8)
        return context.get_dummy_value()

    return types.none(cells, _LANES, _LANES), emit


def at_nodes(cells: np.ndarray) -> np.ndarray:
    """Turn rows x nodes x 4 of what `deposit` left into rows x nodes of counts."""
    shares, counts = cells[:, 1:-2] @ LAGRANGE.T, np.zeros(cells.shape[:2])
    for k in range(4):
        counts[:, k : k + shares.shape[1]] += shares[..., k]
    return counts
