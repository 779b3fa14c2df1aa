"""The hypothesis of no DIF, refitted so that nothing else about the groups can pass for DIF.

A score test holds its level only at the null model's own estimates. A fit without these groups, or
with a normal population for a skewed group, has bent its items to make up for that.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from pmcore._data.storage.spread import Part, SpreadStore
from pmcore._data.stores import MemoryStore, Store
from pmcore._families.items import Items
from pmcore._guards import warn
from pmcore._passes.counts import Counts
from pmcore._persons.choice import integrator_for
from pmcore._persons.integrator import Integrator
from pmcore._persons.population import MultiNormal, Population, pairs
from pmcore._persons.posterior import Estimates
from pmcore._scoring.shapes import DEGREES, ShapeAnswers, with_shapes

# A log-likelihood this far short of its top adds twice as much to all the statistics together.
_SHORTFALL, _SHORTFALL_A_PARAMETER = 0.02, 0.001
# The steps that end a failing search, those that L-BFGS remembers, and a line search's trials.
_MOST_STEPS, _MEMORY, _MOST_TRIALS = 100, 30, 5
# In plain gradient steps, which are those of EM.
_LONGEST_STEP = 20
# The prior SD of a shape's coefficients. The first is 0.4 at a skewness of 1.
_SHAPE_SD = 0.3
# Times the root of a group's size, this moves its correlations by about 0.2 standard errors.
_BARRIER = 0.1


class _Pass(NamedTuple):
    """A log-likelihood, and its gradient by the items' values and by groups x columns."""

    loglik: float
    by_items: np.ndarray
    by_columns: np.ndarray
    counts: Counts
    estimates: Estimates


