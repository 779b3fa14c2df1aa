"""Where standard errors rest on an approximation that can be far off."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from pmcore._data.cells import show_some
from pmcore._data.stores import MISSING
from pmcore._fitting.checks import data
from pmcore._fitting.fit import Fit
from pmcore._fitting.hierarchy.expansion import Expansion
from pmcore._fitting.information import is_dense
from pmcore._fitting.integration import MOST_ERROR
from pmcore._fitting.objective import Objective
from pmcore._fitting.problem import OutOfPasses

# Two forms that share a quarter of their items overlap so little; complete data has 0.
_WEAK_LINK = 0.75
# The power iterations and the persons that are spent on measuring it.
_ITERATIONS, _MOST_ROWS = 12, 20_000
# A variance this many times what it would be with all else known is tested, by so short a step.
_SUSPECT, _STEP = 100.0, 0.01
# Laplace's method biases an SD by about 1 / answers of its size, which is measured if they are
# fewer than this, by that relative step. Half a standard error leaves a 95% interval 92%.
_ANSWERS_AN_EFFECT, _NUDGE, _MOST_BIAS = 100, 0.02, 0.5


def of_errors(fit: Fit, sample: Objective) -> Iterator[str]:
    """Yield a line for each kind of cross term that the curvature lacks, where it matters."""
    problem = fit.problem
    if fit.covariance is None or fit.plan.sampling:
        return
    if not fit.covariance.whole:
        yield (
            f"the {problem.compiled.size:,} parameters are too entangled for all of their "
            "correlations to be kept, as with two large sets of crossed effects. Standard errors "
            "can be far too small, and SDs of effects off: merge levels, or use pm.sample"
        )
    if not problem.structure.marginal or is_dense(fit.objective) or not problem.is_free.any():
        return
    summary = problem.summary
    if summary.person_given.max() < np.count_nonzero(summary.item_given) and (
        _separation(sample) > _WEAK_LINK
    ):
        yield (
            "with so many items, standard errors are taken item by item, and the forms are weakly "
            "linked. Errors of intercepts, and of differences between forms or their groups, can "
            "be far too small: fit fewer forms at a time for exact ones"
        )


def of_integration(fit: Fit) -> Iterator[str]:
    """Say if the integral over ability is too rough for the standard errors."""
    if not fit.integration or fit.integration[0] <= MOST_ERROR:
        return
    remedy = "merge scales that are nearly the same, and drop extremely steep items"
    if fit.problem.structure.terms:
        remedy = (
            "look for a term or a prior that has a jump, a kink, a narrow peak or very heavy tails "
            "as a function of ability. Make it smoother, or check the result with pm.sample on "
            "some of the persons"
        )
    yield (
        f"the integral over ability may move the estimates by {fit.integration[0]:.2g} "
        f"standard errors: {remedy}"
    )


def of_laplace(fit: Fit) -> Iterator[str]:
    """Say if effects rest on so few answers that Laplace's method biases their SD."""
    problem, integrated, covariance = fit.problem, fit.integrated, fit.covariance
    if integrated is None or covariance is None or fit.plan.sampling or integrated.on_bound.any():
        return
    trace, n_effects = integrated.trace, (problem.is_effect & problem.compiled.in_population).sum()
    if problem.summary.n_answers >= _ANSWERS_AN_EFFECT * n_effects:
        return
    rows, mode, slopes = trace.profile.objective, trace.mode, np.zeros(fit.x.size)
    with suppress(OutOfPasses):
        here = Expansion(rows, mode.state, sampling=False).next_term()
        steps = trace.profile.space.nudged(mode.state.x[trace.index], _NUDGE)[0]
        for entry, step, path in zip(trace.index, steps, mode.path.T, strict=True):
            if (moved := rows.evaluate(mode.state.x + step * path)) is not None:
                slopes[entry] = (Expansion(rows, moved, sampling=False).next_term() - here) / step
    shifts = covariance.solve(slopes) * problem.is_component / covariance.scale
    if (biased := np.abs(shifts) > _MOST_BIAS).any():
        yield (
            "each effect rests on so few answers that Laplace's method, which integrates them out, "
            f"biases {show_some(problem.names(biased))} by about {np.abs(shifts).max():.1f} "
            "standard errors, as a rule towards 0. pmcore.sample has no such bias. Repeated "
            "measures can also be written as one correlated scale for each wave"
        )


def of_ridge(fit: Fit) -> Iterator[str]:
    """Name shared parameters whose curvature is only the quadrature's error."""
    covariance, curvature, state = fit.covariance, fit.solver.curvature, fit.state
    if not (
        covariance
        and covariance.definite
        and curvature
        and state
        and fit.problem.compiled.population
    ):
        return
    inflation = np.zeros(state.x.size)
    for where in fit.problem.compiled.population:
        inflation[where] = (covariance.scale**2 * curvature.diagonal)[where]
    if inflation.max() < _SUSPECT or fit.problem.components.effects:
        return
    # Along this step, the gradient should fall by the step's length in standard errors, squared.
    loosest = np.arange(inflation.size) == inflation.argmax()
    step = _STEP * covariance.solve(loosest * 1.0) / covariance.scale[loosest]
    with suppress(OutOfPasses):
        moved = fit.objective.evaluate(state.x + step)
        if moved is not None and (state.gradient - moved.gradient) @ step < 0.2 * _STEP**2:
            names = data.parameter_names(fit.problem, inflation > inflation.max() / 10)
            yield (
                f"the model is not identified: {show_some(names)} can change, with the items, "
                "without changing the posterior. Fix one of them, or give them priors"
            )


def _separation(sample: Objective) -> float:
    """Return the second eigenvalue of a walk from an item to a person and on to another item."""
    n = sample.store.shape[0]
    block = sample.store.take(np.arange(0, n, -(-n // _MOST_ROWS)))
    given = sparse.csr_array(block if sparse.issparse(block) else block != MISSING)
    given = sparse.csr_array((np.ones(given.nnz), given.indices, given.indptr), given.shape)
    by_person, by_item = (np.maximum(given.sum(axis=k), 1.0) for k in (1, 0))
    values, ratio = np.random.default_rng(0).normal(size=by_item.size), 0.0
    for _ in range(_ITERATIONS):
        values -= np.average(values, weights=by_item)
        values /= np.sqrt(by_item @ values**2) + 1e-300
        moved = given.T @ (given @ values / by_person) / by_item
        values, ratio = moved, by_item @ (moved * values)
    return ratio
