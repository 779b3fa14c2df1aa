"""A grid that covers only where a few persons are, since there the tables are the whole cost."""

import numpy as np

from pmcore._data.stores import Store
from pmcore._families.items import Items
from pmcore._kernels.grid import Grid
from pmcore._passes.run import PerPerson
from pmcore._persons.posterior import Estimates

# With these sizes, placing the persons costs at most an eighth of the wide grid's tables.
_MOST_PERSONS, _FEWEST_ITEMS, _SCOUTS = 256, 4000, 500
# In posterior SDs, around the scouts' estimates and around the final ones. It leaves out 1e-12.
_MARGIN = 7.0
# With this share of the prior's variance left, a person may be far from where the scouts say.
_MOST_DOUBT = 0.25
# At twice the spacing, the steepest item's log-probability is off by 2e-4. With so few persons that
# is under 0.003 of its standard errors, and the flatter items' errors fall as the eighth power.
_COARSER = 2.0


def scouts(store: Store) -> np.ndarray | None:
    """Return some items by which to place the persons, or None where that does not pay."""
    n, m = store.shape
    if n > _MOST_PERSONS or m < _FEWEST_ITEMS:
        return None
    return np.sort(np.random.default_rng(0).choice(m, _SCOUTS, replace=False))


def around(found: Estimates, sigma: PerPerson, items: Items, *, fine: bool) -> Grid | None:
    """Return a grid around the scouts' estimates, unless those are too unsure or have no prior.

    A ``fine`` one serves item fit too, which sorts the nodes into bins.
    """
    if np.isinf(sigma).any() or (found.variance > _MOST_DOUBT * sigma**2).any():
        return None
    reach = _MARGIN * np.sqrt(found.variance)
    ends = np.min(found.theta - reach), np.max(found.theta + reach)
    return Grid.between(*ends, items.steepness, exact=False, coarser=1.0 if fine else _COARSER)


def holds(grid: Grid, found: Estimates) -> bool:
    """Tell whether everybody's posterior lies well within the grid."""
    # A posterior that an end has cut off looks narrower than it is.
    (lower, upper), reach = grid.ends, np.maximum(_MARGIN * np.sqrt(found.variance), grid.spacing)
    return bool(lower < np.min(found.theta - reach) and np.max(found.theta + reach) < upper)
