"""The quadratic form of M2 and C2, over strata of persons who have a population each.

For residual moments ``e`` with covariance ``V`` and derivatives ``D`` by the free parameters, it is
``e' V^-1 e`` less what a regression on ``D`` explains (Maydeu-Olivares and Joe, 2005).
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pmcore._data.stores import MISSING, densify
from pmcore._persons.population import MultiNormal, Normal, Population
from pmcore._scoring.join import Joined
from pmcore._scoring.margins import Margins
from pmcore._scoring.moments import Moments

# The operations that a covariance may cost, within limits on its points or patterns of answers.
_BUDGET, _FEWEST, _MOST = 1e11, 2**12, 2**14
# The patterns of answers are picked among so many rows, which bounds the memory.
_MOST_ROWS = 200_000
# Pairs of items tell next to nothing of a population's moments beyond the sixth.
_SHAPE_POWERS = (2, 3, 4, 5)
# Difference quotients are good to 1e-7, so smaller squared singular values are no parameters.
_LEAST_EIGENVALUE = 1e-11


@dataclass(frozen=True, eq=False)
class Stratum:
    """Some ``rows``, their pooled ``population``, its ``points``, and its mean ``products``."""

    rows: np.ndarray
    population: Population
    points: np.ndarray
    moments: Moments
    products: np.ndarray


def quadratic_form(
    joined: Joined, strata: list[Stratum], observed: list[Margins]
) -> tuple[float, int]:
    """Return the statistic and its degrees of freedom."""
    items, (free, can_turn) = joined.at(None)[0], _free_values(joined)
    is_normal = isinstance(joined.at(None)[1], Normal | MultiNormal)
    moves = [dict(_population_moves(each, is_normal, can_turn)) for each in strata]
    names = list(dict.fromkeys(name for each in moves for name in each))
    size = free.shape[1] + len(names) + 1
    gram = np.zeros((size, size))
    for each, seen, own_moves in zip(strata, observed, moves, strict=True):
        moments, owner = each.moments, items.set.item_of_code
        if not moments.size:
            continue
        points = each.points[: _n_points(moments)]
        curves = moments.curves(items, points)
        columns = np.zeros((moments.size, size))
        columns[:, : free.shape[1]] = moments.by_values(items, points, curves) @ free
        for name, move in own_moves.items():
            change = moments.by_move(items, points, curves, move[: len(points)])
            columns[:, free.shape[1] + names.index(name)] = change
        weight, variance = (
            moments.flat(v.diagonal()[owner], v) for v in (seen.weight, seen.variance)
        )
        expected = moments.flat(moments.centre, each.products)
        columns[:, -1] = moments.flat(seen.codes, seen.pairs[3]) / weight - expected
        covariance = moments.covariance(curves)
        if weight.min() < (1 - 1e-9) * seen.total:
            covariance *= _overlap(joined, each)
        np.einsum("ii->i", covariance)[:] *= 1 + 1e-9
        root = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        columns *= (weight / np.sqrt(variance * seen.design_effect))[:, None]
        columns = linalg.solve_triangular(root, columns, lower=True, check_finite=False)
        gram += columns.T @ columns
    sizes = np.sqrt(gram.diagonal()[:-1]).clip(1e-150)
    values, vectors = np.linalg.eigh(gram[:-1, :-1] / np.outer(sizes, sizes))
    kept = values > _LEAST_EIGENVALUE
    explained = ((gram[-1, :-1] / sizes) @ vectors[:, kept]) ** 2 @ (1 / values[kept])
    df = sum(each.moments.size for each in strata) - int(kept.sum())
    return max(gram[-1, -1] - explained, 0.0), df


def _n_points(moments: Moments) -> int:
    """Return how many points give the covariance and derivatives. One scale needs a quarter."""
    count = np.clip(2 ** np.round(np.log2(_BUDGET / moments.size**2)), _FEWEST, _MOST)
    return int(count) // (1 if moments.itemset.scales else 4)


def _overlap(joined: Joined, stratum: Stratum) -> np.ndarray:
    """Return moments x moments: the share of their persons that two have in common.

    It is a correlation matrix, from a sample of the rows if they have too many patterns.
    """
    moments, rng = stratum.moments, np.random.default_rng(0)
    rows = np.sort(rng.permutation(stratum.rows)[:_MOST_ROWS])
    order = rng.permutation(rows.size)
    given = (densify(joined.store.take(rows)) != MISSING)[order]
    variances = np.broadcast_to(joined.weights.variances, joined.data.shape[0])[rows[order]]
    packed = np.ascontiguousarray(np.packbits(given, axis=1))
    pattern = pd.factorize(packed.view(f"S{packed.shape[1]}")[:, 0])[0]
    # Patterns are numbered as they first appear, so this keeps a random sample of the rows.
    pattern = pattern[np.maximum.accumulate(pattern) < max(4 * _BUDGET / moments.size**2, _MOST)]
    given, weights = given[np.unique(pattern, return_index=True)[1]], variances[: pattern.size]
    roots = np.sqrt(np.bincount(pattern, weights)).astype(np.float32)
    found = np.zeros((moments.size,) * 2, np.float32, order="F")
    single = moments.itemset.item_of_code[moments.codes]
    for start in range(0, roots.size, _FEWEST // 4):
        some, root = given[start : start + _FEWEST // 4], roots[start : start + _FEWEST // 4]
        has = np.hstack([some[:, single], some[:, moments.one] & some[:, moments.other]])
        found = linalg.blas.ssyrk(1.0, (has * root[:, None]).T, 1.0, found, lower=1, overwrite_c=1)
    sizes = np.sqrt(found.diagonal()).clip(1e-15)
    found /= sizes
    found /= sizes[:, None]
    np.fill_diagonal(found, 1.0)
    return found


def _free_values(joined: Joined) -> tuple[sparse.csr_array, bool]:
    """Return the items' values x the parameters that were estimated, and if the factors can turn.

    A value with an error of 0 was fixed, and equal slopes are one parameter. Any other tie is taken
    as absent, which tests a looser model at the right level.
    """
    items, stored = joined.at(None)[0], joined.stored
    itemset, free = items.set, np.ones(items.set.n_values, bool)
    if stored is not None:
        free = stored.items.errors[stored.items.set.subset(joined.stored_rows)[1]] != 0
    # A rotation changes no margin, but the points' error would count it as a parameter. So the most
    # distinct items hold the factors in place, whose covariances are then all free.
    can_turn, size = bool(itemset.scales and itemset.loads.all()), itemset.n_scales
    if can_turn:
        fixed = items.slope_matrix[~free[itemset.slope_places]]
        if can_turn := fixed.size <= size * (size - 1) // 2 and not fixed.any():
            markers = linalg.qr(items.slope_matrix.T, mode="r", pivoting=True)[1][:size]
            free[itemset.slope_places] = ~np.isin(np.arange(itemset.size), markers)[:, None]
    may_tie = itemset.of_values(lambda p, _: p.shared or p.kind == "slope")
    keys = np.where(may_tie, items.values, 1j * np.arange(1, itemset.n_values + 1))
    numbers, distinct = pd.factorize(keys[free])
    entries = np.ones(numbers.size), (np.flatnonzero(free), numbers)
    return sparse.csr_array(entries, (itemset.n_values, distinct.size)), can_turn


def _population_moves(
    stratum: Stratum, is_normal: bool, can_turn: bool
) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Yield how the points follow each of the population's parameters, under a name for it.

    A mean or a correlation of exactly 0 was fixed, as was an SD of 1. Equal values are one. A
    result does not say how a shape was learned, so any but the normal may change in any smooth way.
    """
    points, pooled = stratum.points, stratum.population
    away, axes = points - points.mean(axis=0), np.eye(points.shape[1])
    for k, (mean, sd) in enumerate(zip(np.ravel(pooled.mean), np.ravel(pooled.sd), strict=True)):
        if round(mean, 9):
            yield ("mean", k, round(mean, 9)), np.ones_like(away) * axes[k]
        if can_turn or round(sd, 9) != 1:
            yield ("sd", k, round(sd, 9)), away * axes[k]
        for power in () if is_normal else _SHAPE_POWERS:
            yield ("shape", k, power), np.tanh(away / sd / 2) ** power * sd * axes[k]
    if isinstance(pooled, MultiNormal):
        standard = away @ np.linalg.inv(pooled.covariance[0])
        correlation = pooled.correlation[0].round(9)
        for j, k in np.argwhere(np.triu((correlation != 0) | can_turn, 1)):
            move = np.outer(standard[:, j], axes[k]) + np.outer(standard[:, k], axes[j])
            yield ("correlation", j, k, correlation[j, k]), move * pooled.sd[0, j] * pooled.sd[0, k]
