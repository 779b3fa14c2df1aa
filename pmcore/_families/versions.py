"""Items that differ by group, as a longer test with a version of each for every group."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from pmcore._data.storage.spread import Part, Placement, SpreadStore
from pmcore._data.stores import Store
from pmcore._families.itemset import ItemSet


@dataclass(frozen=True)
class Versions:
    """Flags of the items that vary, and the groups' labels. An item's versions lie side by side."""

    varies: tuple[bool, ...]
    groups: tuple[Hashable, ...]

    @cached_property
    def item(self) -> np.ndarray:
        """The item of each version."""
        return np.repeat(np.arange(len(self.varies)), np.where(self.varies, len(self.groups), 1))

    @cached_property
    def columns(self) -> np.ndarray:
        """Groups x items: the version that a group answers."""
        first = np.searchsorted(self.item, np.arange(len(self.varies)))
        return first + np.arange(len(self.groups))[:, None] * np.array(self.varies)

    @cached_property
    def group(self) -> np.ndarray:
        """The group of each version; the first stands for all where an item does not vary."""
        return np.arange(self.item.size) - self.columns[0, self.item]

    @cached_property
    def placement(self) -> Placement:
        """How answers move to their versions."""
        return Placement(self.columns, self.item.size)

    def itemset(self, items: ItemSet) -> ItemSet:
        """Return the versions of these items. See `ItemSet.pattern`."""
        return _itemset(self, items)

    def labels(self, items: pd.Index) -> pd.Index:
        """Return the items' labels, with the group's in brackets for all but the first."""
        pairs = zip(items[self.item], self.group, strict=True)
        return pd.Index([f"{item} [{self.groups[g]}]" if g else str(item) for item, g in pairs])

    def store(self, answers: Store, group: np.ndarray) -> Store:
        """Return the answers of persons in these groups, by version."""
        return SpreadStore((Part(answers, self.placement, group),))

    def subset(self, items: np.ndarray) -> tuple["Versions", np.ndarray]:
        """Return the versions of some items, in any order, and their places among ours."""
        part = Versions(tuple(np.array(self.varies)[items].tolist()), self.groups)
        return part, self.columns[part.group, items[part.item]]


@lru_cache(maxsize=16)
def _itemset(versions: Versions, items: ItemSet) -> ItemSet:
    return items.repeated(len(versions.varies)).subset(versions.item)[0]
