"""The builders' anchors and covariates as checked arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmcore._models.labels import is_unlabelled, require_same_order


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
                f"anchors names the item {labels[0]!r}, {problem}. Index it by distinct labels of "
                f"the responses' items, such as {items[0]!r}."
            )
    table = table.reindex(index=items, columns=["a", "b", "c"]).astype(float)
    wrong = np.isinf(table).any(axis=1) | (table["c"] < 0) | (table["c"] >= 1)
    if wrong.any():
        raise ValueError(
            f"The anchor {wrong.idxmax()!r} has impossible values. Make a and b finite and c lie "
            "in [0, 1), or use NaN to leave one free."
        )
    if not guessing and (table["c"] > 0).any():
        raise ValueError(
            f"The anchor {table['c'].idxmax()!r} has guessing, and this model has none. "
            "Use three_pl."
        )
    return {name: table[name].to_numpy() for name in "abc"}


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


def check_person_order(values: Any, persons: pd.Index, what: str) -> None:
    """Refuse a pandas object whose index shows that its rows are in another order."""
    if isinstance(values, pd.Series | pd.DataFrame) and not is_unlabelled(values.index):
        require_same_order(values.index, persons, what)


def read_covariates(covariates: Any, persons: pd.Index) -> pd.DataFrame:
    """Return a numeric design. Each level of a category but the first gets a column."""
    check_person_order(covariates, persons, "covariates")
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
            f"The covariate {table.columns[column]!r} is {table.iat[row, column]} for person "
            f"{persons[row]!r}. Fill it in, or leave that person out of both tables."
        )
    constant = table.columns[(table == table.iloc[0]).all().to_numpy()]
    if len(constant):
        raise ValueError(
            f"The covariate {constant[0]!r} is constant. Leave it out: the intercept is fixed at 0 "
            "to set the scale, or is the variable mu where anchors set it."
        )
    return pd.get_dummies(table, drop_first=True).astype(float)
