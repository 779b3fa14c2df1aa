"""Abilities from total scores alone."""

from numbers import Real

import numpy as np
import pandas as pd

from pmcore._data.cells import show, show_some
from pmcore._data.stores import Store
from pmcore._families.items import Items
from pmcore._guards import warn
from pmcore._passes.run import PerPerson, pieces
from pmcore._passes.summary import summarise
from pmcore._passes.tables import Tables
from pmcore._passes.totals import by_item, starting_from
from pmcore._persons.latent import SHAPE_SCORES
from pmcore._persons.population import Population
from pmcore._scoring.join import Joined

# Posteriors are worked out 16 MB at a time.
_CELLS = 1 << 21
# The slopes' sum over that of their sizes. Nearer to 1, the negative slopes are all but flat.
_LEAST_AGREEMENT = 0.95


def _lowest_code(categories: tuple) -> int:
    """Return what an item's first answer adds to a total, where each further one adds 1."""
    if not all(isinstance(code, Real) for code in categories):
        return 0
    codes = np.sort(categories)
    return int(codes[0]) if np.array_equal(codes, int(codes[0]) + np.arange(codes.size)) else 0


def total_scores(joined: Joined, scale: int, store: Store) -> np.ndarray:
    """Return the totals from 0 of one scale's answers, refusing rows that lack some."""
    items = joined.at(None)[0].by_scale[scale]
    summary = summarise(store, items.set)
    if (short := summary.person_given < items.set.size).any():
        raise ValueError(
            f'method="sum" needs everybody to answer the same items, but {short.sum():,} '
            f"person(s), such as {show(joined.data.persons[short.argmax()])}, lack some. Take one "
            "booklet's items and persons at a time (one group's, if items differ by group), or "
            'use "eap".'
        )
    # A nominal item is never `is_reversed`, but its codes are added up here like any others.
    slopes = items.lines()[:, 0]
    if abs(slopes.sum()) < _LEAST_AGREEMENT * np.abs(slopes).sum():
        turned = joined.labels[joined.itemset.scale_of_item == scale][slopes < 0]
        warn(
            f"The items {show_some(turned)} have negative slopes, so they cancel the others in "
            'the total, which then says less about ability. Use "eap", or list their codes '
            "from high to low, with categories= in pmcore.as_responses, and fit again."
        )
    return summary.person_score


def in_answers_codes(
    joined: Joined, totals: np.ndarray, tables: dict[int, np.ndarray]
) -> dict[str, tuple]:
    """Return the totals and the scales' tables of `by_totals`, counted in the answers' codes."""
    lowest = np.array(list(map(_lowest_code, joined.data.categories)))[joined.item_of_column]
    least = np.bincount(joined.itemset.scale_of_item, lowest, totals.shape[1]).astype(int)
    rows = {k: least[k] + np.arange(table.shape[1]) for k, table in tables.items()}
    # The table starts at 0 if it can, so that a total is also its row's position.
    labels = np.arange(min(least.min(), 0), max(codes[-1] for codes in rows.values()) + 1)
    theta, variance, share = found = np.full((3, labels.size, totals.shape[1]), np.nan)
    for k, table in tables.items():
        found[:, rows[k] - labels[0], k] = table
    return {
        "conversion_theta": (("total", "scale"), theta),
        "conversion_se": (("total", "scale"), np.sqrt(variance)),
        "conversion_share": (("total", "scale"), share),
        "sum_score": (("person", "scale"), totals + least),
        "total": ("total", labels),
    }


def fine_nodes(items: Items, mu: PerPerson, sigma: PerPerson) -> np.ndarray:
    """Return nodes on which a plain sum integrates any total's posterior."""
    grid = Tables.covering(items, mu, sigma).grid
    narrowest = ((items.steepness**2).sum() / 3 + np.min(sigma) ** -2.0) ** -0.5
    return np.arange(grid.ends[0], grid.ends[1], min(grid.spacing, narrowest))


def by_totals(
    totals: np.ndarray, items: Items, population: Population
) -> tuple[np.ndarray, np.ndarray]:
    """Return the persons' posterior means and variances, and those of every total with its share.

    The table is for the pooled population.
    """
    mu, sigma = population.mean, population.sd
    nodes = fine_nodes(items, mu, sigma)
    shapes, logs = starting_from(np.ones(nodes.size)).plus(by_item(items, nodes))

    priors = population.log_shapes(1.0)

    def moments(rows: np.ndarray, mean: PerPerson, sd: PerPerson, shape: int = 1) -> np.ndarray:
        z = (nodes - np.reshape(mean, (-1, 1))) / np.reshape(sd, (-1, 1))
        log_prior = -(z**2) / 2 if priors is None else np.interp(z, SHAPE_SCORES, priors[shape])
        mass = shapes[rows] * np.exp(log_prior)
        area = np.maximum(mass.sum(axis=1), 1e-300)
        theta = mass @ nodes / area
        return np.array(
            [theta, np.maximum(mass @ nodes**2 / area - theta**2, 0), area * np.exp(logs[rows])]
        )

    table = moments(np.arange(logs.size), *population.pooled(1.0).overall(), shape=0)
    table[2] /= table[2].sum()
    if not (np.ndim(mu) or np.ndim(sigma)):
        return table[:2, totals], table
    people = pd.DataFrame({"total": totals, "mu": mu, "sigma": sigma})
    kinds, distinct = people.groupby(list(people), sort=False).ngroup(), people.drop_duplicates()
    parts = (distinct[rows] for rows in pieces(len(distinct), _CELLS // nodes.size))
    found = np.hstack([moments(*(part[name].to_numpy() for name in part)) for part in parts])
    return found[:2, kinds], table
