"""Eight doubles as one value, and an ``exp`` and ``log`` that vectorise.

Numba calls scalar libm for ``exp`` and ``log``, and its loop vectoriser does not pay on windows
of 8 to 30 grid nodes. These intrinsics emit portable LLVM vector code instead.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import numba
import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.extending import overload, register_jitable

from pmcore._kernels.disk_cache import cached
from pmcore._kernels.instructions import (
    DOUBLE,
    FUSE,
    INDEX,
    INT,
    LANES,
    VECTOR,
    WIDTH,
    address,
    instruction,
    shuffle,
)

# Inside a kernel, eight doubles act like a short array.
Lanes = np.ndarray
# NaN and infinity keep their meaning: only the order of sums and fused multiplies are free.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# A helper is compiled into the kernels that call it, and has no entry from Python.
helper = register_jitable(forceinline=True, **_OPTIONS)


def kernel(function: Callable) -> Callable:
    """Compile a function that releases the GIL, and keep it on disk."""
    return cached(numba.njit(nogil=True, **_OPTIONS)(function))


@instruction(lambda array, _: LANES(array, types.intp))
def load(builder: IRBuilder, array: Value, offset: Value) -> Value:
    """Read eight doubles at a flat offset of a C-ordered array, unchecked."""
    return builder.load(address(builder, array, offset, VECTOR), align=8)


@instruction(lambda array, *_: types.none(array, types.intp, LANES))
def store(builder: IRBuilder, array: Value, offset: Value, lanes: Value) -> None:
    """Write eight doubles at a flat offset of a C-ordered array, unchecked."""
    builder.store(lanes, address(builder, array, offset, VECTOR), align=8)


@instruction(lambda array, _: LANES(array, types.intp))
def widen(builder: IRBuilder, array: Value, offset: Value) -> Value:
    """Read eight bytes at a flat offset of a C-ordered array as doubles, unchecked."""
    eight = address(builder, array, offset, ir.VectorType(ir.IntType(8), WIDTH))
    whole = builder.zext(builder.load(eight, align=1), ir.VectorType(INDEX, WIDTH))
    return builder.sitofp(whole, VECTOR)


@instruction(lambda _: LANES(types.float64))
def splat(builder: IRBuilder, value: Value) -> Value:
    """Repeat one number in every lane."""
    first = builder.insert_element(ir.Constant(VECTOR, None), value, INT(0))
    return shuffle(builder, first, [0] * WIDTH)


def _select(builder: IRBuilder, comparison: str, left: Value, right: Value) -> Value:
    return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


def _reduce(builder: IRBuilder, lanes: Value, combine: Callable[[Value, Value], Value]) -> Value:
    while half := lanes.type.count // 2:
        lanes = combine(*(shuffle(builder, lanes, range(k, k + half)) for k in (0, half)))
    return builder.extract_element(lanes, INT(0))


@instruction(lambda _: types.float64(LANES))
def total(builder: IRBuilder, lanes: Value) -> Value:
    """Add the lanes up."""
    return _reduce(builder, lanes, builder.fadd)


@instruction(lambda _: types.float64(LANES))
def largest(builder: IRBuilder, lanes: Value) -> Value:
    """Return the largest lane."""
    return _reduce(builder, lanes, partial(_select, builder, ">"))


@instruction(lambda *_: LANES(LANES, LANES))
def larger(builder: IRBuilder, left: Value, right: Value) -> Value:
    """Take the larger of two in every lane."""
    return _select(builder, ">", left, right)


@instruction(lambda *_: LANES(LANES, LANES))
def smaller(builder: IRBuilder, left: Value, right: Value) -> Value:
    """Take the smaller of two in every lane."""
    return _select(builder, "<", left, right)


@helper
def clip(lanes: Lanes, lower: float, upper: float) -> Lanes:
    """Keep every lane between two numbers. NaN becomes the lower one."""
    return smaller(larger(lanes, splat(lower)), splat(upper))


@instruction(lambda _: LANES(LANES))
def root(builder: IRBuilder, lanes: Value) -> Value:
    """Take the square root of every lane."""
    name, kind = f"llvm.sqrt.v{WIDTH}f64", ir.FunctionType(VECTOR, [VECTOR])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, [lanes])


@instruction(lambda *_: types.UniTuple(types.int64, 2)(LANES, LANES))
def reaching(builder: IRBuilder, lanes: Value, floor: Value) -> list[Value]:
    """Return the first and the last lane that are not below a floor, or 8 and -1 if none is."""
    bits = builder.bitcast(builder.fcmp_unordered(">=", lanes, floor), ir.IntType(WIDTH))
    first = builder.zext(builder.cttz(bits, ir.IntType(1)(0)), INT)
    after = builder.zext(builder.ctlz(bits, ir.IntType(1)(0)), INT)
    return [first, builder.sub(INT(WIDTH - 1), after)]


def _define_operator(function: Callable, name: str) -> None:
    @instruction(lambda *_: LANES(LANES, LANES))
    def apply(builder: IRBuilder, left: Value, right: Value) -> Value:
        return getattr(builder, name)(left, right, flags=FUSE)

    # Numba compares the two signatures, annotations included, and a lambda can carry none.
    overload(function)(lambda x, y: (lambda x, y: apply(x, y)) if x == y == LANES else None)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _polynomial(builder: IRBuilder, x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate by Estrin's scheme, whose chains of dependent steps are short."""
    terms = [x.type(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        merged = [builder.fadd(p, builder.fmul(q, x, flags=FUSE), flags=FUSE) for p, q in pairs]
        terms = merged + terms[2 * len(merged) :]
        x = builder.fmul(x, x)
    return terms[0]


@instruction(lambda kind: LANES(LANES) if kind == LANES else types.float64(types.float64))
def exp(builder: IRBuilder, value: Value) -> Value:
    """Exponentiate a double or lanes below 700. Arguments under -700 count as -700."""
    real = value.type
    whole = ir.VectorType(INT, WIDTH) if real == VECTOR else INT
    x = _select(builder, ">", real(-700.0), value)
    # Adding 1.5 * 2**52 rounds to an integer and leaves it in the low bits.
    shifter = real(1.5 * 2.0**52)
    shifted = builder.fadd(builder.fmul(x, real(1 / math.log(2))), shifter, flags=FUSE)
    power = builder.fsub(shifted, shifter, flags=FUSE)
    rest = builder.fsub(x, builder.fmul(power, real(math.log(2)), flags=FUSE), flags=FUSE)
    series = _polynomial(builder, rest, [1 / math.factorial(k) for k in range(13)])
    exponent = builder.add(builder.bitcast(shifted, whole), whole(1023))
    return builder.fmul(series, builder.bitcast(builder.shl(exponent, whole(52)), real))


def _split(builder: IRBuilder, value: Value) -> list[Value]:
    root_half, one = 0x3FE6A09E667F3BCD, 0x3FF0000000000000
    bits = builder.add(builder.bitcast(value, INT), INT(one - root_half))
    # Whole numbers are exact. LLVM 15 reorders the usual trick of subtracting 2**52 from a double.
    biased = builder.trunc(builder.lshr(bits, INT(52)), INDEX)
    power = builder.sitofp(builder.sub(biased, INDEX(1023)), DOUBLE)
    fraction = builder.add(builder.and_(bits, INT(2**52 - 1)), INT(root_half))
    log_rest = builder.fmul(power, DOUBLE(math.log(2)), flags=FUSE)
    return [builder.bitcast(fraction, DOUBLE), log_rest]


@instruction(lambda _: types.UniTuple(types.float64, 2)(types.float64))
def split(builder: IRBuilder, value: Value) -> list[Value]:
    """Factor a positive, normal double into a mantissa near 1 and the log of a power of two."""
    return _split(builder, value)


@instruction(lambda _: types.float64(types.float64))
def log(builder: IRBuilder, value: Value) -> Value:
    """Take the logarithm of a positive, normal double."""
    mantissa, log_rest = _split(builder, value)
    s = builder.fdiv(builder.fsub(mantissa, DOUBLE(1)), builder.fadd(mantissa, DOUBLE(1)))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * k + 1) for k in range(9)])
    return builder.fadd(log_rest, builder.fmul(s, series))
