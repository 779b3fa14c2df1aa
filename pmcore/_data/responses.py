"""The labelled response matrix that every other layer works on."""

from dataclasses import dataclass

import pandas as pd

from pmcore._data.stores import Store


@dataclass(frozen=True, eq=False)
class Responses:
    """A validated, labelled right/wrong matrix."""

    _store: Store
    persons: pd.Index
    items: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""
        return self._store.shape