@dataclass(frozen=True, eq=False)
class NoDif:
    """Persons in groups, who answer the same items.

    Those of one ``kind`` share a group and a population, which are listed once for each kind. If a
    scale is ``shaped``, the items end in the groups' shapes on it, which the ``store`` answers.
    """

    store: Store
    weights: np.ndarray
    kind: np.ndarray
    group_of_kind: np.ndarray
    items: Items
    kinds: Population
    shaped: int | None = None

    @classmethod
    def of(
        cls,
        store: Store,
        weights: np.ndarray,
        group: np.ndarray,
        items: Items,
        population: Population,
    ) -> "NoDif":
        """Start from the fit's items and each person's population."""
        columns = [np.broadcast_to(column, group.shape) for column in population.columns]
        mixture = np.random.default_rng(0).random(len(columns))
        kind = pd.factorize(group + 1j * (mixture @ columns))[0]
        first = np.unique(kind, return_index=True)[1]
        parameters = population.from_columns([column[first] for column in columns])
        return cls(
            store, weights, kind, group[first], items, population.with_parameters(*parameters)
        )

    @cached_property
    def group(self) -> np.ndarray:
        """Each person's group."""
        return self.group_of_kind[self.kind]

    @property
    def population(self) -> Population:
        """Each person's population, apart from its shape."""
        return self.kinds.take(self.kind)

    @cached_property
    def integrator(self) -> Integrator:
        """The integrator. What little a rough one is off by, the groups share."""
        return integrator_for(self.items, self.kinds).rough()

    @cached_property
    def by_group(self) -> list[Population]:
        """Each group's pooled population."""
        weights = np.bincount(self.kind, self.weights) + 1e-300
        members = (np.flatnonzero(self.group_of_kind == g) for g in range(self.group.max() + 1))
        return [self.kinds.take(rows).pooled(weights[rows]) for rows in members]

    def with_means_and_spreads(self) -> "NoDif":
        """Estimate each group's normal population, at the items as they are."""
        return self._fitted(np.zeros(self.items.set.n_values, bool))

    def with_items_and_shapes(self, scale: int) -> "NoDif":
        """Give each group a shape on one scale, and estimate all of it along with the items.

        Where items load on several scales the groups stay normal. Propagation is the only integral
        that is quick enough there, and it overrates wild shapes so much that they would win.
        """
        itemset, each = self.items.set, [group.on_scale(scale) for group in self.by_group]
        if itemset.has_slope_vectors:
            # A slope of exactly 0 is on a scale that its item does not measure.
            absent = (itemset.kinds == "slope") & (self.items.values == 0)
            return self._fitted((itemset.kinds != "other") & ~absent)
        mean, sd = np.array([[group.mean, group.sd] for group in each]).T
        store = SpreadStore(
            (Part(self.store, ShapeAnswers.of(itemset.size, len(each)), self.group),)
        )
        items = with_shapes(self.items, scale, mean, sd)
        start = replace(self, store=store, items=items, shaped=scale)
        # Guessing and the like would meet their bounds, and hardly bear on the groups' comparison.
        is_shape = items.set.item_of_value >= itemset.size
        return start._fitted((items.set.kinds == "other") == is_shape)

    def _count(self, store: Store, rows: np.ndarray, weights: np.ndarray) -> _Pass:
        population, group = self.kinds.take(rows), self.group_of_kind[rows]
        counts, found = self.integrator.count(store, population, weights)
        by_columns = [np.bincount(group, weights * v) for v in population.scores(found)]
        loglik, by_items = weights @ found.rows["loglik"], counts.terms(self.items).gradient
        return _Pass(loglik, by_items, np.transpose(by_columns), counts, found)

    @cached_property
    def _pass(self) -> _Pass:
        found = self._count(self.store, self.kind, self.weights)
        if self.shaped is None:
            return found
        # Persons who answer nothing but their shapes have the constant that normalises those.
        n, n_groups = self.group_of_kind.size, len(self.by_group)
        n_items = self.items.set.size - n_groups
        blank = MemoryStore(sparse.csr_array((n, n_items), dtype=np.uint8))
        store = SpreadStore((Part(blank, ShapeAnswers.of(n_items, n_groups), self.group_of_kind),))
        constant = self._count(store, np.arange(n), np.bincount(self.kind, self.weights))
        return found._replace(
            loglik=found.loglik - constant.loglik,
            by_items=found.by_items - constant.by_items,
            by_columns=found.by_columns - constant.by_columns,
        )

    def _barrier(self) -> tuple[float, np.ndarray | float]:
        """Return a log-prior that keeps correlations off 1, and its gradient by groups x columns.

        It is an LKJ prior. Without it, two scales that measure one thing meet the bound, which then
        holds up every step.
        """
        if not isinstance(self.kinds, MultiNormal):
            return 0.0, 0.0
        first = np.unique(self.group_of_kind, return_index=True)[1]
        of_groups, size = self.kinds.take(first), self.kinds.n_scales
        one, other = pairs(size)
        by_entries = np.linalg.inv(of_groups.covariance)[:, one, other] * (2 - (one == other))
        by_entries[:, :size] -= of_groups.sd**-2
        strength = _BARRIER * np.sqrt(np.bincount(self.group, self.weights))
        gradient = strength[:, None] * np.pad(by_entries, ((0, 0), (size, 0)))
        return strength @ np.linalg.slogdet(of_groups.correlation)[1], gradient

    def _moved(self, step: np.ndarray) -> "NoDif":
        size = self.items.set.n_values
        moves = step[size:].reshape(-1, len(self.kinds.columns))[self.group_of_kind]
        columns = self.kinds.from_columns(list(np.array(self.kinds.columns) + moves.T))
        itemset, old = self.items.set, self.items.values
        values = old + step[:size]
        # The thresholds around an empty category would cross, and so hold up every other step.
        for column in np.unique(itemset.column_of_value[itemset.rises]):
            at = np.flatnonzero(itemset.rises & (itemset.column_of_value == column))
            values[at] = np.maximum(values[at], values[at - 1] + (old[at] - old[at - 1]) / 10)
        items = Items(itemset, values)
        return replace(self, items=items, kinds=self.kinds.with_parameters(*columns))

    def _units(self, free: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Return directions of about one standard error, and the prior's variance along each."""
        found, itemset, population = self._pass, self.items.set, self.population
        sizes = np.bincount(self.group, self.weights) + 1
        blocks = found.counts.terms(self.items).information
        persons = np.full(itemset.n_values, sizes.sum())
        if self.shaped is not None:
            # Of a polynomial, answers tell the reliability to the power of its degree.
            known = (1 - found.estimates.variance / population.sd**2).clip(0.1)
            known = known.reshape(len(known), -1)[:, self.shaped]
            reliability = np.bincount(self.group, self.weights * known) / sizes
            precision = _SHAPE_SD**-2 + sizes[:, None] * reliability[:, None] ** DEGREES
            blocks[-1] = np.zeros_like(blocks[-1])
            np.einsum("ipp->ip", blocks[-1])[:, -DEGREES.size :] = precision
            itemset.groups[-1].matrix(persons)[:, -DEGREES.size :] = precision * _SHAPE_SD**2
            answers = np.bincount(itemset.item_of_code, found.counts.at_nodes.sum(axis=1))
            real = slice(itemset.groups[-1].first_value)
            persons[real] = 1 + answers[itemset.item_of_value[real]]
        roots = [
            _inverse_root(block * flags[:, None] * flags[:, :, None])
            for block, flags in zip(blocks, (g.matrix(free) for g in itemset.groups), strict=True)
        ]
        columns = range(len(population.columns))
        each = (population.information(found.estimates, d, d) for d in columns)
        precision = np.transpose([np.bincount(self.group, (self.weights + 1e-9) * v) for v in each])
        units = sparse.block_diag(
            [itemset.block_diagonal(roots), sparse.diags(precision.ravel() ** -0.5)]
        )
        return sparse.csr_array(units), np.r_[persons, sizes.repeat(len(columns))]

    def _fitted(self, free: np.ndarray) -> "NoDif":
        """Return the mode, under a prior around the start that weighs about as much as a person."""
        units, persons = self._units(free)

        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray] | None:
            trial = self._moved(units @ z) if z.any() else self
            # A grid for a wild trial could be very long.
            change = np.log(np.maximum(trial.kinds.sd / self.kinds.sd, 1e-300))
            if not (trial.items.is_possible and trial.kinds.is_proper and np.abs(change).max() < 3):
                return None
            barrier, by_barrier = trial._barrier()
            gradient = np.r_[trial._pass.by_items, (trial._pass.by_columns + by_barrier).ravel()]
            value = trial._pass.loglik + barrier - z @ (z / persons) / 2
            return value, gradient @ units - z / persons

        size = free.sum() + self._pass.by_columns.size
        with np.errstate(invalid="ignore"):
            z = _maximised(evaluate, persons.size, _SHORTFALL + _SHORTFALL_A_PARAMETER * size)
        return self._moved(units @ z)


