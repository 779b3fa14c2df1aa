"""Louis's lost information on many scales, from few points a person.

What is lost is the posterior covariance of the scores ``s`` at known abilities. It can be 99% of
the information, so sampling it plainly would not do. But with ``U`` the log-posterior's gradient by
the abilities, Stein's identity gives ``Cov(U) = -E[U']`` and ``Cov(s, U) = -E[s']``. The part of
``s`` that ``U`` explains then comes from means of smooth functions, taken at the same points as the
information itself. The rest is small, and a few random contrasts between the points measure it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, Store
from pmcore._families.itemset import block_diagonal
from pmcore._kernels import points
from pmcore._passes.predictors import Answers, PredictorTables
from pmcore._passes.run import PerPerson, Sums, cut, run_pass
from pmcore._persons import lattice
from pmcore._persons.lattice import Rule
from pmcore._persons.louis import Lost
from pmcore._persons.population import MultiNormal, column_scales
from pmcore._persons.posterior import Normals

Approximations = Callable[
    [Block, MultiNormal, int], Iterator[tuple[slice, Answers, Normals, Normals]]
]
# Points and contrasts of all persons together, and the fewest and the most of one person. In
# simulations these keep every standard error within about 2% of the exact one.
_POINTS, _CONTRASTS = (1_000_000, 64, 256), (60_000, 4, 64)
# Where guessing makes a posterior flat, it counts as having this share of the prior's precision.
_LEAST_PRECISION = 0.05


def inverse(curvature: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Invert rows of a log-posterior's curvature, which may be flat or bend the wrong way."""
    root = _inverse_root((curvature + curvature.swapaxes(1, 2)) / 2, precision)
    return root.swapaxes(1, 2) @ root


def _inverse_root(curvature: np.ndarray, precision: np.ndarray) -> np.ndarray:
    white = np.linalg.inv(np.linalg.cholesky(precision))
    values, vectors = np.linalg.eigh(white @ curvature @ white.swapaxes(1, 2))
    return (vectors / np.sqrt(np.maximum(values, _LEAST_PRECISION))[:, None]).swapaxes(1, 2) @ white


class _Factors(NamedTuple):
    """Persons x rank x scores, whose products add up to the weighted covariance.

    The scores are the ``items``' values and some columns of the ``population``. ``first`` and
    ``second`` are the moments of the prior's gradient by its mean, whose ``precision`` is given.
    """

    rows: slice
    items: np.ndarray
    population: np.ndarray
    first: np.ndarray
    second: np.ndarray
    precision: np.ndarray


