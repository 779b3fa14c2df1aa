"""Passes that keep groups of persons apart, each with its own items and population."""

from functools import partial
from typing import Any

import numpy as np

from pmcore._data.stores import Block, MemoryStore, Store
from pmcore._passes.likelihood import count_pass
from pmcore._passes.missing import lost_by_item
from pmcore._passes.population import Persons
from pmcore._passes.run import Sums, cut, run_pass
from pmcore._passes.tables import Tables


def _each_group(
    tables: list[Tables],
    populations: np.ndarray,
    whole: bool,
    block: Block,
    group: Any,
    weights: Any,
) -> Sums:
    group, totals = np.broadcast_to(group, block.shape[0]), {}
    for g in np.unique(group):
        rows = np.flatnonzero(group == g)
        store, own = MemoryStore(block[rows]), np.broadcast_to(cut(weights, rows), rows.shape)
        mu, sigma = populations[g]
        counts, found = count_pass(store, tables[g], True, mu, sigma, own, by_code=whole)
        persons = Persons.of(mu, sigma, found)
        terms = [*persons.scores(), persons.information(0, 0), persons.information(1, 1)]
        totals[f"population {g}"] = np.array(terms) @ own
        if whole:
            totals[f"counts {g}"] = counts.at_nodes
            lost = lost_by_item(store, tables[g], mu, sigma, own)
            totals |= {f"lost {g} {k}": blocks for k, blocks in enumerate(lost)}
    return Sums(totals, {})


def group_pass(
    store: Store,
    tables: list[Tables],
    populations: np.ndarray,
    group: np.ndarray,
    weights: Any,
    *,
    whole: bool,
) -> dict[str, np.ndarray]:
    """Return each group's gradient and information by its mu and sigma.

    With ``whole``, also its counts by code, and what each item's information loses.
    """
    return run_pass(store, partial(_each_group, tables, populations, whole), group, weights).totals
