"""What every layout comes to: labelled cells that have not been read yet."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from pmcore._data.coding.encoder import Coding
from pmcore._data.stores import Store


@dataclass(frozen=True)
class Raw:
    """Persons, items, and the way to store their answers once the coding is known.

    Attributes
    ----------
    own_order
        Gives the labels of an item whose type orders them, by its position.
    unlabelled
        Whether the source has no place for item labels, so that `items` are mere positions.
    """

    persons: pd.Index
    items: pd.Index
    store: Callable[[Coding], Store]
    own_order: Callable[[int], tuple | None] = lambda position: None
    unlabelled: bool = False
    person_data: pd.DataFrame | None = None


def order_of(values: pd.Series) -> tuple | None:
    """Return the labels of an ordered categorical."""
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    return tuple(values.dtype.categories.tolist()) if ordered else None
