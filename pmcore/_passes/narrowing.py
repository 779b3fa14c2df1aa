"""A grid that covers only where a few persons are, since there the tables are the whole cost."""

from typing import Any

import numpy as np

from pmcore._data.stores import MemoryStore, Store
from pmcore._families.items import Items
from pmcore._kernels.grid import Grid
from pmcore._passes.likelihood import ability_pass
from pmcore._passes.tables import Tables

_MOST_PERSONS, _FEWEST_ITEMS, _SCOUTS = 256, 4000, 500
# In posterior SDs, around the scouts' estimates and around the final ones.
_MARGIN = 7.0
# With this share of the prior's variance left, a person may be far from where the scouts say.
_MOST_DOUBT = 0.25


def narrowed(store: Store, items: Items, mu: Any, sigma: Any) -> Tables | None:
    """Place the persons by some of the items, or return None where that does not pay."""
    n, m = store.shape
    if n > _MOST_PERSONS or m < _FEWEST_ITEMS or items.set.scales:
        return None
    index = np.sort(np.random.default_rng(0).choice(m, _SCOUTS, replace=False))
    scouts = Tables.for_population(items.subset(index), mu, sigma)
    rows = ability_pass(MemoryStore(store.read(0, n)[:, index]), scouts, True, mu, sigma).rows
    if (rows["variance"] > _MOST_DOUBT * sigma**2).any():
        return None
    reach = _MARGIN * np.sqrt(rows["variance"])
    ends = np.min(rows["theta"] - reach), np.max(rows["theta"] + reach)
    return Tables(items, Grid.between(*ends, items.steepness, exact=False))


def holds(tables: Tables, rows: dict[str, np.ndarray]) -> bool:
    """Tell whether everybody's posterior lies well within the grid."""
    (lower, upper), reach = tables.grid.ends, _MARGIN * np.sqrt(rows["variance"])
    # A posterior that an end has cut off looks narrower than it is.
    reach = np.maximum(reach, tables.grid.spacing)
    return bool(lower < np.min(rows["theta"] - reach) and np.max(rows["theta"] + reach) < upper)
