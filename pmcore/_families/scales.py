"""Which scale each item is on, from the forms in which users say it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pmcore._data.cells import show, show_some
from pmcore._data.order import check_order
from pmcore._families.itemset import ItemSet, Scales

MOST_SCALES = 6


def on_scales(
    itemset: ItemSet,
    scales: Any,
    items: pd.Index,
    *,
    order: pd.Index | None = None,
    fewest: int = 2,
) -> ItemSet:
    """Return the items on their scales, which are in ``order``, a categorical's own, or sorted."""
    if scales is None:
        return itemset
    given = _by_item(scales, items)
    if several := [item for item, own in zip(items, given, strict=True) if is_list_like(own)]:
        raise _cross_loading(several)
    found = pd.Categorical(given)
    if (absent := found.codes < 0).any():
        raise ValueError(f"scales says nothing of the items {show_some(items[absent])}. Name all.")
    if order is not None and set(order) != set(found):
        raise ValueError(
            f"scales names {show_some(found.unique(), 6)}, but the model's dimension 'scale' has "
            f"{show_some(order, 6)}. Give both the same labels."
        )
    found = found if order is None else found.set_categories(order)
    names, sizes = found.categories, np.bincount(found.codes, minlength=len(found.categories))
    if not 2 <= len(names) <= MOST_SCALES:
        remedy = "Leave it out" if len(names) < 2 else "Merge some, or fit them in several models"
        raise ValueError(
            f"scales names {len(names)} ({show_some(names, 8)}), and pmcore fits 2 to "
            f"{MOST_SCALES}. {remedy}."
        )
    if sizes.min() < fewest:
        raise ValueError(
            f"The scale {show(names[sizes.argmin()])} has {sizes.min()} item(s), which cannot tell "
            "an ability from noise. Give it at least two, or move its item to another scale."
        )
    whole = itemset.repeated(len(items))
    described = Scales(tuple(names.tolist()), tuple(found.codes.tolist()))
    return ItemSet(whole.families, whole.n_categories, described)


def _cross_loading(items: Any) -> NotImplementedError:
    return NotImplementedError(
        f"scales puts the items {show_some(items)} on several scales. Items that load on several "
        "dimensions (cross-loadings, bifactor models) are not supported: give each one scale."
    )


def _by_item(scales: Any, items: pd.Index) -> Any:
    if isinstance(scales, pd.DataFrame) or getattr(scales, "ndim", 1) == 2:
        loads = pd.DataFrame(scales).fillna(0) != 0
        if (several := loads.sum(axis=1).to_numpy() > 1).any() and len(loads) == len(items):
            raise _cross_loading(items[several])
        scales = loads.idxmax(axis=1).where(loads.any(axis=1))
    if isinstance(scales, pd.Series) and scales.index.isin(items).all() and scales.index.is_unique:
        return scales.reindex(items).array
    if isinstance(scales, Mapping):
        if all(map(is_list_like, scales.values())) and not items.isin(list(scales)).any():
            pairs = pd.Series({name: list(own) for name, own in scales.items()}).explode()
            if pairs.duplicated().any():
                raise _cross_loading(pairs[pairs.duplicated()].tolist())
            scales = dict(zip(pairs, pairs.index, strict=True))
        if unknown := [label for label in scales if label not in items]:
            raise ValueError(
                f"scales names the item {show(unknown[0])}, which the responses lack. Their items "
                f"are named like {show(items[0])}."
            )
        return [scales.get(label) for label in items]
    if not is_list_like(scales) or len(scales) != len(items):
        count = f"has {len(scales)} entries" if is_list_like(scales) else f"is {scales!r}"
        raise ValueError(f"scales {count}. Give a label for each of the {len(items)} items.")
    check_order(scales, items, "scales")
    return scales if isinstance(scales, pd.Categorical | pd.Series) else list(scales)
