"""How likely each person's answers are at their own ability: the sums behind lz*."""

from functools import partial

import numpy as np

from pmcore._data.stores import Block, Store, densify
from pmcore._families.items import Items
from pmcore._kernels import mass
from pmcore._kernels.grid import HALO, POWER_SERIES
from pmcore._kernels.rows import unpack
from pmcore._passes.known import Stencils
from pmcore._passes.predictors import PredictorTables
from pmcore._passes.run import Sums, pieces, run_pass

# Arrays of this many numbers stay in the processor's cache.
_PIECE = 1 << 16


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


def _curves(items: Items, nodes: np.ndarray) -> list[np.ndarray]:
    """Return codes x nodes of an answer's gap and score, and of their item's three moments."""
    gaps, scores, itemset = items.log_probabilities(nodes), items.by_ability(nodes), items.set
    chances = np.exp(gaps)

    def expected(values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(chances * values, np.sort(itemset.first_code))
        return sums[np.cumsum(itemset.category_of_code == 0) - 1]

    gaps -= expected(gaps)
    return [gaps, scores, *map(expected, (gaps**2, gaps * scores, scores**2))]


def person_fit_sums(store: Store, items: Items, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Return each log-likelihood's ``gap`` from its expectation, and that gap's ``variance``."""
    # A test statistic needs few digits, and so a coarse grid.
    stencils = Stencils.around(theta, items.steepness.max() / 4)
    work = partial(_sums, items.set.first_code, _curves(items, stencils.nodes))
    return run_pass(store, work, stencils.starts, stencils.places).rows


def _on_predictors(
    tables: PredictorTables, curves: np.ndarray, block: Block, theta: np.ndarray
) -> Sums:
    slopes, (gap, left) = tables.items.slope_matrix, np.empty((2, len(theta)))
    products = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)
    for rows in pieces(len(theta), max(_PIECE // len(slopes), 1)):
        answers, first = tables.answers(densify(block[rows])), tables.grid.nodes[0]
        place, share = np.divmod((theta[rows] @ slopes.T - first) / tables.grid.spacing, 1)
        at = answers.codes * tables.grid.nodes.size + place.astype(np.intp)
        gaps, score, variance, both, information = (
            curve[at] * (1 - share) + curve[at + 1] * share for curve in curves
        )
        information = (information @ products).reshape(len(at), *slopes.shape[1:] * 2)
        information += 1e-9 * np.eye(slopes.shape[1])
        absorbed = np.linalg.solve(information, (both @ slopes)[..., None])[..., 0] @ slopes.T
        gap[rows] = (gaps - absorbed * score).sum(1)
        left[rows] = (variance - absorbed * both).sum(1)
        left[rows] *= left[rows] > 1e-4 * variance.sum(axis=1)
    return Sums({}, {"gap": gap, "variance": left})


def vector_fit_sums(store: Store, items: Items, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Do `person_fit_sums` for items with vectors of slopes, at persons x scales."""
    ends = items.slope_matrix[..., None] * np.stack([theta.min(axis=0), theta.max(axis=0)], axis=1)
    tables = PredictorTables.between(items, ends.min(2).sum(1).min(), ends.max(2).sum(1).max())
    curves = np.pad(_curves(items.on_predictor, tables.grid.nodes), ((0, 0), (0, 1), (0, 0)))
    return run_pass(store, partial(_on_predictors, tables, curves.reshape(5, -1)), theta).rows
