"""The flat values of some items, from a table that has pmcore's own columns."""

import re

import numpy as np
import pandas as pd

from pmcore._data.cells import show
from pmcore._families.itemset import ItemSet
from pmcore._families.tables.frames import ROUNDING, advice, columns_of, given, numbers, pop, refuse

# What an item that lacks one of these parameters has in its place, and where they are found.
NEUTRAL = {"c": 0.0, "u": 1.0}
_FOUND_IN = {"c": 'three_pl or the family "3pl"', "u": 'the family "4pl"'}
# `item_table` also reports these, so that its rows can serve as they are.
_REPORTED = {"n_answers", "proportion_correct", "infit", "outfit", "rmsd", "correlation", "flags"}
DESCRIPTIONS = ("family", "categories", "scale", "group")
NUMBERED = re.compile(r"(.+)_([1-9]\d*)")


def read_values(table: pd.DataFrame, itemset: ItemSet, known: np.ndarray) -> np.ndarray:
    """Return the flat values of a table with a row for each item, or else those ``known``.

    NaN is a value that neither gives.
    """
    flat = np.full(itemset.n_values, np.nan)
    table = table.loc[:, ~table.columns.str.startswith("loading_")]
    if itemset.has_slope_vectors:
        slopes, places = _slope_vectors(table := table.copy(), itemset), itemset.places["a"]
        flat[itemset.slope_places] = 0.0
        flat[places[places >= 0]] = slopes[places >= 0]
    columns = _by_name(table, itemset)
    for name in (name for name in columns if name in (*itemset.places, *NEUTRAL)):
        places, values = _places(table, itemset, name, columns[name]), columns[name]
        flat[places[places >= 0]] = values[places >= 0]
    if "difficulty" in columns and "difficulty" not in itemset.places:
        difficulty = columns["difficulty"]
        places = _places(table, itemset, "b", difficulty)
        slopes = slopes_of(itemset, np.where(np.isnan(flat), known, flat))
        intercepts = np.where(places >= 0, flat[places], np.nan)
        refuse(
            table,
            np.isnan(slopes[:, 0]) & given(difficulty) & ~given(intercepts),
            'has a difficulty but no slope. Give a with difficulty, or fix it: priors={"a": 1}.',
        )
        with np.errstate(invalid="ignore"):  # A slope of 0 has no finite difficulty.
            implied = slopes * difficulty
            # A posterior's mean of ratios is not the ratio of its means.
            slack = np.fmax(ROUNDING, np.abs(slopes) * columns.get("difficulty_se", 0))
        refuse(
            table,
            np.abs(intercepts - implied) > slack,
            "has a b that is not a * difficulty. If you changed some of those columns, drop "
            "whichever of b and difficulty is out of date.",
        )
        absent = (places >= 0) & np.isnan(intercepts)
        flat[places[absent]] = implied[absent]
    flat = np.where(np.isnan(flat), known, flat)
    _check_possible(table, itemset, flat)
    return flat


def slopes_of(itemset: ItemSet, values: np.ndarray) -> np.ndarray:
    """Return what turns each item's difficulties into its ``b``: items x 1, or x thresholds."""
    if itemset.has_slope_vectors:
        return np.linalg.norm(itemset.spread(values)["a"], axis=1, keepdims=True)
    size = itemset.size
    slopes = np.reshape(itemset.spread(values).get("a", np.ones(size)), (size, -1))
    # An item with one slope, beside items with several, has it in the first column alone.
    is_single = np.reshape(itemset.places.get("a", np.zeros(size)), (size, -1)) < 0
    slopes = np.where(is_single, slopes[:, :1], slopes)
    first = np.reshape(itemset.places.get("b", np.zeros(size, int)), (size, -1))[:, :1]
    return np.where(itemset.kinds[first] == "location", 1.0, slopes)


def _slope_vectors(table: pd.DataFrame, itemset: ItemSet) -> np.ndarray:
    """Take items x scales of slopes out of the table."""
    assert itemset.scales is not None
    names, loads = list(map(str, itemset.scales.names)), itemset.loads
    slopes = np.column_stack([pop(table, f"a_{name}") for name in names])
    # A single slope is on the scale that the table names, or else on the item's only one.
    single, named = pop(table, "a"), table.get("scale", pd.Series("", table.index))
    is_named = named.astype(str).to_numpy()[:, None] == np.array(names)
    where = np.where(is_named.any(axis=1, keepdims=True), is_named, loads)
    columns = ", ".join(f"a_{name}" for name in names)
    refuse(
        table,
        given(single) & (where.sum(axis=1) > 1),
        f"has one slope, but is on several scales here. Give {columns}.",
    )
    slopes = np.where(given(single)[:, None], single[:, None] * where, slopes)
    if others := slope_columns(table):
        raise ValueError(
            f"The item table has the column {others[0]!r}, but the slopes of these scales are "
            f"{columns}. Rename each column after its scale."
        )
    refuse(
        table,
        (np.abs(slopes) > 0) & ~loads,
        "has a slope on a scale that it does not measure here. Put it on that scale with scales=.",
    )
    return slopes


