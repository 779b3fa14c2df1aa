"""What a fit optimises: the log-posterior on some rows, matched to the full data's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcore._data.stores import Store
from pmcore._families.items import Items
from pmcore._fitting.hierarchy.determinant import LaplaceTerm
from pmcore._fitting.kinds import Kinds
from pmcore._fitting.log_posterior import LogPosterior
from pmcore._fitting.problem import Problem
from pmcore._fitting.term_plans import TermPlans
from pmcore._models.compiling import differences
from pmcore._models.compiling.compiled import NO_ROWS
from pmcore._passes.counts import Counts, ItemTerms
from pmcore._passes.run import PerPerson
from pmcore._passes.tables import ItemCoreset
from pmcore._persons.integrator import Integrator
from pmcore._persons.population import Population
from pmcore._persons.posterior import Estimates
from pmcore._persons.scales import Accuracy


@dataclass(frozen=True, eq=False)
class State:
    """One evaluation. A joint fit's abilities are ``shift + scale * theta``.

    ``value`` is NaN for a joint fit, which seeks a fixed point and maximises nothing.
    ``plain_gradient`` has no offset and no Laplace term, and includes the variance components.
    ``population`` is the rows', and ``by_kind`` that of each kind of row. ``cotangents`` are the
    log-likelihood's gradients by the items' values and, if it is free, by ``by_kind``'s parameters.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    loglik: float
    integrator: Integrator
    counts: Counts
    item_terms: ItemTerms
    cotangents: tuple[np.ndarray, ...]
    population: Population
    by_kind: Population
    estimates: Estimates
    moments: np.ndarray
    shift: float
    scale: float
    plain_gradient: np.ndarray

    @property
    def items(self) -> Items:
        """The items."""
        return self.integrator.items

    @property
    def theta(self) -> np.ndarray:
        """The rows' abilities."""
        return self.estimates.theta

    @property
    def variance(self) -> np.ndarray:
        """The variances of those."""
        return self.estimates.variance


@dataclass(frozen=True, eq=False)
class Sample:
    """All rows, or those of ``index``, and what is learned about them whatever their weights."""

    problem: Problem
    store: Store
    index: np.ndarray | None  # type: ignore[assignment]

    @classmethod
    def whole(cls, problem: Problem) -> "Sample":
        """Return all rows."""
        return cls(problem, problem.structure.store, None)

    @cached_property
    def rows(self) -> np.ndarray:
        """The row numbers, if the population or other terms differ by person."""
        if not (self.problem.compiled.per_person or self.problem.compiled.person_terms):
            return NO_ROWS
        return np.arange(self.store.shape[0]) if self.index is None else self.index

    @cached_property
    def kinds(self) -> Kinds:
        """The rows by their population, and by the items that they may answer."""
        problem, data = self.problem, self.problem.compiled.person_data
        if data is not None and len(problem.linked_sets[1]) > 1:
            data = [*data, problem.forms(np.arange(problem.structure.store.shape[0]))]
        return Kinds.of(self.index, self.store.shape[0], data)

    @cached_property
    def hessian_plan(self) -> differences.Plan:
        """How to measure the curvature of the priors, and of the map to items and population."""
        compiled = self.problem.compiled
        return (
            compiled.hessian_plan(self.kinds.rows)
            if compiled.population
            else compiled.rowless_hessian_plan
        )

    @cached_property
    def term_plans(self) -> TermPlans:
        """How to measure the first and second derivatives of terms that involve ability."""
        return TermPlans(self.problem.compiled, self.rows)

    @cached_property
    def person_term_plans(self) -> tuple[differences.Plan, differences.Plan]:
        """The same for terms by person that do not."""
        compiled = self.problem.compiled
        assert compiled.person_terms is not None
        return compiled.person_terms.plans(self.rows, compiled.probe, compiled.box)

    def _population(self, x: np.ndarray) -> np.ndarray:
        columns = self.problem.compiled.forward(x, self.kinds.rows)[1].columns
        return np.concatenate([np.zeros(0), *columns])

    @cached_property
    def _population_plan(self) -> differences.Plan:
        compiled = self.problem.compiled
        return differences.jacobian_plan(
            self._population, compiled.probe, compiled.box, compiled.population
        )

    def population_jacobians(self, x: np.ndarray) -> list[sparse.csr_array]:
        """Return each column's derivatives by kind of row, or nothing if all are fixed."""
        if not self.problem.compiled.population:
            return []
        both = differences.jacobian(self._population, x, self.problem.box, self._population_plan)
        size = self.kinds.rows.size
        return [both[start : start + size] for start in range(0, both.shape[0], size)]

    @cached_property
    def reach(self) -> sparse.csr_array:
        """Kinds x parameters: whose population each moves.

        A further column for each variable has the kinds that it does not move, as a first group's.
        """
        compiled, size = self.problem.compiled, self.kinds.rows.size
        parts = map(abs, self.population_jacobians(compiled.probe))
        moved = sum(parts, sparse.csr_array((size, compiled.size))) > 0
        rest = [moved[:, where].sum(axis=1)[:, None] == 0 for where in compiled.population]
        return sparse.hstack([moved, *map(sparse.csr_array, rest)], "csr", float)


