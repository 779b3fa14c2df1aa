"""The choices that say how raw data is to be understood."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import pandas as pd

from pmcore._data.coding import Coding

Duplicates: TypeAlias = Literal["error", "first", "last", "any", "all"]
Absent: TypeAlias = Literal["missing", "wrong"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `as_responses`, which documents them."""

    person: Hashable | None = None
    item: Hashable | None = None
    response: Hashable | None = None
    columns: Sequence[Hashable] | None = None
    missing: Any = None
    key: Any = None
    duplicates: Duplicates = "error"
    absent: Absent | None = None

    def __post_init__(self) -> None:
        if self.duplicates not in get_args(Duplicates):
            raise ValueError(
                f"duplicates= must be one of {get_args(Duplicates)}, not {self.duplicates!r}."
            )
        if self.absent not in (None, *get_args(Absent)):
            raise ValueError(f"absent= must be one of {get_args(Absent)}, not {self.absent!r}.")
        if self.columns is not None and not pd.api.types.is_list_like(self.columns):
            raise TypeError(f"columns= takes a list of column names, not {self.columns!r}.")
        for name in ("person", "item", "response"):
            if not isinstance(getattr(self, name), Hashable):
                raise TypeError(f"{name}= takes the name of one column.")

    @property
    def missing_codes(self) -> frozenset[float | str | None]:
        """The meanings of the declared missing codes."""
        return Coding.declare(pd.RangeIndex(0), self.missing, None).missing

    def coding(self, items: pd.Index) -> Coding:
        """Return the declared meaning of values for these items."""
        return Coding.declare(items, self.missing, self.key)

    def allow(self, what: str, *names: str) -> None:
        """Refuse any other option, since ignoring it would mislead."""
        for name, value in vars(self).items():
            unset = value == "error" if name == "duplicates" else value is None
            if not unset and name not in names:
                raise ValueError(f"{name}= does not apply to {what}. Leave it out.")
