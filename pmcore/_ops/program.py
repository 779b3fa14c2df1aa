"""PyTensor graphs as plain lists of NumPy calls.

A sampler evaluates the priors and its coordinates tens of thousands of times. PyTensor's Python
linker spends ten times longer around each call than in it, and compiling them with Numba takes
longer than most samplers run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Shape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor, get_idx_list
from scipy import special

from pmcore._ops.graphs import interpret, value_of

_Step = tuple[Callable[..., Any], tuple[int, ...], int]


def _filled(like: Any, value: Any) -> Any:
    return value if like.shape == value.shape else np.zeros(like.shape) + value


# Each gives float64 if any of its arguments is that.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "TrueDiv": np.divide,
    "Neg": np.negative,
    "Abs": np.abs,
    "Sqr": np.square,
    "Sqrt": np.sqrt,
    "Pow": np.power,
    "Reciprocal": np.reciprocal,
    "Exp": np.exp,
    "Log": np.log,
    "Log1p": np.log1p,
    "Sign": np.sign,
    "Floor": np.floor,
    "Sigmoid": special.expit,
    "Softplus": partial(np.logaddexp, 0.0),
    "Clip": lambda value, lower, upper: np.minimum(np.maximum(value, lower), upper),
    "Switch": np.where,
    "Second": _filled,
}
_TESTS: dict[str, Callable[..., Any]] = {
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "EQ": np.equal,
    "NEQ": np.not_equal,
    "AND": np.logical_and,
    "OR": np.logical_or,
}


@dataclass(frozen=True, eq=False)
class Program:
    """Steps that fill numbered cells, after the inputs and constants. Threads may share it."""

    constants: list[Any]
    steps: list[_Step]
    outputs: list[int]

    def __call__(self, *inputs: np.ndarray) -> list[Any]:
        """Return the outputs, which may share memory with inputs and constants."""
        cells = [*inputs, *self.constants]
        # Both branches of a switch are evaluated, so the unused one may overflow.
        with np.errstate(all="ignore"):
            for function, reads, writes in self.steps:
                cells[writes] = function(*[cells[k] for k in reads])
        return [cells[k] for k in self.outputs]


def program(
    inputs: Sequence[Variable], outputs: Sequence[Variable], like: Sequence[Any] | None = None
) -> Callable[..., list[Any]]:
    """Return a function of the graph as it stands, with today's data.

    If the inputs always have the shapes of those in ``like``, all work on shapes is done now.
    """
    nodes = list(toposort(outputs, blockers=inputs))
    if any(isinstance(node.op, HasInnerGraph) for node in nodes):
        return interpret(inputs, outputs)
    cell = {variable: k for k, variable in enumerate(inputs)}
    values: list[Any] = list(like or [None] * len(inputs))
    varying, steps, done = set(cell.values()), [], {}

    def place(variable: Variable) -> int:
        if variable not in cell:
            cell[variable] = len(values)
            values.append(value_of(variable))
        return cell[variable]

    def add(function: Callable[..., Any], reads: tuple[int, ...], fixed: bool) -> int:
        if not fixed:
            varying.add(len(values))
            steps.append((function, reads, len(values)))
        with np.errstate(all="ignore"):
            values.append(function(*(values[k] for k in reads)) if fixed or like else None)
        return len(values) - 1

    for node in nodes:
        reads = tuple(map(place, node.inputs))
        if (node.op, reads) not in done:
            fixed = varying.isdisjoint(reads) or (bool(like) and isinstance(node.op, Shape))
            rest = [values[k] for k in reads[1:]] if varying.isdisjoint(reads[1:]) else None
            if isinstance(node.op, SpecifyShape):
                done[node.op, reads] = [reads[0]]
            elif like and _only_fills(node, [values[k] for k in reads]):
                done[node.op, reads] = [reads[1]]
            elif function := _direct(node, rest):
                done[node.op, reads] = [add(function, reads, fixed)]
            else:
                whole = add(partial(_perform, node), reads, fixed)
                parts = range(len(node.outputs))
                done[node.op, reads] = [add(itemgetter(k), (whole,), fixed) for k in parts]
        cell.update(zip(node.outputs, done[node.op, reads], strict=True))
    results = [place(output) for output in outputs]
    constants = [None if k in varying else value for k, value in enumerate(values)]
    return Program(constants[len(inputs) :], _needed(steps, results), results)


def quickened(interpreted: Any) -> Callable[..., list[Any]]:
    """Return a faster equal of what `interpret` returned, for arguments of exactly its types."""
    maker = interpreted.function.maker
    if any(each.implicit for each in maker.inputs):
        return interpreted
    return program(maker.fgraph.inputs, maker.fgraph.outputs)


def _needed(steps: list[_Step], results: list[int]) -> list[_Step]:
    wanted, kept = set(results), []
    for step in reversed(steps):
        if step[2] in wanted:
            wanted.update(step[1])
            kept.append(step)
    return kept[::-1]


def _scalar_name(node: Apply) -> str:
    scalar = type(node.op.scalar_op) if isinstance(node.op, Elemwise) else object
    return scalar.__name__ if scalar.__module__.startswith("pytensor.") else ""


def _only_fills(node: Apply, values: list[Any]) -> bool:
    return _scalar_name(node) == "Second" and values[0].shape == values[1].shape


def _direct(node: Apply, rest: list[Any] | None) -> Callable[..., Any] | None:
    """Return NumPy's own function for a node, whose inputs after the first may be known."""
    op, name, dtype = node.op, _scalar_name(node), getattr(node.outputs[0], "dtype", None)
    operands = node.inputs[name in ("Switch", "Second") :]
    function = None
    if name in _ARITHMETIC and dtype == "float64" and any(v.dtype == dtype for v in operands):
        function = _ARITHMETIC[name]
    elif name in _TESTS and dtype == "bool":
        function = _TESTS[name]
    elif name == "Cast":
        return partial(np.asarray, dtype=dtype)
    elif isinstance(op, Sum) and dtype == node.inputs[0].dtype == "float64":
        return partial(np.add.reduce, axis=op.axis)
    elif isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        return itemgetter((*(None if k == "x" else slice(None) for k in op.new_order), ...))
    elif isinstance(op, Subtensor) and rest is not None:
        index = get_idx_list([None, *rest], op.idx_list)
        return lambda value, *_: value[index]
    if isinstance(function, np.ufunc) and len(node.inputs) > function.nin:
        if any(v.dtype != dtype for v in node.inputs[:2]):
            return lambda first, *others: reduce(function, others, np.asarray(first, dtype))
        return lambda *values: reduce(function, values)
    return function


def _perform(node: Apply, *values: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    inputs = [
        np.asarray(value) if isinstance(variable.type, TensorType) else value
        for variable, value in zip(node.inputs, values, strict=True)
    ]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]
