"""Small operations on PyTensor graphs."""

import hashlib
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor
from pytensor.tensor.type import DenseTensorType
from scipy import sparse

from pmcore._ops.flags import confine_flags

confine_flags()

# Priors are a few NumPy calls on short vectors: compiling them would cost more than the whole fit.
_INTERPRETED = Mode(linker="py", optimizer="fast_run").excluding(
    "fusion", "inplace", "cxx_only", "BlasOpt", "add_mul_fusion"
)

# A PyTensor function keeps its work in its own storage, and functions share their inner graphs.
# They hold the GIL in any case, so taking turns costs next to nothing.
_turn = threading.RLock()


def _after_fork() -> None:
    global _turn
    # The thread that held it is gone.
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def _without_compiler() -> Iterator[None]:
    # Inner graphs choose their own linker, and would call g++. The flag is this thread's alone.
    with _turn, pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        yield


@contextmanager
def interpreting() -> Iterator[dict[str, Any]]:
    """Yield the ``compile_kwargs`` with which a call to PyMC in this context needs no compiler."""
    with _without_compiler(), pytensor.config.change_flags(mode=_INTERPRETED):
        yield {"mode": _INTERPRETED}


@dataclass(frozen=True, eq=False)
class _Interpreted:
    function: Callable[..., list[Any]]

    def __call__(self, *values: Any) -> list[Any]:
        # Both branches of a switch are evaluated, so the unused one may overflow.
        with _turn, np.errstate(all="ignore"):
            return self.function(*values)


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., list[Any]]:
    """Return a function of the graph that needs no compiler, and that any thread may call.

    Broken constraints give -inf.
    """
    options = {"mode": _INTERPRETED, "on_unused_input": "ignore"}
    # PyMC would follow the ``check_bounds`` of whichever model is in context.
    with _without_compiler(), pm.Model(model=None):
        return _Interpreted(pm.pytensorf.compile(list(inputs), list(outputs), **options))


def value_of(variable: Variable) -> np.ndarray:
    """Return the value of a graph of constants and data, without a copy where that can be."""
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    if isinstance(op := getattr(variable.owner, "op", None), DimShuffle):
        # PyMC wraps most constants so, and building a function takes 10 ms.
        values = value_of(variable.owner.inputs[0]).transpose([*op.shuffle, *op.drop])
        return np.expand_dims(values.reshape(values.shape[: len(op.shuffle)]), tuple(op.augment))
    # PyMC's compiler would draw a random variable even if only its shape is wanted.
    with _without_compiler():
        return pytensor.function([], variable, mode=_INTERPRETED)()


def substitute(
    graphs: Iterable[Variable], replacements: dict[Variable, Variable]
) -> list[Variable]:
    """Replace variables wherever they occur, a whole graph included."""
    # PyTensor 2's graph_replace fails where one replaced variable lies behind another.
    graphs, new = list(graphs), dict(replacements)
    for node in toposort(graphs, blockers=list(replacements)):
        if any(variable in new for variable in node.inputs):
            rebuilt = node.clone_with_new_inputs([new.get(v, v) for v in node.inputs])
            for old, output in zip(node.outputs, rebuilt.outputs, strict=True):
                new.setdefault(old, output)
    return [new.get(graph, graph) for graph in graphs]


def depends_on(graphs: Iterable[Variable], variables: Iterable[Variable]) -> list[Variable]:
    """Return those of ``variables`` that the graphs use directly, not through one another."""
    variables = list(variables)
    seen = set(ancestors(list(graphs), blockers=variables))
    return [variable for variable in variables if variable in seen]


def _is_data(variable: Variable) -> bool:
    held = isinstance(variable, SharedVariable | Constant)
    return held and not isinstance(variable.type, RandomType)


def freeze(graphs: Sequence[Variable]) -> list[Variable]:
    """Replace mutable data by constants that hold today's values."""
    mutable = [v for v in ancestors(graphs) if _is_data(v) and isinstance(v, SharedVariable)]
    return substitute(graphs, {v: _constant(v) for v in mutable})


