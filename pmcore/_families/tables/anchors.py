"""A builder's ``anchors`` as an item table, held to the model's items."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show
from pmcore._data.responses import Responses
from pmcore._families.base import Family
from pmcore._families.itemset import ItemSet
from pmcore._families.names import BUILT_IN_PARAMETERS, is_built_in
from pmcore._families.reading import read_test
from pmcore._families.tables.descriptions import read_versions
from pmcore._families.tables.frames import labelled
from pmcore._families.tables.table import ItemTable, signed
from pmcore._families.tables.values import NEUTRAL, named_columns
from pmcore._guards import warn


def read_anchored_test(
    responses: object, family: object, link: object, anchors: object
) -> tuple[Responses, ItemSet]:
    """Do `read_test`, where the anchors tell of categories that nobody in the sample chose."""
    data, itemset = read_test(responses, family, link, None)
    if anchors is None:
        return data, itemset
    table, index = _matched(anchors, itemset, data.items)
    families = itemset.families
    wider: dict[Hashable, object] = {}
    for i, count, codes in zip(index, table.n_categories, table.declared, strict=True):
        if families[i].n_categories is None and count > itemset.n_categories[i]:
            is_coded_so = isinstance(codes, tuple) and _meanings(data.categories[i]) <= _meanings(
                codes
            )
            wider[data.items[i]] = codes if is_coded_so else int(count)
    # Responses have their categories already.
    if wider and not isinstance(responses, Responses):
        data, itemset = read_test(responses, family, link, wider | {...: "infer"})
    for i, codes in zip(index, table.declared, strict=True):
        in_data = data.categories[i]
        if isinstance(codes, tuple) and _is_reordered(in_data, codes):
            raise ValueError(
                f"The anchor {show(data.items[i])} has the categories {list(codes)}, and its "
                f"answers have {list(in_data)}. Read them in the anchor's order, with "
                "pmcore.as_responses(answers, categories=...)."
            )
    return data, itemset


def _meanings(codes: tuple) -> set[object]:
    return set(map(meaning, codes))


def _is_reordered(codes: tuple, others: tuple) -> bool:
    in_order = list(map(meaning, codes)) == list(map(meaning, others))
    return _meanings(codes) == _meanings(others) and not in_order


def anchored(anchors: object, itemset: ItemSet, items: pd.Index, known: np.ndarray) -> np.ndarray:
    """Return the flat values that the anchors give, or else those ``known``."""
    table, index = _matched(anchors, itemset, items)
    if not index.size:
        return known
    part, places = itemset.subset(index)
    _check_families(table, part)
    _check_scales(table, part)
    found = table.values(part, known[places])
    if table.frame.isna().all(axis=None):
        warn("anchors holds only NaN, so it fixes nothing.")
    elif np.isnan(found).all():
        raise ValueError(
            f"anchors has the columns {list(table.frame)} and fixes nothing. Give "
            f"{', '.join(itemset.places)}, or a with difficulty."
        )
    has_place = part.any_by_item(~np.isnan(found) & (part.kinds == "intercept"))
    if (fewer := has_place & (table.n_categories < part.n_categories)).any():
        warn(
            f"The anchor {show(table.frame.index[fewer][0])} has {table.n_categories[fewer][0]} "
            f"categories and its answers have {part.n_categories[fewer][0]}, so its last steps "
            "are free. If the anchors were calibrated with categories merged, merge them here too."
        )
    # An item that was calibrated without an asymptote has its curve only without one.
    for name in NEUTRAL.keys() & part.places.keys():
        lacks = [
            family is not None and name not in {p.name for p in family.parameters}
            for family in table.stated
        ]
        at = part.places[name][has_place & lacks & (part.places[name] >= 0)]
        found[at] = np.where(np.isnan(found[at]), NEUTRAL[name], found[at])
    values = known.copy()
    values[places] = found
    return values


def _matched(anchors: object, itemset: ItemSet, items: pd.Index) -> tuple[ItemTable, np.ndarray]:
    """Return the anchors as a table, and their positions among the items."""
    if isinstance(anchors, Mapping):
        anchors = _from_dict(anchors, itemset, items)
    if not isinstance(anchors, pd.DataFrame):
        raise ValueError(
            f"anchors is a {type(anchors).__name__}. Give a DataFrame with a row for each fixed "
            'item, or a dict such as {"item1": {"a": 1.2, "b": 0.3}}.'
        )
    frame, versions = read_versions(labelled(anchors))
    if versions and len(versions.groups) > 1:
        raise ValueError(
            "anchors has items that differ by group, which cannot link scales. Keep the others, "
            'with table[table["group"].isna()].'
        )
    # A file turns labels that are numbers into text, and the other way round.
    index = items.get_indexer(frame.index)
    index = np.where(index < 0, items.astype(str).get_indexer(frame.index.astype(str)), index)
    if (index < 0).any():
        raise ValueError(
            f"anchors names the item {show(frame.index[index < 0][0])}, which the responses lack. "
            f"Index it by labels of the responses' items, such as {show(items[0])}."
        )
    families = itemset.families
    table = ItemTable.of(anchors, [families[i] for i in index])
    return replace(table, frame=table.frame.rename_axis("anchor")), index


def _from_dict(anchors: Mapping, itemset: ItemSet, items: pd.Index) -> pd.DataFrame:
    """Return a dict by item or by column as a table. Its names are the model's, as in priors."""
    by_column = not items.isin(list(anchors)).any() and all(
        hasattr(v, "keys") and items.isin(list(v.keys())).any() for v in anchors.values()
    )
    if by_column or set(anchors) <= {*itemset.places, "difficulty"} - set(items):
        table = pd.DataFrame(dict(anchors))
    else:
        table = pd.DataFrame([_row(k, v, itemset) for k, v in anchors.items()], list(anchors))
    return signed(table)


