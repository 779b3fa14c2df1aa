"""Several abilities, where an item may load on any of them.

Expectation propagation gives each person a normal approximation, whose cost grows only with the
square of the scales. Unless the integral may be "rough", points around it then make it exact.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, MemoryStore, Store
from pmcore._families.items import Items
from pmcore._kernels import points, sites
from pmcore._kernels.simd import WIDTH
from pmcore._passes.predictors import (
    NO_CELLS,
    NO_DERIVATIVES,
    NO_SCORES,
    Answers,
    PredictorCounts,
    PredictorTables,
)
from pmcore._passes.run import PerPerson, Sums, cut, pieces, run_pass
from pmcore._persons import lattice, stein
from pmcore._persons.integrator import Integrator
from pmcore._persons.lattice import Rule, Weighted
from pmcore._persons.louis import Lost
from pmcore._persons.population import MultiNormal, pairs
from pmcore._persons.posterior import Estimates, Normals
from pmcore._persons.scales import Accuracy

# A third sweep changes a person's gradient by less than the propagation's own error.
_SWEEPS = 2
# The tables' spacing, for a logistic curve. Log-probabilities are off by 1e-5 and 1e-6.
_SPACINGS: dict[Accuracy, float] = {"rough": 1 / 4, "exact": 1 / 8, "finer": 1 / 8}
# These leave an error of about 1% of the SD of a person's gradient, from three scales up.
_POINTS, _INNER_POINTS = 256, 16
# A draw is picked among this many weighted points.
_POINTS_A_DRAW = 64
# Pieces of rows hold about this many numbers an array, which keeps them in the processor's cache.
_PIECE = 1 << 16
# The count only ends a failing search for a mode. Its curvature is differenced over so many SDs.
_NEWTON_STEPS, _DIFFERENCE = 30, 1e-2
# What the kernels may add to: counts, or else a table of derivatives, and the items' gradients.
_NO_OUTPUTS = NO_CELLS, NO_DERIVATIVES, NO_SCORES


@dataclass(frozen=True, eq=False)
class OnFactors(Integrator[MultiNormal]):
    """Expectation propagation over the items, made exact on a lattice unless "rough".

    ``specific`` flags the scales that are integrated one by one, given the others.
    ``variances`` has the largest prior variance of each item's predictor, and a last one of 0.
    """

    tables: PredictorTables
    accuracy: Accuracy
    specific: np.ndarray
    variances: np.ndarray
    noise: ClassVar[float] = 1e-5

    @classmethod
    def of(cls, items: Items, population: MultiNormal, accuracy: Accuracy | None) -> "OnFactors":
        """Tabulate the items wherever these persons' predictors can end up."""
        accuracy = accuracy or "rough"
        # The persons who are most extreme in any respect stand for all.
        ends = [f(v, axis=0) for v in population.parameters for f in (np.argmin, np.argmax)]
        n = max(map(len, population.parameters))
        some = population.take(np.unique(np.concatenate([np.arange(0, n, -(-n // 64)), *ends])))
        tables = PredictorTables.around(items, some.mean, some.covariance, _SPACINGS[accuracy])
        variances = (items.slope_matrix @ some.covariance * items.slope_matrix).sum(axis=-1)
        specific = lattice.specific_scales(items.set.loads, some.covariance)
        return cls(tables, accuracy, specific, np.append(variances.max(axis=0), 0.0))

    def rough(self) -> "OnFactors":
        """Return expectation propagation alone."""
        return replace(self, accuracy="rough")

    @cached_property
    def rule(self) -> Rule:
        """How many points a person gets."""
        more, n_general = 1 + (self.accuracy == "finer"), int((~self.specific).sum())
        if not n_general:
            return Rule(self.specific, 1, _POINTS // 2 * more)
        rule = Rule.of(self.specific, _POINTS)
        if self.specific.any():
            rule = Rule.of(self.specific, min(4 ** (n_general + 1), _POINTS), _INNER_POINTS)
        return rule._replace(n_outer=rule.n_outer * more)

    @property
    def _n_points(self) -> int:
        return 1 if self.accuracy == "rough" else self.rule.size

    def _pieces(
        self, block: Block, population: MultiNormal, n_points: int
    ) -> Iterator[tuple[slice, Answers, Normals]]:
        size = population.n_scales
        step = -(-_PIECE // (size * max(size, n_points) * WIDTH)) * WIDTH
        for rows in pieces(block.shape[0], step):
            some = population.take(rows)
            yield rows, self.tables.answers(block[rows]), Normals(some.mean, some.covariance)

    def _propagate(
        self,
        answers: Answers,
        prior: Normals,
        weights: PerPerson = 1.0,
        outputs: tuple[np.ndarray, ...] = _NO_OUTPUTS,
    ) -> tuple[Normals, np.ndarray]:
        n, tables, (cells, derivatives, scores) = len(answers.codes), self.tables, outputs
        found = Normals(
            *(np.array(np.broadcast_to(v, (n, *v.shape[1:])), order="C") for v in prior)
        )
        sums = np.full(n, weights, float), cells, derivatives, tables.places, scores
        curves = tables.chances, self.items.on_predictor.steepness.max(), self.variances
        return found, sites.propagate(*answers, *curves, _SWEEPS, *found, *sums)

    def _weigh(self, answers: Answers, prior: Normals, rule: Rule) -> Weighted:
        near, seeds = self._propagate(answers, prior)[0], lattice.seeds_of(self.tables, answers)
        return lattice.weigh(self.tables, answers, prior, near, rule, seeds)

    def _integrate(
        self,
        answers: Answers,
        prior: Normals,
        weights: PerPerson = 1.0,
        outputs: tuple[np.ndarray, ...] = _NO_OUTPUTS,
    ) -> tuple[Normals, np.ndarray]:
        """Return the posteriors' moments and the log-likelihoods, and add to the ``outputs``."""
        if self.accuracy == "rough":
            return self._propagate(answers, prior, weights, outputs)
        tables, found = self.tables, self._weigh(answers, prior, self.rule)
        cells, derivatives, scores = outputs
        if scores.size:
            at = found.clusters, found.theta, found.mass * np.reshape(weights, (-1, 1, 1))
            points.pull_back(*answers, tables.logs, *at, cells, derivatives, tables.places, scores)
        return lattice.moments(found, self.rule), found.loglik

    def tally(
        self, block: Block, population: MultiNormal, weights: PerPerson | None, by_code: bool
    ) -> Sums:
        """Count every answer at its own code, since nothing is quicker here."""
        n, size, (one, other) = block.shape[0], population.n_scales, pairs(population.n_scales)
        cells, scores = NO_CELLS, NO_SCORES
        if weights is not None:
            cells, scores = self.tables.empty_cells(), np.zeros((1, self.items.set.n_values + 1))
        theta, variance, gradient = np.empty((3, n, size))
        loglik, information = np.empty(n), np.empty((n * (weights is not None), one.size), "f4")
        for rows, answers, prior in self._pieces(block, population, self._n_points):
            share = 1.0 if weights is None else cut(weights, rows)
            found, loglik[rows] = self._integrate(
                answers, prior, share, (cells, NO_DERIVATIVES, scores)
            )
            theta[rows], variance[rows] = found.mean, np.einsum("jkk->jk", found.covariance)
            if weights is not None:
                precision = np.linalg.inv(prior.covariance)
                gradient[rows] = (precision @ (found.mean - prior.mean)[..., None])[..., 0]
                gained = precision - precision @ found.covariance @ precision
                information[rows] = gained[:, one, other]
        if weights is None:
            return Sums({}, Estimates(theta, variance, loglik).rows)
        totals = {"counts": self.tables.counted(cells), "slopes": scores[0, :-1]}
        return Sums(totals, Estimates(theta, variance, loglik, gradient, information).rows)

    def normals(self, store: Store, population: MultiNormal, *, at_modes: bool = False) -> Normals:
        """Return the posteriors' means and covariances, or their modes and inverse curvatures."""
        return Normals(**run_pass(store, self._modes if at_modes else self._means, population).rows)

    def _means(self, block: Block, population: MultiNormal) -> Sums:
        parts = self._pieces(block, population, self._n_points)
        return _joined(self._integrate(answers, prior)[0] for _, answers, prior in parts)

    def count(
        self, store: Store, population: MultiNormal, weights: PerPerson, *, by_code: bool = False
    ) -> tuple[PredictorCounts, Estimates]:
        """Return every answer counted at its item's predictor, and `estimate`."""
        totals, rows = run_pass(store, self.tally, population, weights, by_code)
        grid, everybody = self.tables.grid, population.pooled(weights)
        counts = PredictorCounts(
            *(grid.nodes, grid.ends, totals["counts"]),
            slope_gradient=totals["slopes"],
            mean=everybody.mean[0],
            covariance=everybody.covariance[0],
        )
        return counts, Estimates.of(rows)

    def person_scores(
        self,
        block: Block,
        population: MultiNormal,
        chain: sparse.csr_array,
        nodes: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return each person's gradient by the items' values, times ``chain``."""
        out, width = np.zeros((block.shape[0], chain.shape[1])), self.items.set.n_values + 1

        def add(block: Block, population: MultiNormal, numbers: np.ndarray) -> Sums:
            n_points = max(width // population.n_scales, self._n_points)
            for rows, answers, prior in self._pieces(block, population, n_points):
                scores = np.zeros((len(answers.codes), width))
                self._integrate(answers, prior, 1.0, (NO_CELLS, self.tables.derivatives, scores))
                out[numbers[rows]] = scores[:, :-1] @ chain
            return Sums({}, {})

        run_pass(MemoryStore(block), add, population, np.arange(len(out)))
        return out

    def lost(
        self,
        store: Store,
        population: MultiNormal,
        weights: PerPerson,
        jacobians: list[sparse.csr_array],
    ) -> Lost:
        """Return the information that is lost by not knowing the abilities."""
        return stein.lost(self.tables, self._approximations, store, population, weights, jacobians)

    def lost_by_item(
        self, store: Store, population: MultiNormal, weights: PerPerson
    ) -> list[np.ndarray]:
        """Return the blocks of `lost` that are each item's own, by group of items."""
        return stein.lost_by_item(self.tables, self._approximations, store, population, weights)

    def _approximations(
        self, block: Block, population: MultiNormal, n_points: int
    ) -> Iterator[tuple[slice, Answers, Normals, Normals]]:
        """Yield pieces of rows, with their answers, their priors and the propagation's normals."""
        for rows, answers, prior in self._pieces(block, population, n_points):
            yield rows, answers, prior, self._propagate(answers, prior)[0]

    def draw(self, store: Store, population: MultiNormal, levels: np.ndarray) -> np.ndarray:
        """Pick each draw among fresh weighted points (sampling importance resampling)."""
        return run_pass(store, self._draw, population, levels).rows["theta"]

    def _draw(self, block: Block, population: MultiNormal, levels: np.ndarray) -> Sums:
        theta = np.empty((*levels.shape, population.n_scales))
        rule = Rule.of(np.zeros_like(self.specific), _POINTS_A_DRAW)
        for rows, answers, prior, near in self._approximations(block, population, rule.size):
            for k, level in enumerate(levels[rows].T):
                seeds = (level * 2.0**53).astype(np.uint64)
                found = lattice.weigh(self.tables, answers, prior, near, rule, seeds)
                picks = (found.mass[:, 0, :-1].cumsum(axis=1) < level[:, None]).sum(axis=1)
                theta[rows, k] = found.theta[np.arange(picks.size), :, picks]
        return Sums({}, {"theta": theta})

    def modes(self, store: Store, population: MultiNormal) -> Estimates:
        """Take Newton steps from the posterior means."""
        theta, covariance = self.normals(store, population, at_modes=True)
        return Estimates(theta, np.einsum("jkk->jk", covariance))

    def _modes(self, block: Block, population: MultiNormal) -> Sums:
        size, parts = population.n_scales, []
        for rows, _, prior, near in self._approximations(block, population, 2 * size + 1):
            theta, precision = near.mean, np.linalg.inv(prior.covariance)
            sd = np.sqrt(np.einsum("jkk->jk", near.covariance))[:, None]
            around = _DIFFERENCE * sd * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
            for _ in range(_NEWTON_STEPS):
                at = theta[:, None] + around
                gradients = self.tables.loglik_at(block[rows], at)[1]
                gradients -= (at - prior.mean[:, None]) @ precision
                falls = gradients[:, size + 1 :] - gradients[:, 1 : size + 1]
                covariance = stein.inverse(falls / (2 * _DIFFERENCE * sd.swapaxes(1, 2)), precision)
                step = gradients[:, :1] @ covariance
                # With guessing, a full step can jump over the mode.
                longest = np.abs(step / sd).max(axis=2)
                theta = theta + step[:, 0] / np.maximum(longest, 1.0)
                if longest.max() < 1e-6:
                    break
            parts.append(Normals(theta, covariance))
        return _joined(parts)


def _joined(parts: Iterable[Normals]) -> Sums:
    return Sums({}, Normals(*map(np.concatenate, zip(*parts, strict=True)))._asdict())
