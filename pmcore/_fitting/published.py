"""The paper's algorithm: fit the coreset as it was drawn."""

from dataclasses import replace

import numpy as np

from pmcore._fitting.fit import Fit
from pmcore._fitting.selection import CORESET_STEPS, distance_to_optimum, draw, solve_matched


def published(fit: Fit) -> bool:
    """Fit one coreset, or return False if all rows find its answer impossible.

    All rows are read only for their abilities, by which a joint fit is standardised.
    """
    tolerance, drawn = fit.plan.tolerance, draw(fit, fit.plan.size, fit.plan.item_size)
    fit.restart()
    fit.solver.solve(drawn, fit.begin(drawn), tolerance, CORESET_STEPS)
    # As published, every ability comes from the coreset of items.
    checker, previous = replace(fit.everybody, item_coreset=drawn.item_coreset), np.inf
    while (full := checker.evaluate(fit.x)) is not None:
        fit.keep(full)
        moved = solve_matched(fit, drawn, full, "none")
        if moved <= tolerance:
            assert fit.state is not None
            curvature = fit.solver.measure(fit.objective, fit.state, exact=True)
            fit.invert(curvature, fit.x)
            if drawn.item_coreset is not None:
                full = fit.everybody.evaluate(full.x) or full
            fit.end("converged", distance_to_optimum(fit, curvature, full)[0])
        if moved <= tolerance or moved >= previous:
            break
        previous = moved
    return fit.full is not None
