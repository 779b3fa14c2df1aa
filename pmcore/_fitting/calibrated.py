"""The calibrated algorithm: fit a coreset, check it in one pass, reweight it, and repeat."""

from typing import NamedTuple

import numpy as np

from pmcore._coresets.sizing import MOST_SCORES, is_raked
from pmcore._fitting.correction import corrected
from pmcore._fitting.fit import Calibration, Fit
from pmcore._fitting.integration import sharpen
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.selection import (
    CORESET_STEPS,
    Raking,
    distance_to_optimum,
    draw,
    solve_matched,
)
from pmcore._fitting.solver import gain

# A round that leaves more than this share of the distance has stalled.
_STALLED, _FIRST_TOLERANCE = 0.6, 0.1
# A marginal coreset grows until its own standard errors need no larger correction than this.
# A sampler sees the coreset uncorrected.
_MOST_CORRECTION, _MOST_IF_SAMPLED = 1.25, 1.15


class Round(NamedTuple):
    """Where a round leads, and how far that is in standard errors: infinite if it fails."""

    point: np.ndarray
    moved: float


def calibrated(fit: Fit) -> bool:
    """Reach the full data's optimum, or return False once all rows are as cheap as the coreset."""
    drawn: Objective | None = draw(fit, fit.plan.size, fit.plan.item_size)
    assert drawn is not None
    fit.restart()
    # Until it is calibrated, a coreset knows no more than its rows do. Counting each as thousands
    # would take longer, and let an item that a few rows happen to separate run away.
    rows = drawn.at_face_value()
    fit.solver.solve(rows, fit.begin(rows), _FIRST_TOLERANCE, CORESET_STEPS)
    fit.solver.forget()
    previous, raking = Round(fit.x, np.inf), Raking(drawn)
    while True:
        full = fit.everybody.evaluate(previous.point)
        setback = full is None or (fit.full is not None and gain(fit.full, full) < 0)
        if (full := fit.full if setback else full) is None:
            return False
        fit.keep(full)
        latest = Round(full.x, np.inf) if setback else _refit(fit, raking, full)
        if latest.moved <= fit.plan.tolerance:
            latest = _settle(fit, full, latest.moved)
            if fit.stop == "converged":
                return True
        stalled = np.isinf(latest.moved) or latest.moved > _STALLED * previous.moved
        while stalled:
            if (drawn := _grown(fit, drawn)) is None:
                return False
            raking = Raking(drawn)
            latest = _refit(fit, raking, full)
            stalled = np.isinf(latest.moved)
        sharpen(fit)
        previous = Round((latest.point + full.x) / 2, np.inf) if setback else latest


def _grown(fit: Fit, drawn: Objective) -> Objective | None:
    (n, m), size, subset = fit.everybody.store.shape, 2 * drawn.store.shape[0], drawn.item_coreset
    item_size = None if subset is None or 4 * subset.index.size > m else 2 * subset.index.size
    if 2 * size > n and item_size is None:
        return None
    larger = draw(fit, size if 2 * size <= n else None, item_size)
    fit.solver.forget()
    return larger


def _refit(fit: Fit, raking: Raking, full: State) -> Round:
    """Calibrate the coreset to a full state, and solve it."""
    drawn = raking.drawn
    size, n_parameters = drawn.store.shape[0], fit.problem.compiled.size
    calibration: Calibration = "offset"
    if drawn.item_coreset is None and is_raked(size, n_parameters, fit.problem.structure.marginal):
        feasible = n_parameters < size and size * n_parameters <= MOST_SCORES
        if not feasible or (reweighted := raking.to(full)) is None:
            return Round(full.x, np.inf)
        drawn, calibration = reweighted, "weights"
    fit.note(solve_matched(fit, drawn, full, calibration), True)
    return Round(fit.x, fit.distance)


def _settle(fit: Fit, full: State, moved: float) -> Round:
    """Measure the standard errors, and with them the distance from the full data's optimum."""
    assert fit.state is not None
    of_coreset = fit.solver.measure(fit.objective, fit.state, exact=True)
    uncorrected = fit.invert(of_coreset, fit.x).scale
    curvature = corrected(of_coreset, (fit.objective, fit.state), (fit.everybody, full))
    ratios = fit.invert(curvature, fit.x).scale / uncorrected
    remaining, step = distance_to_optimum(fit, curvature, full)
    limit = _MOST_IF_SAMPLED if fit.plan.sampling else _MOST_CORRECTION
    # A joint fit's corrected errors are the full data's own.
    rough = fit.problem.structure.marginal and np.abs(np.log(ratios)).max(initial=0) > np.log(limit)
    fit.end("converged" if remaining <= fit.plan.tolerance and not rough else "stalled", remaining)
    return Round(full.x, np.inf) if rough else Round(full.x + step, moved)
