"""Person and item labels as a model's coordinates."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.math import Dot

from pmcore._data.labels import is_numbering
from pmcore._data.order import check_order
from pmcore._ops.graphs import value_of

# PyMC keeps coordinates as a tuple of Python objects, which is dear for mere row numbers.
_MOST_ROW_NUMBERS = 50_000


def add_dim(model: pm.Model, dim: str, labels: pd.Index, *, resizable: bool = False) -> None:
    """Give the model a dimension with these labels. PyMC resizes one freely if it has none."""
    if is_numbering(labels) and (resizable or len(labels) > _MOST_ROW_NUMBERS):
        model.add_coord(dim, length=len(labels))
    else:
        model.add_coord(dim, labels.tolist())


def labels_of(model: pm.Model, dim: str) -> pd.Index:
    """Return a dimension's labels, or its positions if it has none."""
    values = model.coords[dim]
    if values is None:
        return pd.RangeIndex(int(value_of(model.dim_lengths[dim])))
    return pd.Index(values, tupleize_cols=False)


def first_dim(model: pm.Model, name: str | None) -> str | None:
    """Return the dimension of a variable's first axis, if it has one."""
    return (model.named_vars_to_dims.get(name) or (None,))[0]


def check_parameter_dims(
    model: pm.Model, dims: Sequence[str], by_person: dict[str, Any], by_item: dict[str, Any]
) -> None:
    """Refuse parameters that have the responses' labels in another order, or whose dims do."""
    for dim, given in zip(dims, (by_person, by_item), strict=True):
        for name, value in given.items():
            if model.coords[dim] is not None and isinstance(value, pd.Series | pd.DataFrame):
                check_order(value, labels_of(model, dim), name)
        graphs = [value for value in given.values() if isinstance(value, Variable)]
        for variable in _aligned(graphs):
            other = first_dim(model, variable.name)
            if other and other != dim and model.coords.get(other) is not None:
                what = f"The dimension {other!r} of {variable.name!r}"
                check_order(labels_of(model, other), labels_of(model, dim), what)


def _aligned(graphs: Sequence[Variable]) -> Iterator[Variable]:
    """Yield the variables whose first axis reaches the graphs unpermuted."""

    def inputs(variable: Variable) -> Sequence[Variable]:
        op = getattr(variable.owner, "op", None)
        if isinstance(getattr(op, "core_op", op), Dot):
            return variable.owner.inputs[:1]
        indexes = "Subtensor" in type(op).__name__
        return variable.owner.inputs[1:] if indexes else getattr(variable.owner, "inputs", ())

    return walk(graphs, inputs)


def attach_dims(
    model: pm.Model,
    dims: Sequence[str] | None,
    persons: pd.Index,
    items: pd.Index,
    *,
    resizable: bool = False,
) -> tuple[str, ...]:
    """Add the responses' dimensions to the model, or check that its own agree with them."""
    dims = ("person", "item") if dims is None else dims
    if isinstance(dims, str) or len(dims) != 2 or None in dims:
        raise ValueError(f"dims is {dims!r}. Name both: the persons' dimension, then the items'.")
    for dim, labels, axis in zip(dims, (persons, items), ("rows", "columns"), strict=True):
        if dim not in model.coords:
            add_dim(model, dim, labels, resizable=resizable and axis == "rows")
            continue
        length = int(value_of(model.dim_lengths[dim]))
        if length != len(labels):
            raise ValueError(
                f"The model's dimension {dim!r} has length {length}, but the responses have "
                f"{len(labels)} {axis}. Rows are persons and columns items; correct the coords or "
                "name other dimensions with dims=."
            )
        if not is_numbering(labels):
            check_order(labels_of(model, dim), labels, f"The model's dimension {dim!r}")
    return tuple(dims)
