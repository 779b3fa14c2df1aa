"""The likelihood pass: estimate abilities, count answers at them, and differentiate."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmcore._data.stores import Block, Store
from pmcore._kernels import abilities, mass
from pmcore._kernels.rows import Rows, unpack
from pmcore._passes.run import Sums, run_pass
from pmcore._passes.tables import INTEGRAL_DEPTH, Tables, per_row
from pmcore._passes.threads import ordered_map

# A curve that is not concave can have rival modes, which the grid alone may rank wrongly.
_RIVAL_DEPTH = 2.0


class Abilities(NamedTuple):
    """A block's mass on the grid, with each person's ``theta``, ``variance`` and ``loglik``.

    Only marginal abilities have a ``loglik``.
    """

    spans: np.ndarray
    mass: np.ndarray
    rows: dict[str, np.ndarray]


class ItemTerms(NamedTuple):
    """The items' log-likelihood given the abilities, its gradient, and each group's information."""

    loglik: float
    gradient: np.ndarray
    information: list[np.ndarray]


class Counts(NamedTuple):
    """The persons' weight at each node, for each code or as one row for every item's first code.

    Complete rows of linear families are all counted at the first codes. What their answers add is
    in ``sums``: each code's total of weight, and of weight times ability.
    """

    at_nodes: np.ndarray
    sums: np.ndarray | None


def estimate(tables: Tables, marginal: bool, block: Block, mu: Any, sigma: Any) -> Abilities:
    """Integrate each person's ability out, or put it at its mode."""
    grid = tables.grid
    if not marginal:
        depth = 0.0 if tables.items.set.all_are("concave") else _RIVAL_DEPTH
        spans, values = tables.curves(block, mu, sigma, depth)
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
    """Return the chosen rows' weight at each node, for each code."""
    itemset = tables.items.set
    counts = np.zeros((itemset.n_codes, tables.grid.nodes.size))
    mass.general_counts(*rows, itemset.first_code, chosen, found.spans, found.mass, weights, counts)
    return counts


def _count(tables: Tables, marginal: bool, block: Block, mu: Any, sigma: Any, weights: Any) -> Sums:
    found = estimate(tables, marginal, block, mu, sigma)
    rows, weights, theta = unpack(block), per_row(weights, block.shape[0]), found.rows["theta"]
    totals: dict[str, Any] = {}
    linear = tables.linear_rows(rows)
    if linear.any():
        codes = tables.items.set.first_code, tables.items.set.n_codes
        totals["persons"], totals["sums"] = mass.linear_counts(
            rows.dense,
            *codes,
            linear,
            found.spans,
            found.mass,
            theta,
            weights,
            tables.grid.nodes.size,
        )
    if not linear.all():
        totals["counts"] = answer_counts(tables, rows, ~linear, found, weights)
    return Sums(totals, found.rows)


def count_pass(
    store: Store, tables: Tables, marginal: bool, mu: Any, sigma: Any, weights: Any
) -> tuple[Counts, dict[str, np.ndarray]]:
    """Return the counts from which `item_terms` works, and each person's ability."""
    totals, rows = run_pass(store, partial(_count, tables, marginal), mu, sigma, weights)
    if "counts" in totals and "persons" in totals:
        totals["counts"][tables.items.set.first_code] += totals["persons"]
    return Counts(totals["counts" if "counts" in totals else "persons"], totals.get("sums")), rows


def ability_pass(store: Store, tables: Tables, marginal: bool, mu: Any, sigma: Any) -> Sums:
    """Return each person's ability alone."""
    return run_pass(store, partial(_abilities_only, tables, marginal), mu, sigma)


def _abilities_only(tables: Tables, marginal: bool, block: Block, mu: Any, sigma: Any) -> Sums:
    return Sums({}, estimate(tables, marginal, block, mu, sigma).rows)


def item_terms(
    tables: Tables, counts: Counts, shift: float = 0.0, scale: float = 1.0, observed: bool = False
) -> ItemTerms:
    """Evaluate the items at the counted abilities, moved to ``shift + scale * theta``."""
    items, nodes, at_nodes = tables.items, shift + scale * tables.grid.nodes, counts.at_nodes
    if at_nodes.ndim == 1:
        nodes, at_nodes = nodes[used := (at_nodes != 0) | ~at_nodes.any()], at_nodes[used]
    parts = [items.terms(nodes, at_nodes, observed, ordered_map)]
    if counts.sums is not None:
        # An answer adds a straight line to its item's first, so two abilities can carry its sums.
        ends, (weight, moment) = tables.grid.ends, counts.sums.T
        upper = (moment - ends[0] * weight) / (ends[1] - ends[0])
        moved = np.column_stack([weight - upper, upper])
        for group in items.set.groups:
            own = group.by_code(moved)
            own[:, 0] = -own[:, 1:].sum(axis=1)
        parts.append(items.terms(shift + scale * ends, moved, False))
    gradients = [np.concatenate([terms.gradient.ravel() for terms in part]) for part in parts]
    loglik = sum(terms.loglik.sum() for part in parts for terms in part)
    return ItemTerms(loglik, np.sum(gradients, axis=0), [terms.information for terms in parts[0]])


def population_scores(offset: Any, square: Any, sigma: Any, total: float = 1.0) -> tuple[Any, Any]:
    """Return the normal log-density's derivatives by mu and sigma, summed over a person's mass.

    ``offset``, ``square`` and ``total`` are the mass's sums of theta - mu, its square, and 1.
    """
    return offset / sigma**2, square / sigma**3 - total / sigma
