"""Item parameters from a table with our columns, or those of R mirt or py-irt."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pmcore._data.cells import show
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.partial_credit import PartialCredit

_SYNONYMS = {
    **dict.fromkeys(("a1", "slope", "discrimination", "disc"), "a"),
    **dict.fromkeys(("g", "guess", "guessing"), "c"),
    **dict.fromkeys(("upper", "lambda"), "u"),
    "diff": "difficulty",
}
# What an item that lacks one of these parameters has in its place.
_NEUTRAL = {"c": (0.0, "three_pl"), "u": (1.0, 'the family "4pl"')}
# `item_table` also reports these, so that its rows can serve as they are.
_REPORTED = {"n_answers", "proportion_correct", "infit", "outfit", "rmsd", "correlation", "flags"}
_MEANINGS = {"difficulty": "a * difficulty", "d": "-d"}
_PLACE = re.compile(r"(.+)_(\d+)|(d)(\d+)")


def columns_of(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return a parameter's columns: ``b``, or ``b_1``, ``b_2`` and so on."""
    if values.ndim == 1:
        return {name: values}
    return {f"{name}_{k}": column for k, column in enumerate(values.T, 1)}


def our_name(column: Any) -> str:
    """Return our name for another package's column."""
    return _SYNONYMS.get(str(column).lower(), str(column))


def read_columns(table: pd.DataFrame, itemset: ItemSet, known: np.ndarray, what: str) -> np.ndarray:
    """Return the flat values of a table with a row for each item, or else those ``known``.

    NaN is a value that neither gives. The user knows the table as ``what``.
    """
    given = _by_name(table, itemset, what)

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            item = table.index[np.nonzero(wrong)[0][0]]
            raise ValueError(
                f"The {'anchor' if what == 'anchors' else 'item'} {show(item)} {problem}"
            )

    def take(name: str, values: np.ndarray, column: str, slack: Any = 0.05) -> None:
        places = np.full(values.shape, -1)
        if name in itemset.places:
            own = itemset.places[name].reshape(itemset.size, -1)
            places[:, : own.shape[1]] = own
        neutral, remedy = _NEUTRAL.get(name, (np.nan, "another family or more categories"))
        refuse(
            (places < 0) & ~np.isnan(values) & (values != neutral),
            f"has a value of {column}{' (guessing)' * (name == 'c')} for which this model has no "
            f"place. Use {remedy}.",
        )
        present = (places >= 0) & ~np.isnan(values)
        refuse(
            present & (np.abs(flat[places] - values) > slack),
            f"has a {name} that is not {_MEANINGS.get(column, column)}. Drop the one of those two "
            "columns that you do not mean.",
        )
        present &= np.isnan(flat[places])
        flat[places[present]] = values[present]

    flat = np.full(itemset.n_values, np.nan)
    for name in (name for name in given if name in (*itemset.places, *_NEUTRAL)):
        take(name, given[name], name)
    kinds = itemset.kinds[itemset.places.get("b", np.zeros(itemset.size, int))].reshape(
        itemset.size, -1
    )
    is_place = kinds[:, :1] == "location"
    if "d" in given and "d" not in itemset.places:
        refuse(is_place & ~np.isnan(given["d"]), "has a d, but its b is no intercept. Give b.")
        # For partial credit, mirt adds up the steps.
        summed = np.array([isinstance(family, PartialCredit) for family in itemset.families])
        take("b", -np.where(summed[:, None], np.diff(given["d"], prepend=0), given["d"]), "d")
    if "difficulty" in given and "difficulty" not in itemset.places:
        named = itemset.spread(np.where(np.isnan(flat), known, flat))
        slopes = np.reshape(named.get("a", np.ones(itemset.size)), (itemset.size, -1))
        # An item with one slope, beside items with several, has it in the first column alone.
        slopes = np.where(np.isnan(slopes), slopes[:, :1], slopes)
        slopes = np.where(is_place, 1.0, slopes)
        intercepts = np.reshape(itemset.spread(flat).get("b", slopes * np.nan), (itemset.size, -1))
        refuse(
            np.isnan(slopes[:, 0])
            & ~np.isnan(given["difficulty"]).all(axis=1)
            & np.isnan(intercepts).all(axis=1),
            'has a difficulty but no slope. Give a with difficulty, or fix it: priors={"a": 1}.',
        )
        # Rounding, and a posterior's mean of ratios, leave small gaps.
        slack = np.fmax(0.05, np.abs(slopes) * given.get("difficulty_se", 0))
        take("b", slopes * given["difficulty"], "difficulty", slack)
    flat = np.where(np.isnan(flat), known, flat)
    _check_possible(Items(itemset, flat), refuse)
    return flat


