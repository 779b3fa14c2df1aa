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
from pmcore._ops.graphs import substitute, take_rows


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


class Input(NamedTuple):
    """A graph before the cut, with any persons or long rows on its first axis, and its stand-in."""

    graph: TensorVariable
    stand_in: TensorVariable
    by_row: bool
    padding: Padding | None = None

    def on(
        self,
        select: Callable[[TensorVariable], TensorVariable],
        parameters: Sequence[Variable],
    ) -> TensorVariable:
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
        (graph,) = _inlined([graph])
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
        long: dict[Variable, tuple[int, Padding]] = {}
        count = self.point.shape[0]
        for node in nodes:
            layout = next((long[v] for v in node.inputs if v in long), None)
            owner = None if layout else self._owner(node, inside, values)
            if owner is not None:
                layout = owner.size, Padding.of(owner, self.n)
            inputs = [
                new[v] if v in inside else self._cut(v, values.get(v), node, layout)
                for v in (node.inputs if owner is None else [node.inputs[0], *node.inputs[2:]])
            ]
            if owner is not None and layout:
                width = layout[1].rows.shape[1]
                inputs.insert(1, pt.arange(count * width) // width)
            new.update(zip(node.outputs, self._rebuilt(node, inputs, layout), strict=True))
            long.update(dict.fromkeys(node.outputs, layout) if layout else {})
        length, padding = long.get(graph, (self.n, None))
        found = pt.moveaxis(new[graph], shape.tolist().index(length), 0)
        if padding is None:
            return found.reshape((count, shape.prod() // length))
        found = found.reshape((count, padding.real.shape[1], shape.prod() // length))
        real = self._input(pt.constant(padding.real), 0, padding.real.shape, None)
        return pt.switch(real[..., None], found, 0.0).reshape((count, -1))

    def _owner(
        self, node: Apply, inside: set[Variable], values: dict[Variable, np.ndarray]
    ) -> np.ndarray | None:
        """Return the person of each long row, if the node picks them as ``theta[person]`` does."""
        if not _is_indexing(node) or node.inputs[0] not in inside:
            return None
        index = values.get(node.inputs[1])
        is_first = not isinstance(getattr(node.op, "idx_list", [0])[0], slice)
        if index is None or index.ndim != 1 or index.dtype.kind not in "iub" or not is_first:
            return None
        index = np.flatnonzero(index) if index.dtype == bool else index.astype(np.int64)
        return None if np.array_equal(index, np.arange(self.n)) else index

    def _length(self, layout: tuple[int, Padding] | None) -> tuple[int, TensorVariable]:
        """Return the length of the persons' or long rows' axis, as it was and as it becomes."""
        count = self.point.shape[0]
        return (self.n, count) if layout is None else (layout[0], count * layout[1].rows.shape[1])

    def _cut(
        self,
        variable: Variable,
        value: np.ndarray | None,
        user: Apply,
        layout: tuple[int, Padding] | None,
    ) -> Variable:
        """Return what stands for a variable from before the cut."""
        if value is None:
            return variable
        (old, new), whole = self._length(layout), value.dtype.kind in "iu"
        if whole and not isinstance(user.op, Elemwise):
            if _is_indexing(user) and np.array_equal(value.ravel(), np.arange(old)):
                return pt.arange(new).dimshuffle([0 if k == old else "x" for k in value.shape])
            if value.size <= 8 and old not in value.shape:  # It is a shape, or an index.
                entries = [new if k == old else pt.constant(k) for k in value.ravel()]
                found = pt.stack(entries) if value.ndim == 1 else entries[0]
                found = found if old in value and value.ndim < 2 else pt.constant(value)
                return (
                    found if isinstance(variable.type, TensorType) else pt.scalar_from_tensor(found)
                )
        if old not in value.shape:
            return (
                variable
                if isinstance(variable, Constant)
                else self._input(variable, -1, value.shape, None)
            )
        axis, padding = value.shape.index(old), layout and layout[1]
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
            rows = () if axis < 0 else (None, padding.rows.shape[1]) if padding else (None,)
            rest = [size for k, size in enumerate(shape) if k != axis]
            stand_in = pt.tensor(dtype=variable.dtype, shape=(*rows, *rest))
            self.inputs[key] = Input(graph, stand_in, axis >= 0, padding)
        return self.inputs[key].stand_in

    def _rebuilt(
        self, node: Apply, inputs: list[Variable], layout: tuple[int, Padding] | None
    ) -> Sequence[Variable]:
        """Apply a node's Op anew, so that its outputs forget the number of persons."""
        if isinstance(node.op, SpecifyShape):
            old = self._length(layout)[0]
            shape = [None if size == old else size for size in node.outputs[0].type.shape]
            return [pt.specify_shape(inputs[0], shape)]
        return node.op.make_node(*inputs).outputs


def _is_indexing(node: Apply) -> bool:
    # PyTensor 2 has two such Ops, and PyTensor 3 has one.
    return type(node.op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")


def _inlined(graphs: list[TensorVariable]) -> list[TensorVariable]:
    """Open the Ops that hold a graph, whose own inputs have fixed shapes. Draws stay closed."""
    while closed := [
        node
        for node in toposort(graphs)
        if isinstance(node.op, OpFromGraph) and not hasattr(node.op, "ndim_supp")
    ]:
        node = closed[0]
        new = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
        # PyTensor 3 freezes the inner nodes, so they cannot be cloned.
        for inner in toposort(node.op.inner_outputs):
            outputs = inner.op.make_node(*(new.get(v, v) for v in inner.inputs)).outputs
            new.update(zip(inner.outputs, outputs, strict=True))
        opened = [new.get(v, v) for v in node.op.inner_outputs]
        graphs = substitute(graphs, dict(zip(node.outputs, opened, strict=True)))
    return graphs
