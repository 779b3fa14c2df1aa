"""The course of a fit: choose the algorithm, run it, and look for a better optimum."""

from pmcore._fitting.calibrated import calibrated
from pmcore._fitting.fit import Fit
from pmcore._fitting.problem import OutOfPasses
from pmcore._fitting.published import published
from pmcore._fitting.search import better_point
from pmcore._fitting.solver import distance

# Data with fewer answers is fitted a hundred times more tightly, which costs next to nothing.
_SMALL = 2_000_000
_MOST_SEARCHES = 5


def run(fit: Fit) -> Fit:
    """Fit until done, out of passes or interrupted."""
    try:
        _converge(fit)
        for _ in range(_MOST_SEARCHES):
            if fit.stop != "converged" or fit.calibration == "none" or fit.full is None:
                break
            if (point := better_point(fit.everybody, fit.full)) is None:
                break
            fit.x, fit.full, fit.stop = point, None, "stalled"
            _converge(fit)
    except OutOfPasses:
        fit.stop = "max_passes"
    except KeyboardInterrupt:
        fit.stop = "converged" if fit.stop == "converged" else "interrupted"
    return fit


def _converge(fit: Fit) -> None:
    plan = fit.plan
    on_coreset = (plan.size or plan.item_size) and fit.calibration != "full"
    if not (on_coreset and (calibrated if plan.calibrate else published)(fit)):
        _on_full_data(fit)


def _on_full_data(fit: Fit) -> None:
    tolerance, solver, everybody = fit.plan.tolerance, fit.solver, fit.everybody
    tight = tolerance / 100 if fit.problem.summary.n_answers < _SMALL else tolerance
    fit.objective, fit.calibration = everybody, "full"
    solver.forget()
    state, remaining = solver.solve(everybody, fit.full or fit.begin(everybody), tight, 10**6)
    # The cheap curvature can hide a slow direction, so the exact one has the last word.
    for _ in range(3):
        before, covariance = (
            state,
            fit.invert(solver.measure(everybody, state, exact=True), state.x),
        )
        state, remaining = solver.solve(everybody, state, tight, 10**6)
        if distance(state.x - before.x, covariance) < 0.1:
            break
    fit.stop = "converged" if remaining <= tolerance else "stalled"
