"""Person and item labels as a model's coordinates."""

from collections.abc import Sequence

import pandas as pd
import pymc as pm

from pmcore._data.order import check_order
from pmcore._ops.graphs import value_of

# PyMC keeps coordinates as a tuple of Python objects, which is dear for mere row numbers.
_MOST_ROW_NUMBERS = 50_000


def is_unlabelled(labels: pd.Index) -> bool:
    """Tell whether labels are just positions."""
    return isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.step == 1


def add_dim(model: pm.Model, dim: str, labels: pd.Index) -> None:
    """Give the model a dimension with these labels."""
    if is_unlabelled(labels) and len(labels) > _MOST_ROW_NUMBERS:
        model.add_coord(dim, length=len(labels))
    else:
        model.add_coord(dim, labels.tolist())


def labels_of(model: pm.Model, dim: str) -> pd.Index:
    """Return a dimension's labels, or its positions if it has none."""
    values = model.coords[dim]
    if values is None:
        return pd.RangeIndex(int(value_of(model.dim_lengths[dim])))
    return pd.Index(values, tupleize_cols=False)


def attach_dims(
    model: pm.Model, dims: Sequence[str] | None, persons: pd.Index, items: pd.Index
) -> tuple[str, ...]:
    """Add the responses' dimensions to the model, or check that its own agree with them."""
    dims = ("person", "item") if dims is None else dims
    if isinstance(dims, str) or len(dims) != 2 or None in dims:
        raise ValueError(f"dims is {dims!r}. Name both: the persons' dimension, then the items'.")
    for dim, labels, axis in zip(dims, (persons, items), ("rows", "columns"), strict=True):
        if dim not in model.coords:
            add_dim(model, dim, labels)
            continue
        length = int(value_of(model.dim_lengths[dim]))
        if length != len(labels):
            raise ValueError(
                f"The model's dimension {dim!r} has length {length}, but the responses have "
                f"{len(labels)} {axis}. Rows are persons and columns items; correct the coords or "
                "name other dimensions with dims=."
            )
        if not is_unlabelled(labels):
            check_order(labels_of(model, dim), labels, f"The model's dimension {dim!r}")
    return tuple(dims)
