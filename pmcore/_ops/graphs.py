"""Small operations on PyTensor graphs."""

import hashlib
import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Number

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor
from pytensor.tensor.type import DenseTensorType
from scipy import sparse

from pmcore._ops.interpreter import PYTHON_MODE, is_data
from pmcore._ops.interpreter import interpret as interpret
from pmcore._ops.interpreter import value_of as value_of
from pmcore._ops.lock import graph_lock

_PLAIN_DATA = np.ndarray | np.generic | Number | slice | str | None
# From a node and its new inputs to its new outputs, or to None if it needs nothing special.
Rule = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


@contextmanager
def interpreting() -> Iterator[dict[str, Mode]]:
    """Yield the ``compile_kwargs`` with which a call to PyMC in this context needs no compiler."""
    with graph_lock, np.errstate(all="ignore"):
        yield {"mode": PYTHON_MODE}


@graph_lock
def substitute(
    graphs: Iterable[Variable], replacements: dict[Variable, Variable], rule: Rule | None = None
) -> list[Variable]:
    """Replace variables wherever they occur, a whole graph included, and nodes by a ``rule``."""
    # PyTensor 2's graph_replace fails where one replaced variable lies behind another.
    graphs, new = list(graphs), dict(replacements)
    for node in toposort(graphs, blockers=list(replacements)):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        outputs = rule(node, inputs) if rule else None
        if outputs is None and any(variable in new for variable in node.inputs):
            outputs = node.clone_with_new_inputs(inputs).outputs
        for old, output in zip(node.outputs, outputs or (), strict=False):
            new.setdefault(old, output)
    return [new.get(graph, graph) for graph in graphs]


def depends_on(graphs: Iterable[Variable], variables: Iterable[Variable]) -> list[Variable]:
    """Return those of ``variables`` that the graphs use directly, not through one another."""
    variables = list(variables)
    seen = set(ancestors(list(graphs), blockers=variables))
    return [variable for variable in variables if variable in seen]


def freeze(graphs: Sequence[Variable]) -> list[Variable]:
    """Replace mutable data by constants that hold today's values."""
    mutable = [v for v in ancestors(graphs) if is_data(v) and isinstance(v, SharedVariable)]
    return substitute(graphs, {v: _constant(v) for v in mutable})


def _constant(variable: SharedVariable) -> Constant:
    if isinstance(variable.type, DenseTensorType):
        return pt.constant(variable.get_value(), dtype=variable.dtype)
    return variable.type.make_constant(variable.get_value())


def signature(graphs: Sequence[Variable], max_bytes: int) -> Hashable | None:
    """Return a key that is equal for equal graphs, or None if their data is too large or unknown.

    Ops count as equal if they compare so; `is_transparent` tells whether that is enough.
    """
    variables = list(ancestors(graphs))
    data = {}
    for variable in filter(is_data, variables):
        value = value_of(variable)
        max_bytes -= getattr(value.data if sparse.issparse(value) else value, "nbytes", 0)
        if max_bytes < 0 or not (sparse.issparse(value) or isinstance(value, _PLAIN_DATA)):
            return None
        data[variable] = hashlib.sha256(pickle.dumps(value)).digest()
    numbers = {variable: number for number, variable in enumerate(variables)}

    def describe(variable: Variable) -> Hashable:
        if variable.owner:
            node = variable.owner
            return node.op, variable.index, tuple(numbers[v] for v in node.inputs)
        return variable.type, data.get(variable)

    return tuple(map(describe, variables)), tuple(numbers[graph] for graph in graphs)


@graph_lock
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
    if isinstance(op, Subtensor) and op.idx_list[0] == slice(None):
        return op(lifted(inputs[0]), *inputs[1:])
    if isinstance(op, Sum) and op.axis is not None and 0 not in op.axis:
        return lifted(inputs[0]).sum(axis=op.axis)
    if isinstance(getattr(op, "core_op", op), Dot) and inputs[0].ndim == 2 >= inputs[1].ndim:
        return pt.dot(lifted(inputs[0]), inputs[1])
    if picks_rows(graph.owner):
        return inputs[0][lifted(inputs[1])]
    return select(graph)


def is_indexing(node: Apply) -> bool:
    """Tell whether a node indexes by arrays. PyTensor 2 has two such Ops, and PyTensor 3 one."""
    return type(node.op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")


def picks_rows(node: Apply) -> bool:
    """Tell whether a node is ``values[rows]``, for a vector of row numbers."""
    alone = len(node.inputs) == 2 and len(getattr(node.op, "idx_list", (0,))) == 1
    rows = node.inputs[-1] if alone and is_indexing(node) else None
    return rows is not None and rows.ndim == 1 and rows.dtype != "bool"
