"""What a fit optimises: the log-posterior on some rows, matched to the full data's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmcore._data.stores import Store
from pmcore._families.items import Items
from pmcore._fitting import joint
from pmcore._fitting.hierarchy.determinant import LaplaceTerm
from pmcore._fitting.log_posterior import LogPosterior
from pmcore._fitting.problem import Problem
from pmcore._fitting.sample import Sample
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
    ``moments`` are the totals of `Objective.moment_terms`. The other fields are those of a `Point`,
    of its pass and of its `Evaluation`.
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
    by_subpopulation: Population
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
            self.sample.subpopulations,
            self.sample.rows,
            self.weights,
            self.accuracy,
            None if structure.marginal else structure.prior,
            self.item_coreset,
        )

    def parameters(self, x: np.ndarray) -> tuple[Items, Population]:
        """Return the items, and the rows' population."""
        subpopulations = self.sample.subpopulations
        values, by_subpopulation = self.problem.compiled.forward(x, subpopulations.rows)
        return Items(self.problem.structure.itemset, values), by_subpopulation.map(
            subpopulations.expand
        )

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
        population, is_joint = point.population, log_posterior.joint is not None
        moments = np.array([self.total(v) for v in self.moment_terms(found.theta, population)])
        shift, scale = 0.0, 1.0
        if is_joint:
            matched = moments + self.moment_offset if like is None else like.moments
            shift, scale = joint.standardisation(matched, *self.problem.follows)
            counts = counts.moved(shift, scale)
        if (evaluation := log_posterior.evaluate(point, counts, found)) is None:
            return None
        log_prior, loglik, gradient, terms, cotangents = evaluation
        if self.correction is not None:
            added = self.correction(x)
            loglik, gradient = loglik + added[0], gradient + added[1:]
        log_prior += self.laplace.value(x) if self.laplace else 0.0
        value = np.nan if is_joint else log_prior + loglik + np.sum(self.gradient_offset * x)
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
            by_subpopulation=point.by_subpopulation,
            moments=moments,
            shift=shift,
            scale=scale,
            plain_gradient=gradient,
        )

    def moment_terms(self, theta: np.ndarray, population: Population) -> tuple[PerPerson, ...]:
        """Return the values whose totals a coreset must match, beside the gradient."""
        return (1.0,) if self.log_posterior.joint is None else joint.moment_terms(theta, population)

    def with_laplace(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Add the Laplace term's gradient, if there is one, and fix the variance components."""
        if self.laplace is None:
            return gradient
        return (gradient + self.laplace.gradient(x)) * ~self.problem.is_component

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
