"""Whether Laplace draws miss a long tail, of which the gradients at those draws tell nothing."""

import numpy as np
from scipy import special

from pmcore._fitting.problem import Problem
from pmcore._kernels.transforms import constrained
from pmcore._posterior.checks.alarms import LEAST_ESS, SD_RATIOS, largest_noise
from pmcore._posterior.samplers.density import Target
from pmcore._posterior.samplers.proposal import Tails

# The proposals give a ratio of SDs to about 0.03. Where the gaps add up to less than this, the
# log-weights have an SD under 0.25, and no proposal is needed.
_PROPOSALS, _SMALL_GAPS = 1000, 0.06


def missed_tails(target: Target, problem: Problem, gaps: np.ndarray) -> np.ndarray:
    """Return the draws' SDs over the posterior's where they may be beyond the limits, or NaN.

    ``gaps`` has each gradient's mean square difference from a standard normal's. Both SDs are
    found from the same wide proposals, so most of their noise cancels.
    """
    rng, unknown = np.random.default_rng(0), np.full(gaps.size, np.nan)
    if gaps.sum() < _SMALL_GAPS:
        return unknown
    tails = Tails.of(problem.blocks, gaps)
    points, wider = tails.widen(rng.standard_normal((_PROPOSALS, gaps.size)), rng)
    ratio = target(points, False)[0] + (points**2).sum(axis=1) / 2
    points, ratio, wider = (each[np.isfinite(ratio)] for each in (points, ratio, wider))
    weights = special.softmax([-wider, ratio - wider], axis=1)
    if (weights[1] ** 2).sum() > 1 / LEAST_ESS:
        return unknown
    x = constrained(np.ascontiguousarray(target.coordinates.place(points).u), *problem.box)[0]
    squares = (x - (weights @ x)[:, None]) ** 2
    variances = np.einsum("kj,kjp->kp", weights, squares)
    # By the delta method, each proposal adds this much to the log of a variance.
    ours, theirs = weights[..., None] * (squares / variances[:, None] - 1)
    ratios = np.sqrt(variances[0] / variances[1])
    errors = ratios * np.linalg.norm(ours - theirs, axis=0) / 2
    is_off = np.abs(ratios - 1) > largest_noise(ratios.size) * errors
    may_be_beyond = (ratios - errors < SD_RATIOS[0]) | (ratios + errors > SD_RATIOS[1])
    return np.where(is_off & may_be_beyond, ratios, np.nan)
