"""The log-posterior of a model on some weighted rows, and its gradient."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmcore._data.stores import Store
from pmcore._fitting.problem import Problem
from pmcore._kernels.grid import HALO, Grid
from pmcore._passes.likelihood import ItemTerms, count_pass, item_terms, population_scores
from pmcore._passes.tables import REACH, ItemCoreset, Tables


@dataclass(frozen=True, eq=False)
class State:
    """One evaluation. A joint fit's abilities are ``shift + scale * theta``.

    ``value`` is NaN for a joint fit, which seeks a fixed point and maximises nothing.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    loglik: float
    tables: Tables
    totals: dict[str, Any]
    items: ItemTerms
    pulls: tuple[np.ndarray, ...]
    mu: Any
    sigma: Any
    theta: np.ndarray
    variance: np.ndarray
    moments: np.ndarray
    shift: float
    scale: float


@dataclass(frozen=True, eq=False)
class Objective:
    """A model on all rows, or on the coreset ``index``.

    The offsets are what the rows' gradient and abilities' moments lack of the full data's.
    ``memo`` keeps what was learned about these rows, whatever their weights.
    """

    problem: Problem
    store: Store
    weights: Any
    index: np.ndarray | None = None
    item_coreset: ItemCoreset | None = None
    gradient_offset: Any = 0.0
    moment_offset: Any = 0.0
    memo: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def rows(self) -> np.ndarray:
        """The row numbers, if the population's parameters differ by person."""
        if not self.problem.compiled.per_person:
            return np.zeros(0, np.int64)
        return np.arange(self.store.shape[0]) if self.index is None else self.index

    @cached_property
    def total_weight(self) -> float:
        """How many persons the rows stand for."""
        return self.total(1.0)

    def total(self, values: Any) -> float:
        """Return the weighted sum of a value that each row has."""
        if np.ndim(values) and np.ndim(self.weights):
            return float(self.weights @ values)
        product = np.sum(self.weights) * np.sum(values)
        return float(
            product * (1 if np.ndim(values) or np.ndim(self.weights) else self.store.shape[0])
        )

    def count_pass(self) -> None:
        """Note that these rows are read, if they are all the rows."""
        if self.index is None:
            self.problem.passes.spend()

    def prior_sigma(self, sigma: Any) -> Any:
        """Return the SD of the abilities' prior: one that is not normal has no normal part."""
        return sigma if self.problem.structure.prior.normal else np.inf

    def tabulate(self, items: np.ndarray, mu: Any, sigma: Any) -> Tables:
        """Return the tables on a grid that covers the abilities."""
        structure = self.problem.structure
        if structure.marginal:
            return Tables.for_population(items, structure.guessing, mu, sigma)
        prior, reach = structure.prior, REACH * sigma
        # Flat priors reach their bounds, and any ability may on a long test.
        lower = prior.lower if np.isfinite(prior.lower) else np.min(mu - reach)
        upper = prior.upper if np.isfinite(prior.upper) else np.max(mu + reach)
        grid, log_prior = Grid.between(lower, upper, items[0], exact=True), 0.0
        if prior.log_density is not None:
            # Continued past the bounds by reflection, since interpolation needs finite values.
            inside = np.clip(grid.nodes[HALO : grid.last + 1], lower + 1e-9, upper - 1e-9)
            padding = (HALO, grid.nodes.size - grid.last - 1)
            density = np.maximum(prior.log_density(inside), -1e6)
            log_prior = np.pad(density, padding, "reflect", reflect_type="odd")  # type: ignore[assignment]
        return Tables(items, structure.guessing, grid, log_prior, self.item_coreset)

    def evaluate(self, x: np.ndarray, *, like: State | None = None) -> State | None:
        """Return the state at ``x``, or None where the model is impossible.

        With ``like``, a joint fit's abilities are standardised as they are in that state.
        """
        compiled, marginal = self.problem.compiled, self.problem.structure.marginal
        items, mu, sigma = compiled.forward(x, self.rows)
        possible = np.isfinite(items).all() and 0 <= items[2].min() <= items[2].max() < 1
        if not (possible and np.isfinite(mu + sigma).all() and np.min(sigma) > 0):
            return None
        self.count_pass()
        tables = self.tabulate(items, mu, sigma)
        totals, rows = count_pass(
            self.store, tables, marginal, mu, self.prior_sigma(sigma), self.weights
        )
        # Several states live at once, so each drops its items x nodes tables.
        tables = replace(tables)
        theta, variance = rows["theta"], rows["variance"]
        moments, shift, scale = np.zeros(0), 0.0, 1.0
        if not marginal:
            moments = np.array([self.total(v) for v in moment_terms(theta, mu, sigma)])
            matched = moments + self.moment_offset if like is None else like.moments
            shift, scale = self._standardisation(matched)
        terms = item_terms(tables, totals, shift, scale)
        by_items = np.zeros(items.shape)
        by_items[: tables.n_parameters] = terms.gradient.T
        pulls = [by_items]
        if compiled.population:
            offset = theta - mu
            scores = population_scores(offset, offset**2 + variance, sigma)
            pulls += [self.weights * score for score in scores]
        log_prior, gradient = compiled.backward(x, self.rows, *pulls)
        if not (np.isfinite(log_prior) and np.isfinite(gradient).all()):
            return None
        loglik = self.total(rows["loglik"]) if marginal else terms.loglik
        value = log_prior + loglik + np.sum(self.gradient_offset * x) if marginal else np.nan
        return State(
            x=x,
            value=value,
            gradient=gradient + self.gradient_offset,
            loglik=loglik,
            tables=tables,
            totals=totals,
            items=terms,
            pulls=tuple(pulls),
            mu=mu,
            sigma=sigma,
            theta=theta,
            variance=variance,
            moments=moments,
            shift=shift,
            scale=scale,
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