def named_columns(itemset: ItemSet, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return a parameter's columns, by threshold or by scale as these items have it."""
    by_scale = itemset.dims_of(name)[1] == "scale"
    return columns_of(name, values, itemset.scales.names if itemset.scales and by_scale else None)


def slope_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns of a slope that has several values, such as ``a_F1``."""
    return [name for name in table if name.startswith("a_") and not name.endswith("_se")]


def _places(table: pd.DataFrame, itemset: ItemSet, name: str, values: np.ndarray) -> np.ndarray:
    """Return where a parameter's columns go among the flat values, or -1 for nowhere."""
    places = np.full(values.shape, -1)
    if name in itemset.places:
        of_name = itemset.places[name].reshape(itemset.size, -1)
        places[:, : of_name.shape[1]] = of_name
    refuse(
        table,
        (places < 0) & ~np.isnan(values) & (values != NEUTRAL.get(name, np.nan)),
        f"has a value of {name}{' (guessing)' * (name == 'c')} for which its family has no place. "
        f"Use {_FOUND_IN.get(name, 'the family that the table was made with')}.",
    )
    return places


def _by_name(table: pd.DataFrame, itemset: ItemSet) -> dict[str, np.ndarray]:
    """Return items x thresholds for each parameter that the table has, and for difficulty."""
    names, width = {*itemset.places, *NEUTRAL, "difficulty"}, itemset.n_categories.max() - 1
    found: dict[str, np.ndarray] = {}
    for column in table.columns.difference([*_REPORTED, *DESCRIPTIONS], sort=False):
        text = column if column in names else column.removesuffix("_se")
        numbered = None if text in names else NUMBERED.fullmatch(text)
        name, k = (numbered[1], int(numbered[2])) if numbered else (text, 1)
        if (text != column and name != "difficulty") or table[column].isna().all():
            continue
        if name not in names and column.startswith("a_"):
            raise ValueError(
                f"The item table has the slope {column!r}, but here no item is on several scales. "
                "Give the model the table's scales, with scales=."
            )
        if name not in names:
            raise ValueError(
                f"The item table has the column {column!r}, which is no parameter of these items "
                f"({', '.join(itemset.places)} or difficulty). {advice(table)} If the column has "
                "no bearing on the items' curves, drop it."
            )
        has = given(values := numbers(table, column))
        if (beyond := has & (k >= itemset.n_categories)).any():
            raise ValueError(
                f"The item {show(table.index[beyond][0])} has a value in the column {column!r}, "
                f"but only {itemset.n_categories[beyond][0]} categories. If nobody chose its "
                "others, declare them: pmcore.as_responses(answers, categories=...). It also "
                "needs a family of ordered answers."
            )
        places = itemset.places.get("b" if name == "difficulty" else name, np.zeros(1))
        if places.ndim == 2 and not numbered:
            refuse(
                table,
                has & (places[:, 1] >= 0),
                f"has one {name}, but several thresholds. Give each its own, as {name}_1, "
                f"{name}_2 and so on.",
            )
        key = name + column.removeprefix(text)
        target = found.setdefault(key, np.full((itemset.size, width), np.nan))
        if has.any():
            refuse(table, has & given(target[:, k - 1]), f"has both {name} and {name}_1. Drop one.")
            target[has, k - 1] = values[has]
    return found


def _check_possible(table: pd.DataFrame, itemset: ItemSet, values: np.ndarray) -> None:
    (lower, upper), before = itemset.supports, np.roll(values, 1)
    for wrong, problem in (
        (
            np.isinf(values) | (values < lower) | (values > upper),
            "has impossible values. Make them finite, with c in [0, 1) and u in (0, 1], or use NaN "
            "to leave an anchor's value free.",
        ),
        (
            itemset.rises & (values < before),
            "has thresholds that fall, and a graded item's b must increase. If they are the steps "
            'of partial credit, give it the family "partial_credit". If they are mirt\'s '
            "intercepts, name them d1, d2 and so on.",
        ),
        (
            itemset.rises & (np.isnan(values) != np.isnan(before)),
            "has only some of its ordered thresholds. Give all of them, or none.",
        ),
    ):
        refuse(table, itemset.any_by_item(wrong), problem)
