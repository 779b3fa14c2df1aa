"""What a user must hear about a fit: awkward data, bias, and failure to converge."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pmcore._data.cells import show_some
from pmcore._data.stores import MemoryStore, densify
from pmcore._fitting.objective import Objective
from pmcore._fitting.optimise import Fit
from pmcore._fitting.problem import Problem
from pmcore._guards import warn
from pmcore._passes.likelihood import ability_pass
from pmcore._passes.summary import item_groups
from pmcore._passes.tables import Tables

_ITEM_PROBLEMS = {
    "unanswered": "have no answers, so they keep their priors",
    "constant": "are all right or all wrong, so priors and bounds set their estimates",
    "reversed": "get no easier with ability: check their keys",
    "at_bound": "have a or b on a bound: widen it with bounds= if that is not meant",
}
# In simulations, joint slopes are too large by 0.75 of the median person's error variance.
_BIAS_BY_ERROR, _MOST_BIAS = 0.75, 0.1
_LEAST_WEIGHT = 0.1


def _named(labels: pd.Index, chosen: np.ndarray, noun: str) -> str:
    found = labels[chosen]
    return f"{len(found):,} {noun}(s) ({show_some(found)})"


def item_flags(
    problem: Problem, x: np.ndarray, fit: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return, for each kind of trouble, which items have it."""
    summary, (lower, upper) = problem.summary, problem.box
    answered, free = summary.item_given > 0, problem.is_free.any(axis=1)
    constant = answered & ((summary.item_right == 0) | (summary.item_right == summary.item_given))
    varied = answered & ~constant
    slopes = problem.item_values(x)[:: problem.n_item_parameters]
    # A shared slope cannot turn, but the answers' trend with ability still shows.
    trend = fit["correlation"] * np.sqrt(
        np.minimum(summary.item_given, fit["bin_weight"].sum(axis=1))
    )
    reverse = varied & ((slopes < 0.02 * np.median(np.abs(slopes))) | (trend < -3))
    moved = problem.item_jacobian(x) @ (np.minimum(x - lower, upper - x) < 1e-3).astype(float)
    bound = (moved.reshape(len(slopes), -1)[:, :2] != 0).any(axis=1)
    return {
        "unanswered": ~answered & free,
        "constant": constant & free,
        "reversed": reverse,
        "at_bound": bound & varied & ~reverse,
    }


def warn_of_data(
    problem: Problem,
    flags: dict[str, np.ndarray],
    sample: Objective,
    tables: Tables,
    population: Any,
) -> None:
    """Say in one warning all that is awkward about the data."""
    items = problem.structure.labels["item"]
    lines = [
        f"{_named(items, chosen, 'item')} {_ITEM_PROBLEMS[kind]}"
        for kind, chosen in flags.items()
        if chosen.any()
    ]
    lines += [
        *_of_persons(problem),
        *_of_design(problem, sample),
        *_of_spike(sample, tables, population),
    ]
    if lines:
        listed = "".join(f"\n- {line}." for line in lines)
        warn(f"All persons and items were kept, but mind these:{listed}")


def _of_persons(problem: Problem) -> Iterator[str]:
    summary, structure = problem.summary, problem.structure
    persons, empty = structure.labels["person"], summary.person_given == 0
    if empty.any():
        yield f"{_named(persons, empty, 'person')} have no answers, so they keep the prior"
    weights = np.atleast_1d(structure.weights)
    if (typical := weights[weights > 0].mean()) < _LEAST_WEIGHT:
        yield (
            f"a row counts for only {typical:.2g} persons on average, which leaves much to the "
            "priors: scale the weights to add up to the sample size"
        )
    if not structure.prior.normal and structure.prior.log_density is None:
        right = summary.person_right
        extreme = ~empty & ((right == 0) | (right == summary.person_given))
        if extreme.any():
            yield (
                f"{_named(persons, extreme, 'person')} have perfect or zero scores, which a flat "
                "prior puts on the bounds of ability"
            )


