"""A builder's data variables, which code new values as the builder coded its own.

PyMC's copies of a model are plain models, but they keep these variables and their types. So
``pm.set_data`` and ``pm.do`` reach the coding from any copy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pmcore._data.labels import is_numbering
from pmcore._data.order import check_order
from pmcore._guards import warn
from pmcore._ops.replacing import reading_type


@dataclass(frozen=True, eq=False)
class Coder:
    """``code`` turns a user's values into the variable's. The indexes label the builder's own."""

    name: str
    code: Callable[[ArrayLike], ArrayLike]
    persons: pd.Index
    columns: pd.Index | None = None

    def __call__(self, values: ArrayLike) -> np.ndarray:
        check_order(values, self.persons, f"The new {self.name!r}", "model's persons")
        return np.asarray(self.code(values))


def _replacement(plain: TensorType, coder: Coder, other: ArrayLike) -> TensorVariable:
    """Code the values that ``pm.do`` puts in a variable's place. A tensor is coded already."""
    if isinstance(other, Variable):
        return plain.filter_variable(other)
    return LabelledData.of(coder(other).astype(plain.dtype, copy=False), coder)


class LabelledData(TensorSharedVariable):
    """A variable like ``pm.Data``. Its `Coder` is in its tag."""

    # False in PyMC's copies, whose models remove the labels from new data.
    sees_labels = False

    @classmethod
    def of(cls, coded: np.ndarray, coder: Coder) -> "LabelledData":
        """Wrap values without a copy."""
        plain = TensorType(coded.dtype.name, (None,) * coded.ndim)
        kind = reading_type(plain, partial(_replacement, plain, coder))
        data = cls(type=kind, value=coded, strict=False, name=coder.name)
        data.tag.coder = coder
        return data

    def set_value(self, new_value: ArrayLike, borrow: bool = False) -> None:
        """Code and store new values."""
        columns = self.tag.coder.columns
        named = columns is not None and len(columns) > 1 and not is_numbering(columns)
        self.store(self.tag.coder(new_value))
        if named and not self.sees_labels and isinstance(new_value, np.ndarray):
            warn(
                f"The new {self.name!r} came without column labels, so their columns are taken to "
                "be in the model's order. pm.set_data drops a DataFrame's labels on a model from "
                "pm.do, pm.observe or clone_model. To match columns by name, set the data on the "
                "builder's model or its .copy(), or give it to pm.do."
            )

    def store(self, coded: np.ndarray) -> None:
        """Store values that are coded already."""
        super().set_value(coded.astype(self.dtype, copy=False), borrow=True)


def add_data(coded: np.ndarray, coder: Coder, dims: tuple[str, ...]) -> LabelledData:
    """Add a data variable to the model in context."""
    data = LabelledData.of(coded, coder)
    data.sees_labels = True
    pm.modelcontext(None).register_data_var(data, dims=dims)
    return data
