"""The likelihood pass: estimate abilities, count answers at them, and differentiate."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmcore._data.stores import Block, Store
from pmcore._kernels import abilities, cell, items, mass
from pmcore._kernels.rows import Rows, frozen, unpack
from pmcore._passes.run import Sums, run_pass
from pmcore._passes.tables import INTEGRAL_DEPTH, Tables, per_row
from pmcore._passes.threads import ordered_map

# With guessing a curve can have rival modes, which the grid alone may rank wrongly.
_RIVAL_DEPTH = 2.0
_ITEMS_A_TASK = 2048


class Abilities(NamedTuple):
    """A block's mass on the grid, with each person's ``theta``, ``variance`` and ``loglik``.

    Only marginal abilities have a ``loglik``.
    """

    spans: np.ndarray
    mass: np.ndarray
    rows: dict[str, np.ndarray]


class ItemTerms(NamedTuple):
    """The items' log-likelihood given the abilities, its gradient and each item's information."""

    loglik: float
    gradient: np.ndarray
    information: np.ndarray


def estimate(tables: Tables, marginal: bool, block: Block, mu: Any, sigma: Any) -> Abilities:
    """Integrate each person's ability out, or put it at its mode."""
    grid = tables.grid
    if not marginal:
        spans, values = tables.curves(block, mu, sigma, _RIVAL_DEPTH * tables.guessing)
        bends = abilities.maximise(spans, values, grid.last)
        # No person is less known than one spread evenly over the whole range.
        variance = grid.spacing**2 / np.maximum(bends, 12 / grid.n_cells**2)
        theta = mass.moments(spans, values, grid.nodes)[0]
        return Abilities(spans, values, {"theta": theta, "variance": variance})
    spans, values = tables.curves(block, mu, sigma, INTEGRAL_DEPTH)
    loglik = abilities.integrate(spans, values, grid.nodes.size)
    loglik += np.log(grid.spacing / (np.sqrt(2 * np.pi) * sigma))
    theta, square = mass.moments(spans, values, grid.nodes)
    variance = np.maximum(square - theta**2, 0.0)
    return Abilities(spans, values, {"theta": theta, "variance": variance, "loglik": loglik})


def answer_counts(
    tables: Tables, rows: Rows, chosen: np.ndarray, found: Abilities, weights: np.ndarray
) -> np.ndarray:
    """Return the chosen rows' weight at each node, in rows ``2 * item + answer``."""
    counts = np.zeros((2 * tables.items.shape[1], tables.grid.nodes.size))
    mass.general_counts(*rows, chosen, found.spans, found.mass, weights, counts)
    return counts


def _count(tables: Tables, marginal: bool, block: Block, mu: Any, sigma: Any, weights: Any) -> Sums:
    found = estimate(tables, marginal, block, mu, sigma)
    rows, weights, theta = unpack(block), per_row(weights, block.shape[0]), found.rows["theta"]
    totals: dict[str, Any] = {}
    linear = tables.linear_rows(rows)
    if linear.any():
        totals["persons"], totals["right"] = mass.linear_counts(
            rows.dense, linear, found.spans, found.mass, theta, weights, tables.grid.nodes.size
        )
    if not linear.all():
        totals["counts"] = answer_counts(tables, rows, ~linear, found, weights)
    return Sums(totals, found.rows)


def count_pass(
    store: Store, tables: Tables, marginal: bool, mu: Any, sigma: Any, weights: Any
) -> Sums:
    """Return each person's ability, and the counts from which `item_terms` works."""
    return run_pass(store, partial(_count, tables, marginal), mu, sigma, weights)


def ability_pass(store: Store, tables: Tables, marginal: bool, mu: Any, sigma: Any) -> Sums:
    """Return each person's ability alone."""
    return run_pass(store, partial(_abilities_only, tables, marginal), mu, sigma)


def _abilities_only(tables: Tables, marginal: bool, block: Block, mu: Any, sigma: Any) -> Sums:
    return Sums({}, estimate(tables, marginal, block, mu, sigma).rows)


def item_terms(
    tables: Tables,
    totals: dict[str, Any],
    shift: float = 0.0,
    scale: float = 1.0,
    observed: bool = False,
) -> ItemTerms:
    """Evaluate the items at the counted abilities, moved to ``shift + scale * theta``."""
    nodes = shift + scale * tables.grid.nodes
    persons, counts = totals.get("persons", np.zeros(nodes.size)), totals.get("counts")
    if counts is None:
        nodes, persons = nodes[persons != 0], persons[persons != 0]

    def some_items(start: int) -> tuple[float, np.ndarray, np.ndarray]:
        stop = start + _ITEMS_A_TASK
        own = np.zeros((2, nodes.size)) if counts is None else counts[2 * start : 2 * stop]
        parameters = np.ascontiguousarray(tables.items[:, start:stop])
        return items.from_counts(parameters, nodes, own, persons, observed)

    parts = ordered_map(some_items, range(0, tables.items.shape[1], _ITEMS_A_TASK))
    values, gradients, blocks = zip(*parts, strict=True)
    loglik, gradient = sum(values), np.concatenate(gradients)
    if "right" in totals:
        # Complete rows were counted as all wrong; each right answer adds its logit.
        right, right_theta = totals["right"]
        right_theta = shift * right + scale * right_theta
        loglik += tables.items[0] @ right_theta - tables.items[1] @ right
        gradient[:, 0] += right_theta
        gradient[:, 1] -= right
    p = tables.n_parameters
    return ItemTerms(loglik, gradient[:, :p], np.concatenate(blocks)[:, :p, :p])


def population_scores(offset: Any, square: Any, sigma: Any, total: float = 1.0) -> tuple[Any, Any]:
    """Return the normal log-density's derivatives by mu and sigma, summed over a person's mass.

    ``offset``, ``square`` and ``total`` are the mass's sums of theta - mu, its square, and 1.
    """
    return offset / sigma**2, square / sigma**3 - total / sigma


def _cells(parameters: np.ndarray, block: Block, theta: Any, weights: Any) -> Sums:
    rows, n = unpack(block), block.shape[0]
    shared = (per_row(theta, n), parameters, per_row(weights, n))
    if rows.indptr.size:
        loglik, by_theta, gradient = cell.sparse_loglik(*rows[1:], *shared)
    else:
        loglik, by_theta, gradient = cell.dense_loglik(rows.dense, *shared)
    return Sums({"gradient": gradient}, {"loglik": loglik, "by_theta": by_theta})


def cell_pass(store: Store, parameters: np.ndarray, theta: Any, weights: Any) -> Sums:
    """Return each person's exact log-likelihood at given abilities, and the weighted gradients."""
    return run_pass(store, partial(_cells, frozen(parameters)), theta, weights)
