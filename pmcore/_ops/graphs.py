"""Small operations on PyTensor graphs."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor

# Priors are a few NumPy calls on short vectors: compiling them would cost more than the whole fit.
_INTERPRETED = Mode(linker="py", optimizer="fast_run").excluding(
    "fusion", "inplace", "cxx_only", "BlasOpt", "add_mul_fusion"
)


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., list[Any]]:
    """Return a function of the graph that needs no compiler. Broken constraints give -inf."""
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        function = pm.pytensorf.compile(
            list(inputs), list(outputs), mode=_INTERPRETED, on_unused_input="ignore"
        )

    def call(*values: Any) -> list[Any]:
        # Both branches of a switch are evaluated, so the unused one may overflow.
        with np.errstate(all="ignore"):
            return function(*values)

    return call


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
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        return pytensor.function([], variable, mode=_INTERPRETED)()


def substitute(
    graphs: Iterable[Variable], replacements: dict[Variable, Variable]
) -> list[Variable]:
    """Replace variables wherever they occur, a whole graph included."""
    graphs = list(graphs)
    inner = [graph for graph in graphs if graph not in replacements]
    # PyTensor 2 fails on a variable that occurs only behind another that is replaced.
    direct = {old: replacements[old] for old in depends_on(inner, replacements)}
    replaced = iter(graph_replace(inner, direct) if direct else inner)
    return [replacements[graph] if graph in replacements else next(replaced) for graph in graphs]


def depends_on(graphs: Iterable[Variable], variables: Iterable[Variable]) -> list[Variable]:
    """Return those of ``variables`` that the graphs use directly, not through one another."""
    variables = list(variables)
    seen = set(ancestors(list(graphs), blockers=variables))
    return [variable for variable in variables if variable in seen]


def _is_data(variable: Variable) -> bool:
    return isinstance(variable, SharedVariable | Constant) and isinstance(variable.type, TensorType)


def freeze(graphs: Sequence[Variable]) -> list[Variable]:
    """Replace mutable data by constants that hold today's values."""
    mutable = [v for v in ancestors(graphs) if _is_data(v) and isinstance(v, SharedVariable)]
    return substitute(graphs, {v: pt.constant(v.get_value(), dtype=v.dtype) for v in mutable})


def signature(graphs: Sequence[Variable], max_bytes: int) -> Hashable | None:
    """Return a key that is equal for equal computations, or None if they hold too much data."""
    variables = list(ancestors(graphs))
    if sum(value_of(v).nbytes for v in variables if _is_data(v)) > max_bytes:
        return None
    numbers = {variable: number for number, variable in enumerate(variables)}

    def describe(variable: Variable) -> Hashable:
        if variable.owner:
            node = variable.owner
            return node.op, variable.index, tuple(numbers[v] for v in node.inputs)
        if _is_data(variable):
            value = value_of(variable)
            return variable.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        return variable.type, repr(variable.data) if isinstance(variable, Constant) else None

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
