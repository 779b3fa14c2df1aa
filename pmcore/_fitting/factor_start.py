"""Starting values for items with vectors of slopes."""

import numpy as np
from scipy import linalg

from pmcore._families.items import Items
from pmcore._fitting.problem import Problem
from pmcore._passes.factor_analysis import Correlations

# The SD of a logistic curve's noise, and the slope for which the families' own guesses are asked.
_NOISE, _SLOPE = 1.7, 1.5
# No item starts with more of its variance explained than this.
_MOST_COMMUNALITY = 0.8


def factored(problem: Problem, mean: np.ndarray, sd: np.ndarray) -> Items:
    """Guess the items from a classical factor analysis, for scales with these means and SDs.

    Each scale points the way of its fixed slopes, or else of its items taken together.
    """
    itemset, now = problem.structure.itemset, problem.item_values(problem.compiled.probe)
    fixed = Items(itemset, now * ~problem.is_free).slope_matrix
    loads = itemset.by_scales(problem.is_free[itemset.slope_places], False) | (fixed != 0)
    loadings = Correlations.of(problem.structure.store, problem.weights).loadings(loads)
    if loads.all() and np.linalg.matrix_rank(fixed) == itemset.n_scales:
        loadings = loadings @ linalg.orthogonal_procrustes(loadings, fixed)[0]
    votes = np.where(fixed.any(axis=0), (loadings * fixed).sum(axis=0), loadings.sum(axis=0))
    # Coarse answers correlate less than what underlies them.
    loadings *= np.where(votes < 0, -1, 1) * (1 + 0.3 / (itemset.n_categories[:, None] - 1))
    explained = (loadings**2).sum(axis=1, keepdims=True)
    slopes = (
        _NOISE
        * loadings
        / np.sqrt(np.maximum(1 - explained, explained * (1 / _MOST_COMMUNALITY - 1)))
    )

    plain, places = itemset.on_one_scale
    usual = Items.starting(plain, problem.summary.code_counts, _SLOPE)
    wider = np.hypot(_NOISE, np.linalg.norm(slopes, axis=1)) / np.hypot(_NOISE, _SLOPE)
    slopes *= usual.slope_matrix / _SLOPE / sd
    values, is_intercept = np.zeros(itemset.n_values), plain.kinds == "intercept"
    moved = usual.values * wider[plain.item_of_value] + (slopes @ mean)[plain.item_of_value]
    values[places] = np.where(is_intercept, moved, usual.values)
    scales = itemset.scale_of_slope
    values[itemset.slope_places] = np.take_along_axis(slopes, scales, axis=1) * (scales >= 0)
    return Items(itemset, values)
