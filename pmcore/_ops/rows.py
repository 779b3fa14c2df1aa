"""The Ops: one log-likelihood a person, with or without gradients, from one kernel call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorLike, TensorVariable

from pmcore._data.stores import MISSING, MemoryStore, Store
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.versions import Versions
from pmcore._ops import formula
from pmcore._ops.arguments import Shape, known_shape
from pmcore._ops.graphs import substitute
from pmcore._passes.known import loglik_at
from pmcore._persons.choice import integrator_for
from pmcore._persons.population import normal
from pmcore._persons.scales import Accuracy

Variables = Sequence[Variable]


@dataclass(eq=False, repr=False)
class RowLoglik(Op):
    """Each person's unweighted log-likelihood.

    The inputs are the responses, the items' flat values, flattened mu and sigma, and the group
    whose ``versions`` of the items a person answers; the last three are for all or for each person.
    Unless ``marginal``, mu is the ability and sigma is unused. A ``source`` stands in for responses
    that are no dense array in memory.
    """

    marginal: bool
    pattern: ItemSet
    source: Store | None
    versions: Versions | None = None
    accuracy: Accuracy = "exact"

    __props__ = ("marginal", "pattern", "source", "versions", "accuracy")
    n_outputs = 1

    @property
    def settings(self) -> tuple[bool, ItemSet, Store | None, Versions | None, Accuracy]:
        """The arguments that this Op was made with."""
        return self.marginal, self.pattern, self.source, self.versions, self.accuracy

    def make_node(self, y: TensorVariable, *vectors: TensorLike) -> Apply:
        """Apply the Op."""
        inputs = [y, *(pt.as_tensor(vector).astype("float64") for vector in vectors)]
        return Apply(self, inputs, [pt.dvector() for _ in range(self.n_outputs)])

    def infer_shape(self, *args: Sequence) -> list[tuple[Variable, ...]]:
        """Return the outputs' shapes. PyTensor 2 passes one argument more than PyTensor 3."""
        shapes = args[-1]
        n = pt.constant(self.source.shape[0], dtype="int64") if self.source else shapes[0][0]
        return [(n,), *shapes[1:4]][: self.n_outputs]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the responses have no gradient."""
        return [[position > 0] * self.n_outputs for position in range(len(node.inputs))]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list]) -> None:
        """Run the kernel."""
        for cell, value in zip(storage, self.evaluate(*inputs), strict=True):
            cell[0] = value

    def evaluate(self, y: np.ndarray, *vectors: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the outputs as arrays."""
        store = self.source or MemoryStore(y)
        itemset = self.pattern.repeated(store.shape[1])
        if itemset.size != store.shape[1]:
            _check_items(store.shape[1], itemset, vectors[0])
        _check_codes(y, itemset)
        values, mu, sigma, group, *weights = vectors
        n, size = store.shape[0], itemset.n_scales
        if itemset.scales:
            mu, sigma = mu.reshape(-1, size), sigma.reshape(-1, size * (size + 1) // 2)
        _check_persons(store.shape, mu, sigma, group, *weights)
        if self.versions:
            if not 0 <= group.min() <= group.max() < len(self.versions.groups):
                raise ValueError(f"groups must number the groups {self.versions.groups} from 0.")
            store = self.versions.store(store, np.broadcast_to(group.astype(np.int64), n))
            itemset = self.versions.itemset(itemset)
        _check_items(store.shape[1], itemset, values)
        with np.errstate(all="ignore"):
            outputs = self._run(store, Items(itemset, values), mu, sigma, *weights)
        rows, *gradients = outputs[: self.n_outputs]
        # One mu or sigma for everybody has the sum of the persons' gradients.
        return rows, *(
            np.ravel(gradient if gradient.size == vector.size else gradient.sum(axis=0))
            for gradient, vector in zip(gradients, vectors, strict=False)
        )

    def _run(self, store: Store, items: Items, *vectors: np.ndarray) -> tuple[np.ndarray, ...]:
        mu, sigma, *weights = (v[0] if v.size == 1 else v for v in vectors)
        valid, population = items.is_possible, normal(mu, sigma)
        if self.marginal:
            # Samplers try wild values; the grid must stay finite and have a width.
            valid = valid and np.abs(items.values).max() < 1e50 and population.is_proper
        if not valid:
            nowhere = np.full(store.shape[0], -np.inf)
            return nowhere, *(np.full(v.size, np.nan) for v in (items.values, *vectors[:2]))
        if not self.marginal:
            loglik, *gradients = loglik_at(store, items, mu, weights[0] if weights else 0.0)
            return np.where(np.isnan(mu), np.nan, loglik), *gradients, np.zeros(1)
        integrator = integrator_for(items, population, self.accuracy, sums_only=True)
        if not weights:
            return (integrator.estimate(store, population).rows["loglik"],)
        counts, found = integrator.count(store, population, weights[0])
        scores = population.from_columns([v * weights[0] for v in population.scores(found)])
        return found.rows["loglik"], counts.terms(items).gradient, *scores

    def expand(self, *inputs: TensorVariable) -> list[TensorVariable]:
        """Return the outputs in plain PyTensor operations."""
        return self._formula(known_shape(inputs[0]), *inputs)

    def _formula(self, shape: Shape, *inputs: TensorVariable) -> list[TensorVariable]:
        if self.source is not None:
            raise NotImplementedError(
                "JAX and symbolic second derivatives need dense responses in memory, and these are "
                "sparse or on disk. Use another backend, or work on pmcore.coreset_model(...)."
            )
        if self.pattern.scales:
            raise NotImplementedError(
                "JAX and symbolic second derivatives do not integrate over several scales. Use the "
                'C or Numba backend, with nuts_sampler="nutpie" or "pymc".'
            )
        # JAX cannot work with sizes that are computed, so those that are known go in as numbers.
        y, itemset = pt.specify_shape(inputs[0], shape), self.pattern.repeated(shape[1] or 1)
        if versions := self.versions:
            in_version = (
                pt.eq(inputs[4][:, None], versions.group)
                | ~np.array(versions.varies)[versions.item]
            )
            y = pt.where(in_version, y[:, versions.item], MISSING)
            itemset = versions.itemset(itemset)
            y = pt.specify_shape(y, (shape[0], itemset.size))
        if self.marginal:
            return [formula.marginal_rows(itemset, y, *inputs[1:4])]
        return [formula.joint_rows(itemset, y, *inputs[1:3])]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Return the gradients."""
        _, *gradients = RowLoglikGrad(*self.settings)(*inputs, cotangents[0])
        shaped = (
            pt.specify_shape(g, v.type.shape) for g, v in zip(gradients, inputs[1:4], strict=True)
        )
        return [DisconnectedType()(), *shaped, pt.zeros_like(inputs[4])]

    def L_op(self, *arguments: Variables) -> Variables:
        """Return the gradients, under PyTensor 2's name for `pullback`."""
        return self.pullback(*arguments)


class RowLoglikGrad(RowLoglik):
    """`RowLoglik` with one more input, the rows' weights, and the weighted sum's gradients."""

    n_outputs = 4

    def _formula(self, shape: Shape, *inputs: TensorVariable) -> list[TensorVariable]:
        return _with_gradients(partial(super()._formula, shape), inputs[:5], inputs[5:])[:4]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Return second derivatives, from the plain formula."""
        plain = partial(self._formula, known_shape(inputs[0]))
        return [DisconnectedType()(), *_with_gradients(plain, inputs, cotangents)[self.n_outputs :]]


def _with_gradients(plain: Callable, inputs: Variables, cotangents: Variables) -> list[Variable]:
    """Return a formula's outputs, and then their pullback to each input but the responses."""
    # Fresh variables keep one input's gradient from leaking through another that uses it.
    fresh = [variable.type() for variable in inputs]
    outputs = plain(*fresh)
    known = {
        output: pt.specify_shape(cotangent, output.type.shape)
        for output, cotangent in zip(outputs, cotangents, strict=True)
        if not isinstance(cotangent.type, DisconnectedType)
    }
    gradients = pytensor.grad(None, fresh[1:], known_grads=known, disconnected_inputs="ignore")
    return substitute([*outputs, *gradients], dict(zip(fresh, inputs, strict=True)))


def _check_codes(y: np.ndarray, itemset: ItemSet) -> None:
    # New data can reach a compiled graph without passing the distribution's own checks.
    counts = itemset.n_categories
    if y.size and y.max() >= counts.min() and ((y + np.uint8(1)).max(axis=0) > counts).any():
        row, column = np.argwhere((y >= counts) & (y != MISSING))[0]
        raise ValueError(
            f"The response at row {row}, column {column} is {y[row, column]}. Code this item's "
            f"responses from 0 to {counts[column] - 1}, and {MISSING} for missing."
        )


# The kernels do not check bounds.
def _check_items(m: int, itemset: ItemSet, values: np.ndarray) -> None:
    if (values.size, m) != (itemset.n_values, itemset.size):
        raise ValueError(
            f"The item parameter {next(iter(itemset.parameters))} has "
            f"{values.size * itemset.size // itemset.n_values} entries, but the responses have "
            f"{m} items (columns). Give every item parameter {m} entries."
        )


def _check_persons(shape: tuple[int, int], *given: np.ndarray) -> None:
    n, m = shape
    for name, values in zip(("theta or mu", "sigma", "groups", "weights"), given, strict=False):
        if len(values) not in (n, 1):
            raise ValueError(
                f"{name} has {len(values)} entries, but the responses have {n} persons (rows) and "
                f"{m} items (columns). Give it {n} entries."
            )
