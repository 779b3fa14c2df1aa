"""How large a coreset should be, and whether one pays at all."""

import numpy as np

from pmcore._passes.summary import Summary

# Raking needs several rows for each parameter; each doubling beyond that saves about half a pass.
# Items whose curves are not concave need twice as many.
_ROWS_A_PARAMETER = 15
_FEWEST_ROWS = 2_000
# In sparse data, a coreset grows until the average item has this many answers in it.
_ANSWERS_AN_ITEM = 500
# On several scales a pass is so dear that this share of the rows repays itself by saving one.
_SHARE_FOR_SCALES, _A_SCALE = 0.02, 600
# Calibrating by an offset needs only the items' own curvature, whatever their number.
_ROWS_FOR_OFFSET = 5_000
# With more parameters raking costs a joint fit more than passes do. A coreset's set-up takes about
# 0.08 s, in the nanoseconds by which `automatic_size` reckons.
_MOST_RAKED_IF_JOINT, _SET_UP = 600, 8e7
# The score matrix of the largest coreset that is raked: 1.2 GB.
MOST_SCORES = 1.5e8
# A coreset should hold this many of each answer to each item, or all that there are.
_RARE = 30


def is_raked(size: int, n_parameters: int, marginal: bool) -> bool:
    """Tell whether to calibrate by weights. A joint fit can use a cheaper offset instead."""
    return marginal or (2 * n_parameters <= size and n_parameters <= _MOST_RAKED_IF_JOINT)


def automatic_size(
    summary: Summary, n_parameters: int, *, marginal: bool, sampling: bool, terms: bool = False
) -> int | None:
    """Return a size, or None where the full data is as cheap."""
    n, m = summary.person_given.size, summary.item_given.size
    factor = 1 if summary.itemset.all_are("concave") else 2
    size = factor * _ROWS_A_PARAMETER * n_parameters
    if not is_raked(size, n_parameters, marginal):
        size = factor * _ROWS_FOR_OFFSET
    size = max(size, _FEWEST_ROWS, round(_ANSWERS_AN_ITEM * n * m / max(summary.n_answers, 1)))
    several = summary.itemset.n_scales > 1
    if several and not sampling:
        size = max(size, round(_SHARE_FOR_SCALES * n))
    if marginal:
        size = min(size, max(int(MOST_SCORES / max(n_parameters, 1)), 4 * n_parameters))
        if size * n_parameters > MOST_SCORES:
            return None
    if sampling or terms:
        # Thousands of evaluations repay any calibration, and so do the dear rows of a user's terms.
        return size if 2 * size <= n else None
    # In nanoseconds on two cores, as measured; only the ratio of the two sides matters.
    answers = summary.n_answers / n
    simple = summary.itemset.all_are("linear") and summary.n_answers == n * m
    row = 20 + answers / 4 if simple else 120 + 3 * answers
    row += _A_SCALE * summary.itemset.n_scales * several
    raking = size * n_parameters * (100 + min(n_parameters, 1500) / 10)
    raking *= is_raked(size, n_parameters, marginal)
    if marginal:
        # Standard errors cost a row about as much as raking does, and a full fit needs every row's.
        # On several scales they cost ten times as much.
        pays = (3 if several else 5 if factor == 1 else 4) * size <= n and raking < 100 * n * row
    else:
        # A full joint fit takes only a few passes more, and a coreset must first be drawn.
        saved = n * ((3.5 if factor == 1 else 9) * row - 70)
        pays = n >= 10 * size and saved > _SET_UP + factor * raking
    return size if pays else None


def rare_answers(summary: Summary, size: int) -> np.ndarray | None:
    """Return the chance of inclusion that each answer code needs, unless no answer is rare."""
    counts, wanted = summary.code_counts, min(_RARE, size / 20)
    chances = np.where(counts > 0, np.minimum(wanted / np.maximum(counts, 1), 1.0), 0.0)
    return (
        chances if chances.max(initial=0) * np.count_nonzero(summary.person_given) > size else None
    )
