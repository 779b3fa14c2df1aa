"""Several IRT variables as one: their persons one after another, and their items side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.labels import is_numbering
from pmcore._data.responses import Responses
from pmcore._data.storage.spread import Part, Placement, SpreadStore
from pmcore._data.stores import Store
from pmcore._families.itemset import ItemSet, Scales
from pmcore._models.reading.structure import Structure, is_by_person
from pmcore._ops.graphs import take_rows


def stacked(parts: Sequence[Structure]) -> Structure:
    """Join marginal structures of one model."""
    first, names = parts[0], [part.rv.name for part in parts]
    thetas = [part.theta for part in parts if part.theta is not None]
    if len(set(thetas)) < len(thetas):
        raise ValueError(
            f"The variables {names} share their abilities, so they are of the same persons. Put "
            "their answers side by side in one matrix; family= takes an entry for each item."
        )
    scales = [part.itemset.scales for part in parts]
    if len({each and (each.names, np.shape(each.of_slopes)[1:]) for each in scales}) > 1:
        raise ValueError(
            f"The variables {names} have different scales. Give all the same scales, with as "
            "many to an item."
        )
    on_scales = scales[0] and Scales.joined([each for each in scales if each])
    itemset, columns, values = joined_items(parts, on_scales)
    pairs = zip(parts, columns, strict=True)
    store = SpreadStore(
        tuple(Part(p.store, Placement(each[None], itemset.size)) for p, each in pairs)
    )
    weights = [np.broadcast_to(part.weights, part.store.shape[0]) for part in parts]
    return Structure(
        first.model,
        first.rv,
        joined_responses(parts, store, _persons(parts)),
        itemset,
        ("stacked_person", "stacked_item"),
        values,
        _by_person([part.mu for part in parts], store, first),
        _by_person([part.sigma for part in parts], store, first),
        joined if np.ptp(joined := np.concatenate(weights)) else joined[0],
        marginal=True,
        answered=all(part.answered for part in parts),
        parts=tuple(parts),
    )


def joined_items(
    parts: Sequence[Structure], scales: Scales | None
) -> tuple[ItemSet, list[np.ndarray], TensorVariable]:
    """Return the parts' items as one test, each part's columns in it, and its flat values."""
    families = [family for part in parts for family in part.itemset.families]
    itemset = ItemSet(families, np.concatenate([p.itemset.n_categories for p in parts]), scales)
    ends = np.cumsum([part.itemset.size for part in parts])
    columns = np.split(np.arange(itemset.size), ends[:-1])
    order = np.argsort(np.concatenate([itemset.subset(of_part)[1] for of_part in columns]))
    return itemset, columns, pt.concatenate([part.items for part in parts])[order]


def joined_responses(parts: Sequence[Structure], store: Store, persons: pd.Index) -> Responses:
    """Label the answers to that test."""
    categories = tuple(codes for part in parts for codes in part.categories)
    return Responses(store, persons, _with_names(parts, "item"), categories)


def _persons(parts: Sequence[Structure]) -> pd.Index:
    """Keep the persons' labels if they tell them apart. Otherwise say whose each label is."""
    labels = [part.labels["person"] for part in parts]
    if all(map(is_numbering, labels)):
        return pd.RangeIndex(sum(map(len, labels)))
    return (
        joined
        if (joined := labels[0].append(labels[1:])).is_unique
        else _with_names(parts, "person")
    )


def _with_names(parts: Sequence[Structure], axis: str) -> pd.Index:
    return pd.Index([f"{part.rv.name}: {label}" for part in parts for label in part.labels[axis]])


def _by_person(
    values: list[TensorVariable], store: SpreadStore, first: Structure
) -> TensorVariable:
    """Return each person's value from their own part, in a form whose rows can be taken early."""
    if not is_by_person(values[0]) and all(value is values[0] for value in values):
        return values[0]
    rows, terms = np.arange(store.shape[0]), []
    for value, start, stop in zip(values, store.edges, store.edges[1:], strict=False):
        inside = (start <= rows) & (rows < stop)
        local = np.where(inside, rows - start, 0)
        of_part = take_rows(value, lambda v, at=local: v[at], first.model.free_RVs)  # type: ignore[misc]
        terms.append(pt.switch(inside[:, None] if value.ndim == 2 else inside, of_part, 0.0))
    return pt.add(*terms)
