"""New answers that reach a model through ``pm.set_data``, ``pm.observe`` or ``pm.do``.

PyTensor would take only uint8, and advise a cast that turns NaN into a wrong answer.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pmcore._data.coding.declare import Categories
from pmcore._data.convert import as_responses
from pmcore._data.matching import match
from pmcore._data.responses import Responses
from pmcore._data.stores import MISSING, MemoryStore, densify
from pmcore._families.itemset import ItemSet
from pmcore._guards import require_memory
from pmcore._ops.observed import as_positions, encode, to_tensor


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads answers as a model's own were read. What is None is not known of them."""

    pattern: ItemSet
    categories: tuple[tuple[Hashable, ...], ...] | None = None
    items: pd.Index | None = None

    def read(self, data: object) -> Responses:
        """Return the answers with the model's items in its order; absent items are missing."""
        if self.items is None:
            declared: Categories = as_positions(self.pattern)
            if self.categories is not None:
                alike = len(set(self.categories)) == 1
                declared = self.categories[0] if alike else dict(enumerate(self.categories))
            if not isinstance(data, Responses):
                return as_responses(data, categories=declared)
            items = data.items
        else:
            items = self.items
        categories = self._categories(len(items))
        responses, positions = match(data, items, categories)
        if np.array_equal(positions, np.arange(len(items))):
            return responses
        block = _blank(responses.shape[0], len(items))
        block[:, positions] = in_memory(responses)
        return Responses(MemoryStore(block), responses.persons, items, categories)

    def positions(self, data: object) -> np.ndarray:
        """Return the answers that `read` finds, as a dense matrix."""
        return in_memory(self.read(data))

    def tensor(self, data: object) -> TensorVariable:
        """Return a uint8 tensor of any answers, which is tagged with their labels."""
        if isinstance(data, Variable) and not isinstance(data, Constant):
            return encode(data, self.pattern)
        responses = self.read(data.data if isinstance(data, Constant) else data)
        tensor = to_tensor(responses._store, "observed_responses")
        tensor.tag.labels = responses.persons, responses.items
        return tensor

    def _categories(self, m: int) -> tuple[tuple[Hashable, ...], ...]:
        known = self.categories or tuple(tuple(range(k)) for k in self.pattern.n_categories)
        if len(known) != m and len(set(known)) > 1:
            raise ValueError(
                f"The new responses have {m} items, and the model has {len(known)} of several "
                "kinds. Build a new model for another test."
            )
        return known if len(known) == m else known[:1] * m


def _blank(n: int, m: int) -> np.ndarray:
    require_memory(n * m, f"A matrix of {n:,} x {m:,} responses", "Build a new model of them.")
    return np.full((n, m), MISSING, np.uint8)


def in_memory(responses: Responses) -> np.ndarray:
    """Return a dense copy of the answers' positions."""
    block = _blank(*responses.shape)
    block[:] = densify(responses._store.read(0, len(block)))
    return block


class _Validating(TensorType):
    def __init__(self, data: TensorSharedVariable, reader: Reader) -> None:
        super().__init__(data.dtype, data.type.shape, name=data.name)
        self.reader = reader

    def filter(self, data: object, *args: object, **kwargs: object) -> np.ndarray:
        block = in_memory(self.reader.read(data))
        if np.dtype(self.dtype).kind == "f":
            block = np.where(block == MISSING, np.nan, block)
        elif np.dtype(self.dtype).kind == "b" and (block == MISSING).any():
            raise ValueError(f"{self.name!r} is boolean. To hold missing answers, make it float.")
        return block.astype(self.dtype, copy=False)

    def clone(self, *args: object, **kwargs: object) -> TensorType:
        return TensorType(self.dtype, self.shape).clone(*args, **kwargs)


def validate_new_values(data: TensorSharedVariable, reader: Reader) -> None:
    """Have a user's ``pm.Data`` read what ``pm.set_data`` gives it, NaN included.

    Its storage filters each new value through a type. The variable's own class and type stay.
    """
    data.container.type = _Validating(data, reader)


def holds_responses(data: TensorSharedVariable) -> bool:
    """Tell whether `validate_new_values` has been given this ``pm.Data``."""
    return isinstance(data.container.type, _Validating)


def reading_type(plain: TensorType, read: Callable[[object], Variable]) -> TensorType:
    """Return an equal type that can ``read`` what ``pm.observe`` or ``pm.do`` puts in its place."""
    # A subclass would not equal the plain type, nor pass for dense in pt.dot.
    kind = plain.clone()
    kind.filter_variable = partial(_filter_variable, plain, read)
    return kind


def _filter_variable(
    plain: TensorType, read: Callable[[object], Variable], other: object, allow_convert: bool = True
) -> TensorVariable:
    if isinstance(other, Variable) and getattr(other, "dtype", plain.dtype) == plain.dtype:
        return plain.filter_variable(other, allow_convert)
    return read(other)
