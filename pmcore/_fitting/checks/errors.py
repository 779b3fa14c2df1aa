"""Where standard errors rest on an approximation that can be far off."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from pmcore._data.cells import show_some
from pmcore._data.stores import MISSING
from pmcore._fitting.fit import Fit
from pmcore._fitting.information import is_dense
from pmcore._fitting.integration import MOST_ERROR
from pmcore._fitting.objective import Objective
from pmcore._fitting.problem import OutOfPasses

# Two forms that share a quarter of their items overlap so little; complete data has 0.
_WEAK_LINK, _ITERATIONS = 0.75, 12
_MOST_ROWS = 20_000
# A variance this many times what it would be with all else known is tested, by so short a step.
_SUSPECT, _STEP = 100.0, 0.01


def of_errors(fit: Fit, sample: Objective) -> Iterator[str]:
    """Yield a line for each kind of cross term that the curvature lacks, where it matters."""
    problem = fit.problem
    if fit.covariance is None or fit.plan.sampling:
        return
    if not fit.covariance.whole:
        yield (
            f"the {problem.compiled.size:,} parameters are too entangled to keep the curvature "
            "between all of them, as with two large sets of crossed effects. Standard errors can "
            "be far too small, and SDs of effects off: merge levels, or use pm.sample"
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
    """Say if the integral over several scales is too rough for the standard errors."""
    if fit.integration and not fit.integration[0] <= MOST_ERROR:
        yield (
            f"the integral over the scales may move the estimates by {fit.integration[0]:.2g} "
            "standard errors: merge scales that are nearly the same, and drop extremely steep items"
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
    if inflation.max() < _SUSPECT or fit.problem.components.names:
        return
    # Along this step, the gradient should fall by the step's length in standard errors, squared.
    loosest = np.arange(inflation.size) == inflation.argmax()
    step = _STEP * covariance.solve(loosest * 1.0) / covariance.scale[loosest]
    with suppress(OutOfPasses):
        moved = fit.objective.evaluate(state.x + step)
        if moved is not None and (state.gradient - moved.gradient) @ step < 0.2 * _STEP**2:
            names = fit.problem.names(inflation > inflation.max() / 10)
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
