"""The rule by which one item's raw values are read."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeAlias

from pmcore._data.cells import meaning
from pmcore._data.stores import RIGHT_WRONG

Meaning: TypeAlias = float | str

# Of a byte's other two values, one is a missing answer and one an invalid answer.
MOST_CATEGORIES = 254
ANY_CODE = tuple(range(MOST_CATEGORIES))


@dataclass(frozen=True)
class Rule:
    """How an item is read. Items that are read alike share one rule.

    Attributes
    ----------
    categories
        The codes or labels, lowest first.
    missing
        The values that mean no answer.
    key
        The right choices, if every other one is wrong.
    is_open
        Whether the categories are yet to be found. Until then each code is its own position.
    count
        The number of an open item's categories, if it was declared.
    held
        If the values are positions already, the labels that they stand for.
    """

    categories: tuple[Hashable, ...] = RIGHT_WRONG
    missing: frozenset[Meaning] = frozenset()
    key: frozenset[Meaning] = frozenset()
    is_open: bool = False
    count: int | None = None
    held: tuple[Hashable, ...] | None = None

    @property
    def is_right_wrong(self) -> bool:
        """Whether the values are scores, among which -1 may stand for 0."""
        return self.categories == RIGHT_WRONG and not self.key and self.held is None

    def positions(self, wrong: int = 0) -> dict[Meaning | None, int]:
        """Return the position of each value that is an answer, by its meaning."""
        if self.key:
            return dict.fromkeys(self.key, 1)
        if self.is_right_wrong:
            return {float(wrong): 0, 1.0: 1}
        places = {meaning(label): place for place, label in enumerate(self.categories)}
        if self.held is None:
            return places
        return {float(k): places[m] for k, m in enumerate(map(meaning, self.held)) if m in places}