def _row(item: Hashable, given: object, itemset: ItemSet) -> dict[str, object]:
    """Return one anchor's columns, from its values by name or in their declared order."""
    if not isinstance(given, Mapping | pd.Series):
        values = given if isinstance(given, list | tuple) else np.array(given, ndmin=1)
        names = list(dict.fromkeys([*itemset.places, *BUILT_IN_PARAMETERS]))
        if len(values) > len(names):
            raise ValueError(f"The anchor {show(item)} has {len(values)} values. Give {names}.")
        given = dict(zip(names, values, strict=False))
    row: dict[str, object] = {}
    for name, value in given.items():
        if name == "categories" or not np.ndim(value):
            row[name] = value
        else:
            columns = named_columns(itemset, name, np.array([value], float))
            row |= {column: cells[0] for column, cells in columns.items()}
    return row


def _check_families(table: ItemTable, itemset: ItemSet) -> None:
    """Refuse anchors whose family gives their values another meaning than the model's does."""
    counts = np.maximum(table.n_categories, itemset.n_categories)
    rows = zip(table.frame.index, table.stated, itemset.families, counts, strict=True)
    for item, theirs, ours, count in rows:
        if theirs and _curve(theirs, count) != _curve(ours, count):
            raise ValueError(
                f"The anchor {show(item)} is of the family {theirs!r}, and here it is {ours!r}. "
                "Use the anchor's family and link for it."
            )


def _curve(family: Family, n_categories: int) -> str:
    """Return names that are equal where ``a`` and ``b`` mean the same."""
    if is_built_in(family) and (
        n_categories == 2 or family.name == "graded" or family.n_categories
    ):
        return f"cumulative {getattr(family, 'link', 'logit')}"
    return repr(family)


def _check_scales(table: ItemTable, itemset: ItemSet) -> None:
    """Warn if anchors that were calibrated on different scales are now on one."""
    if "scale" in table.frame and not itemset.has_slope_vectors:
        theirs = table.frame["scale"].astype(object).groupby(itemset.scale_of_item).nunique()
        if (theirs > 1).any():
            warn(
                "The column scale of anchors has several values for items that are on one scale "
                "here, so their units may differ. Give the model those scales, with scales=. If "
                "they were calibrated as one scale, drop that column."
            )
