"""Items to work with, and their population: from a result, or from a table with no fit at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcore._families.items import reported_rows
from pmcore._families.tables.table import ItemTable
from pmcore._persons.population import MultiNormal, Normal
from pmcore._results.ability_group import PopulationDraws
from pmcore._results.format import Stored
from pmcore._results.item_group import StoredItems, item_group


@dataclass(frozen=True, eq=False)
class Bank:
    """A table has no ``stored`` result."""

    items: StoredItems
    populations: PopulationDraws
    stored: Stored | None

    @classmethod
    def of(cls, fit: Any) -> "Bank":
        """Read a result or an item table. A table's abilities are independent standard normals."""
        if not isinstance(fit, pd.DataFrame):
            stored = Stored.of(fit)
            return cls(stored.items, stored.populations, stored)
        items = _from_table(fit)
        if (size := items.set.n_scales) == 1:
            return cls(items, PopulationDraws(Normal(np.zeros(1), np.ones(1))), None)
        standard = MultiNormal.of(np.zeros((1, 1, size)), np.ones((1, 1, size)), np.eye(size))
        return cls(items, PopulationDraws(standard), None)

    @property
    def groups(self) -> pd.Index | None:
        """The labels of the groups that were fitted, if any."""
        if versions := self.items.versions:
            return pd.Index(versions.groups)
        return self.stored.groups["posterior"].indexes.get("group") if self.stored else None

    def by_group(self) -> PopulationDraws | None:
        """Return each group's population, if nothing else describes the population."""
        if self.stored is None or "beta" in (posterior := self.stored.groups["posterior"]):
            return None
        dims = ("group", "scale")[: 1 + bool(self.items.scales)]
        if any(
            name not in posterior or posterior[name].dims[2:] != dims for name in ("mu", "sigma")
        ):
            return None
        correlation = posterior.get("correlation") if self.items.scales else None
        return PopulationDraws.read(
            posterior["mu"].to_numpy(), posterior["sigma"].to_numpy(), correlation
        )


def _from_table(frame: pd.DataFrame) -> StoredItems:
    items = (table := ItemTable.of(frame)).items()
    estimates = reported_rows(items.set, items.values[None, None]), dict[str, np.ndarray]()
    group = item_group(
        items.set, table.frame.index, table.categories, estimates, {}, table.versions
    )
    return StoredItems(group)
