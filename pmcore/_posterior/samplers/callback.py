"""A log-density that is computed in Python, as one step of a PyTensor graph.

Every fit then gives ``pm.sample`` the same tiny graph, which is compiled once for all models.
"""

from collections.abc import Callable, Sequence
from itertools import count
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable

from pmcore._ops.backends import for_numba

Function = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Variables = Sequence[TensorVariable]

# Compiled code finds its Op by a number, which is data and so no part of the cache's key.
_live: "WeakValueDictionary[int, Callback]" = WeakValueDictionary()
_numbers = count()
_VECTOR = numba.float64[::1]


class Callback(Op):
    """From a vector to a ``function``'s value, as a vector of one, and its gradient."""

    def __init__(self, function: Function) -> None:
        self.function, self.number = function, next(_numbers)
        _live[self.number] = self
        super().__init__()

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        _live.setdefault(self.number, self)

    def value(self, point: TensorVariable) -> TensorVariable:
        """Return the function's value, which can be differentiated once."""
        # Older nutpie needs every shared variable to have a name.
        number = pytensor.shared(np.array([self.number], np.int64), name="function_number")
        return self(point, number)[0].sum()

    def make_node(self, point: TensorVariable, number: TensorVariable) -> Apply:
        """Apply the Op."""
        return Apply(self, [point, number], [pt.dvector(), point.type()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only the value has a gradient, and only by the point."""
        return [[True, False], [False, False]]

    def evaluate(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs as new arrays."""
        value, gradient = self.function(point)
        return np.array(value, float), np.array(gradient, float)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list]) -> None:
        """Call the function."""
        storage[0][0], storage[1][0] = self.evaluate(inputs[0])

    def pullback(
        self, inputs: Variables, outputs: Variables, cotangents: Variables
    ) -> list[Variable]:
        """Return the gradient."""
        return [cotangents[0].sum() * outputs[1], DisconnectedType()()]

    def L_op(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> list[Variable]:
        """Return the gradient, under PyTensor 2's name for `pullback`."""
        return self.pullback(inputs, outputs, cotangents)


def _evaluate(point: np.ndarray, number: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _live[int(number[0])].evaluate(point)


@for_numba(Callback)
def _for_numba(op: Callback) -> tuple[Callable, str]:
    def call(point, number):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        with numba.objmode(value=_VECTOR, gradient=_VECTOR):
            value, gradient = _evaluate(point, number)
        return value, gradient

    return call, "pmcore_callback_1"


@node_rewriter([Callback])
def _register_for_jax(fgraph: FunctionGraph, node: Apply) -> None:
    """Change nothing. This runs once a graph is meant for JAX, which is slow to import."""
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(Callback, _for_jax)


def _for_jax(op: Callback, **_: object) -> Callable:
    import jax

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return op.evaluate(np.array(point, float))

    def call(point: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        shapes = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in ((1,), point.shape))
        fixed = jax.lax.stop_gradient(point)
        value, gradient = jax.pure_callback(evaluate, shapes, fixed, vmap_method="sequential")
        # The second term is 0, and gives JAX the derivative.
        return value + gradient @ (point - fixed), gradient

    return call


optdb.register("pmcore_callback_for_jax", in2out(_register_for_jax), "jax", position=0.4)