def _of_design(problem: Problem, sample: Objective) -> Iterator[str]:
    summary, items = problem.summary, problem.structure.labels["item"]
    answered = summary.item_given > 0
    if answered.sum() < 3 and problem.is_free.any():
        yield (
            f"the {_named(items, answered, 'item')} are too few to identify slopes, so the "
            "priors set them"
        )
    fixed = ~problem.is_free[:, 1]
    if fixed.any() and not answered[fixed].any():
        yield f"the fixed {_named(items, fixed, 'item')} have no answers, so they link nothing"
    if summary.person_given.max() == answered.sum():
        return
    groups = item_groups(sample.store)
    if np.ptp(groups[answered]) and sample.index is not None:
        problem.passes.done += 1
        groups = item_groups(problem.structure.store)
    if np.ptp(groups[answered]):
        apart = answered & (groups != np.bincount(groups[answered]).argmax())
        yield (
            f"{_named(items, apart, 'item')} share no person with the rest: the forms are on one "
            "scale only if their persons come from the same population"
        )


def _of_spike(sample: Objective, tables: Tables, population: tuple[float, float]) -> Iterator[str]:
    n, m = sample.store.shape
    rows = np.arange(0, n, max(n // min(2000, max(2_000_000 // m, 1)), 1))
    block = np.ascontiguousarray(densify(sample.store.take(rows)))
    _, first, kinds, counts = np.unique(
        block.view(f"V{m}").ravel(), return_index=True, return_inverse=True, return_counts=True
    )
    top = int(counts.argmax())
    share = counts[top] / rows.size
    if counts[top] < 20 or share < 0.05 or np.ndim(sample.problem.structure.weights):
        return
    pattern = MemoryStore(block[first[top]][None])
    expected = np.exp(ability_pass(pattern, tables, True, *population).rows["loglik"][0])
    if share > 2 * expected + 0.03:
        persons = sample.problem.structure.labels["person"]
        same = (rows if sample.index is None else sample.index[rows])[kinds == top]
        yield (
            f"about {share:.0%} of the persons, such as {persons[same[:3]].tolist()}, have "
            f"identical rows where the model expects {expected:.1%}: look for copied forms"
        )


def warn_of_bias(fit: Fit, population_sd: float) -> None:
    """Warn if a joint fit's test is so short that its slopes are biased."""
    problem, full = fit.problem, fit.full
    if full is None or problem.structure.marginal or not problem.is_free.any():
        return
    answered = np.flatnonzero(problem.summary.person_given)
    length = problem.summary.n_answers / answered.size
    error = np.median(full.variance[answered[:: max(answered.size // 10_000, 1)]])
    if _BIAS_BY_ERROR * error * (full.scale / population_sd) ** 2 > _MOST_BIAS:
        warn(
            f"With {length:.0f} answers a person, a joint fit overstates slopes by more than about "
            '10%, however many persons there are. Use the marginal model: abilities="marginal", '
            "or pmcore.MarginalIRT."
        )


def warn_of_stop(fit: Fit) -> None:
    """Warn unless the fit converged to a mode with usable standard errors."""
    reasons = {
        "interrupted": "was interrupted",
        "max_passes": f"used its {fit.problem.passes.done} passes (max_passes)",
        "stalled": "stalled; stronger priors or a larger coreset may help",
    }
    if fit.stop != "converged":
        far = f" It is about {fit.distance:.3g} standard errors off." if fit.distance >= 0 else ""
        warn(
            f"The fit did not converge: it {reasons[fit.stop]}.{far} "
            "Pass the result as start= to go on from here."
        )
    elif fit.covariance is not None and not fit.covariance.definite:
        warn(
            "The model is not identified at this fit: some parameters can change without changing "
            "the posterior, so their standard errors mean nothing. Fix them or give them priors."
        )