def _by_name(table: pd.DataFrame, itemset: ItemSet, what: str) -> dict[str, np.ndarray]:
    """Return items x thresholds for each of our names that the table has under any name."""
    ours, width = {*itemset.places, *_NEUTRAL, "d", "difficulty"}, itemset.n_categories.max() - 1
    if {"b", "g"} <= set(table) and "g" not in itemset.places:
        raise ValueError(
            f"{what} has the columns b and g, as in mirt's IRTpars=TRUE, where b is the "
            "difficulty. Rename b to difficulty; or, if it is pmcore's intercept, rename g to c."
        )
    found: dict[str, np.ndarray] = {}
    sources: dict[tuple[str, int], Any] = {}
    for column in table:
        text = str(column).removesuffix("_se")
        name, k = text if text in ours else our_name(text), 1
        if numbered := name not in ours and _PLACE.fullmatch(text):
            name, k = numbered[1] or numbered[3], int(numbered[2] or numbered[4])
        # mirt lists the scores of partial credit, and an intercept of 0 for the first category.
        implied = re.fullmatch(r"ak(\d+)|d(0)", text)
        if implied and (table[column].dropna() == int(implied[1] or 0)).all():
            continue
        if column in {*_REPORTED, "family", "categories", "scale", "group"} or (
            text != str(column) and name != "difficulty"
        ):
            continue
        if name not in ours or k < 1 or (k > width and table[column].notna().any()):
            raise ValueError(
                f"{what} has the column {show(column)}, which means nothing for these items. Give "
                f"{', '.join(itemset.places)}, difficulty or mirt's d; number thresholds as in "
                "b_1, difficulty_1 or d1; and drop other columns."
            )
        name += "_se" * (text != str(column))
        if k > width:
            continue
        values, has = table[column].to_numpy(float), table[column].notna().to_numpy()
        own = itemset.places.get("b" if name in ("d", "difficulty") else name, np.zeros(1))
        if own.ndim == 2 and not numbered and (several := has & (own[:, 1] >= 0)).any():
            raise ValueError(
                f"{what} has one {column} for the item {show(table.index[several][0])}, which has "
                f"several thresholds. Number them, as in {name}_1 and {name}_2."
            )
        target, twin = (
            found.setdefault(name, np.full((itemset.size, width), np.nan)),
            sources.get((name, k)),
        )
        if (has & ~np.isnan(target[:, k - 1])).any():
            raise ValueError(f"{what} has both {show(twin)} and {show(column)}. Drop one.")
        target[has, k - 1], sources[name, k] = values[has], column
    return found


def _check_possible(items: Items, refuse: Any) -> None:
    itemset, values = items.set, items.values
    lower, upper = itemset.supports
    follows = itemset.rises
    before = np.roll(values, 1)

    refuse(
        itemset.any_by_item(np.isinf(values) | (values < lower) | (values > upper)),
        "has impossible values. Make them finite, with c in [0, 1) and u in (0, 1], or use NaN to "
        "leave one free.",
    )
    refuse(
        itemset.any_by_item(follows & (values < before)),
        "has thresholds that fall. b must increase.",
    )
    refuse(
        itemset.any_by_item(follows & (np.isnan(values) != np.isnan(before))),
        "has only some of its ordered thresholds. Give all of them, or none.",
    )
