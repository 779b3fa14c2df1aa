"""Where nominal items start: reciprocal averaging of persons and categories.

The numbers of unordered categories say nothing of ability. A start from them can end on the mirror
image of the scale, with the anchors and the other items against all the rest.
"""

import numpy as np
from scipy import sparse

from pmcore._data.stores import MISSING, densify
from pmcore._families.items import Items
from pmcore._families.nominal import Nominal
from pmcore._fitting.problem import Problem

# This gives a common category's mean ability to about 0.05, which is plenty for a start.
_PERSONS, _ROUNDS = 2000, 30


def by_reciprocal_averaging(problem: Problem, guess: Items) -> Items:
    """Replace the guesses for nominal items, on the direction that the other items give."""
    itemset, values = guess.set, guess.values.copy()
    nominal = [group for group in itemset.groups if isinstance(group.family, Nominal)]
    if not nominal:
        return guess
    n = problem.structure.store.shape[0]
    answers = densify(problem.structure.store.take(np.arange(0, n, max(n // _PERSONS, 1))))
    rows, items = np.nonzero(answers != MISSING)
    # Each person has a row for each scale.
    places = rows * itemset.n_scales + itemset.scale_of_item[items]
    codes = itemset.first_code[items] + answers[rows, items]
    shape = len(answers) * itemset.n_scales, itemset.n_codes
    chosen = sparse.csr_array((np.ones(rows.size), (places, codes)), shape)
    # Fixed slopes and ordered items point the scale. Without any, the categories' numbers do.
    known = np.where(problem.is_free, values, problem.item_values(problem.compiled.start))
    trend = Items(itemset, known).by_ability(np.zeros(1))[:, 0]
    points = itemset.any_by_item(~problem.is_free & (itemset.kinds == "slope"))
    points |= [family.scored for family in itemset.families]
    means, counts = np.zeros(itemset.n_codes), chosen.sum(axis=0)
    for k, scale in itemset.by_scale.items():
        guides = points[itemset.item_of_code[scale.codes]]
        part = chosen[k :: itemset.n_scales][:, scale.codes]
        means[scale.codes] = _category_means(part, trend[scale.codes] * (guides | ~guides.any()))
    for group in nominal:
        # If ability were normal with an SD of 1 within each category, these would be exact.
        a = group.by_code(means)
        b = a**2 / 2 - np.log(group.by_code(counts) + 0.5)
        group.matrix(values)[:] = np.hstack([a[:, 1:] - a[:, :1], b[:, 1:] - b[:, :1]])
    return Items(itemset, values)


def _category_means(chosen: sparse.csr_array, guide: np.ndarray) -> np.ndarray:
    """Return the mean standardised ability of those who chose each category."""
    # Adding one shrinks the means of rare categories, and of persons with few answers.
    by_person, by_code = chosen.sum(axis=1) + 1, chosen.sum(axis=0) + 1
    means, first = guide, chosen @ guide
    for _ in range(_ROUNDS):
        theta = chosen @ means / by_person
        theta = (theta - theta.mean()) / max(theta.std(), 1e-12)
        means = theta @ chosen / by_code
    return -means if theta @ first < 0 else means
