"""The builders' anchors and covariates as checked arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmcore._data.cells import show, show_some
from pmcore._data.order import check_order
from pmcore._guards import warn

# With 0 this many SDs from a covariate's mean, the prior of b begins to bias its coefficient.
_FAR_FROM_ZERO = 3.0


def read_anchors(anchors: Any, items: pd.Index, guessing: bool) -> dict[str, np.ndarray]:
    """Return a, b and c for every item, with NaN where the item is free."""
    table = _anchor_table({} if anchors is None else anchors, items)
    if "b" not in table and {"a", "difficulty"} <= set(table):
        table = table.assign(b=table["a"] * table["difficulty"])
    if len(table) and not {"a", "b", "c"} & set(table):
        raise ValueError(
            f"anchors has the columns {list(table)}. Give a, b or c, or a with difficulty."
        )
    for problem, labels in (
        ("which the responses lack", table.index[~table.index.isin(items)]),
        ("more than once", table.index[table.index.duplicated()]),
    ):
        if len(labels):
            raise ValueError(
                f"anchors names the item {show(labels[0])}, {problem}. Index it by distinct "
                f"labels of the responses' items, such as {show(items[0])}."
            )
    _check_difficulties(table)
    table = table.reindex(index=items, columns=["a", "b", "c"]).astype(float)
    wrong = np.isinf(table).any(axis=1) | (table["c"] < 0) | (table["c"] >= 1)
    if wrong.any():
        raise ValueError(
            f"The anchor {show(wrong.idxmax())} has impossible values. Make a and b finite and "
            "c lie in [0, 1), or use NaN to leave one free."
        )
    if not guessing and (table["c"] > 0).any():
        raise ValueError(
            f"The anchor {show(table['c'].idxmax())} has guessing, and this model has none. "
            "Use three_pl."
        )
    return {name: table[name].to_numpy() for name in "abc"}


def _check_difficulties(table: pd.DataFrame) -> None:
    if {"a", "b", "difficulty"} <= set(table):
        # Rounding, and a posterior's mean of ratios, leave small gaps.
        slack = np.fmax(0.05, abs(table["a"]) * table.get("difficulty_se", 0))
        apart = (table["b"] - table["a"] * table["difficulty"]).abs() > slack
        if apart.any():
            raise ValueError(
                f"The anchor {show(apart.idxmax())} has a b that is not a * difficulty. Drop the "
                "one of those two columns that you do not mean."
            )


def _anchor_table(anchors: Any, items: pd.Index) -> pd.DataFrame:
    if isinstance(anchors, pd.DataFrame):
        return anchors
    if not isinstance(anchors, Mapping):
        raise ValueError(
            f"anchors is a {type(anchors).__name__}. Give a DataFrame with a row for each fixed "
            'item, or a dict such as {"item1": {"a": 1.2, "b": 0.3}}.'
        )
    if set(anchors) <= {"a", "b", "c", "difficulty"} and not items.isin(list(anchors)).any():
        return pd.DataFrame(dict(anchors))
    rows = [
        dict(v) if hasattr(v, "keys") else dict(zip("abc", np.atleast_1d(v), strict=False))
        for v in anchors.values()
    ]
    return pd.DataFrame(rows, index=list(anchors))


def read_covariates(covariates: Any, persons: pd.Index) -> pd.DataFrame:
    """Return a numeric design. Each level of a category but the first gets a column."""
    check_order(covariates, persons, "covariates")
    if hasattr(covariates, "to_pandas"):
        covariates = covariates.to_pandas()
    table = pd.DataFrame(covariates).infer_objects()
    if len(table) != len(persons) or not table.shape[1]:
        raise ValueError(
            f"covariates has shape {table.shape}, but there are {len(persons)} persons. "
            "Give a row for each person and at least one column."
        )
    unusable = (table.isna() | table.isin([np.inf, -np.inf])).to_numpy()
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        raise ValueError(
            f"The covariate {show(table.columns[column])} is {table.iat[row, column]} for person "
            f"{show(persons[row])}. Fill it in, or leave that person out of both tables."
        )
    constant = table.columns[(table == table.iloc[0]).all().to_numpy()]
    if len(constant):
        raise ValueError(
            f"The covariate {show(constant[0])} is constant. Leave it out: the intercept is "
            "fixed at 0 to set the scale, or is the variable mu where anchors set it."
        )
    return pd.get_dummies(table, drop_first=True).astype(float)


def warn_of_uncentred(design: pd.DataFrame) -> None:
    """Warn of covariates that would move the abilities away from the priors' range."""
    one_sided = (design.min() > 0) | (design.max() < 0)
    far = design.columns[one_sided & (design.mean().abs() > _FAR_FROM_ZERO * design.std())]
    if len(far):
        warn(
            f"The covariates {show_some(far)} lie far from 0, where mean ability is fixed, so the "
            "other priors and bounds will pull their coefficients towards zero. Subtract each "
            "one's mean."
        )
