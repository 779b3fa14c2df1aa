"""What arguments say of each person: their group, cluster, stratum or weight."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmcore._data.cells import show, show_some
from pmcore._data.labels import plain, warn_of_lookalikes
from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._data.weights import check_weights
from pmcore._guards import warn


class Grouping(NamedTuple):
    """Each person's position among the ``labels``."""

    codes: np.ndarray
    labels: pd.Index

    def codes_of(self, groups: ArrayLike) -> np.ndarray:
        """Return the positions of other persons' groups among these labels."""
        persons = groups.index if isinstance(groups, pd.Series) else pd.RangeIndex(np.size(groups))
        return read_grouping(groups, persons, "groups", self.labels).codes


def person_column(value: object, name: str, data: pd.DataFrame | None) -> ArrayLike | pd.DataFrame:
    """Return an argument as it is, unless it names columns of the responses' ``person_data``."""
    names = [value] if isinstance(value, str) else value if isinstance(value, list) else []
    few = names and (data is None or len(names) != len(data))
    if not (isinstance(value, str) or (name == "covariates" and few and isinstance(names[0], str))):
        return value
    if data is None or not set(names) <= set(data):
        has = "none" if data is None or not data.shape[1] else show_some(data.columns)
        raise ValueError(
            f"{name} names the column {show_some(names)}, and the responses' person_data has "
            f"{has}. Read them with person_data={names}, or give a value for each person."
        )
    return data[value]


def read_weights(value: ArrayLike | str, responses: Responses) -> np.ndarray:
    """Return the persons' weights, given as numbers or as a column of their ``person_data``."""
    weights = person_column(value, "weights", responses.person_data)
    check_order(weights, responses.persons, "weights")
    return check_weights(weights, responses.shape[0])


def read_grouping(
    values: ArrayLike | pd.Series, persons: pd.Index, name: str, known: pd.Index | None = None
) -> Grouping:
    """Read labels in sorted order or a categorical's own, or else as the ``known`` ones."""
    check_order(values, persons, name)
    if np.shape(values) != (len(persons),):
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but there are {len(persons):,} persons. Give "
            "one label for each, in their order."
        )
    column = _series(values)
    codes, found = pd.factorize(column)
    blank = np.array([isinstance(v, str) and not v.strip() for v in found] + [True])[codes]
    if blank.any():
        raise ValueError(
            f"{name} has no label for {blank.sum():,} person(s), such as "
            f"{show(persons[blank.argmax()])}. Give them one, or leave them out of the responses."
        )
    found = plain(pd.Index(found, tupleize_cols=False))
    labels = _ordered(column, found, name) if known is None else known
    places = pd.Index(map(_text, labels)).get_indexer(pd.Index(map(_text, found)))
    if (places < 0).any():
        raise ValueError(
            f"{name} has the label {show(found[places.argmin()])}, which was not fitted. Use "
            f"{show_some(labels, 8)}."
        )
    return Grouping(places[codes], labels)


def _series(values: ArrayLike | pd.Series) -> pd.Series:
    dtype = getattr(values, "dtype", object())
    if str(dtype).startswith("Enum") and hasattr(dtype, "categories"):  # That of polars.
        return pd.Series(pd.Categorical(np.asarray(values), list(dtype.categories)))
    is_pandas = isinstance(values, pd.Series | pd.Index | pd.Categorical | list | tuple)
    return pd.Series(values if is_pandas else np.asarray(values))


def _text(label: Hashable) -> str:
    """Return a label as a stored result knows it, in which 2 and 2.0 are one."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _ordered(column: pd.Series, found: pd.Index, name: str) -> pd.Index:
    if not (texts := pd.Index(map(_text, found))).is_unique:
        raise ValueError(
            f"{name} has {show(texts[texts.duplicated()][0])} both as a number and as text. Make "
            "all labels one or the other."
        )
    warn_of_lookalikes(found, name.removesuffix("s"))
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = plain(column.dtype.categories)
        if name == "groups" and len(empty := labels[~labels.isin(found)]):
            warn(f"The group(s) {show_some(empty)} have no persons, and are left out.")
        return labels[labels.isin(found)]
    try:
        return found.sort_values()
    except TypeError:
        return found[texts.argsort()]
