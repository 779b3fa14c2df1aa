"""The course of a fit: choose the algorithm, run it, and look for a better optimum."""

from dataclasses import replace

import numpy as np

from pmcore._coresets.sizing import MOST_SCORES
from pmcore._fitting.calibrated import calibrated
from pmcore._fitting.fit import Fit
from pmcore._fitting.hierarchy.determinant import LaplaceTerm
from pmcore._fitting.hierarchy.estimate import Search
from pmcore._fitting.integration import (
    MOST_ERROR,
    Correction,
    corrected_objectives,
    measure_integration,
    sufficient_level,
)
from pmcore._fitting.problem import OutOfPasses
from pmcore._fitting.published import published
from pmcore._fitting.search import better_point
from pmcore._fitting.selection import CORESET_STEPS, Raking, evenly_spaced, on_rows
from pmcore._fitting.solver import distance
from pmcore._fitting.standardising import has_ridge, standardised_point
from pmcore._passes.run import cut
from pmcore._persons.quadrature import HIGHEST
from pmcore._persons.scales import FEW_SCALES

# Data with fewer answers is fitted a hundred times more tightly, which costs next to nothing.
_SMALL, _ANSWERS_A_PARAMETER = 2_000_000, 200
# Two counts that only end a failing search, and the persons on whom a rule's level is first tried.
_MOST_SEARCHES, _STEPS_A_LEVEL, _PILOT = 5, 40, 3_000
# In standard errors. The rough integral's own optimum is about this far from the exact one.
_CLOSE = 0.1
# Each coreset has its own curvature, which moves variance components by less than this.
_MOST_ROUNDS, _CORESET_NOISE = 6, 0.1


def run(fit: Fit) -> Fit:
    """Fit until done, out of passes or interrupted."""
    if fit.problem.structure.terms:
        fit.restart(replace(fit.everybody, accuracy=0))
    try:
        if fit.problem.components.effects:
            _with_components(fit)
        else:
            _best_mode(fit)
    except OutOfPasses:
        fit.end("max_passes")
    except KeyboardInterrupt:
        fit.end("converged" if fit.stop == "converged" else "interrupted")
    fit.close()
    return fit


def _best_mode(fit: Fit) -> None:
    _converge(fit)
    for _ in range(_MOST_SEARCHES):
        if fit.stop != "converged" or fit.calibration == "none" or fit.full is None:
            break
        if (point := better_point(fit.everybody, fit.full)) is None:
            break
        fit.restart(x=point)
        _converge(fit)


def _with_components(fit: Fit) -> None:
    """Alternate between the variance components and the mode of all else."""
    search, tolerance = Search(fit), fit.plan.tolerance
    fit.use(LaplaceTerm.zero(fit.problem.box))
    if fit.plan.size:
        _converge(fit)
    for count in range(_MOST_ROUNDS):
        stop = fit.reopen()
        if count and fit.objective is not fit.everybody:
            tolerance = max(tolerance, _CORESET_NOISE)
        if search.run(tolerance if count else tolerance / 2):
            break
        _best_mode(fit)
    else:
        stop = "stalled"
    fit.reopen()
    if fit.covariance is not None and search.conclude(tolerance):
        fit.end(stop)


def _converge(fit: Fit) -> None:
    plan = fit.plan
    on_coreset = bool(plan.size or plan.item_size) and fit.calibration != "full"
    if on_coreset and not plan.calibrate:
        on_coreset = published(fit)
    elif fit.problem.structure.terms:
        return _with_terms(fit, on_coreset)
    elif fit.problem.structure.itemset.scales:
        return _on_scales(fit, on_coreset)
    elif on_coreset:
        on_coreset = calibrated(fit)
    if not on_coreset:
        _on_full_data(fit)


