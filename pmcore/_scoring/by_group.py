"""Passes that keep groups of persons apart, each with its own items and population."""

from functools import partial
from typing import Any

import numpy as np

from pmcore._data.stores import Block, MemoryStore, Store
from pmcore._passes.run import Sums, cut, run_pass
from pmcore._persons.grid import OnGrid
from pmcore._persons.population import Normal


def _each_group(
    integrators: list[OnGrid],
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
        prior = Normal(*populations[g])
        counts, found = integrators[g].count(store, prior, own, by_code=whole)
        terms = [*prior.scores(found), *(prior.information(found, d, d) for d in range(2))]
        totals[f"population {g}"] = np.array(terms) @ own
        if whole:
            totals[f"counts {g}"] = counts.at_nodes
            lost = integrators[g].lost_by_item(store, prior, own)
            totals |= {f"lost {g} {k}": blocks for k, blocks in enumerate(lost)}
    return Sums(totals, {})


def group_pass(
    store: Store,
    integrators: list[OnGrid],
    populations: np.ndarray,
    group: np.ndarray,
    weights: Any,
    *,
    whole: bool,
) -> dict[str, np.ndarray]:
    """Return each group's gradient and information by its mu and sigma.

    With ``whole``, also its counts by code, and what each item's information loses.
    """
    return run_pass(
        store, partial(_each_group, integrators, populations, whole), group, weights
    ).totals
