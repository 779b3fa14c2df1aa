"""The columns that say what a table's items are: their codes, and their versions by group."""

import ast
import json
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pmcore._data.cells import meaning, show
from pmcore._families.versions import Versions


def read_categories(item: object, cell: object) -> tuple | int | None:
    """Return an item's codes, lowest first, or only their number, or None for an empty cell."""
    value = cell
    for parse in (json.loads, ast.literal_eval):
        if isinstance(value, str):
            with suppress(ValueError, SyntaxError):
                value = parse(value)
    if isinstance(value, Iterable) and is_list_like(value, allow_sets=False):
        codes = tuple(code.item() if isinstance(code, np.generic) else code for code in value)
        if len(set(map(meaning, codes)) - {None}) == len(codes) > 1:
            return codes
    elif meaning(value) is None:
        return None
    elif isinstance(value, Real) and float(value).is_integer() and float(value) > 1:
        return int(float(value))
    raise ValueError(
        f"The item {show(item)} has {show(cell)} as its categories. Give its distinct codes, "
        "lowest first, such as [1, 2, 3]. If the column categories means something else, drop it."
    )


def read_versions(table: pd.DataFrame) -> tuple[pd.DataFrame, Versions | None]:
    """Return the rows in the order of their versions, if the column ``group`` names any.

    In other tables that column holds something else, such as the items' content.
    """
    if "group" not in table or table["group"].isna().all():
        return table, None
    group = table["group"].astype(object)
    names = pd.Index(list(map(_without_group, table.index, group)))
    is_marked = np.asarray(names != table.index)
    if not is_marked.any():
        versions = _side_by_side(group)
        return table, versions if group.hasnans or group.nunique() == 1 else None
    # The first group's rows have the items' own labels.
    groups = pd.Index(group.iloc[np.argsort(is_marked, kind="stable")].dropna().unique())
    order = np.lexsort([groups.get_indexer(group), pd.factorize(names)[0]])
    table, names = table.iloc[order], names[order]
    versions = _side_by_side(table["group"].astype(object))
    if versions is None or not names.unique()[versions.item].equals(names):
        raise ValueError(
            "An item that differs by group must have a row for every group, as in item_table. To "
            'keep the group "B" alone, take table[table["group"].isna() | (table["group"] == "B")].'
        )
    return table.set_axis(versions.labels(names.unique()).rename("item")), versions


def _without_group(label: object, group: object) -> object:
    """Return ``q1`` for ``q1 [B]``, if that is its group. A file may have turned 2 into 2.0."""
    name, bracket, rest = str(label).removesuffix("]").rpartition(" [")
    if bracket and meaning(group) is not None and meaning(rest) == meaning(group):
        return name
    return label


def _side_by_side(group: pd.Series) -> Versions | None:
    """Return the versions, if each item that has a group is listed for all, in one order."""
    groups, varies = group.dropna().unique(), group.notna().to_numpy()
    first = ~varies | (group == groups[0]).to_numpy()
    versions = Versions(tuple(varies[first].tolist()), tuple(groups.tolist()))
    fits = versions.item.size == len(group) and (groups[versions.group] == group)[varies].all()
    return versions if fits else None
