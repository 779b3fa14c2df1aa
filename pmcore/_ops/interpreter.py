"""The one way in which pmcore runs a PyTensor graph: as a list of NumPy calls.

Compiling a model's graphs would take longer than most fits. PyTensor's Python linker spends ten
times longer around each call than in it, and its functions serve one thread at a time.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, graph_inputs, toposort, walk
from pytensor.link.vm import VMLinker
from pytensor.scalar import ScalarType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from pmcore._ops.lock import ProcessLock, graph_lock
from pmcore._ops.numpy_ops import Function, name_of, numpy_function, scalar_op_of

# PyTensor's usual rewrites make a formula stable, as in log(sigmoid(x)). Those left out serve
# compiled code. The name of PyMC's rewrite that turns a broken constraint into -inf comes last.
PYTHON_MODE = (
    Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_run")
    .excluding("fusion", "inplace", "cxx_only", "BlasOpt", "add_mul_fusion")
    .including("local_check_parameter_to_ninf_switch")
)
# Inner graphs are rewritten when their turn comes.
_OUTER = PYTHON_MODE.excluding("ofg_inner_graph", "scan_inner_graph", "optimize_inner_graph")
# An Op such as LogSumExp would be recognised in its own inner graph, without end.
_INNER = _OUTER.excluding("symbolic_op_recognition")

_STATELESS_PACKAGES = ("pytensor", "pymc", "pmcore")
# For the Ops that keep their work in storage of their own, or might.
_stateful_lock = ProcessLock()


@dataclass(frozen=True, eq=False)
class Program:
    """A graph as steps that read and write numbered cells, which start as inputs and constants.

    A call has cells of its own, so threads may share a program. It can be pickled.
    """

    dtypes: list[str | None]
    cells: list[object]
    steps: list[tuple[Function, Callable[[list], Sequence], int]]
    outputs: list[int]

    def __call__(self, *inputs: object) -> list[NDArray]:
        """Return the outputs as new arrays."""
        typed = [
            value if dtype is None else np.asarray(value, dtype)
            for value, dtype in zip(inputs, self.dtypes, strict=True)
        ]
        # Both branches of a switch are evaluated, so the unused one may overflow.
        with np.errstate(all="ignore"):
            outputs = self.run(*typed)
        return [np.array(v) if isinstance(v, np.ndarray | np.generic) else v for v in outputs]

    def run(self, *inputs: object) -> list:
        """Return the outputs, which may be views, for inputs of exactly the graph's types."""
        cells = [*inputs, *self.cells]
        for function, operands, target in self.steps:
            cells[target] = function(*operands(cells))
        return [cells[k] for k in self.outputs]


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Program:
    """Return a function of the graph, with today's data, that needs no compiler.

    Broken constraints give -inf, and random variables are drawn anew in each call.
    """
    with graph_lock, np.errstate(all="ignore"):
        return _program(*_rewritten(inputs, outputs, _OUTER))


def value_of(variable: Variable) -> NDArray:
    """Return the value of a graph of constants and data, without a copy where that can be."""
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    with graph_lock, np.errstate(all="ignore"):
        # The rewrites spare a random variable whose shape alone is wanted.
        plain = all(map(is_data, graph_inputs([variable])))
        graph = ([], [variable]) if plain else _rewritten([], [variable], _OUTER)
        (value,) = _program(*graph).run()
    return np.asarray(value) if isinstance(value, np.generic) else value


def is_data(variable: Variable) -> bool:
    """Tell whether a variable is a constant or mutable data, and no random generator."""
    has_value = isinstance(variable, SharedVariable | Constant)
    return has_value and not isinstance(variable.type, RandomType)


def _rewritten(
    inputs: Sequence[Variable], outputs: Sequence[Variable], mode: Mode
) -> tuple[list[Variable], list[Variable]]:
    roots = graph_inputs(outputs, blockers=inputs)
    shared = [v for v in roots if isinstance(v, SharedVariable) and v not in inputs]
    graph = FunctionGraph([*inputs, *shared], list(outputs), clone=True)
    mode.optimizer.rewrite(graph)
    return graph.inputs[: len(inputs)], graph.outputs


