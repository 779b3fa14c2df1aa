"""Passes at given abilities: the likelihood with its gradients, and counts for any trial items."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pmcore._data.stores import Block, Store
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._kernels import cell, linear, mass
from pmcore._kernels.grid import HALO, POWER_SERIES, Grid
from pmcore._kernels.rows import complete_rows, frozen, unpack
from pmcore._passes.counts import Counts
from pmcore._passes.run import PerPerson, Sums, run_pass
from pmcore._passes.tables import Tables, per_row

# Spacing x slope. Interpolated log-probabilities are then off by under 1e-11.
_RESOLUTION = 0.08
# Samplers try wild values, for which a finer grid would only fill the memory.
_STEEPEST, _FARTHEST = 300.0, 1e12
_WIDTH = 2 * HALO
# The central difference of the eighth order.
_DIFFERENCE = np.array([-3, 32, -168, 672, 0, -672, 168, -32, 3]) / 840


class Stencils(NamedTuple):
    """The ``nodes`` around some abilities: each one's first of eight, and place in its cell."""

    nodes: np.ndarray
    starts: np.ndarray
    places: np.ndarray
    spacing: float

    @classmethod
    def around(cls, theta: np.ndarray, steepest: float) -> "Stencils":
        """Lay out only the nodes that are needed, however far apart the abilities lie."""
        spacing = _RESOLUTION / min(max(steepest, 1e-6), _STEEPEST)
        position = np.clip(np.nan_to_num(theta), -_FARTHEST, _FARTHEST) / spacing
        cells = np.floor(position)
        numbers = np.unique(np.unique(cells)[:, None] + np.arange(1 - HALO, HALO + 1))
        # Kernels write whole vectors.
        numbers = np.r_[numbers, numbers[-1] + np.arange(1, _WIDTH - (numbers.size - 1) % _WIDTH)]
        starts = np.searchsorted(numbers, cells + 1 - HALO)
        return cls(numbers * spacing, starts, position - cells - 0.5, spacing)


def _interpolated(
    itemset: ItemSet,
    n_nodes: int,
    table: np.ndarray | None,
    block: Block,
    starts: np.ndarray,
    places: np.ndarray,
    weights: PerPerson,
) -> Sums:
    rows, n, first = unpack(block), block.shape[0], itemset.first_code
    powers = np.vander(places, _WIDTH, increasing=True)
    shares = powers @ POWER_SERIES.T
    spans = np.column_stack([starts, np.full(n, _WIDTH), _WIDTH * np.arange(n)])
    counts, weights = np.zeros((itemset.n_codes, n_nodes)), per_row(weights, n)
    mass.general_counts(*rows, first, weights != 0, spans, shares.ravel(), weights, counts)
    if table is None:
        return Sums({"counts": counts}, {})
    near = mass.answer_totals(*rows, first, starts, table)
    slopes = (powers[:, :-1] * np.arange(1, _WIDTH)) @ POWER_SERIES.T[1:]
    found = {
        "loglik": (near * shares).sum(axis=1),
        "by_theta": (near * slopes).sum(axis=1) * weights,
    }
    return Sums({"counts": counts}, found)


def counts_at(store: Store, itemset: ItemSet, stencils: Stencils, weights: PerPerson) -> np.ndarray:
    """Return codes x nodes: the answers' weight, spread over the nodes around each ability."""
    work = partial(_interpolated, itemset, stencils.nodes.size, None)
    return run_pass(store, work, stencils.starts, stencils.places, weights).totals["counts"]


def _cells(parameters: np.ndarray, block: Block, theta: PerPerson, weights: PerPerson) -> Sums:
    rows, n = unpack(block), block.shape[0]
    shared = (per_row(theta, n), parameters, per_row(weights, n))
    if rows.indptr.size:
        loglik, by_theta, gradient = cell.sparse_loglik(*rows[1:], *shared)
    else:
        loglik, by_theta, gradient = cell.dense_loglik(rows.dense, *shared)
    return Sums({"gradient": gradient}, {"loglik": loglik, "by_theta": by_theta})


def _linear(
    tables: Tables, base: np.ndarray, block: Block, theta: PerPerson, weights: PerPerson
) -> Sums:
    dense, itemset, grid = unpack(block).dense, tables.items.set, tables.grid
    if not complete_rows(dense).all():
        return Sums({"incomplete": 1}, {})
    weights, theta = per_row(weights, len(dense)), per_row(theta, len(dense))
    slopes, intercepts = linear.row_sums(dense, itemset.first_code, tables.lines)
    values, at_nodes = linear.read_between(theta, grid.nodes[0], grid.spacing, base, weights)
    sums = linear.code_sums(dense, itemset.first_code, itemset.n_codes, weights, theta)
    rows = {
        "loglik": values[0] + slopes * theta - intercepts,
        "by_theta": (values[1] + slopes) * weights,
    }
    return Sums({"persons": at_nodes, "sums": sums}, rows)


def _of_complete_rows(
    store: Store, items: Items, theta: PerPerson, weights: PerPerson
) -> tuple[np.ndarray, ...] | None:
    """Do the work of `loglik_at` from one curve for all the items, if every row allows that."""
    spacing = _RESOLUTION / max(items.steepness.max(), 1e-6)
    lower, cells = np.min(theta) - HALO * spacing, np.ptp(theta) / spacing + 2 * HALO + 1
    if not (items.set.all_are("linear") and cells < store.shape[0] / 4):
        return None
    if not complete_rows(unpack(store.read(0, min(store.shape[0], 256))).dense).all():
        return None
    grid = Grid(lower, spacing, int(cells))
    curve = items.lowest(grid.nodes, np.ones(items.set.size))
    base = np.array([curve, np.convolve(curve, _DIFFERENCE, "same") / spacing])
    totals, rows = run_pass(store, partial(_linear, Tables(items, grid), base), theta, weights)
    if "incomplete" in totals:
        return None
    ends = grid.ends + np.array([-1.0, 1.0]) * spacing / _RESOLUTION
    counts = Counts(grid.nodes, ends, totals["persons"], totals["sums"])
    return rows["loglik"], counts.terms(items).gradient, rows["by_theta"]


def loglik_at(
    store: Store, items: Items, theta: PerPerson, weights: PerPerson
) -> tuple[np.ndarray, ...]:
    """Return each person's log-likelihood, and the weighted gradients by values and theta."""
    if (found := _of_complete_rows(store, items, theta, weights)) is not None:
        return found
    if (fused := items.for_fused_kernel()) is not None:
        totals, rows = run_pass(store, partial(_cells, frozen(fused)), theta, weights)
        width = items.set.n_values // items.set.size
        return rows["loglik"], totals["gradient"][:width].T.ravel(), rows["by_theta"]
    stencils = Stencils.around(np.broadcast_to(theta, store.shape[:1]), items.steepness.max())
    nodes = stencils.nodes
    work = partial(_interpolated, items.set, nodes.size, items.log_probabilities(nodes))
    totals, rows = run_pass(store, work, stencils.starts, stencils.places, weights)
    gradient = [terms.gradient.ravel() for terms in items.terms(nodes, totals["counts"], False)]
    return rows["loglik"], np.concatenate(gradient), rows["by_theta"] / stencils.spacing
