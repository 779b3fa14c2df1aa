"""Eight doubles as one value, and an ``exp`` and ``log`` that vectorise.

Numba calls scalar libm for ``exp`` and ``log``, and its loop vectoriser does not pay on windows
of 8 to 30 grid nodes. These intrinsics emit portable LLVM vector code instead.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from pmcore._kernels.disk_cache import cached

if TYPE_CHECKING:
    from llvmlite.ir import IRBuilder, Value
    from numba.core.base import BaseContext as Context
    from numba.core.typing import Signature
    from numba.types import Type

    Values = Sequence[Value]
    # What an intrinsic returns: its signature, and the function that writes its code.
    Typed = tuple[Signature, Callable]

WIDTH = 8

# NaN and infinity keep their meaning: only the order of sums and fused multiplies are free.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# A helper is compiled into the kernels that call it, and has no entry from Python.
helper = register_jitable(forceinline=True, **_OPTIONS)

_DOUBLE, _INT = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
# Numba lets LLVM reorder any instruction without flags of its own, which would undo rounding.
_FUSE = ("contract",)


def kernel(function: Callable) -> Callable:
    """Compile a function that releases the GIL, and keep it on disk."""
    return cached(numba.njit(nogil=True, **_OPTIONS)(function))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="PmcoreLanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: object, array: Type, offset: Type) -> Typed:
    """Read eight doubles at a flat offset of a C-ordered array, unchecked."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, types.intp), emit


@intrinsic
def store(_: object, array: Type, offset: Type, lanes: Type) -> Typed:
    """Write eight doubles at a flat offset of a C-ordered array, unchecked."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), emit


@intrinsic
def widen(_: object, array: Type, offset: Type) -> Typed:
    """Read eight bytes at a flat offset of a C-ordered array as doubles, unchecked."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        eight = ir.VectorType(ir.IntType(8), WIDTH).as_pointer()
        small = builder.load(builder.bitcast(builder.gep(data, [args[1]]), eight), align=1)
        return builder.sitofp(builder.zext(small, ir.VectorType(ir.IntType(32), WIDTH)), _VECTOR)

    return _LANES(array, types.intp), emit


def _shuffle(builder: IRBuilder, vector: Value, order: Sequence[int]) -> Value:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def splat(_: object, value: Type) -> Typed:
    """Repeat one number in every lane."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        first = builder.insert_element(ir.Constant(_VECTOR, None), args[0], _INT(0))
        return _shuffle(builder, first, [0] * WIDTH)

    return _LANES(types.float64), emit


@intrinsic
def total(_: object, lanes: Type) -> Typed:
    """Add the lanes up."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        vector, half = args[0], WIDTH // 2
        while half:
            low = _shuffle(builder, vector, range(half))
            vector = builder.fadd(low, _shuffle(builder, vector, range(half, 2 * half)))
            half //= 2
        return builder.extract_element(vector, _INT(0))

    return types.float64(_LANES), emit


@intrinsic
def larger(_: object, left: Type, right: Type) -> Typed:
    """Take the larger of two in every lane."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _LANES(_LANES, _LANES), emit


@intrinsic
def largest(_: object, lanes: Type) -> Typed:
    """Return the largest lane."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        vector, half = args[0], WIDTH // 2
        while half:
            pair = [_shuffle(builder, vector, range(k, k + half)) for k in (0, half)]
            vector, half = builder.select(builder.fcmp_ordered(">", *pair), *pair), half // 2
        return builder.extract_element(vector, _INT(0))

    return types.float64(_LANES), emit


