"""Responses as a tensor, and back."""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor import TensorVariable

from pmcore._data.convert import as_responses
from pmcore._data.stores import MISSING, MemoryStore, Store, densify
from pmcore._families.itemset import ItemSet
from pmcore._guards import require_memory
from pmcore._ops.graphs import value_of


class StoredResponses(Op):
    """Responses that are sparse or on disk. The likelihood reads ``source`` and never runs this."""

    __props__ = ("source",)

    def __init__(self, source: Store) -> None:
        self.source = source
        super().__init__()

    def make_node(self) -> Apply:
        """Apply the Op."""
        return Apply(self, [], [pt.tensor(dtype="uint8", shape=self.source.shape)])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        """Keep the matrix where it is."""
        return False

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list]) -> None:
        """Load the matrix, as PyMC does to copy it into a result."""
        n, m = self.source.shape
        require_memory(
            n * m, f"A copy of the {n:,} x {m:,} responses", "Use pmcore.sample, which makes none."
        )
        storage[0][0] = densify(self.source.read(0, n))


def dense_array(store: Store) -> np.ndarray | None:
    """Return the responses' array if they are dense and in memory."""
    block = store.block if isinstance(store, MemoryStore) else None
    return block if isinstance(block, np.ndarray) else None


def to_tensor(store: Store, name: str) -> TensorVariable:
    """Wrap responses without a copy. A constant this large would defeat the compile cache."""
    if (array := dense_array(store)) is None:
        return StoredResponses(store)()
    return pytensor.shared(array, name=name, borrow=True)


def source_of(y: TensorVariable) -> Store | None:
    """Return the store that a tensor stands for, if it stands for one."""
    return y.owner.op.source if y.owner and isinstance(y.owner.op, StoredResponses) else None


def has_value(variable: Variable) -> bool:
    """Tell whether a graph needs no input."""
    return not list(explicit_graph_inputs([variable]))


def as_positions(itemset: ItemSet) -> range | dict[int, range] | None:
    """Return the ``categories`` that read answers counted from 0. See `ItemSet.pattern`."""
    counts = itemset.n_categories
    if (counts == counts[0]).all():
        return None if counts[0] == 2 else range(counts[0])
    return {item: range(count) for item, count in enumerate(counts)}


def store_of(y: TensorVariable, itemset: ItemSet) -> Store:
    """Return the validated responses that a tensor holds now."""
    if (source := source_of(y)) is not None:
        return source
    values = value_of(y)
    if values.dtype.kind == "i":
        values = np.ma.masked_equal(values, MISSING)
    return as_responses(values, categories=as_positions(itemset))._store


def encode(observed: TensorVariable, itemset: ItemSet) -> TensorVariable:
    """Validate a tensor of responses, and return it as uint8.

    PyMC would cast 0.7 to 0 in silence, and turn NaN into latent variables.
    """
    if has_value(observed):
        store_of(observed, itemset)
    if observed.dtype == "uint8":
        return observed
    # A code that the cast would turn into a valid one becomes one that the Op refuses.
    valid = (observed >= 0) & (observed <= MISSING) & pt.eq(observed, pt.floor(observed))
    codes = pt.switch(valid, observed, MISSING - 1)
    return pt.switch(pt.isnan(observed), MISSING, codes).astype("uint8")
