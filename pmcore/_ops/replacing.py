"""New answers that reach a model through ``pm.set_data``, ``pm.observe`` or ``pm.do``.

PyTensor would take only uint8, and advise a cast that turns NaN into a wrong answer.
"""

from collections.abc import Hashable
from dataclasses import dataclass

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


class ResponsesType(TensorType):
    """The type of a variable of responses: any uint8 tensor's, but for reading what it is given."""

    def __init__(self, shape: tuple[int | None, ...], reader: Reader) -> None:
        super().__init__("uint8", shape)
        self.reader = reader

    def filter_variable(self, other: object, allow_convert: bool = True) -> TensorVariable:
        """Return a tensor that can stand for the variable."""
        if isinstance(other, Variable) and getattr(other, "dtype", "uint8") == "uint8":
            return self.clone().filter_variable(other, allow_convert)
        if isinstance(other, Variable) and not isinstance(other, Constant):
            return encode(other, self.reader.pattern)
        responses = self.reader.read(other.data if isinstance(other, Constant) else other)
        tensor = to_tensor(responses, "observed_responses")
        tensor.tag.labels = responses.persons, responses.items
        return tensor

    def clone(self, *args: object, **kwargs: object) -> TensorType:
        """Return a plain type."""
        return TensorType(self.dtype, self.shape).clone(*args, **kwargs)

    def is_super(self, otype: object) -> bool:
        """Answer as the plain type does."""
        return self.clone().is_super(otype)

    def in_same_class(self, otype: object) -> bool:
        """Answer as the plain type does."""
        return self.clone().in_same_class(otype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TensorType) and (other.dtype, other.shape) == ("uint8", self.shape)

    def __hash__(self) -> int:
        return hash(self.clone())
