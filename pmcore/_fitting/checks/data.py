"""What is awkward about the persons, or about who was given which items."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from pmcore._data.cells import show_some
from pmcore._fitting.objective import Objective
from pmcore._fitting.problem import Problem
from pmcore._passes.summary import item_groups

# Weights that add up to 1, or to 100, are far below this; a survey's average 1 or more.
_LEAST_WEIGHT = 0.1


def _named(labels: pd.Index, chosen: np.ndarray, noun: str) -> str:
    found = labels[chosen]
    return f"{len(found):,} {noun}(s) ({show_some(found)})"


def items(problem: Problem, chosen: np.ndarray) -> str:
    """Count the chosen items, and name the first few."""
    return _named(problem.structure.labels["item"], chosen, "item")


def parameter_names(problem: Problem, chosen: np.ndarray) -> list[str]:
    """Name flagged entries of ``x``. A builder's ``mu_free[B]`` is known to users as ``mu[B]``."""
    names = []
    for name in problem.names(chosen):
        variable, bracket, labels = name.partition("[")
        whole = variable.removesuffix("_free")
        names.append(
            whole + bracket + labels if whole in problem.structure.model.named_vars else name
        )
    return names


def of_persons(problem: Problem) -> Iterator[str]:
    """Yield a line for each kind of person whom the data cannot place."""
    summary, structure = problem.summary, problem.structure
    persons, empty = structure.labels["person"], summary.person_given == 0
    if empty.any():
        result = "they keep the prior"
        if structure.observations or (structure.terms and structure.model.potentials):
            result = "their abilities rest on the population and on the model's other terms alone"
        yield f"{_named(persons, empty, 'person')} have no answers, so {result}"
    weights = np.atleast_1d(structure.weights)
    if (typical := weights[weights > 0].mean()) < _LEAST_WEIGHT:
        yield (
            f"a row counts for only {typical:.2g} persons on average, which leaves much to the "
            "priors: scale the weights to add up to the sample size"
        )
    if not structure.prior.normal and structure.prior.log_density is None:
        score = summary.person_score
        extreme = ~empty & ((score == 0) | (score == summary.person_possible))
        if extreme.any():
            yield (
                f"{_named(persons, extreme, 'person')} have perfect or zero scores, which a flat "
                "prior puts on the bounds of ability"
            )


def of_design(problem: Problem, sample: Objective) -> Iterator[str]:
    """Yield a line for each way in which the items fail to make one scale."""
    summary, itemset = problem.summary, problem.structure.itemset
    answered = summary.item_given > 0
    # Two items' correlation gives one common slope, but only with the abilities integrated out.
    unknown = problem.n_free_slopes * (1 if problem.structure.marginal else 2)
    if 0 < answered.sum() <= min(unknown, 2):
        yield (
            f"the {items(problem, answered)} are too few to identify slopes, so the priors set them"
        )
    fixed = itemset.any_by_item(
        ~problem.is_free & np.isin(itemset.kinds, ("intercept", "location"))
    )
    if fixed.any() and not answered[fixed].any():
        yield f"the fixed {items(problem, fixed)} have no answers, so they link nothing"
    elif fixed.any() and not fixed[answered].all() and (summary.categories_used[fixed] < 2).all():
        yield (
            f"the fixed {items(problem, fixed)} each got the same answer from everybody, so they "
            "link nothing"
        )
    if summary.person_given.max() == answered.sum():
        return
    groups = _linked(problem, item_groups(sample.store), fixed & answered)
    if np.ptp(groups[answered]) and sample.index is not None:
        problem.passes.done += 1
        groups = _linked(problem, item_groups(problem.structure.store), fixed & answered)
    if np.ptp(groups[answered]):
        apart = answered & (groups != np.bincount(groups[answered]).argmax())
        yield (
            f"{items(problem, apart)} share no person with the rest: the forms are on one "
            "scale only if their persons come from the same population"
        )


def _linked(problem: Problem, groups: np.ndarray, anchored: np.ndarray) -> np.ndarray:
    """Join the groups of items that persons link, wherever the model links them too.

    It does so by a parameter that moves intercepts in both, by versions of one item, or by
    ``anchored`` items in both.
    """
    itemset, versions = problem.structure.itemset, problem.structure.versions
    values = np.flatnonzero(np.isin(itemset.kinds, ("intercept", "location")))
    by_item = sparse.eye_array(itemset.size, format="csr")
    ties = [
        by_item[groups],
        by_item[versions.item] if versions else by_item,
        by_item[itemset.item_of_value[values]].T @ abs(problem.compiled.probed[values]),
        sparse.csr_array(1.0 * anchored[:, None]),
    ]
    members = sparse.hstack(ties)
    graph = sparse.block_array([[None, members], [members.T, None]])
    return sparse.csgraph.connected_components(graph, directed=False)[1][: itemset.size]
