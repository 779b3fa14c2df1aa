"""The log-posterior of a model on some weighted rows, which optimisers and samplers share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmcore._data.stores import Store
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._fitting.subpopulations import Subpopulations
from pmcore._models.compiling.compiled import CompiledModel
from pmcore._passes.counts import Counts, ItemTerms
from pmcore._passes.run import PerPerson
from pmcore._passes.tables import ItemCoreset
from pmcore._persons.choice import integrator_for
from pmcore._persons.grid import JointPrior
from pmcore._persons.integrator import Integrator
from pmcore._persons.narrowing import count_narrowly
from pmcore._persons.population import Population
from pmcore._persons.posterior import Estimates
from pmcore._persons.scales import Accuracy


class Point(NamedTuple):
    """The model at ``x``. The ``population`` is given by row, and ``by_subpopulation``."""

    x: np.ndarray
    integrator: Integrator
    population: Population
    by_subpopulation: Population


class Evaluation(NamedTuple):
    """The two parts of the log-posterior, and the gradient of their sum.

    ``cotangents`` are the log-likelihood's gradients by the items' values and, if the population is
    free, by the parameters of each subpopulation.
    """

    log_prior: float
    loglik: float
    gradient: np.ndarray
    item_terms: ItemTerms
    cotangents: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class LogPosterior:
    """It holds no other answers than these rows', so a coreset's is cheap to send to a process.

    ``rows`` is their numbers, if the model has terms by person. The last four fields choose
    the integrator, as in `integrator_for`.
    """

    compiled: CompiledModel
    itemset: ItemSet
    store: Store
    subpopulations: Subpopulations
    rows: np.ndarray
    weights: PerPerson
    accuracy: Accuracy
    joint: JointPrior | None = None
    subset: ItemCoreset | None = None
    sums_only: bool = False

    def at(self, x: np.ndarray) -> Point | None:
        """Return the model at ``x``, or None where it is impossible."""
        values, by_subpopulation = self.compiled.forward(x, self.subpopulations.rows)
        items = Items(self.itemset, values)
        # Samplers try wild values, whose squares must not overflow.
        if not (
            np.abs(values).max(initial=0) < 1e50
            and items.is_possible
            and by_subpopulation.is_proper
        ):
            return None
        population = by_subpopulation.map(self.subpopulations.expand)
        integrator = integrator_for(
            items,
            population,
            self.accuracy,
            joint=self.joint,
            subset=self.subset,
            sums_only=self.sums_only,
            store=self.store,
        )
        return Point(x, integrator, population, by_subpopulation)

    def value(self, point: Point) -> float:
        """Return the marginal log-posterior alone, which takes about half of a gradient's work."""
        loglik = point.integrator.estimate(self.store, point.population).rows["loglik"]
        if (terms := self.compiled.person_terms) is not None:
            loglik = loglik + terms.entries(point.x, self.rows).sum(axis=1)
        return self.compiled.log_prior(point.x) + float(np.sum(self.weights * loglik))

    def count(self, point: Point) -> tuple[Counts, Estimates]:
        """Make the pass that `evaluate` needs: the E step of the EM algorithm."""
        return count_narrowly(point.integrator, self.store, point.population, self.weights)

    def evaluate(self, point: Point, counts: Counts, found: Estimates) -> Evaluation | None:
        """Return the value and the gradient, or None unless both are finite."""
        terms = counts.terms(point.integrator.items)
        subpopulations = self.subpopulations
        population = point.population
        cotangents = [terms.gradient]
        if self.compiled.population:
            cotangents += population.cotangents(found, self.weights, subpopulations.total)
        log_prior, gradient = self.compiled.backward(point.x, subpopulations.rows, *cotangents)
        if (others := self.compiled.person_terms) is not None:
            value, slope = others.total(point.x, self.rows, self.weights)
            log_prior, gradient = log_prior + value, gradient + slope
        loglik = terms.loglik if found.loglik is None else np.sum(self.weights * found.loglik)
        if not (np.isfinite(log_prior + loglik) and np.isfinite(gradient).all()):
            return None
        return Evaluation(log_prior, float(loglik), gradient, terms, tuple(cotangents))