def _program(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Program:
    """List the calls that compute a graph as it stands."""
    known = set(inputs)
    certain = set(walk(outputs, lambda v: None if v in known else _certain_inputs(v)))
    calls: list[tuple[Function, Sequence[object], object]] = []
    data = {}
    for root in graph_inputs(outputs, blockers=inputs):
        if root in known:
            continue
        if isinstance(root.type, RandomType):
            calls.append((np.random.default_rng, (), root))
            certain.add(root)
        else:
            data[root] = value_of(root)
    for node in toposort(outputs, blockers=inputs):
        if certain.isdisjoint(node.outputs):
            continue
        if getattr(node.op, "can_be_replaced_by_ninf", False):
            # PyMC's check of parameters, if its rewrite has not been found.
            calls.append((_possible, node.inputs, node.outputs[0]))
            continue
        if function := numpy_function(node):
            calls.append((function, node.inputs, node.outputs[0]))
            continue
        if name_of(node.op) == "IfElse":
            function, operands = _lazy_branches(node, certain | known)
        else:
            function, operands = _all_outputs(node), node.inputs
        calls.append((function, operands, node))
        calls += [(itemgetter(k), (node,), v) for k, v in enumerate(node.outputs) if v not in known]
    return _in_cells(inputs, data, calls, outputs)


def _in_cells(
    inputs: Sequence[Variable],
    data: dict[Variable, NDArray],
    calls: list[tuple[Function, Sequence[object], object]],
    outputs: Sequence[Variable],
) -> Program:
    """Give each result the cell of one that is no longer needed, which frees that one's memory."""
    cell: dict[object, int] = {variable: k for k, variable in enumerate([*inputs, *data])}
    last_use = {operand: k for k, (_, operands, _) in enumerate(calls) for operand in operands}
    kept, n_cells = {*cell, *outputs}, len(cell)
    steps, free = [], []
    for k, (function, operands, result) in enumerate(calls):
        reads = [cell[operand] for operand in operands]
        free += [cell[v] for v in dict.fromkeys(operands) if last_use[v] == k and v not in kept]
        if not free:
            free, n_cells = [n_cells], n_cells + 1
        cell[result] = free.pop()
        steps.append((function, _reader(reads), cell[result]))
    dtypes = [v.dtype if _is_numeric(v) else None for v in inputs]
    cells: list[object] = [*data.values(), *[None] * (n_cells - len(inputs) - len(data))]
    return Program(dtypes, cells, steps, [cell[output] for output in outputs])


def _reader(cells: list[int]) -> Callable[[list], Sequence]:
    # For one index alone, itemgetter would return no sequence.
    if len(cells) > 1:
        return itemgetter(*cells)
    return itemgetter(slice(cells[0], cells[0] + 1) if cells else slice(0))


def _possible(logp: NDArray, *conditions: NDArray) -> NDArray:
    return np.where(all(conditions), logp, -np.inf)


def _is_numeric(variable: Variable) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType)


def _certain_inputs(variable: Variable) -> list[Variable] | None:
    """Return what a variable needs whichever branch an ``ifelse`` takes."""
    if (node := variable.owner) is None:
        return None
    return node.inputs[:1] if name_of(node.op) == "IfElse" else node.inputs


def _lazy_branches(node: Apply, computed: set[Variable]) -> tuple[Function, list[Variable]]:
    """Return a function that computes one branch alone, since the other may raise an error."""
    condition, *both = node.inputs
    operands = [v for v in ancestors(both, blockers=computed) if v in computed]
    half = len(node.outputs)
    branches = _program(operands, both[:half]), _program(operands, both[half:])
    return partial(_branch, *branches), [condition, *operands]


def _branch(then: Program, otherwise: Program, condition: NDArray, *operands: object) -> list:
    return (then if condition else otherwise).run(*operands)


