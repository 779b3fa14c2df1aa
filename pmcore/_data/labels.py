"""The labels of persons and items, and the shape that they imply."""

import numpy as np
import pandas as pd

from pmcore._data.cells import show_some
from pmcore._guards import warn

_SLIGHT = "[\x01-\x1f\xad\u200c\u200d]|[.]+$"


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse anything but a matrix with at least one cell."""
    if len(shape) != 2:
        hint = " For a single person, pass [answers]." if len(shape) == 1 else ""
        raise ValueError(
            "Responses must be a matrix with a row for each person and a column for each item, but "
            f"the shape is {shape}.{hint}"
        )
    if 0 in shape:
        raise ValueError(
            f"Responses need at least one person and one item, but there are {shape[0]:,} "
            f"persons and {shape[1]:,} items."
        )


def plain(labels: pd.Index) -> pd.Index:
    """Return labels in a form that can be a coordinate of a stored result."""
    if isinstance(labels, pd.MultiIndex):
        return pd.Index(["_".join(map(str, label)) for label in labels])
    if isinstance(labels, pd.CategoricalIndex) or labels.dtype == object:
        return pd.Index(np.asarray(labels), name=labels.name).infer_objects()
    if not isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":
        return pd.Index(labels.to_numpy(), name=labels.name)
    return labels


def is_numbering(labels: pd.Index) -> bool:
    """Tell whether labels are the positions that pandas puts on an axis by default."""
    return isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.step == 1


def tidy(labels: pd.Index | pd.Series | np.ndarray | list) -> pd.Index:
    """Undo what a file did to labels: stray spaces, and whole numbers held as text or floats."""
    index = plain(pd.Index(labels))
    if index.dtype.kind == "f" and (np.abs(index) < 2**53).all() and (index % 1 == 0).all():
        return index.astype(np.int64)
    if index.dtype.kind != "O":
        return index
    text = index.fillna("").astype(str).str.strip().str.normalize("NFC")
    # Only where nothing is lost: 007 and 7 are different persons.
    if text.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        return text.astype(np.int64)
    return text.where(text != "")


def merge_spellings(labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Return each label's number (-1 if it is empty), and the first spelling for each number."""
    labels = tidy(labels)
    alike = (
        labels.str.replace("[\\s\xa0]+", " ", regex=True) if labels.dtype.kind == "O" else labels
    )
    numbers = pd.factorize(alike)[0]
    return numbers, tidy(labels[~alike.duplicated() & (numbers >= 0)])


def warn_of_lookalikes(labels: pd.Index, role: str) -> None:
    """Warn of labels that are probably one label typed in two ways."""
    if labels.dtype.kind != "O":
        return
    folded = labels.astype(str).str.normalize("NFKC").str.lower()
    folded = folded.str.split().str.join(" ").str.replace(_SLIGHT, "", regex=True)
    if not folded.is_unique:
        warn(
            f"These {role} labels differ only in case, spaces or punctuation, and are kept apart: "
            f"{show_some(labels[folded.duplicated(keep=False)], 6)}. If they are the same {role}, "
            "spell them alike."
        )


def check_items(items: pd.Index) -> pd.Index:
    """Return plain item labels, refusing repeats since results are matched by them."""
    items = plain(items)
    if not items.is_unique:
        raise ValueError(
            f"Item labels must be distinct, but these repeat: "
            f"{show_some(items[items.duplicated()].unique())}. Rename or remove the repeats. If "
            "they come from a file that has no header, pass header=None."
        )
    return items


def check_persons(persons: pd.Index) -> pd.Index:
    """Return plain person labels, warning if persons share one."""
    persons = plain(persons)
    if not persons.is_unique:
        warn(
            f"These person labels repeat: {show_some(persons[persons.duplicated()].unique())}. "
            "Each row is kept as a separate person. Give the rows distinct labels to tell them "
            "apart in results."
        )
    return persons
