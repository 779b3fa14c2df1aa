"""The Ops: one log-likelihood a person, with or without gradients, from one kernel call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pmcore._data.stores import MISSING, MemoryStore, Store
from pmcore._ops import formula
from pmcore._passes.likelihood import (
    ability_pass,
    cell_pass,
    count_pass,
    item_terms,
    population_scores,
)
from pmcore._passes.tables import Tables


class RowLoglik(Op):
    """Each person's unweighted log-likelihood.

    The inputs are the responses and the vectors a, b, c, mu and sigma; the last two have one entry
    or one a person. Unless ``marginal``, mu is the ability and sigma is unused. A ``source`` stands
    in for responses that are no dense array in memory.
    """

    __props__ = ("marginal", "guessing", "n_nodes", "source")
    n_outputs = 1

    def __init__(self, marginal: bool, guessing: bool, n_nodes: int, source: Store | None) -> None:
        self.marginal, self.guessing = marginal, guessing
        self.n_nodes, self.source = n_nodes, source
        super().__init__()

    @property
    def settings(self) -> tuple[Any, ...]:
        """The arguments that this Op was made with."""
        return self.marginal, self.guessing, self.n_nodes, self.source

    def make_node(self, y: TensorVariable, *vectors: Any) -> Apply:
        """Apply the Op."""
        inputs = [y, *(pt.as_tensor(vector).astype("float64") for vector in vectors)]
        return Apply(self, inputs, [pt.dvector() for _ in range(self.n_outputs)])

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        """Return the outputs' shapes. PyTensor 2 passes one argument more than PyTensor 3."""
        shapes = args[-1]
        n = (
            shapes[0][0]
            if self.source is None
            else pt.constant(self.source.shape[0], dtype="int64")
        )
        return [(n,), *shapes[1:6]][: self.n_outputs]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the responses have no gradient."""
        return [[position > 0] * self.n_outputs for position in range(len(node.inputs))]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Any) -> None:
        """Run the kernel."""
        for cell, value in zip(storage, self.evaluate(*inputs), strict=True):
            cell[0] = value

    def evaluate(self, y: np.ndarray, *vectors: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the outputs as arrays."""
        store = self.source or MemoryStore(_checked(y))
        _check_lengths(store.shape, vectors)
        with np.errstate(all="ignore"):
            outputs = self._run(store, *vectors)
        rows, *gradients = outputs[: self.n_outputs]
        # One mu or sigma for everybody has the sum of the persons' gradients.
        return rows, *(
            gradient if gradient.size == vector.size else gradient.sum(keepdims=True)
            for gradient, vector in zip(gradients, vectors, strict=False)
        )

    def _run(self, store: Store, *vectors: np.ndarray) -> tuple[np.ndarray, ...]:
        a, b, c = vectors[:3]
        mu, sigma, *weights = (v[0] if v.size == 1 else v for v in vectors[3:])
        items = np.stack([a, b, c if self.guessing else np.zeros(a.size)])
        valid = not np.isnan(items).any() and items[2].min() >= 0 and items[2].max() < 1
        if self.marginal:
            # Samplers try wild values; the grid must stay finite and have a width.
            valid = valid and np.abs(items).max() < 1e50 and np.max(np.abs(mu) + sigma) < 1e50
            valid = valid and np.min(sigma - 1e-9 * np.abs(mu)) > 1e-50
        if not valid:
            nowhere = np.full(store.shape[0], -np.inf)
            return nowhere, *(np.full(vector.size, np.nan) for vector in vectors[:5])
        if not self.marginal:
            totals, rows = cell_pass(store, items, mu, weights[0] if weights else 0.0)
            loglik = np.where(np.isnan(mu), np.nan, rows["loglik"])
            by_a, by_b, by_c = (row.copy() for row in totals["gradient"])
            return loglik, by_a, by_b, by_c, rows["by_theta"], np.zeros(1)
        tables = Tables.for_population(items, self.guessing, mu, sigma)
        if not weights:
            return (ability_pass(store, tables, True, mu, sigma).rows["loglik"],)
        totals, rows = count_pass(store, tables, True, mu, sigma, weights[0])
        gradient = item_terms(tables, totals).gradient.T
        offset = rows["theta"] - mu
        by_mu, by_sigma = population_scores(offset, offset**2 + rows["variance"], sigma)
        by_c = gradient[2].copy() if self.guessing else np.zeros(c.size)
        by_items = (gradient[0].copy(), gradient[1].copy(), by_c)
        return rows["loglik"], *by_items, by_mu * weights[0], by_sigma * weights[0]

    def expand(self, *inputs: TensorVariable) -> list[TensorVariable]:
        """Return the outputs in plain PyTensor operations."""
        if self.source is not None:
            raise NotImplementedError(
                "JAX and symbolic second derivatives need dense responses in memory, and these are "
                "sparse or on disk. Use another backend, or work on pmcore.coreset_model(...)."
            )
        y, a, b, c, mu, sigma = inputs[:6]
        guess = c if self.guessing else None
        if self.marginal:
            return [formula.marginal_rows(y, a, b, guess, mu, sigma, self.n_nodes)]
        return [formula.joint_rows(y, a, b, guess, mu)]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """Return the gradients."""
        _, *gradients = RowLoglikGrad(*self.settings)(*inputs, cotangents[0])
        shaped = (
            pt.specify_shape(g, v.type.shape) for g, v in zip(gradients, inputs[1:], strict=True)
        )
        return [DisconnectedType()(), *shaped]

    def L_op(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """Return the gradients, under PyTensor 2's name for `pullback`."""
        return self.pullback(inputs, outputs, cotangents)


class RowLoglikGrad(RowLoglik):
    """`RowLoglik` with one more input, the rows' weights, and the weighted sum's gradients."""

    n_outputs = 6

    def expand(self, *inputs: TensorVariable) -> list[TensorVariable]:
        """Return the outputs in plain PyTensor operations."""
        # Fresh variables keep one input's gradient from leaking through another that uses it.
        fresh = [variable.type() for variable in inputs]
        (rows,) = super().expand(*fresh)
        gradients = _pull({rows: fresh[6]}, fresh[1:6])
        return graph_replace(
            [rows, *gradients], dict(zip(fresh, inputs, strict=True)), strict=False
        )

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """Return second derivatives, from the plain formula."""
        fresh = [variable.type() for variable in inputs]
        known = {
            output: pt.specify_shape(cotangent, output.type.shape)
            for output, cotangent in zip(self.expand(*fresh), cotangents, strict=True)
            if not isinstance(cotangent.type, DisconnectedType)
        }
        replacements = dict(zip(fresh, inputs, strict=True))
        gradients = graph_replace(_pull(known, fresh[1:]), replacements, strict=False)
        return [DisconnectedType()(), *gradients]


def _pull(known: dict[Any, Any], variables: Sequence[TensorVariable]) -> list[TensorVariable]:
    return pytensor.grad(None, list(variables), known_grads=known, disconnected_inputs="ignore")


def _checked(y: np.ndarray) -> np.ndarray:
    # New data can reach a compiled graph without passing the distribution's own checks.
    if y.size and y.max() > 1 and (y + np.uint8(1)).max() > 2:
        row, column = np.argwhere((y > 1) & (y != MISSING))[0]
        raise ValueError(
            f"The response at row {row}, column {column} is {y[row, column]}. "
            f"Code responses as 0, 1 and {MISSING} for missing."
        )
    return y


def _check_lengths(shape: tuple[int, int], vectors: Sequence[np.ndarray]) -> None:
    # The kernels do not check bounds.
    n, m = shape
    names = ("a", "b", "c", "theta or mu", "sigma", "weights")
    allowed = ((m,), (m,), (m, 1), (n, 1), (n, 1), (n, 1))
    for name, sizes, vector in zip(names, allowed, vectors, strict=False):
        if vector.size not in sizes:
            raise ValueError(
                f"{name} has {vector.size} entries, but the responses have {n} persons (rows) and "
                f"{m} items (columns). Give it {sizes[0]} entries."
            )
