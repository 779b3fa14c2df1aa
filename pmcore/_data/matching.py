"""Read answers to a test that is fitted already, by its items and its categories."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from pmcore._data.assemble import encode
from pmcore._data.cells import meaning, show, show_some
from pmcore._data.coding.encoder import Coding
from pmcore._data.coding.rules import Rule
from pmcore._data.labels import is_numbering
from pmcore._data.layout.containers import is_stacked, lay_out
from pmcore._data.layout.options import Options
from pmcore._data.responses import Responses
from pmcore._data.storage.recode import recode
from pmcore._data.stores import RIGHT_WRONG
from pmcore._guards import warn


def match(
    data: object, items: pd.Index, categories: Sequence[tuple] | None
) -> tuple[Responses, np.ndarray]:
    """Read any input as answers to a fitted test. Nothing is inferred from the answers.

    Parameters
    ----------
    data : anything that `as_responses` takes, or one person's answers
        Labelled items are matched by name. Unlabelled ones are all of the test's, in its order.
    items : pandas.Index
        The test's items.
    categories : sequence of tuple, or None
        The codes or labels of each of them, as numbers or text. None means right/wrong.

    Returns
    -------
    Responses
        The answers, as positions among the test's categories, with the columns in their own order.
    numpy.ndarray
        The position of each column among `items`.
    """
    rule = cache(_rule)
    rules = [rule(RIGHT_WRONG)] * len(items)
    if categories is not None:
        rules = [rule(tuple(labels)) for labels in categories]
    # Labels are stored as numbers or text, and a file's header is always text.
    names = pd.Index(map(str, items))
    if isinstance(data, Responses):
        positions = _positions(data.persons, data.items, data._unlabelled, items, names)
        wanted = tuple(rules[j].categories for j in positions)
        store = recode(data._store, data.persons, data.items, data.categories, wanted)
        same = store is data._store and wanted == data.categories
        return data if same else replace(data, _store=store, categories=wanted), positions
    # The layout must not take a column of answers for the persons' ids.
    known = Options(categories={name: r.categories for name, r in zip(names, rules, strict=True)})
    raw = lay_out(_as_rows(data, names), known)
    positions = _positions(raw.persons, raw.items, raw.unlabelled, items, names)
    return encode(raw, Coding.of(raw.items, (rules[j] for j in positions))), positions


def warn_of_positions(given: pd.Index, fitted: pd.Index, dim: str) -> None:
    """Say that numbers from 0 go by position, if they could as well be some of the fit's labels."""
    # Labels from 1 are the usual names of the same positions.
    if given.isin(fitted).any() and not fitted.equals(given + 1):
        warn(
            f"The labels along {dim!r} count from 0, and the fit's are {show_some(fitted)}, so "
            "they are matched by position. If the numbers are labels, keep only the fitted ones."
        )


def _rule(labels: tuple) -> Rule:
    return Rule() if tuple(map(meaning, labels)) == RIGHT_WRONG else Rule(labels)


def _as_rows(data: object, names: pd.Index) -> object:
    """Give one person's answers a row of their own, and turn a DataArray whose rows are items."""
    if isinstance(data, xr.DataArray):
        if data.ndim == 1:
            return [data]
        if data.ndim == 2 and {"person", "item"}.isdisjoint(data.dims):
            rows, columns = (_names_items(data.indexes.get(dim), names) for dim in data.dims)
            return data.transpose() if rows and not columns else data
        return data
    if isinstance(data, list | tuple):
        return [data] if data and not any(map(is_list_like, data)) else data
    if isinstance(data, np.ndarray):
        return data[None] if data.ndim == 1 else data
    return [data] if isinstance(data, pd.Series | Mapping) and not is_stacked(data) else data


def _names_items(labels: pd.Index | None, names: pd.Index) -> bool:
    # Numbers can agree by chance.
    if labels is None or labels.dtype.kind in "iuf" or len(labels) > len(names):
        return False
    return bool(pd.Index(map(str, labels)).isin(names).all())


def _positions(
    persons: pd.Index, columns: pd.Index, unlabelled: bool, items: pd.Index, names: pd.Index
) -> np.ndarray:
    found = names.get_indexer(pd.Index(map(str, columns)))
    named = bool((found >= 0).all())
    if not is_numbering(columns) or (named and columns.name is not None):
        if not named:
            unknown = columns[found < 0]
            raise ValueError(
                f"The fit has no item {show(unknown[0])} ({len(unknown)} of the responses' items "
                f"are unknown). Its items are named like {show(items[0])}: rename or drop those "
                "columns."
            )
        return found
    if _names_items(persons, names):
        raise ValueError("The rows are labelled with the fit's items. Transpose the responses.")
    if len(columns) != len(items):
        raise ValueError(
            f"The responses have {len(columns)} unlabelled columns, but the fit has "
            f"{len(items)} items. Label the columns, or give all with NaN for those not taken."
        )
    in_order = np.arange(len(items))
    if named and not unlabelled and (found != in_order).any():
        raise ValueError(
            "The columns have pandas' default numbers, and the fit's items have the same numbers "
            "in another order. If they are the items' labels, pass "
            "data.rename_axis(columns='item'). If the columns are in the fit's order, pass "
            "data.to_numpy()."
        )
    if not (named or unlabelled):
        warn_of_positions(columns, items, "item")
    return in_order
