"""Total scores: their chances at given abilities (Lord and Wingersky, 1984), and their counts."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pmcore._data.stores import MISSING, Block, Store, densify
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._passes.run import PerPerson, Sums, run_pass


class Chances(NamedTuple):
    """Totals x nodes of ``shapes * exp(logs)``. On a long test, no double holds the product."""

    shapes: np.ndarray
    logs: np.ndarray

    def plus(self, items: list[np.ndarray]) -> "Chances":
        """Add some items' categories x nodes of probabilities to the test."""
        shapes, logs = self
        for item in items:
            size, width = len(logs), len(item)
            moved = np.full((width, size + width - 1), -np.inf)
            for k in range(width):
                moved[k, k : k + size] = logs
            logs = moved.max(axis=0)
            factors, found = np.exp(moved - logs), np.zeros((logs.size, shapes.shape[1]))
            for k in range(width):
                found[k : k + size] += factors[k, k : k + size, None] * shapes * item[k]
            tops = np.maximum(found.max(axis=1), 1e-300)
            shapes, logs = found / tops[:, None], logs + np.log(tops)
        return Chances(shapes, logs)


def by_item(items: Items, nodes: np.ndarray) -> list[np.ndarray]:
    """Return each item's categories x nodes of probabilities. With scales, nodes are rows."""
    table, itemset = np.exp(items.at_abilities(nodes)), items.set
    return [table[k : k + n] for k, n in zip(itemset.first_code, itemset.n_categories, strict=True)]


def starting_from(weights: np.ndarray) -> Chances:
    """Return a test of no items, for a population with these weights on the nodes."""
    return Chances(weights[None], np.zeros(1))


def without_each(known: Chances, items: list[np.ndarray]) -> Iterator[Chances]:
    """Yield the chances with all items but one, in turn. Halving shares most of the work."""
    if (half := len(items) // 2) == 0:
        yield known
        return
    yield from without_each(known.plus(items[half:]), items[:half])
    yield from without_each(known.plus(items[:half]), items[half:])


def _count(itemset: ItemSet, turned: np.ndarray, block: Block, weights: PerPerson) -> Sums:
    answers, size = densify(block), itemset.n_codes - itemset.size + 1
    complete = answers.max(axis=1) != MISSING
    answers, weights = answers[complete], np.broadcast_to(weights, complete.shape)[complete]
    answers[:, turned] = itemset.n_categories[turned] - 1 - answers[:, turned]
    totals, counts = answers.sum(axis=1, dtype=np.int64), np.empty((itemset.n_codes, size))
    for first, count, column in zip(
        itemset.first_code, itemset.n_categories, answers.T, strict=True
    ):
        cells = np.bincount(column * np.int64(size) + totals, weights, count * size)
        counts[first : first + count] = cells.reshape(count, size)
    return Sums({"counts": counts}, {})


def counts_by_total(store: Store, items: Items, weights: PerPerson) -> np.ndarray:
    """Return codes x totals: the weight of each answer among complete rows with each total.

    A reversed item's answers count from its last category.
    """
    return run_pass(store, partial(_count, items.set, items.is_reversed), weights).totals["counts"]