class _Block:
    """A block's factors, and the sums that give its information at known abilities."""

    def __init__(self, tables: PredictorTables, n_persons: int, columns: np.ndarray) -> None:
        self.tables, self.columns, itemset = tables, columns, tables.items.set
        count, self.n_contrasts = (
            min(max(total // n_persons, least), most)
            for total, least, most in (_POINTS, _CONTRASTS)
        )
        self.rule = Rule.of(np.zeros(itemset.n_scales, bool), 1 << count.bit_length() - 1)
        self.cells, self.moves = tables.empty_cells(), tables.all_derivatives.any(axis=2)
        self.by_slopes = np.zeros((itemset.size, tables.places.shape[1], itemset.n_slopes))

    def factors(
        self, rows: slice, answers: Answers, prior: Normals, near: Normals, weights: np.ndarray
    ) -> _Factors:
        tables, itemset, (n, size) = self.tables, self.tables.items.set, near.mean.shape
        # Persons with the same answers must not share their errors.
        odd = np.arange(2 * rows.start + 1, 2 * rows.stop, 2, dtype=np.uint64)
        seeds = lattice.seeds_of(tables, answers) * odd
        gradient = np.zeros((n, size, self.rule.size))
        _, theta, mass, _ = lattice.weigh(tables, answers, prior, near, self.rule, seeds, gradient)
        precision = np.linalg.inv(prior.covariance)
        of_prior = precision @ (theta - prior.mean[..., None])
        signed = np.sqrt(mass) * lattice.signs(seeds, self.n_contrasts, self.rule.size)
        contrasts = signed - mass * signed.sum(axis=2, keepdims=True)
        by_value = np.zeros((n, 1 + self.n_contrasts, itemset.n_values + 1))
        by_item = np.zeros((n, 2, itemset.size))
        masses = np.concatenate([mass, contrasts], axis=1)
        sums = (by_value, by_item, self.by_slopes)
        at = theta, masses, weights, self.cells, tables.places
        points.curvature_sums(*answers, tables.all_derivatives, self.moves, *at, *sums)

        slopes = tables.items.slope_matrix
        root = _inverse_root(precision - (slopes.T * by_item[:, 1:]) @ slopes, precision)
        explained = contrasts @ (gradient - of_prior).swapaxes(1, 2) @ root.swapaxes(1, 2) @ root
        onto = np.concatenate([root, explained], axis=1) * np.sqrt(weights)[:, None, None]

        def joined(trends: np.ndarray, plain: np.ndarray) -> np.ndarray:
            """Take the scores' mean derivatives by the abilities, and their plain contrasts."""
            found = onto @ trends
            found[:, size:] += plain * np.sqrt(weights)[:, None, None]
            return found

        trends = by_value[:, :1, :-1] * slopes[itemset.item_of_value].T
        trends[:, itemset.scale_of_slope, itemset.slope_places] += by_item[:, 0, :, None]
        first = (of_prior @ mass.swapaxes(1, 2))[..., 0]
        # The population's scores are products of two of these, and the means' second one is 1.
        one, other, halves = column_scales(size, self.columns)
        padded = np.concatenate([of_prior, np.ones_like(mass)], axis=1)
        means, rates = _bordered(first, 1.0), _bordered(precision, 0.0)
        changes = rates[..., one] * means[:, None, other] + rates[..., other] * means[:, None, one]
        plain = contrasts @ (padded[:, one] * padded[:, other]).swapaxes(1, 2)
        second = (of_prior * mass) @ of_prior.swapaxes(1, 2)
        both = joined(trends, by_value[:, 1:, :-1]), joined(changes, plain) * halves
        return _Factors(rows, *both, first, second, precision)

    def totals(self) -> dict[str, np.ndarray]:
        return {"counts": self.tables.counted(self.cells), "by_slopes": self.by_slopes}


def _bordered(values: np.ndarray, fill: float) -> np.ndarray:
    return np.concatenate([values, np.full((*values.shape[:-1], 1), fill)], axis=-1)


def _of_population(found: _Factors, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the population's information at known abilities: one matrix if it is everybody's."""
    size, precision = found.first.shape[1], found.precision
    moments = np.zeros((len(weights), size + 1, size + 1))
    moments[:, :size, :size] = found.second - precision / 2
    moments[:, size, :size] = moments[:, :size, size] = found.first
    moments[:, size, size] = 1.0
    moments *= weights[:, None, None]
    if len(precision) == 1:
        moments = moments.sum(axis=0, keepdims=True)
    padded = np.pad(precision, ((0, 0), (0, 1), (0, 1)))
    one, other, halves = column_scales(size, columns)
    sides = (one, other), (other, one)
    terms = (
        padded[:, j[:, None], h] * moments[:, k[:, None], i] for j, k in sides for h, i in sides
    )
    return sum(terms) * np.outer(halves, halves)


def _known(tables: PredictorTables, totals: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Return each group's blocks of information at known abilities."""
    itemset, width = tables.items.set, tables.items.set.n_slopes
    others = tables.items.on_predictor.terms(tables.grid.nodes, totals["counts"], True)
    blocks = []
    for group, terms in zip(itemset.groups, others, strict=True):
        size, at = len(group.columns), [p.kind for p, _ in group.columns].index("slope")
        block = np.zeros((group.items.size, size, size))
        block[:, :, :width] = -totals["by_slopes"][group.items, :size]
        block += np.tril(block, -1).swapaxes(1, 2)
        block[:, width:, width:] = np.delete(np.delete(terms.information, at, 1), at, 2)
        back = np.argsort(tables.places[group.items[0], :size])
        blocks.append(block[:, back[:, None], back])
    return blocks


def _each(
    sums: _Block,
    approximate: Approximations,
    block: Block,
    population: MultiNormal,
    weights: PerPerson,
) -> Iterator[tuple[_Factors, np.ndarray]]:
    size, n_values = population.n_scales, sums.tables.items.set.n_values
    # The products of factors are efficient only on pieces of many rows.
    width = max(sums.rule.size, sums.n_contrasts * max(sums.rule.size, n_values) // size) // 4
    for rows, answers, prior, near in approximate(block, population, width):
        some = np.full(len(near.mean), cut(weights, rows), float)
        yield sums.factors(rows, answers, prior, near, some), some


def _whole(
    start: Callable[[], _Block],
    approximate: Approximations,
    block: Block,
    population: MultiNormal,
    weights: PerPerson,
    jacobian: sparse.csr_array | None,
) -> Sums:
    sums = start()
    size, count = sums.tables.items.set.n_values, sums.columns.size
    width = jacobian.shape[1] // count if jacobian is not None else 0
    items, crossed = np.zeros((size, size)), np.zeros((width, size))
    total = sparse.csr_array((width, width))
    for found, some in _each(sums, approximate, block, population, weights):
        flat = found.items.reshape(-1, size)
        # This product is most of the work, and its rounding is far below the sampling error.
        single = flat.astype(np.float32)
        items += single.T @ single
        if jacobian is None:
            continue
        known, factor = _of_population(found, sums.columns, some), found.population
        if len(known) == 1:
            factor = factor.reshape(1, -1, count)
        stacked = sparse.csr_array(jacobian[found.rows][: len(known)].reshape((-1, width)))
        onward = block_diagonal(factor) @ stacked
        used = np.unique(onward.indices)
        crossed[used] += onward[:, used].toarray().T @ flat
        total += stacked.T @ (block_diagonal(factor.swapaxes(1, 2) @ factor - known) @ stacked)
    return Sums(sums.totals() | {"items": items, "crossed": crossed, "population": total}, {})


def lost(
    tables: PredictorTables,
    approximate: Approximations,
    store: Store,
    population: MultiNormal,
    weights: PerPerson,
    jacobians: list[sparse.csr_array],
) -> Lost:
    """Do `Integrator.lost`. The result has the information ``known`` at the same points."""
    columns = np.flatnonzero([jacobian.nnz for jacobian in jacobians])
    joined = sparse.hstack([jacobians[k] for k in columns], format="csr") if columns.size else None
    work = partial(_whole, partial(_Block, tables, store.shape[0], columns), approximate)
    totals = run_pass(store, work, population, weights, joined).totals
    return Lost(totals["items"], totals["crossed"], totals["population"], _known(tables, totals))


def _by_item(
    start: Callable[[], _Block],
    approximate: Approximations,
    block: Block,
    population: MultiNormal,
    weights: PerPerson,
) -> Sums:
    sums = start()
    groups = sums.tables.items.set.groups
    totals = [np.zeros((g.items.size, len(g.columns), len(g.columns))) for g in groups]
    for found, _ in _each(sums, approximate, block, population, weights):
        by_value = found.items.reshape(-1, found.items.shape[2]).T
        for group, total in zip(groups, totals, strict=True):
            factor = by_value[group.values].reshape(*total.shape[:2], -1)
            total += factor @ factor.swapaxes(1, 2)
    return Sums(dict(enumerate(totals)), {})


def lost_by_item(
    tables: PredictorTables,
    approximate: Approximations,
    store: Store,
    population: MultiNormal,
    weights: PerPerson,
) -> list[np.ndarray]:
    """Do `Integrator.lost_by_item`."""
    start = partial(_Block, tables, store.shape[0], np.zeros(0, int))
    totals = run_pass(store, partial(_by_item, start, approximate), population, weights).totals
    return [totals[k] for k in range(len(totals))]