def _with_terms(fit: Fit, on_coreset: bool) -> None:
    """Fit with ever finer rules until one is good enough. A sample shows where to begin."""
    level = fit.everybody.accuracy
    assert isinstance(level, int)
    if fit.full is None:
        sample = replace(evenly_spaced(fit.problem, fit.plan.size or _PILOT, 0), accuracy=level)
        rows = sample.at_face_value()
        state = fit.solver.solve(rows, fit.begin(rows), 3 * _CLOSE, CORESET_STEPS)[0]
        covariance = fit.solver.measure(
            sample, sample.evaluate(state.x) or state, exact=True
        ).inverse()
        level = sufficient_level(fit.problem, state.x, covariance, level)[0]
    while True:
        if level != fit.everybody.accuracy:
            fit.restart(replace(fit.everybody, accuracy=level))
        fit.reopen()
        on_coreset = on_coreset and calibrated(fit)
        if not on_coreset:
            _on_full_data(fit, _STEPS_A_LEVEL)
        assert fit.covariance is not None
        # A coarse rule's value and gradient can disagree by enough to stall the search.
        level = min(level + 2 * (fit.stop != "converged"), HIGHEST)
        level, errors = sufficient_level(fit.problem, fit.answer, fit.covariance, level)
        fit.note_integration(errors)
        if level == fit.everybody.accuracy:
            return


def _on_scales(fit: Fit, on_coreset: bool) -> None:
    """Fit the rough integral, with ever better corrections until one is good enough."""
    itemset = fit.problem.structure.itemset
    is_dear = itemset.has_slope_vectors or itemset.n_scales > FEW_SCALES
    for everybody in corrected_objectives(fit):
        fit.restart(everybody)
        on_coreset = on_coreset and calibrated(fit)
        if not (on_coreset or is_dear):
            break
        if not on_coreset:
            _on_corrected_data(fit)
        measure_integration(fit)
        if fit.integration and fit.integration[0] <= MOST_ERROR:
            break
    if not on_coreset and (not is_dear or (fit.plan.sampling and not _rake_everybody(fit))):
        fit.restart(replace(fit.everybody, accuracy="exact", correction=None))
        _on_full_data(fit)
        measure_integration(fit)


def _on_corrected_data(fit: Fit) -> None:
    """Come close on the rough integral alone, since every long step renews the correction."""
    corrected = fit.everybody
    fit.restart(rough := replace(corrected, correction=None))
    fit.calibrate(rough, "full")
    fit.solver.solve(rough, fit.begin(rough), _CLOSE, 10**6)
    fit.restart(corrected)
    _on_full_data(fit)
    if fit.stop != "converged" and isinstance(corrected.correction, Correction):
        # With guessing, the correction can curve as much as the likelihood does in its flattest
        # direction. Each renewal then moves the mode, so it has to follow every step.
        fit.restart(replace(corrected, correction=replace(corrected.correction, reach=0.0)))
        _on_full_data(fit)


def _rake_everybody(fit: Fit) -> bool:
    """Give a sampler weights that do what the correction does, if there are any."""
    assert fit.full is not None
    rows = np.flatnonzero(np.broadcast_to(fit.problem.weights, len(fit.full.theta)))
    weights = cut(fit.problem.weights, rows) * np.ones(rows.size)
    if not fit.x.size < rows.size <= MOST_SCORES / fit.x.size:
        return False
    rough = replace(on_rows(fit.problem, rows, weights, "rough"), laplace=fit.everybody.laplace)
    if (raked := Raking(rough).to(fit.full)) is None:
        return False
    matched, state = raked.matched_to(fit.full, gradient=True)
    fit.calibrate(matched, "weights", state)
    return True


def _on_full_data(fit: Fit, max_steps: int = 10**6) -> None:
    tolerance, solver, everybody = fit.plan.tolerance, fit.solver, fit.everybody
    small = fit.problem.summary.n_answers + _ANSWERS_A_PARAMETER * fit.x.size < _SMALL
    tight = tolerance / 100 if small else tolerance
    fit.calibrate(everybody, "full")
    if not fit.trace and has_ridge(fit.problem):
        fit.restart(x=standardised_point(fit))
    solver.forget()
    state, remaining = solver.solve(
        everybody, fit.full or fit.begin(everybody), tight, max_steps, enough=tolerance
    )
    # The cheap curvature can hide a slow direction, so the exact one has the last word.
    for _ in range(3):
        before = state
        covariance = fit.invert(solver.measure(everybody, state, exact=True), state.x)
        state, remaining = solver.solve(everybody, state, tight, max_steps, enough=tolerance)
        if distance(state.x - before.x, covariance) < 0.1:
            break
    fit.end("converged" if remaining <= tolerance else "stalled")
