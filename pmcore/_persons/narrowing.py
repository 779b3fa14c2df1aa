"""A grid that covers only where a few persons are, since there the tables are the whole cost."""

from dataclasses import replace

import numpy as np

from pmcore._data.stores import MemoryStore, Store
from pmcore._kernels.grid import Grid
from pmcore._passes.counts import Counts
from pmcore._passes.run import PerPerson
from pmcore._passes.tables import Tables
from pmcore._persons.grid import OnGrid
from pmcore._persons.integrator import Integrator
from pmcore._persons.population import Normal, Population
from pmcore._persons.posterior import Estimates
from pmcore._persons.shared_nodes import OnSharedNodes

# With these sizes, placing the persons costs at most an eighth of the wide grid's tables.
_MOST_PERSONS, _FEWEST_ITEMS, _SCOUTS = 256, 4000, 500
# In posterior SDs, around the scouts' estimates and around the final ones. It leaves out 1e-12.
_MARGIN = 7.0
# With this share of the prior's variance left, a person may be far from where the scouts say.
_MOST_DOUBT = 0.25
# At twice the spacing, the steepest item's log-probability is off by 2e-4. With so few persons that
# is under 0.003 of its standard errors, and the flatter items' errors fall as the eighth power.
_COARSER = 2.0


def count_narrowly(
    integrator: Integrator,
    store: Store,
    population: Population,
    weights: PerPerson,
    *,
    by_code: bool = False,
) -> tuple[Counts, Estimates]:
    """Do `Integrator.count`, on a shorter grid if that pays and holds everybody."""
    if (grid := _scouted(integrator, store, population, by_code)) is not None:
        shorter = replace(integrator, tables=Tables(integrator.items, grid))
        counts, found = shorter.count(store, population, weights, by_code=by_code)
        if _holds(grid, found) and _holds(integrator.tables.grid, found):
            return counts, found
    return integrator.count(store, population, weights, by_code=by_code)


def _scouted(wide: Integrator, store: Store, population: Population, fine: bool) -> Grid | None:
    """Return a grid around the estimates from a few items, unless those are too unsure.

    A ``fine`` one serves item fit too, which sorts the nodes into bins.
    """
    (n, m), items = store.shape, wide.items
    if n > _MOST_PERSONS or m < _FEWEST_ITEMS or not wide.tables.is_plain:
        return None
    if isinstance(wide, OnSharedNodes) or not isinstance(wide, OnGrid):
        return None
    assert isinstance(population, Normal)
    index = np.sort(np.random.default_rng(0).choice(m, _SCOUTS, replace=False))
    answers, sigma = MemoryStore(store.read(0, n)[:, index]), wide.prior_sd(population)
    found = OnGrid.of(items.subset(index), population).estimate(answers, population)
    if np.isinf(sigma).any() or (found.variance > _MOST_DOUBT * sigma**2).any():
        return None
    reach = _MARGIN * np.sqrt(found.variance)
    ends = np.min(found.theta - reach), np.max(found.theta + reach)
    return Grid.between(*ends, items.steepness, exact=False, coarser=1.0 if fine else _COARSER)


def _holds(grid: Grid, found: Estimates) -> bool:
    """Tell whether everybody's posterior lies well within the grid."""
    # A posterior that an end has cut off looks narrower than it is.
    (lower, upper), reach = grid.ends, np.maximum(_MARGIN * np.sqrt(found.variance), grid.spacing)
    return bool(lower < np.min(found.theta - reach) and np.max(found.theta + reach) < upper)
