"""Turn the options `missing`, `key` and `categories` into a rule for each item."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Set
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from pmcore._data.cells import meaning, show, show_some
from pmcore._data.coding.encoder import Coding
from pmcore._data.coding.rules import ANY_CODE, MOST_CATEGORIES, Meaning, Rule
from pmcore._data.stores import RIGHT_WRONG
from pmcore._guards import warn

# One code or several, for all items or by item.
Codes: TypeAlias = Hashable | Iterable[Hashable] | Mapping | pd.Series
Categories: TypeAlias = str | int | Iterable[Hashable] | Mapping | pd.Series | None
# Of one item's categories: nothing, "infer", their number, or their labels.
Declaration: TypeAlias = str | int | tuple[Hashable, ...] | None
T = TypeVar("T")

_INFER = "infer"


def declare(
    items: pd.Index,
    missing: Codes,
    key: Codes,
    categories: Categories,
    own_order: Callable[[int], tuple | None],
) -> Coding:
    """Return the coding that the options declare.

    `own_order` gives the labels of an item whose type orders them, such as a pandas categorical.
    """
    missing, categories = _as_mapping(missing, items), _as_mapping(categories, items)
    if key is None and categories is None and not isinstance(missing, Mapping):
        return Coding(items, (Rule(missing=meanings(missing)),), np.zeros(len(items), np.intp))
    absent = _by_item(missing, items, "missing", meanings)
    scales = _by_item(categories, items, "categories", _scale)
    keys = [frozenset()] * len(items) if key is None else _keys(key, items, categories is not None)
    if key is not None:
        _check_keys(keys, absent, scales, items, categories)
    rule_for, rules = cache(_rule), []
    for j, (scale, codes, right) in enumerate(zip(scales, absent, keys, strict=True)):
        order = own_order(j) if isinstance(scale, str | int) and not right else None
        try:
            rules.append(rule_for(scale, codes, right, order))
        except ValueError as error:
            raise ValueError(f"Item {show(items[j])}: {error}") from None
    return Coding.of(items, rules)


def meanings(codes: Codes) -> frozenset[Meaning]:
    """Return the meanings of one code or of several, without those of an empty cell."""
    listed = list(codes) if isinstance(codes, Iterable) and is_list_like(codes) else [codes]
    if isinstance(codes, Mapping) or any(map(is_list_like, listed)):
        raise TypeError(f"Expected a code or a flat list of codes, not {codes!r}.")
    return frozenset(m for m in map(meaning, listed) if m is not None)


def mentioned(option: Codes) -> frozenset[Meaning]:
    """Return every code that `missing` declares, for whichever item."""
    parts = dict(option).values() if isinstance(option, Mapping | pd.Series) else [option]
    return frozenset().union(*map(meanings, parts))


def scales_in(categories: Categories) -> set[Declaration]:
    """Return the distinct declarations in `categories`: None, "infer", counts and label tuples."""
    given = categories.to_dict() if _is_by_item(categories) else categories
    parts = given.values() if isinstance(given, Mapping) else [given]
    return {_scale(part) for part in {id(part): part for part in parts}.values()}


def _is_by_item(option: Codes) -> TypeGuard[pd.Series]:
    return isinstance(option, pd.Series) and any(map(is_list_like, option))


def _as_mapping(option: Codes, items: pd.Index) -> Codes:
    """Read a Series that is indexed by item as a mapping, and any other as a list."""
    if isinstance(option, pd.Series):
        named = not isinstance(option.index, pd.RangeIndex) and option.index.isin(items).any()
        return option.to_dict() if named or _is_by_item(option) else option.tolist()
    return option


def _by_item(option: Codes, items: pd.Index, name: str, read: Callable[[Codes], T]) -> list[T]:
    if not isinstance(option, Mapping):
        return [read(option)] * len(items)
    if unknown := _unknown(option, items):
        raise ValueError(
            f"{name}= names {show_some(unknown)}, but the items are {show_some(items)}. Correct "
            "the labels or remove them."
        )
    # A file's header is text even where the items are numbered.
    given = {str(item): read(value) for item, value in option.items()}
    others = read(option.get(...))
    return [given.get(str(item), others) for item in items]


def _unknown(option: Mapping, items: pd.Index) -> list[Hashable]:
    names = set(map(str, items))
    return [item for item in option if item is not ... and str(item) not in names]


def _scale(given: object) -> Declaration:
    if given is None or (isinstance(given, str) and given == _INFER):
        return given
    if isinstance(given, Integral) and not isinstance(given, bool):
        _check_count(int(given))
        return int(given)
    if isinstance(given, Iterable) and is_list_like(given) and not isinstance(given, Set | Mapping):
        labels = tuple(x.item() if isinstance(x, np.generic) else x for x in given)
        if not any(map(is_list_like, labels)):
            _check_count(len(labels))
            return labels
    raise ValueError(
        'categories= takes "infer", a whole number, the codes or labels in order (such as '
        f"range(1, 6)), or a dict of these by item, not {given!r}."
    )


def _check_count(count: int) -> None:
    if not 2 <= count <= MOST_CATEGORIES:
        raise ValueError(
            f"An item has from 2 to {MOST_CATEGORIES} categories, not {count}. Correct categories=."
        )


def _rule(scale: Declaration, missing: frozenset, key: frozenset, order: tuple | None) -> Rule:
    if key or scale is None:
        return Rule(RIGHT_WRONG, missing, key)
    if order is not None:
        labels = tuple(label for label in order if meaning(label) not in {None, *missing})
        if scale not in (_INFER, len(labels)):
            raise ValueError(
                f"categories= asks for {scale}, but its own categories are {show_some(labels, 12)}."
                ' Pass categories="infer", or the labels in order.'
            )
        scale = _scale(labels)
    if not isinstance(scale, tuple):
        rule = Rule(ANY_CODE, missing, is_open=True)
        return replace(rule, count=scale) if isinstance(scale, int) else rule
    found = [meaning(label) for label in scale]
    for label, value in zip(scale, found, strict=True):
        if value is None or value in missing:
            raise ValueError(
                f"{show(label)} is a category, but also means no answer. Remove it from "
                "categories= or from missing=. The usual spellings of an empty cell, such as 'NA', "
                "always mean no answer."
            )
        if found.count(value) > 1:
            raise ValueError(
                f"The category {show(label)} is given twice, if case and spaces are ignored. List "
                "each once, lowest first. For a number of categories by item, pass a dict."
            )
    return Rule(scale, missing)


def _keys(key: Codes, items: pd.Index, mixed: bool) -> list[frozenset[Meaning]]:
    if isinstance(key, Set | pd.DataFrame):
        raise TypeError(
            f"key= cannot be a {type(key).__name__}. Pass a list in item order or a dict by item, "
            "with a list for an item that has several right choices."
        )
    if isinstance(key, xr.DataArray) and key.ndim == 1:
        key = key.to_series() if key.indexes else key.to_numpy()
    is_numbered = pd.api.types.is_integer_dtype(items)
    if isinstance(key, pd.Series) and isinstance(key.index, pd.RangeIndex) and not is_numbered:
        key = key.tolist()
    if isinstance(key, pd.Series):
        if not key.index.is_unique:
            key = key.groupby(level=0, sort=False).agg(list)
        key = key.to_dict()
    if isinstance(key, Mapping):
        # Where every item needs a key, a misspelt label cannot pass unnoticed.
        unknown = [] if mixed or ... in key else _unknown(key, items)
        spare = set(unknown)
        keys = _by_item({k: v for k, v in key.items() if k not in spare}, items, "key", meanings)
        if unknown and all(keys):
            warn(f"key= names {show_some(unknown)}, which are not among the items read.")
        return keys
    each = key if isinstance(key, Iterable) and is_list_like(key) else [key] * len(items)
    keys = list(map(meanings, each))
    if len(keys) != len(items):
        raise ValueError(
            f"key= has {len(keys):,} answers for {len(items):,} items ({show_some(items)}). "
            "Give one for each item, or pick the items with columns=."
        )
    return keys


def _check_keys(
    keys: list, absent: list, scales: list, items: pd.Index, categories: Categories
) -> None:
    """Refuse a key that is incomplete, or that leaves `missing` or `categories` without effect."""
    lacking = [
        item
        for item, key, codes in zip(items, keys, absent, strict=True)
        if key & codes or (not key and categories is None)
    ]
    if lacking:
        raise ValueError(
            f"key= has no usable answer for {show_some(lacking)}. Give each item its correct "
            "choices, none of them a missing code, or pick the items with columns=. If those "
            "items are scored already, also pass categories=."
        )
    named = set(map(str, categories)) if isinstance(categories, Mapping) else set()
    everything = all(keys)
    for item, key, scale in zip(items, keys, scales, strict=True):
        if (
            key
            and scale not in (None, _INFER, 2, RIGHT_WRONG)
            and (everything or str(item) in named)
        ):
            raise ValueError(
                f"Item {show(item)} has a key, which scores it right or wrong, and also "
                "categories. Leave it out of key= or of categories=."
            )
