"""A Numba type for eight doubles, and the way to give kernels an instruction written in LLVM."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING

from llvmlite import ir
from numba import types
from numba.core.cgutils import create_struct_proxy
from numba.extending import intrinsic, models, register_model

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

WIDTH = 8
DOUBLE, INDEX, INT = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
VECTOR = ir.VectorType(DOUBLE, WIDTH)
# Numba lets LLVM reorder any instruction without flags of its own, which would undo rounding.
FUSE = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="PmcoreLanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, VECTOR)


LANES = _LanesType()


def instruction(typed: "Callable[..., Signature]") -> Callable[[Callable], Callable]:
    """Let kernels call a function that writes LLVM, whose signature follows from their arguments.

    It takes a builder and then the arguments, with an array as the pointer to its data. It returns
    a value, a list of like values for a tuple, or nothing.
    """

    def define(write: Callable) -> Callable:
        def lower(
            context: "BaseContext", builder: ir.IRBuilder, signature: "Signature", args: Sequence
        ) -> ir.Value | None:
            values = [
                create_struct_proxy(kind)(context, builder, value=value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, args, strict=True)
            ]
            if not isinstance(found := write(builder, *values), list):
                return found
            packed = ir.Constant(ir.ArrayType(found[0].type, len(found)), None)
            for k, value in enumerate(found):
                packed = builder.insert_value(packed, value, k)
            return packed

        return intrinsic(wraps(write)(lambda _, *kinds: (typed(*kinds), lower)))

    return define


def address(builder: ir.IRBuilder, data: ir.Value, offset: ir.Value, kind: ir.Type) -> ir.Value:
    """Return a pointer to a vector of some ``kind``, at a flat offset of an array."""
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def shuffle(builder: ir.IRBuilder, vector: ir.Value, order: Sequence[int]) -> ir.Value:
    """Return the given lanes of a vector."""
    mask = ir.Constant(ir.VectorType(INDEX, len(order)), list(order))
    return builder.shuffle_vector(vector, vector, mask)