def _constant(variable: SharedVariable) -> Constant:
    if isinstance(variable.type, DenseTensorType):
        return pt.constant(variable.get_value(), dtype=variable.dtype)
    return variable.type.make_constant(variable.get_value())


def _arrays(variable: Variable) -> list[np.ndarray] | None:
    """Return the arrays that make up a piece of data, or None if it is of an unknown kind."""
    value = value_of(variable)
    if sparse.issparse(value):
        return [np.array(value.shape), *map(np.asarray, sparse.find(value))]
    if value is None or isinstance(value, slice | str):
        return [np.array(repr(value))]
    return [np.asarray(value)] if isinstance(value, np.ndarray | np.generic | Number) else None


def signature(graphs: Sequence[Variable], max_bytes: int) -> Hashable | None:
    """Return a key that is equal for equal graphs, or None if their data is too large or unknown.

    Ops count as equal if they compare so; `is_transparent` tells whether that is enough.
    """
    variables = list(ancestors(graphs))
    data = {}
    for variable in filter(_is_data, variables):
        arrays = _arrays(variable)
        if arrays is None or (max_bytes := max_bytes - sum(a.nbytes for a in arrays)) < 0:
            return None
        data[variable] = tuple(
            (array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest())
            for array in arrays
        )
    numbers = {variable: number for number, variable in enumerate(variables)}

    def describe(variable: Variable) -> Hashable:
        if variable.owner:
            node = variable.owner
            return node.op, variable.index, tuple(numbers[v] for v in node.inputs)
        return variable.type, data.get(variable)

    return tuple(map(describe, variables)), tuple(numbers[graph] for graph in graphs)


def take_rows(
    graph: TensorVariable,
    select: Callable[[TensorVariable], TensorVariable],
    parameters: Sequence[Variable],
) -> TensorVariable:
    """Apply ``select``, which picks along the first axis, as close to the data as possible.

    ``select(x @ beta)`` becomes ``select(x) @ beta``, whose cost does not grow with all persons.
    An operation not known here is computed in full and then selected, which is always right.
    """
    if graph.ndim == 0 or graph.type.broadcastable[0]:
        return graph
    if graph in parameters or not depends_on([graph], parameters):
        return select(graph)
    op, inputs = graph.owner.op, graph.owner.inputs

    def lifted(variable: TensorVariable) -> TensorVariable:
        return take_rows(variable, select, parameters)

    if isinstance(op, Elemwise) and len(graph.owner.outputs) == 1:
        return op(*map(lifted, inputs))
    if isinstance(op, SpecifyShape | ViewOp):
        return lifted(inputs[0])
    if isinstance(op, DimShuffle) and op.new_order[0] == 0:
        return lifted(inputs[0]).dimshuffle(op.new_order)
    if isinstance(op, Sum) and op.axis is not None and 0 not in op.axis:
        return lifted(inputs[0]).sum(axis=op.axis)
    if isinstance(getattr(op, "core_op", op), Dot) and inputs[0].ndim == 2 >= inputs[1].ndim:
        return pt.dot(lifted(inputs[0]), inputs[1])
    if _picks_along_first_axis(graph):
        return inputs[0][lifted(inputs[1])]
    return select(graph)


def _picks_along_first_axis(graph: TensorVariable) -> bool:
    op, inputs = graph.owner.op, graph.owner.inputs
    # PyTensor 2 has an Op of its own for this case, and PyTensor 3 does not.
    indexes = isinstance(op, AdvancedSubtensor) or type(op).__name__ == "AdvancedSubtensor1"
    return (
        indexes
        and len(inputs) == 2
        and len(getattr(op, "idx_list", (0,))) == 1
        and inputs[1].ndim == 1
        and inputs[1].dtype != "bool"
    )
