"""The log-posterior of a model on some weighted rows, and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pmcore._data.stores import Store
from pmcore._families.items import Items
from pmcore._fitting.kinds import Kinds
from pmcore._fitting.problem import Problem
from pmcore._kernels.grid import HALO, Grid
from pmcore._models.compiling import differences
from pmcore._models.compiling.compiled import NO_ROWS
from pmcore._passes.likelihood import Counts, ItemTerms, count_pass, item_terms
from pmcore._passes.narrowing import holds, narrowed
from pmcore._passes.population import Persons, coordinates, from_coordinates, is_proper, pooled
from pmcore._passes.tables import REACH, Accuracy, ItemCoreset, Tables


@dataclass(frozen=True, eq=False)
class State:
    """One evaluation. A joint fit's abilities are ``shift + scale * theta``.

    ``value`` is NaN for a joint fit, which seeks a fixed point and maximises nothing. The
    gradient by variance components is in ``pressure``, and zero in ``gradient`` if they are held.
    ``by_kind`` is mu and sigma for each kind of row, by which ``pulls`` also goes.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    loglik: float
    tables: Tables
    counts: Counts
    items: ItemTerms
    pulls: tuple[np.ndarray, ...]
    persons: Persons
    by_kind: tuple[Any, Any]
    moments: np.ndarray
    shift: float
    scale: float
    pressure: np.ndarray

    @property
    def mu(self) -> Any:
        """The rows' prior means."""
        return self.persons.mu

    @property
    def sigma(self) -> Any:
        """The rows' prior spreads."""
        return self.persons.sigma

    @property
    def theta(self) -> np.ndarray:
        """The rows' abilities."""
        return self.persons.rows["theta"]

    @property
    def variance(self) -> np.ndarray:
        """The variances of those."""
        return self.persons.rows["variance"]

    @property
    def nodes(self) -> np.ndarray:
        """The abilities at which the items meet the counts."""
        return self.shift + self.scale * self.tables.grid.nodes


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
        """The row numbers, if the population's parameters differ by person."""
        if not self.problem.compiled.per_person:
            return NO_ROWS
        return np.arange(self.store.shape[0]) if self.index is None else self.index

    @cached_property
    def kinds(self) -> Kinds:
        """The rows by their population, and by the items that they may answer."""
        problem, data = self.problem, self.problem.compiled.person_data
        if data is not None and len(problem.frames[1]) > 1:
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

    def _population(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(coordinates(*self.problem.compiled.forward(x, self.kinds.rows)[1:]))

    @cached_property
    def _population_plan(self) -> differences.Plan:
        compiled = self.problem.compiled
        return differences.jacobian_plan(
            self._population, compiled.probe, compiled.box, compiled.population
        )

    def population_jacobians(self, x: np.ndarray) -> list[sparse.csr_array]:
        """Return each coordinate's derivatives by kind of row, or nothing if all are fixed."""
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
    """

    sample: Sample
    weights: Any
    item_coreset: ItemCoreset | None = None
    gradient_offset: Any = 0.0
    moment_offset: Any = 0.0
    accuracy: Accuracy = "exact"
    correction: Callable[[np.ndarray], np.ndarray] | None = None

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

    def parameters(self, x: np.ndarray) -> tuple[Items, Any, Any]:
        """Return the items, and the rows' mu and sigma."""
        kinds = self.sample.kinds
        values, mu, sigma = self.problem.compiled.forward(x, kinds.rows)
        return Items(self.problem.structure.itemset, values), kinds.spread(mu), kinds.spread(sigma)

    def population(self, mu: Any, sigma: Any) -> tuple[Any, Any]:
        """Return the mu and sigma of all the persons together."""
        return pooled(mu, sigma, self.weights)

    @cached_property
    def total_weight(self) -> float:
        """How many persons the rows stand for."""
        return self.total(1.0)

    def total(self, values: Any) -> Any:
        """Return the weighted sum of a value that each row has, or has on each scale."""
        if np.ndim(values) == 2:
            return np.broadcast_to(self.weights, len(values)) @ values
        if np.ndim(values) and np.ndim(self.weights):
            return float(self.weights @ values)
        product = np.sum(self.weights) * np.sum(values)
        return float(
            product * (1 if np.ndim(values) or np.ndim(self.weights) else self.store.shape[0])
        )

    def spend_pass(self) -> None:
        """Note that these rows are read, if they are all the rows."""
        if self.index is None:
            self.problem.passes.spend()

    def prior_sigma(self, sigma: Any) -> Any:
        """Return the SD of the abilities' prior: one that is not normal has no normal part."""
        return sigma if self.problem.structure.prior.normal else np.inf

    def tabulate(self, items: Items, mu: Any, sigma: Any) -> Tables:
        """Return the tables on a grid that covers the abilities."""
        structure = self.problem.structure
        if structure.marginal:
            return Tables.for_population(items, mu, sigma, self.accuracy)
        prior, reach = structure.prior, REACH * sigma
        # Flat priors reach their bounds, and any ability may on a long test.
        lower = prior.lower if np.isfinite(prior.lower) else np.min(mu - reach)
        upper = prior.upper if np.isfinite(prior.upper) else np.max(mu + reach)
        grid, log_prior = Grid.between(lower, upper, items.steepness, exact=True), 0.0
        if prior.log_density is not None:
            # Continued past the bounds by reflection, since interpolation needs finite values.
            inside = np.clip(grid.nodes[HALO : grid.last + 1], lower + 1e-9, upper - 1e-9)
            padding = (HALO, grid.nodes.size - grid.last - 1)
            density = np.maximum(prior.log_density(inside), -1e6)
            log_prior = np.pad(density, padding, "reflect", reflect_type="odd")  # type: ignore[assignment]
        return Tables(items, grid, log_prior, self.item_coreset)

    def _count(
        self, items: Items, mu: Any, sigma: Any
    ) -> tuple[Tables, Counts, dict[str, np.ndarray]]:
        structure = self.problem.structure
        people = structure.marginal, mu, self.prior_sigma(sigma), self.weights
        plain = structure.prior.normal and self.item_coreset is None
        if plain and (tables := narrowed(self.store, items, mu, sigma)) is not None:
            counts, rows = count_pass(self.store, tables, *people)
            theta, prior = rows["theta"], structure.prior
            if holds(tables, rows) and prior.lower < theta.min() <= theta.max() < prior.upper:
                return tables, counts, rows
        tables = self.tabulate(items, mu, sigma)
        return tables, *count_pass(self.store, tables, *people)

    def evaluate(self, x: np.ndarray, *, like: State | None = None) -> State | None:
        """Return the state at ``x``, or None where the model is impossible.

        With ``like``, a joint fit's abilities are standardised as they are in that state.
        """
        compiled, marginal = self.problem.compiled, self.problem.structure.marginal
        kinds, itemset = self.sample.kinds, self.problem.structure.itemset
        values, *by_kind = compiled.forward(x, kinds.rows)
        items = Items(itemset, values)
        if not (np.isfinite(values).all() and items.is_possible and is_proper(*by_kind)):
            return None
        mu, sigma = map(kinds.spread, by_kind)
        self.spend_pass()
        tables, counts, rows = self._count(items, mu, sigma)
        # Several states live at once, so each drops its items x nodes tables.
        tables = replace(tables)
        theta, persons = rows["theta"], Persons.of(mu, sigma, rows)
        moments, shift, scale = np.zeros(0), 0.0, 1.0
        if not marginal:
            moments = np.array([self.total(v) for v in moment_terms(theta, mu, sigma)])
            matched = moments + self.moment_offset if like is None else like.moments
            shift, scale = self._standardisation(matched)
        terms = item_terms(tables, counts, shift, scale)
        pulls = [terms.gradient]
        if compiled.population:
            pulls += from_coordinates([kinds.total(self.weights * v) for v in persons.scores()])
        log_prior, gradient = compiled.backward(x, kinds.rows, *pulls)
        if not (np.isfinite(log_prior) and np.isfinite(gradient).all()):
            return None
        loglik = self.total(rows.pop("loglik")) if marginal else terms.loglik
        if self.correction is not None:
            added = self.correction(x)
            loglik, gradient = loglik + added[0], gradient + added[1:]
        held = self.problem.held
        pressure = gradient[held.index]
        if held.active:
            log_prior, gradient = (
                log_prior + held.value(x),
                gradient * ~held.flags + held.gradient(x),
            )
        value = log_prior + loglik + np.sum(self.gradient_offset * x) if marginal else np.nan
        return State(
            x=x,
            value=value,
            gradient=gradient + self.gradient_offset,
            loglik=loglik,
            tables=tables,
            counts=counts,
            items=terms,
            pulls=tuple(pulls),
            persons=persons,
            by_kind=(by_kind[0], by_kind[1]),
            moments=moments,
            shift=shift,
            scale=scale,
            pressure=pressure,
        )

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


def moment_terms(theta: np.ndarray, mu: Any, sigma: Any) -> tuple[Any, ...]:
    """Return the values whose weighted sums fix a joint fit's standardisation."""
    return 1.0, theta, theta**2, mu, mu**2 + sigma**2
