"""One review of a finished fit: item fit, flags, and a warning of all that is awkward."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pmcore._data.cells import show_some
from pmcore._families.nominal import Nominal
from pmcore._fitting.checks import bounds, chance, data, errors, priors
from pmcore._fitting.checks.bias import Bias, measured_bias, warn_of_bias
from pmcore._fitting.checks.factors import of_factors
from pmcore._fitting.checks.shape import of_shape
from pmcore._fitting.fit import Fit
from pmcore._fitting.objective import Objective
from pmcore._fitting.selection import evenly_spaced
from pmcore._guards import warn
from pmcore._passes.item_fit import item_fit
from pmcore._persons.choice import integrator_for
from pmcore._persons.narrowing import count_narrowly

# Item fit is measured on evenly spaced persons: at least this many, with this many answers.
_CHECKED_ROWS, _CHECKED_ANSWERS = 10_000, 1_000_000
# Five is the usual least count of a table's cell. False alarms are those of the whole test, by
# Bonferroni's bound. Fitted noise is reported from a tenth of the abilities' variance.
_FEWEST_IN_A_CATEGORY, _FALSE_ALARMS, _LEAST_SIGNAL = 5, 0.05, 0.9
# If codes are arbitrary, about half of the items' rise with ability, and this share is rare.
_MOST_ITEMS = 0.9
_ONE_SLOPE = (
    "any reverse-keyed items cancel the others under a shared slope, so list their codes from high "
    "to low, with categories= in pmcore.as_responses"
)
_ITEM_PROBLEMS = {
    "unanswered": "have no answers, so they keep their priors",
    "constant": (
        "are all right or all wrong, or got the same answer from everybody, so priors and bounds "
        "set their estimates"
    ),
    "rare": f"have a category that is empty or has under {_FEWEST_IN_A_CATEGORY} answers, so the "
    "thresholds beside it mean little: consider merging it with a neighbour",
    "reversed": (
        "get no easier with ability, so able persons do no better on them than others: check "
        "their keys"
    ),
}


class Review(NamedTuple):
    """The items' fit and flags by name, the rows read for it, and the reliability's real share."""

    items: dict[str, np.ndarray]
    n_persons: int
    signal: float


def review(fit: Fit, draws: np.ndarray | None = None) -> Review | None:
    """Check a mode, or a posterior with these draws of ``x``. Ctrl-C skips only this."""
    try:
        return None if fit.stop == "interrupted" else _review(fit, draws)
    except KeyboardInterrupt:
        warn(
            "The checks that follow a fit were interrupted. The estimates are complete, but the "
            "result has no item fit or flags; pmcore.item_table(fit, responses) measures item fit."
        )
        return None


def _review(fit: Fit, draws: np.ndarray | None) -> Review:
    problem, x = fit.problem, fit.answer
    weights, has_terms = problem.structure.weights, problem.structure.terms is not None
    if not problem.structure.itemset.size:
        _warn_of(
            [*bounds.of_shared(fit, bounds.decided(fit, x, draws)), *errors.of_integration(fit)]
        )
        return Review({}, 0, 1.0)
    # Which answers only rows of weight zero gave is known from all rows alone.
    sample = (
        evenly_spaced(problem, _CHECKED_ROWS, _CHECKED_ANSWERS)
        if np.all(weights)
        else fit.everybody
    )
    problem.passes.done += sample.index is None
    items, population = sample.parameters(x)
    integrator = integrator_for(items, population, fit.everybody.accuracy).rough()
    pooled = population.pooled(sample.weights)
    counted, found = count_narrowly(
        integrator, sample.store, population, sample.weights, by_code=True
    )
    measures, bias = item_fit(items, counted, *pooled.overall()), measured_bias(fit)
    loglik = max(float(sample.total(found.rows["loglik"])), bias.loglik)
    counts = counted.at_nodes.sum(axis=1)
    settled = fit.stop == "converged" and fit.calibration != "none"
    # These checks read the likelihood as that of the answers alone, under a normal population.
    is_plain = settled and not has_terms
    signal = (
        chance.signal_share(sample, counts, loglik) if is_plain and all(problem.follows) else 1.0
    )
    # Slopes that the user's priors pin cannot chase noise, however badly they fit.
    signal = signal if signal < _LEAST_SIGNAL and not priors.slopes_are_pinned(fit) else 1.0
    decided = bounds.decided(fit, x, draws)
    weighed = np.ndim(weights) and sample.index is None
    flags = _flags(fit, measures, counts if weighed else problem.summary.code_counts, sample)
    turned = items.lines()[:, 0] < 0
    # Where a shared slope finds nothing, bounds and common rows only follow from that.
    is_void = signal == 0 and problem.n_free_slopes == 1
    lines = [
        *(
            f"{data.items(problem, chosen)} {text}"
            for kind, text in _ITEM_PROBLEMS.items()
            if (chosen := flags[kind] & ~(turned & (kind == "reversed"))).any()
        ),
        *_of_reverse_keyed(fit, flags["reversed"] & turned),
        *_of_direction(fit, measures["correlation"]),
        *_of_decided(fit, decided, flags, bias),
        *(bounds.of_components(fit) if is_void else bounds.of_shared(fit, decided)),
        *(priors.of_scale(fit) if is_plain else ()),
        *errors.of_errors(fit, sample),
        *errors.of_ridge(fit),
        *errors.of_laplace(fit),
        *errors.of_integration(fit),
        *of_factors(fit, items, pooled),
        *data.of_persons(problem),
        *data.of_design(problem, sample),
        *(chance.of_spikes(sample, items, pooled) if is_plain and not is_void else ()),
        *(of_shape(sample, x) if is_plain else ()),
    ]
    if signal < 1:
        lines.append(
            f"given {sample.total_weight:,.0f} persons and {problem.n_free_slopes:,} free slopes, "
            + ("the abilities differ no more than chance allows" if signal == 0 else "")
            + (
                f"about {1 - signal:.0%} of the abilities' variance is fitted noise"
                if signal
                else ""
            )
            + ". The reliability allows for that, but the abilities' standard errors do not: "
            + ("use a 1PL" if problem.n_free_slopes > 1 else _ONE_SLOPE)
        )
    _warn_of(lines)
    warn_of_bias(fit, bias)
    return Review(measures | flags | {"biased": bias.items}, sample.store.shape[0], signal)


def _warn_of(lines: list[str]) -> None:
    if lines:
        listed = "".join(f"\n- {line}." for line in lines)
        warn(f"All persons and items were kept, but note the following:{listed}")


def _flags(
    fit: Fit, measures: dict[str, np.ndarray], counts: np.ndarray, sample: Objective
) -> dict[str, np.ndarray]:
    problem, summary, itemset = fit.problem, fit.problem.summary, fit.problem.structure.itemset
    free = itemset.any_by_item(problem.is_free)
    used = np.bincount(itemset.item_of_code, counts > 1e-9)
    few = (np.maximum(counts, summary.code_counts) < _FEWEST_IN_A_CATEGORY - 1e-3) | (
        counts <= 1e-9
    )
    fewest = np.bincount(itemset.item_of_code, few) > 0
    # The trend with ability shows even where a slope is shared, or cannot turn.
    answers = summary.item_given * sample.store.shape[0] / summary.person_given.size
    answers = np.minimum(np.maximum(answers, 1), measures["bin_weight"].sum(axis=1))
    scored = np.array([family.scored for family in itemset.families])
    limit = special.ndtri(_FALSE_ALARMS / max(int((used > 1).sum()), 20))
    # A rating scale's steps rest on the answers to all of its items.
    own_steps = ~itemset.any_by_item(itemset.of_values(lambda p, _: p.per_threshold and p.shared))
    return {
        "unanswered": (used == 0) & free,
        "constant": (used == 1) & free,
        "rare": (used > 1) & (itemset.n_categories > 2) & fewest & free & own_steps,
        "reversed": (used > 1) & scored & (measures["correlation"] * np.sqrt(answers) < limit),
    }


def _of_reverse_keyed(fit: Fit, negative: np.ndarray) -> Iterator[str]:
    """Name the items with negative slopes, unless the user's own prior or bounds allowed those."""
    problem = fit.problem
    variables = problem.structure.parameters
    by_default = problem.compiled.flags(
        rv.name for rv in variables if hasattr(rv.tag, "either_sign")
    )
    moved = abs(problem.compiled.probed) @ by_default.astype(float) > 0
    if (chosen := negative & problem.structure.itemset.any_by_item(moved)).any():
        yield (
            f"{data.items(problem, chosen)} get no easier with ability. They get harder, so they "
            "have negative slopes. That is expected for reverse-keyed questions, and is otherwise "
            'a sign of a wrong key. If you expect it, pass bounds={"a": None} to silence this '
            "warning"
        )


