"""Whether anything fixes the origin and the unit of a user's latent variables, before any fit.

If the likelihood is flat in some direction, every person's gradient is perpendicular to it,
wherever the parameters are. So a few hundred gradients at the starting point show it.
"""

from dataclasses import replace

import numpy as np

from pmcore._data.cells import show_some
from pmcore._fitting.information import prior_information, scores
from pmcore._fitting.problem import Passes, Problem
from pmcore._fitting.selection import evenly_spaced
from pmcore._guards import warn

# Rows beyond twice the parameters, the size up to which the check is quick, and its rule's level.
_ROWS, _MOST_PARAMETERS, _LEVEL = 300, 1000, 4
# The rule of that level leaves about 1e-6 of a flat direction, and two items leave 1e-2 of a slope.
_FLAT = 1e-4
# In standard scores, and as a share of the SD, for a step of length 1.
_MOVED, _STEP = 1e-3, 1e-4


def check_scale(problem: Problem, x: np.ndarray) -> None:
    """Refuse a model whose abilities can shift or stretch freely, or warn if only priors object."""
    structure, compiled = problem.structure, problem.compiled
    if structure.latents is None or not compiled.population or x.size > _MOST_PARAMETERS:
        return
    rows = evenly_spaced(replace(problem, passes=Passes()), _ROWS + 2 * x.size, 0)
    rows = replace(rows, accuracy=_LEVEL) if structure.terms else rows
    # At the very start, a coefficient of 0 can hide a parameter.
    room = np.minimum(np.minimum(x - compiled.lower, compiled.upper - x), 1.0)
    x = x + room * np.random.default_rng(0).uniform(0.05, 0.15, x.size)
    if rows.store.shape[0] < 2 * x.size or (state := rows.evaluate(x)) is None:
        return
    # Effects are meant to be identified by their priors.
    plain = ~(problem.is_effect | problem.is_component)
    gradients = scores(rows, state, 0)
    lengths = np.linalg.norm(gradients, axis=0)
    used = plain & (lengths > 1e-6 * lengths.max())
    _, sizes, directions = np.linalg.svd(gradients[:, used] / lengths[used], full_matrices=False)
    flat = np.zeros((np.count_nonzero(sizes < _FLAT), x.size))
    flat[:, used] = directions[sizes < _FLAT] / lengths[used]
    if not flat.size:
        return
    flat = np.linalg.qr(flat.T)[0].T
    before, *after = (rows.parameters(x + _STEP * v)[1].pooled(1.0) for v in (0 * x, *flat))
    shifts = np.array([np.ravel((v.mean - before.mean) / before.sd) for v in after]) / _STEP
    stretches = np.array([np.ravel(v.sd / before.sd - 1) for v in after]) / _STEP
    loose = {
        what: moves[:, np.abs(moves).max(axis=0).argmax()] @ flat
        for what, moves in (("origin", shifts), ("unit", stretches))
        if np.abs(moves).max() > _MOVED
    }
    if not loose:
        return
    steps = np.abs([*loose.values()]).sum(axis=0) * compiled.in_population
    ability = next(iter(structure.latents.values)) if structure.theta is None else structure.theta
    problem_text = (
        f"No data fix the {' or the '.join(loose)} of {ability.name!r}: "
        f"{show_some(problem.names(steps > steps.max() / 20))} can change together with the "
        "slopes and intercepts that use it. Fix its mean and SD, or one intercept and one slope"
    )
    curvature = flat @ prior_information(rows, state, exact=False) @ flat.T
    if np.abs(np.linalg.eigvalsh(curvature)).min() < 1e-6:
        raise ValueError(f"{problem_text}.")
    warn(f"{problem_text}. As it is, the priors alone decide them.")
