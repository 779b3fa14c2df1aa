"""Hold a user's own family to what it declares, and its two formulas to each other.

A claim that makes the likelihood wrong is an error. One that only misleads some uses is a warning.
"""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt

from pmcore._families.base import Family
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.names import is_built_in
from pmcore._guards import warn
from pmcore._ops.graphs import interpret

# Ordinary items and abilities, where no sound formula has to clip or approximate.
_N_TRIALS, _THETA = 8, np.linspace(-3, 3, 25)
# Far above the rounding of single precision, and below what any sample could show.
_TOLERANCE = 1e-4
# A normal or Gompertz curve is 1.6 times as sharp as its slope says, and the grid copes with that.
_MOST_SHARPNESS = 3.0
# By a family's text and number of categories: the last one that passed, and its trial curves.
_checked: dict[tuple[str, int], tuple[Family, np.ndarray]] = {}


def check_families(itemset: ItemSet) -> None:
    """Check each of a user's families, once for each number of categories."""
    custom = [group for group in itemset.groups if not is_built_in(group.family)]
    by_text: dict[str, Family] = {}
    for group in custom:
        family, key = group.family, (repr(group.family), group.n_categories)
        if by_text.setdefault(key[0], family) != family:
            raise ValueError(
                f"Two different families are both called {family!r}, so a result could not tell "
                "them apart. Give each a name of its own."
            )
        earlier, curves = _checked.get(key, (None, None))
        if earlier == family:
            continue
        items = _trial_items(family, group.n_categories)
        chances = _checked_chances(items)
        for doubt in _doubts(items, chances):
            warn(f"The family {family!r} {doubt}")
        if curves is not None and _differ(curves, chances):
            warn(
                f"An earlier family with other curves was also called {family!r}, and its results "
                "will now be read with this one. If you still need them, give each a name of its "
                "own."
            )
        _checked[key] = family, chances


def _trial_items(family: Family, n_categories: int) -> Items:
    """Return items scattered around the family's starting values, within their bounds."""
    itemset, rng = ItemSet([family], np.full(_N_TRIALS, n_categories)), np.random.default_rng(0)
    items = Items.starting(itemset, np.ones(itemset.n_codes), 1.0)
    named = _named(items)
    for parameter in family.parameters:
        value, (lower, upper) = named[parameter.name], parameter.bounds or parameter.support
        # The shift is at most a third of the prior's spread, and halfway to a bound.
        centre, reach = np.clip(value, lower, upper), parameter.prior[1] / 3
        ends = np.fmax(centre - reach, (centre + lower) / 2)
        value[:] = rng.uniform(ends, np.fmin(centre + reach, (centre + upper) / 2))
        if parameter.kind == "slope" and family.scored and parameter.prior[0] >= 0:
            np.abs(value, out=value)
        if parameter.ordered:
            value.sort(axis=1)
    return items


def _named(items: Items) -> dict[str, np.ndarray]:
    group = items.set.groups[0]
    return group.named(group.matrix(items.values))


def _differ(found: np.ndarray, expected: np.ndarray | float) -> bool:
    return bool((np.abs(found - expected) > _TOLERANCE).any())


