"""A joint fit's bias, measured by marginal steps from its answer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmcore._data.cells import show_some
from pmcore._fitting.fit import Fit
from pmcore._fitting.objective import Objective
from pmcore._fitting.problem import Passes
from pmcore._fitting.selection import evenly_spaced
from pmcore._fitting.solver import Solver
from pmcore._guards import warn
from pmcore._persons.grid import JointPrior

# The ratios of slopes that get a warning: for the typical item, which reaches it on tests of under
# about 30 items, and for any single one.
_MOST_BIAS, _MOST_FOR_ONE = 1.1, 1.3
# Marginal steps end after so many, or when 3% of the way is left.
_STEPS = 10
# On a test this long, an item that gives under an eighth of a person's information is safe.
_LONG_TEST, _SAFE_SHARE = 80, 0.5


class Bias(NamedTuple):
    """Each item's slope over its marginal one, and the marginal log-likelihood if all were read."""

    ratios: np.ndarray
    loglik: float

    @property
    def items(self) -> np.ndarray:
        """Flags of the items whose slopes are far too large."""
        return self.ratios > _MOST_FOR_ONE


def measured_bias(fit: Fit) -> Bias:
    """Return the bias, which is 1 where there can be none to speak of."""
    problem, full, summary = fit.problem, fit.full, fit.problem.summary
    none = Bias(np.ones(summary.item_given.size), -np.inf)
    if (
        full is None
        or fit.stop != "converged"
        or problem.structure.marginal
        or not problem.has_free_slopes
    ):
        return none
    steepness, answered = full.items.steepness, np.flatnonzero(summary.person_given)
    error = np.median(full.variance[answered[:: max(answered.size // 10_000, 1)]])
    if (
        summary.n_answers >= _LONG_TEST * answered.size
        and error * steepness.max() ** 2 < _SAFE_SHARE
    ):
        return none
    joint = evenly_spaced(problem, 3000, 300 * steepness.size)
    structure = replace(problem.structure, marginal=True, prior=JointPrior())
    marginal_problem = replace(problem, structure=structure, passes=Passes())
    marginal = Objective(replace(joint.sample, problem=marginal_problem), joint.weights)
    # Taking off the same persons' joint gradient leaves the bias, and not the sample's noise.
    at_joint = full if joint.index is None else joint.evaluate(full.x, like=full)
    marginal = replace(marginal, gradient_offset=-(at_joint or full).gradient)
    if (state := marginal.evaluate(full.x)) is None:
        return none
    state = Solver().solve(marginal, state, 0.1, _STEPS, share=0.03)[0]
    problem.passes.done += marginal_problem.passes.done - 1
    # The priors' shrinkage of the marginal scale is no bias.
    scores = (state.theta - state.population.mean) / state.population.sd
    moments = (scores, scores**2 + state.variance / state.population.sd**2)
    mean, square = (marginal.total(v) / marginal.total_weight for v in moments)
    corrected = state.items.steepness * np.sqrt(square - mean**2)
    # Nor is a change in a slope that is next to nothing.
    floor = 0.3 * np.median(steepness) + 1e-300
    ratios = np.maximum(steepness, floor) / np.maximum(corrected, floor)
    ratios[summary.categories_used < 2] = 1.0
    return Bias(ratios, state.loglik if joint.index is None else -np.inf)


def warn_of_bias(fit: Fit, bias: Bias) -> None:
    """Warn if the slopes as a whole are too large, or single ones far too large."""
    summary, typical = fit.problem.summary, np.median(bias.ratios)
    if typical > _MOST_BIAS or bias.items.any():
        length = summary.n_answers / np.count_nonzero(summary.person_given)
        worst = fit.problem.structure.labels["item"][np.argsort(-bias.ratios)[: bias.items.sum()]]
        warn(
            f"With {length:.0f} answers a person, a joint fit overstates slopes, however many "
            f"persons there are: here by about {max(typical - 1, 0):.0%}"
            + (
                f", and by up to {bias.ratios.max() - 1:.0%} for {show_some(worst)}"
                * len(worst[:1])
            )
            + '. Use the marginal model: abilities="marginal", or pmcore.MarginalIRT.'
        )
