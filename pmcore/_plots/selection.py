"""What a plot shows of a large result."""

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from pmcore._results.fitted import count
from pmcore._results.format import Stored

Labels: TypeAlias = Hashable | Iterable[Hashable]


def listed(names: Labels) -> list[str]:
    """Return one label or several as text, since a stored label may have become text."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return [str(name) for name in np.asarray(list(names), object)]


def worst(badness: np.ndarray, limit: int, option: str) -> np.ndarray:
    """Return the positions of the ``limit`` largest values, largest first; all in order if few."""
    if badness.size <= count(limit, option):
        return np.arange(badness.size)
    return np.argsort(-badness, kind="stable")[:limit]


def item_positions(fit: Stored, items: Labels) -> np.ndarray:
    """Return the positions of the items with these labels; None is every item."""
    labels = fit.items.labels
    if items is None:
        return np.arange(len(labels))
    names = listed(items)
    positions = pd.Index(map(str, labels)).get_indexer(pd.Index(names))
    if not names or (positions < 0).any():
        problem = (
            f"The fit has no item {names[positions.argmin()]!r}" if names else "items is empty"
        )
        raise ValueError(f"{problem}. Give item labels, such as {labels.tolist()[0]!r}.")
    return positions


def abilities_of(fit: Stored, name: str = "fit") -> np.ndarray:
    """Return the persons' abilities, or refuse a fit that never reached them."""
    fit.require_persons(name)
    fit.require_abilities(name)
    return fit.abilities["theta"].to_numpy()