def _inverse_root(blocks: np.ndarray) -> np.ndarray:
    """Return the inverse square roots of information matrices, with 0 where there is none."""
    sizes = np.sqrt(np.einsum("ipp->ip", blocks).clip(0))
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-6)
    values, vectors = np.linalg.eigh(blocks * scales[:, None] * scales[:, :, None])
    return (
        scales[:, :, None]
        * vectors
        * (values > 1e-9)[:, None]
        / np.sqrt(values.clip(1e-9))[:, None]
    )


def _maximised(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray] | None], size: int, tolerance: float
) -> np.ndarray:
    """Climb from 0 by L-BFGS, for a Hessian near the identity. Impossible points give None."""
    z, steps, gain = np.zeros(size), deque[tuple[np.ndarray, np.ndarray]](maxlen=_MEMORY), np.inf
    start = evaluate(z)
    assert start is not None
    value, gradient = start
    for _ in range(_MOST_STEPS):
        step = gradient
        if steps:
            step = (
                scipy.optimize.LbfgsInvHessProduct(*map(np.array, zip(*steps, strict=True)))
                @ gradient
            )
        # A flat direction shows only after steps along it, so one small gain is not enough.
        if gradient @ step / 2 < tolerance * (1 if gain < tolerance else 0.01):
            return z
        length = min(1.0, _LONGEST_STEP * max(np.abs(gradient).max(), 1) / np.abs(step).max())
        for _ in range(_MOST_TRIALS):
            if (found := evaluate(z + length * step)) is not None and found[0] > value:
                break
            length /= 4
        else:
            # Propagation's gradient is inexact under a bumpy shape, so the values decide.
            if not steps and found is not None and gain < tolerance:
                return z
            if not steps:
                break
            # A wild trial may have spoilt what was learned of the curvature.
            steps.clear()
            continue
        if step @ (gradient - found[1]) > 0:
            steps.append((length * step, gradient - found[1]))
        z, gain, (value, gradient) = z + length * step, found[0] - value, found
    # Within a standard error of the top, an integrator's own error can hide the way up.
    if gradient @ gradient > 1 + 2 * tolerance:
        warn(
            "The groups' distributions of ability did not settle, so some flags may be false. "
            "Screen a fit of these responses with groups=."
        )
    return z
