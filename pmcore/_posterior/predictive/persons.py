"""Which persons a call is about."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmcore._data.cells import show
from pmcore._models.reading.structure import Structure
from pmcore._results.fitted import count


def chosen_rows(persons: int | ArrayLike | None, structure: Structure) -> np.ndarray | None:
    """Return increasing row positions, or None for all. A count always picks the same rows."""
    n = structure.store.shape[0]
    if persons is None:
        return None
    if np.ndim(persons) == 0:
        size = count(persons, "persons")
        return (
            None if size >= n else np.sort(np.random.default_rng(0).choice(n, size, replace=False))
        )
    rows, labels = np.asarray(persons), structure.labels["person"]
    if rows.ndim == 1 and rows.size and rows.dtype.kind in "OUT":
        if not (known := pd.Index(rows).isin(labels)).all():
            raise ValueError(f"The model has no person {show(rows[known.argmin()])}.")
        return np.flatnonzero(labels.isin(rows))
    usable = rows.ndim == 1 and rows.size and rows.dtype.kind in "iu"
    if not (usable and rows[0] >= 0 and rows[-1] < n and (rows[1:] > rows[:-1]).all()):
        raise ValueError(
            f"persons must be a count, increasing row positions from 0 to {n - 1}, or text labels."
        )
    return rows


def labels_at(structure: Structure, index: np.ndarray | None) -> pd.Index:
    """Return those rows' labels."""
    labels = structure.labels["person"]
    return labels if index is None else labels[index]
