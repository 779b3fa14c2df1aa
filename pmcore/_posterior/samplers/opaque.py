"""A log-density that is computed in Python, as one step of a PyTensor graph.

Every fit then gives ``pm.sample`` the same tiny graph, which is compiled once for all models.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

Function = Callable[[np.ndarray], Sequence[Any]]

# Compiled code finds its Op by a number, which is data and so no part of the cache's key.
_live: "WeakValueDictionary[int, Opaque]" = WeakValueDictionary()
_numbers = count()
_VECTOR = numba.float64[::1]


class Opaque(Op):
    """From a vector to a ``function``'s value, as a vector of one, and its gradient.

    JAX cannot call Python, and gets the ``formula`` for the value instead.
    """

    def __init__(
        self, function: Function, formula: Callable[[TensorVariable], Any] | None = None
    ) -> None:
        self.function, self.formula, self.number = function, formula, next(_numbers)
        _live[self.number] = self
        super().__init__()

    def __getstate__(self) -> dict[str, Any]:
        # The formula holds the whole model and its data, which a chain's process does not need.
        return vars(self) | {"formula": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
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
        return np.array([value], float), np.array(gradient, float)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Any) -> None:
        """Call the function."""
        storage[0][0], storage[1][0] = self.evaluate(inputs[0])

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """Return the gradient."""
        return [cotangents[0].sum() * outputs[1], DisconnectedType()()]

    def L_op(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """Return the gradient, under PyTensor 2's name for `pullback`."""
        return self.pullback(inputs, outputs, cotangents)


def _evaluate(point: np.ndarray, number: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _live[int(number[0])].evaluate(point)


@register_funcify_and_cache_key(Opaque)
def _for_numba(op: Opaque, **_: Any) -> tuple[Any, str]:
    def call(point, number):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        with numba.objmode(value=_VECTOR, gradient=_VECTOR):
            value, gradient = _evaluate(point, number)
        return value, gradient

    return numba_njit(call), "pmcore_opaque_1"


@node_rewriter([Opaque])
def _for_jax(fgraph: Any, node: Apply) -> list[Any]:
    point = node.inputs[0]
    value = node.op.formula(point)
    return [pt.atleast_1d(value), pytensor.grad(value, point)]


# Before the rewrite that expands the likelihood, which the formula holds.
optdb.register("pmcore_opaque_for_jax", in2out(_for_jax), "jax", position=0.4)