def _all_outputs(node: Apply) -> Function:
    """Return a function from a node's inputs to the list of its outputs."""
    op, scalar_op = node.op, scalar_op_of(node)
    if isinstance(op, OpFromGraph):
        inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
        return _program(*_rewritten(inner.inputs, inner.outputs, _INNER)).run
    if isinstance(op, Blockwise):
        batch = op.batch_ndim(node)
        cores = [pt.tensor(dtype=v.dtype, shape=v.type.shape[batch:]) for v in node.inputs]
        core = _program(cores, op.core_op.make_node(*cores).outputs)
        return partial(_batched, core, op.signature, [v.dtype for v in node.outputs])
    if name_of(scalar_op) in ("ScalarLoop", "Grad2F1Loop") and hasattr(scalar_op, "is_while"):
        return partial(_loop, _program(scalar_op.inputs, scalar_op.outputs), scalar_op.is_while)
    # Without its ancestors, which a pickle would otherwise hold.
    inputs = [v if isinstance(v, Constant) else v.type() for v in node.inputs]
    alone = Apply(op, inputs, [v.type() for v in node.outputs])
    if _is_stateless(op):
        return partial(_perform, alone, [isinstance(v.type, DenseTensorType) for v in inputs])
    return _Linked(alone)


def _batched(core: Program, signature: str, dtypes: list[str], *operands: NDArray) -> Sequence:
    def each(*cores: NDArray) -> object:
        return tuple(core.run(*cores)) if len(dtypes) > 1 else core.run(*cores)[0]

    outputs = np.vectorize(each, dtypes, signature=signature)(*operands)
    return outputs if len(dtypes) > 1 else [outputs]


def _loop(body: Program, has_test: bool, n_steps: NDArray, *operands: NDArray) -> list[NDArray]:
    """Run a scalar loop on all elements at once, as in the gradient of an incomplete beta."""
    n_steps, *arrays = np.broadcast_arrays(n_steps, *operands)
    n_states = len(body.outputs) - has_test
    states, fixed, done = arrays[:n_states], arrays[n_states:], np.zeros(n_steps.shape, bool)
    for step in range(n_steps.max(initial=0)):
        if not (going := (step < n_steps) & ~done).any():
            break
        new = body.run(*states, *fixed)
        states = [np.where(going, *pair) for pair in zip(new, states, strict=False)]
        done = done | (going & new[-1]) if has_test else done
    return [*states, done] if has_test else states


def _is_stateless(op: Op) -> bool:
    """Tell whether an Op is a library's, and needs nothing but its ``perform``."""
    return (
        type(op).__module__.partition(".")[0] in _STATELESS_PACKAGES
        and type(op).prepare_node is Op.prepare_node
        and name_of(op) != "FromFunctionOp"
        and not isinstance(op, HasInnerGraph)
    )


def _perform(node: Apply, are_tensors: list[bool], *operands: object) -> list:
    inputs = [np.asarray(v) if dense else v for v, dense in zip(operands, are_tensors, strict=True)]
    storage: list[list] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


class _Linked:
    """A node that PyTensor runs, for one thread at a time: a scan, or a user's Op."""

    def __init__(self, node: Apply) -> None:
        self._node = node
        if name_of(node.op) == "Scan":
            # Its inner graph would go to the C compiler.
            node.op = copy(node.op)
            node.op.mode = PYTHON_MODE
        self._given = [k for k, v in enumerate(node.inputs) if not isinstance(v, Constant)]
        inputs = [node.inputs[k] for k in self._given]
        with graph_lock:
            self._function = pytensor.function(
                inputs, node.outputs, mode=PYTHON_MODE, on_unused_input="ignore"
            )

    def __reduce__(self) -> tuple[type, tuple[Apply]]:
        return _Linked, (self._node,)

    def __call__(self, *operands: object) -> list:
        with _stateful_lock:
            return self._function(*(operands[k] for k in self._given))