def _checked_chances(items: Items) -> np.ndarray:
    """Return items x categories x abilities of probabilities, unless the likelihood is wrong."""
    (group,), named = items.set.groups, _named(items)
    family, shape = group.family, (_N_TRIALS, group.n_categories, _THETA.size)
    with np.errstate(all="ignore"):
        logs = np.asarray(family.log_probabilities(_THETA, **named))
    if logs.shape != shape:
        raise ValueError(
            f"{family!r}.log_probabilities returns the shape {logs.shape}. It must be items x "
            f"categories x abilities, here {shape}."
        )
    if np.isnan(logs).any(axis=(1, 2)).all():
        raise ValueError(
            f"{family!r}.log_probabilities returns NaN near the centre of the priors. Correct the "
            "formula, or declare each parameter's support and whether it is ordered."
        )
    chances = np.exp(logs)
    if _differ(totals := chances.sum(axis=1), 1.0):
        raise ValueError(
            f"The probabilities of {family!r} add up to between {np.nanmin(totals):.4g} and "
            f"{np.nanmax(totals):.4g}. Return logarithms of probabilities that add up to 1 over "
            "the categories, which are the second axis."
        )
    if family.linear and _differ(np.diff(logs - logs[:, :1], 2), 0.0):
        raise ValueError(
            f"{family!r} declares linear = True, but log P(k) - log P(0) is not linear in ability. "
            "Set linear = False."
        )
    if type(family).derivatives is not Family.derivatives:
        given, quotients = (
            source.derivatives(family, _THETA, **named) for source in (type(family), Family)
        )
        weights = chances[:, :, None]
        if given.shape != quotients.shape or _differ(weights * given, weights * quotients):
            raise ValueError(
                f"{family!r}.derivatives does not give the derivatives of log_probabilities, as "
                "items x categories x values x abilities. Correct it, or leave it out."
            )
    _compare_formulas(items, chances)
    return chances


def _compare_formulas(items: Items, chances: np.ndarray) -> None:
    (group,), theta, values = items.set.groups, pt.dvector(), pt.dvector()
    formula = group.family.symbolic(theta, **group.named(group.matrix(values)))
    logs = interpret([theta, values], [formula])(_THETA, items.values)[0]
    if logs.shape != chances.shape or _differ(np.exp(logs), chances):
        raise ValueError(
            f"{group.family!r}.symbolic and log_probabilities give different probabilities. Write "
            "the same formula in both."
        )


def _doubts(items: Items, chances: np.ndarray) -> Iterator[str]:
    """Yield what the family declares wrongly, with what follows and the remedy."""
    (group,), named = items.set.groups, _named(items)
    family = group.family

    def logs_of(values: np.ndarray, theta: np.ndarray = _THETA) -> np.ndarray:
        return group.by_code(Items(items.set, values).log_probabilities(theta))

    logs = logs_of(items.values)
    if family.concave and (chances[..., 1:-1] * np.diff(logs, 2) > _TOLERANCE / 10).any():
        yield (
            "declares concave = True, but a log-probability is not concave in ability, so fits and "
            "scores may miss a person's second mode. Set concave = False."
        )
    others = np.roll(group.matrix(items.values), 1, axis=0).ravel()
    excess = logs + logs_of(others) - 2 * logs_of((items.values + others) / 2)
    if family.linear and _differ(excess, excess[:, :1]):
        yield (
            "declares linear = True, but log P(k) - log P(0) is not linear in the parameters, so "
            "standard errors may be off. Set linear = False."
        )
    rises = np.diff(np.arange(group.n_categories) @ chances) > -_TOLERANCE
    if family.scored and not rises.all(axis=1).any():
        yield (
            "is scored, but its expected answer does not rise with ability, so sound items may be "
            "flagged as reversed. Turn the formula round, or set scored = False."
        )
    # A family with no slope has its unit built in, and is never stretched.
    stretch = 1.5 if (items.set.kinds == "slope").any() else 1.0
    if _differ(
        np.exp(logs_of(items.rescaled(0.5, stretch).values, 0.5 + stretch * _THETA)), chances
    ):
        yield (
            "has parameters whose kinds do not say how its curves follow a change of scale. "
            "Marginal fits and scores do not rely on that, but joint fits and dif_table do. Check "
            "the kinds against help(pmcore.Family.Parameter)."
        )
    # A logistic curve's information peaks at a quarter of its squared slope.
    information = (chances * family._by_ability(_THETA, **named) ** 2).sum(axis=1).max(axis=1)
    if (2 * np.sqrt(information) > _MOST_SHARPNESS * family.steepness(**named)).all():
        yield (
            "has much sharper curves than its slopes suggest, so the grid of abilities may be too "
            "coarse for them. Give it a method steepness."
        )
