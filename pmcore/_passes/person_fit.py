"""How likely each person's answers are at their own ability: the sums behind lz*."""

from functools import partial

import numpy as np

from pmcore._data.stores import Block, Store
from pmcore._families.items import Items
from pmcore._kernels import mass
from pmcore._kernels.grid import HALO, POWER_SERIES
from pmcore._kernels.rows import unpack
from pmcore._passes.known import Stencils
from pmcore._passes.run import Sums, run_pass


def _sums(
    first: np.ndarray,
    tables: list[np.ndarray],
    block: Block,
    starts: np.ndarray,
    places: np.ndarray,
) -> Sums:
    rows, shares = unpack(block), np.vander(places, 2 * HALO, increasing=True) @ POWER_SERIES.T
    gap, score, variance, both, information = (
        np.einsum("jk,jk->j", mass.answer_totals(*rows, first, starts, table), shares)
        for table in tables
    )
    # Taking off the part that the estimate of ability has absorbed is Snijders' correction.
    slope = both / np.maximum(information, 1e-300)
    left = variance - slope * both
    usable = left > 1e-4 * variance
    return Sums({}, {"gap": (gap - slope * score) * usable, "variance": left * usable})


def person_fit_sums(store: Store, items: Items, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Return each log-likelihood's ``gap`` from its expectation, and that gap's ``variance``."""
    # A test statistic needs few digits, and so a coarse grid.
    stencils, itemset = Stencils.around(theta, items.steepness.max() / 4), items.set
    gaps, scores = items.log_probabilities(stencils.nodes), items.by_ability(stencils.nodes)
    chances = np.exp(gaps)

    def expected(values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(chances * values, np.sort(itemset.first_code))
        return sums[np.cumsum(itemset.category_of_code == 0) - 1]

    gaps -= expected(gaps)
    tables = [gaps, scores, *map(expected, (gaps**2, gaps * scores, scores**2))]
    work = partial(_sums, itemset.first_code, tables)
    return run_pass(store, work, stencils.starts, stencils.places).rows
