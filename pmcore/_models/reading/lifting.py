"""Rewriting a graph over all persons as one over any number of rows.

A term is cut where it first meets a latent variable. What lies before the cut becomes an input:
shared by everybody, or with a row for each. What lies after it is rebuilt for inputs of any length,
so that it can be evaluated for some persons, at several values of each one's latent variables.
Which axis is the persons' is read off its length, so the caller must check the result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import SpecifyShape

from pmcore._guards import require_memory
from pmcore._ops.graphs import is_indexing, substitute, take_rows

# Takes some persons from a tensor's first axis.
Select = Callable[[TensorVariable], TensorVariable]


class Padding(NamedTuple):
    """Long rows as persons x the most rows that anybody has: their numbers, and which are real."""

    rows: np.ndarray
    real: np.ndarray

    @classmethod
    def of(cls, owner: np.ndarray, n: int) -> "Padding":
        """Lay out the rows of these persons."""
        counts = np.bincount(owner := owner % n, minlength=n)
        require_memory(
            40 * n * int(counts.max()),
            f"Room for {counts.max():,} long rows for each of {n:,} persons",
            "Summarise the rows of the persons who have the most.",
        )
        real, rows = np.arange(counts.max()) < counts[:, None], np.zeros((n, counts.max()), int)
        rows[real] = np.argsort(owner, kind="stable")
        return cls(rows, real)

    @property
    def width(self) -> int:
        """The most rows that anybody has."""
        return self.rows.shape[1]


class Input(NamedTuple):
    """A graph before the cut, with any persons or long rows on its first axis, and its stand-in."""

    graph: TensorVariable
    stand_in: TensorVariable
    by_row: bool
    padding: Padding | None = None

    def on(self, select: Select, parameters: Sequence[Variable]) -> TensorVariable:
        """Return the graph with a first axis: one row, or the persons whom ``select`` takes."""
        if not self.by_row:
            return self.graph[None]
        if self.padding is None:
            return take_rows(self.graph, select, parameters)
        rows = select(pt.constant(self.padding.rows))
        long = take_rows(self.graph, lambda v: v[rows.ravel()], parameters)
        shape = (*rows.shape, *(long.shape[k] for k in range(1, long.ndim)))
        return pt.specify_shape(long.reshape(shape), self.stand_in.type.shape)


@dataclass(eq=False)
class Lifter:
    """Rebuilds graphs of ``point``, which has a row for each of ``n`` persons.

    ``evaluate`` gives the values of any graphs. ``inputs`` fills as graphs are lifted.
    """

    point: TensorVariable
    n: int
    evaluate: Callable[[list[Variable]], list[np.ndarray]]
    inputs: dict[tuple[Variable, int], Input] = field(default_factory=dict)

    def lift(self, graph: TensorVariable) -> TensorVariable:
        """Return the graph as rows x entries. It has a value for each person, or each long row."""
        (graph,) = substitute([graph], {}, _inlined)
        nodes, inside = [], {self.point}
        for node in toposort([graph], blockers=[self.point]):
            if not inside.isdisjoint(node.inputs):
                nodes.append(node)
                inside.update(node.outputs)
        edge = list({v: 0 for node in nodes for v in node.inputs if v not in inside})
        edge = [v for v in edge if isinstance(v.type, TensorType) or v.owner]
        *found, shape = self.evaluate([*edge, graph.shape])
        values = dict(zip(edge, map(np.asarray, found), strict=True))
        new: dict[Variable, Variable] = {self.point: self.point}
        long: dict[Variable, Padding | None] = {}
        count = self.point.shape[0]
        for node in nodes:
            padding = next(filter(None, map(long.get, node.inputs)), None)
            owner = None if padding else self._owner(node, inside, values)
            known: dict[Variable, Variable] = {v: new[v] for v in node.inputs if v in inside}
            if owner is not None:
                padding = Padding.of(owner, self.n)
                known[node.inputs[1]] = pt.arange(count * padding.width) // padding.width
            inputs = [
                known[v] if v in known else self._cut(v, values.get(v), node, padding)
                for v in node.inputs
            ]
            new.update(zip(node.outputs, self._rebuilt(node, inputs, padding), strict=True))
            long.update(dict.fromkeys(node.outputs, padding))
        length = self._length(padding := long.get(graph))[0]
        found = pt.moveaxis(new[graph], shape.tolist().index(length), 0)
        if padding is None:
            return found.reshape((count, shape.prod() // length))
        found = found.reshape((count, padding.width, shape.prod() // length))
        real = self._input(pt.constant(padding.real), 0, padding.real.shape, None)
        return pt.switch(real[..., None], found, 0.0).reshape((count, -1))

    def _owner(
        self, node: Apply, inside: set[Variable], values: dict[Variable, np.ndarray]
    ) -> np.ndarray | None:
        """Return the person of each long row, if the node picks them as ``theta[person]`` does."""
        if not is_indexing(node) or node.inputs[0] not in inside:
            return None
        index = values.get(node.inputs[1])
        is_first = not isinstance(getattr(node.op, "idx_list", [0])[0], slice)
        if index is None or index.ndim != 1 or index.dtype.kind not in "iub" or not is_first:
            return None
        index = np.flatnonzero(index) if index.dtype == bool else index.astype(np.int64)
        return None if np.array_equal(index, np.arange(self.n)) else index

    def _length(self, padding: Padding | None) -> tuple[int, TensorVariable]:
        """Return the length of the persons' or long rows' axis, as it was and as it becomes."""
        count = self.point.shape[0]
        return (int(padding.real.sum()), count * padding.width) if padding else (self.n, count)

    def _cut(
        self, variable: Variable, value: np.ndarray | None, user: Apply, padding: Padding | None
    ) -> Variable:
        """Return what stands for a variable from before the cut."""
        if value is None:
            return variable
        (old, new), whole = self._length(padding), value.dtype.kind in "iu"
        if whole and not isinstance(user.op, Elemwise):
            if is_indexing(user) and np.array_equal(value.ravel(), np.arange(old)):
                return pt.arange(new).dimshuffle([0 if k == old else "x" for k in value.shape])
            if value.size <= 8 and old not in value.shape:  # It is a shape, or an index.
                entries = [new if k == old else pt.constant(k) for k in value.ravel()]
                found = pt.stack(entries) if value.ndim == 1 else entries[0]
                found = found if old in value and value.ndim < 2 else pt.constant(value)
                is_tensor = isinstance(variable.type, TensorType)
                return found if is_tensor else pt.scalar_from_tensor(found)
        if old not in value.shape:
            is_constant = isinstance(variable, Constant)
            return variable if is_constant else self._input(variable, -1, value.shape, None)
        axis = value.shape.index(old)
        stand_in = self._input(variable, axis, value.shape, padding)
        if padding:
            rest = stand_in.type.shape[2:]
            stand_in = pt.specify_shape(stand_in.reshape((new, *rest)), (None, *rest))
        return pt.moveaxis(stand_in, 0, axis)

    def _input(
        self, variable: TensorVariable, axis: int, shape: tuple[int, ...], padding: Padding | None
    ) -> TensorVariable:
        """Return the stand-in of an input whose rows are along ``axis``, or -1 if it has none."""
        if (key := (variable, id(padding))) not in self.inputs:
            graph = pt.moveaxis(variable, axis, 0) if axis > 0 else variable
            rows = () if axis < 0 else (None, padding.width) if padding else (None,)
            rest = [size for k, size in enumerate(shape) if k != axis]
            stand_in = pt.tensor(dtype=variable.dtype, shape=(*rows, *rest))
            self.inputs[key] = Input(graph, stand_in, axis >= 0, padding)
        return self.inputs[key].stand_in

    def _rebuilt(
        self, node: Apply, inputs: list[Variable], padding: Padding | None
    ) -> Sequence[Variable]:
        """Apply a node's Op anew, so that its outputs forget the number of persons."""
        if isinstance(node.op, SpecifyShape):
            old = self._length(padding)[0]
            shape = [None if size == old else size for size in node.outputs[0].type.shape]
            return [pt.specify_shape(inputs[0], shape)]
        return node.op.make_node(*inputs).outputs


def _inlined(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Open an Op that holds a graph, whose own inputs have fixed shapes. Draws stay closed."""
    if not isinstance(node.op, OpFromGraph) or hasattr(node.op, "ndim_supp"):
        return None
    # PyTensor 3 freezes the inner nodes, so they cannot be cloned.
    return substitute(
        node.op.inner_outputs,
        dict(zip(node.op.inner_inputs, inputs, strict=True)),
        lambda inner, given: _inlined(inner, given) or inner.op.make_node(*given).outputs,
    )