@dataclass(frozen=True, eq=False)
class Objective:
    """A model on weighted rows.

    The offsets are what the rows' gradient and abilities' moments lack of the full data's. A
    ``correction`` gives what the ``accuracy`` lacks in the log-likelihood, and in its gradient.
    With a ``laplace`` term the effects are integrated out, given the variance components.
    """

    sample: Sample
    weights: PerPerson
    item_coreset: ItemCoreset | None = None
    gradient_offset: np.ndarray | float = 0.0
    moment_offset: np.ndarray | float = 0.0
    accuracy: Accuracy = "exact"
    correction: Callable[[np.ndarray], np.ndarray] | None = None
    laplace: LaplaceTerm | None = None

    @classmethod
    def whole(cls, problem: Problem) -> "Objective":
        """Return that of all rows."""
        return cls(Sample.whole(problem), problem.weights)

    @property
    def problem(self) -> Problem:
        """The model and all of its data."""
        return self.sample.problem

    @property
    def store(self) -> Store:
        """The rows' responses."""
        return self.sample.store

    @property
    def index(self) -> np.ndarray | None:
        """The rows' positions, or None if they are all."""
        return self.sample.index

    @cached_property
    def log_posterior(self) -> LogPosterior:
        """The rows' own log-posterior, with no offset or correction."""
        structure = self.problem.structure
        return LogPosterior(
            self.problem.compiled,
            structure.itemset,
            self.store,
            self.sample.kinds,
            self.sample.rows,
            self.weights,
            self.accuracy,
            None if structure.marginal else structure.prior,
            self.item_coreset,
        )

    def parameters(self, x: np.ndarray) -> tuple[Items, Population]:
        """Return the items, and the rows' population."""
        kinds = self.sample.kinds
        values, by_kind = self.problem.compiled.forward(x, kinds.rows)
        return Items(self.problem.structure.itemset, values), by_kind.map(kinds.expand)

    @cached_property
    def total_weight(self) -> float:
        """How many persons the rows stand for."""
        return float(self.total(1.0))

    def total(self, values: PerPerson) -> np.ndarray:
        """Return the weighted sum of a value that each row has, or has on each scale."""
        weights, n = self.weights, self.store.shape[0]
        if not np.ndim(values):
            return np.asarray(values * (np.sum(weights) if np.ndim(weights) else n * weights))
        return np.dot(weights, values) if np.ndim(weights) else weights * np.sum(values, axis=0)

    def at_face_value(self) -> "Objective":
        """Return it with weights that add up to no more than the rows."""
        share = min(self.store.shape[0] / self.total_weight, 1.0)
        return replace(self, weights=self.weights * share)

    def spend_pass(self) -> None:
        """Note that these rows are read, if they are all the rows."""
        if self.index is None:
            self.problem.passes.spend()

    def evaluate(self, x: np.ndarray, *, like: State | None = None) -> State | None:
        """Return the state at ``x``, or None where the model is impossible.

        With ``like``, a joint fit's abilities are standardised as they are in that state.
        """
        log_posterior = self.log_posterior
        if (point := log_posterior.at(x)) is None:
            return None
        self.spend_pass()
        counts, found = log_posterior.count(point)
        population, marginal = point.population, log_posterior.joint is None
        moments, shift, scale = np.zeros(0), 0.0, 1.0
        if not marginal:
            moments = np.array([self.total(v) for v in moment_terms(found.theta, population)])
            matched = moments + self.moment_offset if like is None else like.moments
            shift, scale = self._standardisation(matched)
            counts = counts.moved(shift, scale)
        if (evaluation := log_posterior.evaluate(point, counts, found)) is None:
            return None
        log_prior, loglik, gradient, terms, cotangents = evaluation
        if self.correction is not None:
            added = self.correction(x)
            loglik, gradient = loglik + added[0], gradient + added[1:]
        log_prior += self.laplace.value(x) if self.laplace else 0.0
        value = log_prior + loglik + np.sum(self.gradient_offset * x) if marginal else np.nan
        return State(
            x=x,
            value=value,
            gradient=self.with_laplace(x, gradient) + self.gradient_offset,
            loglik=loglik,
            # Several states live at once, so each drops its largest arrays.
            integrator=point.integrator.without_tables(),
            estimates=found._replace(loglik=None),
            counts=counts,
            item_terms=terms,
            cotangents=cotangents,
            population=population,
            by_kind=point.by_kind,
            moments=moments,
            shift=shift,
            scale=scale,
            plain_gradient=gradient,
        )

    def with_laplace(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Add the Laplace term's gradient, if there is one, and fix the variance components."""
        if self.laplace is None:
            return gradient
        return (gradient + self.laplace.gradient(x)) * ~self.problem.is_component

    def _standardisation(self, moments: np.ndarray) -> tuple[float, float]:
        """Give the abilities their prior's mean and SD, as far as the items can follow.

        Left alone, a joint mode shrinks the abilities and inflates the slopes without end.
        """
        mean, square, prior_mean, prior_square = moments[1:] / moments[0]
        variance, scale = square - mean**2, 1.0
        shifts, stretches = self.problem.follows
        if stretches and variance > 1e-12:
            scale = np.sqrt(max(prior_square - prior_mean**2, 1e-12) / variance)
        return (prior_mean if shifts else mean) - scale * mean, scale

    def matched_to(self, full: State, *, gradient: bool) -> tuple["Objective", State]:
        """Return this objective with the offsets that make it agree with the full data there."""
        plain = replace(self, gradient_offset=0.0, moment_offset=0.0)
        state = plain.evaluate(full.x, like=full)
        assert state is not None
        gap = full.gradient - state.gradient if gradient else np.zeros(full.x.size)
        matched = replace(self, gradient_offset=gap, moment_offset=full.moments - state.moments)
        return matched, replace(
            state, gradient=state.gradient + gap, value=state.value + gap @ full.x
        )


def moment_terms(theta: np.ndarray, population: Population) -> tuple[PerPerson, ...]:
    """Return the values whose weighted sums fix a joint fit's standardisation."""
    return 1.0, theta, theta**2, population.mean, population.mean**2 + population.sd**2
