"""Whether a normal population's shape clearly matters for the abilities that a fit reports.

This is a score test of two more terms in the population's log-density, the third and fourth Hermite
polynomials. One Newton step gives the skewness and kurtosis that the answers ask for, and the
Cornish-Fisher expansion turns those into percentiles.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from pmcore._fitting.information import scores
from pmcore._fitting.objective import Objective
from pmcore._fitting.problem import Passes
from pmcore._fitting.selection import on_rows
from pmcore._kernels import mass
from pmcore._passes.run import cut
from pmcore._persons.grid import OnGrid
from pmcore._persons.population import Normal
from pmcore._persons.posterior import ScaleMass

# A warning needs a gap of half an SD at the 1st or 99th percentile, and five standard errors.
_LEAST_GAP, _CLEAR, _PERCENTILE = 0.5, 5.0, 0.99
# The test regresses on every parameter's gradient, so it is kept to sizes at which that is quick.
_MOST_ROWS, _MOST_PARAMETERS, _FEWEST_ROWS = 10_000, 400, 500
# With a lower reliability, a shape cannot be told from a misfit of the items.
_LEAST_RELIABILITY = 0.7


def of_shape(sample: Objective, x: np.ndarray) -> Iterator[str]:
    """Say if the answers clearly ask for a population with other tails than the normal."""
    problem, n = sample.problem, sample.store.shape[0]
    items, population = sample.parameters(x)
    if not (problem.structure.marginal and isinstance(population, Normal)):
        return
    if n < max(_FEWEST_ROWS, 5 * x.size) or x.size > _MOST_PARAMETERS:
        return
    rows = np.arange(0, n, -(-n // _MOST_ROWS))
    prior, weights = population.take(rows), np.broadcast_to(cut(sample.weights, rows), rows.shape)
    found, scales = OnGrid.of(items, prior).posterior(sample.store.take(rows), prior)
    if np.average(found.variance / prior.sd**2, weights=weights) > 1 - _LEAST_RELIABILITY:
        return
    polynomials = _hermite_means(scales[0], prior)
    # Counts are evidence for so many persons, and sampling weights for no more than their rows.
    root = np.sqrt(weights / max(weights.mean(), 1.0))[:, None]
    if np.abs(_z_scores(polynomials, root)).max() < _CLEAR / 2:
        return
    index = rows if sample.index is None else sample.index[rows]
    chosen = on_rows(replace(problem, passes=Passes()), index, weights)
    if (state := chosen.evaluate(x)) is None:
        return
    others = scores(chosen, state, 0)[:, ~problem.is_effect] * root
    left = polynomials * root - others @ np.linalg.lstsq(others, polynomials * root, rcond=1e-8)[0]
    covariance = np.linalg.inv(left.T @ left)
    step = covariance @ (left * root).sum(axis=0)
    z = special.ndtri(_PERCENTILE) * np.array([-1, 1])
    by_step = hermite_e.hermevander(z, 3)[:, 2:]
    gaps, errors = by_step @ step, np.sqrt(np.einsum("jk,kl,jl->j", by_step, covariance, by_step))
    if (clear := (np.abs(gaps) > _LEAST_GAP) & (np.abs(gaps) > _CLEAR * errors)).any():
        side = np.argmax(np.abs(gaps) * clear)
        yield (
            f"the abilities are clearly not normal: their {('1st', '99th')[side]} percentile lies "
            f"well {'above' if gaps[side] > 0 else 'below'} a normal population's, which distorts "
            'extreme scores and items. Use irt_model(population="flexible"), add groups or '
            "covariates that explain the shape, or check that the family suits the items"
        )


def _hermite_means(scale: ScaleMass, prior: Normal) -> np.ndarray:
    """Return each person's posterior means of the third and fourth polynomial of their score."""
    centre, nodes = np.mean(prior.mu), scale.tables.grid.nodes
    (first, second), (_, fourth), (third, _) = (
        mass.moments(scale.spans, scale.mass, (nodes - centre) ** k) for k in (1, 2, 3)
    )
    away, moments = centre - prior.mu, (1.0, first, second, third, fourth)
    z1, z2, z3, z4 = (
        sum(special.comb(k, j) * moments[j] * away ** (k - j) for j in range(k + 1))
        / prior.sigma**k
        for k in range(1, 5)
    )
    return np.column_stack([z3 - 3 * z1, z4 - 6 * z2 + 3])


def _z_scores(values: np.ndarray, root: np.ndarray) -> np.ndarray:
    return (values * root**2).sum(axis=0) / np.sqrt(((values * root) ** 2).sum(axis=0))