def _of_direction(fit: Fit, correlations: np.ndarray) -> Iterator[str]:
    """Say if a scale of nominal items could as well point the other way."""
    problem, itemset = fit.problem, fit.problem.structure.itemset
    is_nominal = np.zeros(itemset.size, bool)
    for group in itemset.groups:
        is_nominal[group.items] = isinstance(group.family, Nominal)
    is_fixed = itemset.any_by_item(~problem.is_free & (itemset.kinds == "slope"))
    for on_scale in itemset.loads.T if is_nominal.any() else ():
        rising = np.mean(correlations[on_scale] > 0)
        if (is_nominal & ~is_fixed)[on_scale].all() and rising < _MOST_ITEMS:
            yield (
                f"the order of the categories of {data.items(problem, on_scale)} does not say "
                "which end of their scale is high, so its direction is arbitrary. List each item's "
                "right or highest answer last, with categories= in pmcore.as_responses"
            )


def _of_decided(
    fit: Fit, decided: bounds.Decided, flags: dict[str, np.ndarray], bias: Bias
) -> Iterator[str]:
    """Add the flags ``at_bound`` and ``prior``, and yield what no other line explains of them."""
    problem, itemset = fit.problem, fit.problem.structure.itemset
    moves, values = abs(problem.compiled.probed), problem.item_values(fit.answer)
    of_one_item = problem.is_of_one_item
    lower, upper, by_prior = (moves @ (of_one_item & each).astype(float) > 0 for each in decided)
    shared = moves @ (~of_one_item & (decided.at_lower | decided.at_upper)).astype(float) > 0
    known = flags["unanswered"] | flags["constant"]
    quiet = known | flags["rare"] | flags["reversed"] | bias.items
    flags["at_bound"] = itemset.any_by_item(lower | upper | shared) & ~(known | flags["reversed"])
    flags["prior"] = itemset.any_by_item(by_prior & ~(lower | upper)) & ~known
    # Beyond the edge of the support, such as no guessing, there is nothing to allow.
    low, high = itemset.supports
    ends = [
        moves @ np.where(of_one_item & at, end, 0.0)
        for at, end in zip(decided, problem.box, strict=False)
    ]
    edge = (lower & np.isclose(ends[0], low, atol=1e-4)) | (
        upper & np.isclose(ends[1], high, atol=1e-4)
    )
    typical = np.median(np.abs(values[slopes])) if (slopes := itemset.kinds == "slope").any() else 0
    vanished = slopes & lower & (np.abs(values) < typical / 2 + 1e-3)
    # A user who chose a prior finds its weight among the flags.
    by_default = moves @ priors.has_default_prior(fit).astype(float) > 0
    widen = "widen it with bounds= if you did not intend that"
    if not problem.structure.marginal:
        widen = f'use abilities="marginal", whose defaults have no upper bound, or {widen}'
    for chosen, text in (
        (vanished, "have a slope on its lower bound, so they say almost nothing about ability"),
        ((lower | upper) & ~(edge | vanished), f"have a parameter on a bound: {widen}"),
        (
            by_prior & by_default & ~(lower | upper) & (itemset.kinds != "other"),
            "have a slope or an intercept that the default priors decide, because their answers "
            "say too little about it",
        ),
    ):
        if (items := itemset.any_by_item(chosen) & ~quiet).any():
            yield f"{data.items(problem, items)} {text}"


def warn_of_stop(fit: Fit) -> None:
    """Warn unless the fit converged to a mode with usable standard errors."""
    reasons = {
        "interrupted": "was interrupted",
        "max_passes": f"used its {fit.problem.passes.limit:.0f} passes (max_passes)",
        "stalled": "stalled; stronger priors or a larger coreset may help",
    }
    if fit.stop != "converged":
        far = f" It is about {fit.distance:.3g} standard errors off." if fit.distance >= 0 else ""
        warn(
            f"The fit did not converge: it {reasons[fit.stop]}.{far} "
            "Pass the result as start= to go on from here."
        )
    elif fit.covariance is not None and fit.solver.curvature and not fit.covariance.definite:
        inflation = fit.covariance.scale * np.sqrt(np.abs(fit.solver.curvature.diagonal) + 1e-12)
        loose = fit.problem.names((inflation > inflation.max() / 3) | (fit.covariance.scale > 1e5))
        warn(
            f"The model is not identified at this fit: {show_some(loose)} can change without "
            "changing the posterior, so their standard errors mean nothing. Fix them or give them "
            "priors."
        )