@intrinsic
def reaching(_: object, lanes: Type, floor: Type) -> Typed:
    """Return the first and the last lane that are not below a floor, or 8 and -1 if none is."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        byte, defined = ir.IntType(WIDTH), ir.IntType(1)(0)
        bits = builder.bitcast(builder.fcmp_unordered(">=", *args), byte)
        first, after = (
            builder.zext(count(bits, defined), _INT) for count in (builder.cttz, builder.ctlz)
        )
        return context.make_tuple(
            builder, signature.return_type, [first, builder.sub(_INT(WIDTH - 1), after)]
        )

    return types.UniTuple(types.int64, 2)(_LANES, _LANES), emit


def _define_operator(function: Callable, instruction: str) -> None:
    @intrinsic
    def apply(_: object, left: Type, right: Type) -> Typed:
        def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
            return getattr(builder, instruction)(*args, flags=_FUSE)

        return _LANES(_LANES, _LANES), emit

    # Numba compares the two signatures, annotations included, and a lambda can carry none.
    overload(function)(lambda x, y: (lambda x, y: apply(x, y)) if x == y == _LANES else None)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


def _polynomial(builder: IRBuilder, x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate by Estrin's scheme, whose chains of dependent steps are short."""
    terms = [x.type(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        merged = [builder.fadd(p, builder.fmul(q, x, flags=_FUSE), flags=_FUSE) for p, q in pairs]
        terms = merged + terms[2 * len(merged) :]
        x = builder.fmul(x, x)
    return terms[0]


@intrinsic
def exp(_: object, value: Type) -> Typed:
    """Exponentiate a double or lanes below 700. Arguments under -700 count as -700."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        real = args[0].type
        whole = ir.VectorType(_INT, WIDTH) if real == _VECTOR else _INT
        floor = real(-700.0)
        x = builder.select(builder.fcmp_ordered("<", args[0], floor), floor, args[0])
        # Adding 1.5 * 2**52 rounds to an integer and leaves it in the low bits.
        shifter = real(1.5 * 2.0**52)
        shifted = builder.fadd(builder.fmul(x, real(1 / math.log(2))), shifter, flags=_FUSE)
        power = builder.fsub(shifted, shifter, flags=_FUSE)
        rest = builder.fsub(x, builder.fmul(power, real(math.log(2)), flags=_FUSE), flags=_FUSE)
        series = _polynomial(builder, rest, [1 / math.factorial(k) for k in range(13)])
        exponent = builder.add(builder.bitcast(shifted, whole), whole(1023))
        return builder.fmul(series, builder.bitcast(builder.shl(exponent, whole(52)), real))

    kind = _LANES if value == _LANES else types.float64
    return kind(kind), emit


def _split(builder: IRBuilder, value: Value) -> tuple[Value, Value]:
    root_half, one, small = 0x3FE6A09E667F3BCD, 0x3FF0000000000000, ir.IntType(32)
    bits = builder.add(builder.bitcast(value, _INT), _INT(one - root_half))
    # Whole numbers are exact. LLVM 15 reorders the usual trick of subtracting 2**52 from a double.
    biased = builder.trunc(builder.lshr(bits, _INT(52)), small)
    power = builder.sitofp(builder.sub(biased, small(1023)), _DOUBLE)
    fraction = builder.add(builder.and_(bits, _INT(2**52 - 1)), _INT(root_half))
    log_rest = builder.fmul(power, _DOUBLE(math.log(2)), flags=_FUSE)
    return builder.bitcast(fraction, _DOUBLE), log_rest


@intrinsic
def split(_: object, value: Type) -> Typed:
    """Factor a positive, normal double into a mantissa near 1 and the log of a power of two."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        return context.make_tuple(builder, signature.return_type, _split(builder, args[0]))

    return types.UniTuple(types.float64, 2)(types.float64), emit


@intrinsic
def log(_: object, value: Type) -> Typed:
    """Take the logarithm of a positive, normal double."""

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        mantissa, log_rest = _split(builder, args[0])
        s = builder.fdiv(builder.fsub(mantissa, _DOUBLE(1)), builder.fadd(mantissa, _DOUBLE(1)))
        series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * k + 1) for k in range(9)])
        return builder.fadd(log_rest, builder.fmul(s, series))

    return types.float64(types.float64), emit
