"""The choices that say how raw data is to be understood."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import get_args

import pandas as pd

from pmcore._data.cells import meaning
from pmcore._data.coding.declare import Categories, Codes, Declaration, mentioned, scales_in
from pmcore._data.coding.rules import Meaning
from pmcore._data.storage.pairs import Absent, Duplicates

_OF_VALUES = ("missing", "key", "categories")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `as_responses`, which documents them."""

    person: Hashable | list[Hashable] | None = None
    item: Hashable | None = None
    response: Hashable | None = None
    columns: Sequence[Hashable] | None = None
    missing: Codes = None
    key: Codes = None
    duplicates: Duplicates = "error"
    absent: Absent | None = None
    categories: Categories = None
    person_data: Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        if self.duplicates not in get_args(Duplicates):
            raise ValueError(
                f"duplicates= must be one of {get_args(Duplicates)}, not {self.duplicates!r}."
            )
        if self.absent not in (None, *get_args(Absent)):
            raise ValueError(f"absent= must be one of {get_args(Absent)}, not {self.absent!r}.")
        for name, names in (("columns", self.columns), ("person_data", self.person_data)):
            if names is not None and not pd.api.types.is_list_like(names):
                raise TypeError(f"{name}= takes a list of column names, not {names!r}.")
        if self.person_data is not None:
            object.__setattr__(self, "person_data", list(self.person_data))
        for name in ("item", "response"):
            if not isinstance(getattr(self, name), Hashable):
                raise TypeError(f"{name}= takes the name of one column.")
        if not self.person_columns and self.person is not None:
            raise ValueError("person= is empty. Name at least one column, or leave it out.")

    @property
    def person_columns(self) -> list[Hashable]:
        """The names of the columns that together identify a person."""
        if pd.api.types.is_list_like(self.person):
            return list(self.person)  # type: ignore[arg-type]
        return [] if self.person is None else [self.person]  # type: ignore[list-item]

    @cached_property
    def missing_codes(self) -> frozenset[Meaning]:
        """The codes that mean no answer to some item."""
        return mentioned(self.missing)

    @cached_property
    def answer_codes(self) -> frozenset[Meaning | None]:
        """The values that are known to belong among the answers, empty cells included."""
        labels = [label for s in self._scales if isinstance(s, tuple) for label in s]
        return frozenset({None, -1, 0, 1, *self.missing_codes, *map(meaning, labels)})

    @property
    def infers(self) -> bool:
        """Whether any small whole number may turn out to be an answer."""
        return any(isinstance(scale, str | int) for scale in self._scales)

    @cached_property
    def _scales(self) -> set[Declaration]:
        return scales_in(self.categories)

    def names_item(self, name: Hashable) -> bool:
        """Tell whether `categories` declares a column to be an item."""
        return isinstance(self.categories, Mapping) and str(name) in map(str, self.categories)

    def given(self) -> list[str]:
        """Return the names of the options that the user set."""
        return [f.name for f in fields(self) if not _is_default(getattr(self, f.name), f.default)]

    def allow(self, what: str, *names: str) -> None:
        """Refuse any other option of layout, since ignoring it would mislead."""
        for name in self.given():
            if name not in (*names, *_OF_VALUES):
                raise ValueError(f"{name}= does not apply to {what}. Leave it out.")


def _is_default(value: object, default: object) -> bool:
    return value is None or (isinstance(value, str) and value == default)
