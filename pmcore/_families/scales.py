"""Which scales each item is on, from the forms in which users say it."""

from collections.abc import Collection, Mapping
from numbers import Integral

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pmcore._data.cells import show, show_some
from pmcore._data.order import check_order
from pmcore._families.itemset import ItemSet, Scales, has_predictor

# More scales than this are too many for a product grid, and are integrated item by item.
MOST_SCALES = 6


def is_count(scales: object) -> bool:
    """Tell whether the argument gives only the number of scales, on all of which items load."""
    return isinstance(scales, Integral) and not isinstance(scales, bool)


def on_scales(
    itemset: ItemSet,
    scales: object,
    items: pd.Index,
    *,
    order: pd.Index | None = None,
    fewest: int = 2,
) -> ItemSet:
    """Return the items on their scales, which are in ``order``, a categorical's own, or sorted."""
    if scales is None:
        return itemset
    if is_count(scales):
        names, loads = _counted(int(scales), len(items), order)  # type: ignore[call-overload]
    else:
        names, loads = _named(_memberships(scales, items), items, order)
    if len(names) < 2:
        raise ValueError(
            f"scales names {len(names)} ({show_some(names)}). Leave it out, or give two or more."
        )
    if (sizes := loads.sum(axis=0)).min() < fewest:
        raise ValueError(
            f"The scale {show(names[sizes.argmin()])} has {sizes.min()} item(s), which cannot tell "
            "an ability from noise. Give it at least two, or move its item to another scale."
        )
    whole = itemset.repeated(len(items))
    is_plain = loads.sum() == len(items)
    if not (whole.has_predictors or (is_plain and len(names) <= MOST_SCALES)):
        group = next(group for group in whole.groups if not has_predictor(group.family))
        raise ValueError(
            f"With more than {MOST_SCALES} scales, or items on several, each item needs one slope "
            f"and an intercept. The family {group.family!r} of {show_some(items[group.items])} "
            "has other parameters. Use another family, or fewer scales with each item on one."
        )
    described = Scales(tuple(names.tolist()), tuple(loads.argmax(axis=1).tolist()))
    described = described if is_plain else Scales.loading(names.tolist(), loads)
    return ItemSet(whole.families, whole.n_categories, described)


def is_nested(loads: np.ndarray) -> np.ndarray:
    """Flag the scales whose items all lie in one larger scale: a bifactor model's specific ones."""
    shared, sizes = loads.T.astype(float) @ loads, loads.sum(axis=0)
    return ((shared == sizes[:, None]) & (sizes > sizes[:, None])).any(axis=1)


def _counted(size: int, n_items: int, order: pd.Index | None) -> tuple[pd.Index, np.ndarray]:
    if not 2 <= size < n_items:
        raise ValueError(
            f"scales is {size}. Give at least 2, and fewer than the number of items ({n_items}), "
            "or leave it out for one scale."
        )
    if order is not None and len(order) != size:
        raise ValueError(
            f"scales is {size}, but the model's dimension 'scale' has {len(order)} labels. Make "
            "them agree."
        )
    names = pd.Index([f"F{k + 1}" for k in range(size)]) if order is None else order
    return names, np.ones((n_items, size), bool)


def _named(
    memberships: pd.Series, items: pd.Index, order: pd.Index | None
) -> tuple[pd.Index, np.ndarray]:
    """Return the scales' labels, and items x scales of flags."""
    memberships = memberships.dropna()
    if len(absent := items.delete(memberships.index.unique())):
        raise ValueError(f"scales says nothing of the items {show_some(absent)}. Name all.")
    found = pd.Categorical(memberships)
    if order is not None and set(order) != set(found):
        raise ValueError(
            f"scales names {show_some(found.unique(), 6)}, but the model's dimension 'scale' has "
            f"{show_some(order, 6)}. Give both the same labels."
        )
    found = found if order is None else found.set_categories(order)
    loads = np.zeros((len(items), len(found.categories)), bool)
    loads[memberships.index, found.codes] = True
    return found.categories, loads


def _memberships(scales: object, items: pd.Index) -> pd.Series:
    """Return scales' labels by the positions of their items, which may repeat."""
    if isinstance(scales, pd.DataFrame) or getattr(scales, "ndim", 1) == 2:
        flags = pd.DataFrame(scales).fillna(0) != 0
        scales = pd.Series([list(flags.columns[row]) for row in flags.to_numpy()], flags.index)
    if isinstance(scales, pd.Series) and scales.index.isin(items).all() and scales.index.is_unique:
        given = scales.reindex(items)
    elif isinstance(scales, Mapping):
        if all(map(is_list_like, scales.values())) and not items.isin(list(scales)).all():
            by_item: dict[object, list[object]] = {}
            for name, members in scales.items():
                for item in members:
                    by_item.setdefault(item, []).append(name)
            scales = by_item
        if unknown := [label for label in scales if label not in items]:
            raise ValueError(
                f"scales names the item {show(unknown[0])}, which the responses lack. Their items "
                f"are named like {show(items[0])}."
            )
        given = pd.Series([scales.get(label) for label in items], dtype=object)
    elif isinstance(scales, Collection) and is_list_like(scales) and len(scales) == len(items):
        check_order(scales, items, "scales")
        is_labelled = isinstance(scales, pd.Categorical | pd.Series)
        given = pd.Series(scales) if is_labelled else pd.Series(list(scales), dtype=object)
    else:
        is_listed = isinstance(scales, Collection) and is_list_like(scales)
        count = f"has {len(scales)} entries" if is_listed else f"is {scales!r}"  # type: ignore[arg-type]
        raise ValueError(
            f"scales {count}. Give a label for each of the {len(items)} items, a dict of each "
            "scale's items, or the number of exploratory factors."
        )
    given = given.reset_index(drop=True)
    return given.explode().dropna().infer_objects() if given.dtype == object else given
