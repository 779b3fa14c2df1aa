"""Tables read at eight places at once by cubic interpolation, and mass put back on their cells.

A *place* is a flat position in a C-ordered table, with a fraction. It must have one node before it
and two after it in its row.
"""

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types

from pmcore._kernels.instructions import (
    DOUBLE,
    FUSE,
    INDEX,
    INT,
    LANES,
    VECTOR,
    address,
    instruction,
    shuffle,
)
from pmcore._kernels.simd import WIDTH, Lanes, helper, splat

# Row k has the power series, in the fraction, of the weight of the node k - 1 places further on.
LAGRANGE = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True)).T


def _locate(
    builder: IRBuilder, data: Value, places: Value, stride: int, shift: int
) -> tuple[Value, list[Value]]:
    """Return the places' fractions, and for each the address of four doubles."""
    whole = builder.fptosi(places, ir.VectorType(INDEX, WIDTH))
    addresses = []
    for lane in range(WIDTH):
        index = builder.zext(builder.extract_element(whole, INDEX(lane)), INT)
        offset = builder.add(builder.mul(index, index.type(stride)), index.type(shift))
        addresses.append(address(builder, data, offset, ir.VectorType(DOUBLE, 4)))
    return builder.fsub(places, builder.sitofp(whole, VECTOR), flags=FUSE), addresses


def _joined(builder: IRBuilder, vectors: list[Value]) -> Value:
    while len(vectors) > 1:
        size = 2 * vectors[0].type.count
        order = ir.Constant(ir.VectorType(INDEX, size), list(range(size)))
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [builder.shuffle_vector(left, right, order) for left, right in pairs]
    return vectors[0]


@instruction(lambda table, _: types.UniTuple(LANES, 5)(table, LANES))
def _neighbours(builder: IRBuilder, table: Value, places: Value) -> list[Value]:
    """Return the places' fractions, and the four nodes around them."""
    fraction, addresses = _locate(builder, table, places, 1, -1)
    rows = _joined(builder, [builder.load(each, align=8) for each in addresses])
    return [fraction, *(shuffle(builder, rows, range(k, 4 * WIDTH, 4)) for k in range(4))]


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


@instruction(lambda cells, *_: types.none(cells, LANES, LANES))
def deposit(builder: IRBuilder, cells: Value, places: Value, mass: Value) -> None:
    """Add the mass, times four powers of the fraction, to each place's four numbers in ``cells``.

    `at_nodes` turns those into the counts that make this the transpose of `read`.
    """
    fraction, addresses = _locate(builder, cells, places, 4, 0)
    powers = [mass]
    for _ in range(3):
        powers.append(builder.fmul(powers[-1], fraction))
    columns = _joined(builder, powers)
    for lane, target in enumerate(addresses):
        added = shuffle(builder, columns, range(lane, 4 * WIDTH, WIDTH))
        builder.store(builder.fadd(builder.load(target, align=8), added), target, align=8)


def at_nodes(cells: np.ndarray) -> np.ndarray:
    """Turn rows x nodes x 4 of what `deposit` left into rows x nodes of counts."""
    shares, counts = cells[:, 1:-2] @ LAGRANGE.T, np.zeros(cells.shape[:2])
    for k in range(4):
        counts[:, k : k + shares.shape[1]] += shares[..., k]
    return counts
