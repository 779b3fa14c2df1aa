"""The fit of a model as a whole, from its margins of first and second order."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from scipy import special

from pmcore._compat import Result
from pmcore._data.weights import WeightType
from pmcore._docstrings import completed_by
from pmcore._guards import require_memory, warn
from pmcore._passes.run import cut
from pmcore._passes.threads import serial_blas
from pmcore._scoring.goodness import SHARED_DOC
from pmcore._scoring.item_pairs import correlations
from pmcore._scoring.join import Joined, join, read_fit
from pmcore._scoring.m2 import Stratum, quadratic_form
from pmcore._scoring.margins import Margins, margins
from pmcore._scoring.moments import Moments
from pmcore._scoring.points import ability_points

# Factoring the covariance of so many moments takes a minute and 1.2 GB. 150 items have 11,325.
_MOST_MOMENTS, _MOST_ITEMS = 12_000, 1_000
# With fewer persons in a stratum, or answers to a pair, the moments are far from normal.
_FEWEST_PERSONS, _FEWEST_ANSWERS = 100, 30
# The integrals' errors add under 1 to the statistic, with this many points or one for two persons.
_FEWEST_POINTS, _MOST_POINTS = 2**15, 2**20
# Answers missing at random are taken for selection in one run of a thousand. SDs within the second
# share of one another differ only by the quadrature's noise.
_FALSE_ALARMS, _SAME_SD = 0.001, 1e-4


@completed_by(SHARED_DOC)
def model_fit(
    fit: Result | pd.DataFrame,
    responses: object = None,
    *,
    groups: ArrayLike | Hashable | None = None,
    weights: ArrayLike | str | None = None,
    mu: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    model: pm.Model | None = None,
    weight_type: WeightType | None = None,
) -> pd.Series:
    """Test the whole model against the shares of answers and the products of every two items.

    The statistic is M2 for right/wrong items (Maydeu-Olivares and Joe, 2005), and C2 if any item
    has more categories (Cai and Monroe, 2014). Each group has its own margins, and a pair of items
    counts the persons who answered both. A test may have about 150 items a person.

    Parameters
    ----------
    ...

    Returns
    -------
    pandas.Series
        The ``statistic`` with its ``df`` and ``p_value``; the ``rmsea`` with its 90% interval from
        ``rmsea_lower`` to ``rmsea_upper``; ``srmsr``, the root mean square gap between the observed
        and the model's correlations; and ``cfi`` and ``tli``, against independent items.

    Notes
    -----
    If who answered an item depends on their other answers, as under routing, the margins of those
    who did are not the population's. The missing answers are then drawn from the model, with a
    warning. That keeps the test's level, and costs power.

    Examples
    --------
    >>> answers = simulate(2000, 8, random_seed=0)["responses"]
    >>> fit = find_map(irt_model(answers), progressbar=False)
    >>> int(model_fit(fit, answers)["df"])
    20
    """
    fitted = read_fit(fit, model), responses
    joined = join(
        *fitted, groups=groups, weights=weights, weight_type=weight_type, mu=mu, sigma=sigma
    )
    m = joined.data.shape[1]
    longest = m if m > _MOST_ITEMS else int(joined.summary.person_given.max())
    _require_short(longest * (longest + 1) // 2)
    joined.warn_if_assumed(0.0, across_scales=True)
    joined.warn_if_pooled("in large data the test may see that")
    with serial_blas():
        number = _stratum_numbers(joined)
        strata = [_stratum(joined, np.flatnonzero(number == k)) for k in range(number.max() + 1)]
        answered = observed = margins(joined, number, [each.moments for each in strata])
        strata = list(map(_with_enough_answers, strata, answered))
        _require_short(max(each.moments.size for each in strata))
        p_values = np.concatenate([each.selection_p_values for each in answered])
        if p_values.min(initial=1.0) * p_values.size < _FALSE_ALARMS <= p_values.size:
            warn(
                "Which items a person answered depends on their other answers, as under routing, "
                "so the missing answers were drawn from the model. The p-value holds, but the test "
                "has less power, and the effect sizes are rougher."
            )
            observed = margins(joined, number, [each.moments for each in strata], impute=True)
    statistic, df = quadratic_form(joined, strata, observed)
    if df < 1:
        raise ValueError(
            f"These {m} items give too few margins (proportions and products of pairs) with "
            f"{_FEWEST_ANSWERS} answers or more. The model has a parameter for each, so nothing is "
            "left to test. Use more items or persons, or a family with fewer parameters."
        )
    return _figures(statistic, df, pd.concat(map(_pairs, strata, answered, observed)))


def _require_short(n_moments: int) -> None:
    remedy = "Give the answers to 150 items or fewer, or use item_fit and local_dependence."
    if n_moments > _MOST_MOMENTS:
        raise ValueError(
            f"The test is too long for model_fit: it has {n_moments:,} margins, and the limit is "
            f"{_MOST_MOMENTS:,}. {remedy}"
        )
    require_memory(12 * n_moments**2, f"The covariance of {n_moments:,} margins", remedy)


def _stratum_numbers(joined: Joined) -> np.ndarray:
    """Return a number for each person's population, where those of few persons are merged.

    Persons who differ by covariates still share their group's SD and versions of the items.
    """
    n, population = joined.data.shape[0], joined.at(None)[1]
    weights = np.broadcast_to(joined.weights.values, n)
    mixture = np.random.default_rng(0).random(joined.itemset.n_scales)
    mean, sd = (
        (np.reshape(v, (-1, mixture.size)) * mixture).sum(axis=1) + np.zeros(n)
        for v in (population.mean, population.sd)
    )
    # The SDs of a population that is not normal come from quadrature, whose noise is no group.
    distinct = np.unique(sd)
    starts = distinct[np.diff(distinct, prepend=-1) > _SAME_SD * distinct]
    start = starts[np.searchsorted(starts, sd, "right") - 1]
    sd = np.where(sd - start < _SAME_SD * sd, start, sd)
    number, left = np.zeros(n, int), np.ones(n, bool)
    for key in (sd + np.pi * mean, sd, 0 * sd):
        kind = pd.factorize(key[left] + 1j * np.broadcast_to(joined.group, n)[left])[0]
        # A row that counts for many persons does not make its covariates a group.
        large = (np.bincount(kind, weights[left]) >= _FEWEST_PERSONS) & (np.bincount(kind) > 1)
        number[left] = np.where(large[kind], number.max() + 1 + kind, 0)
        left = number == 0
    if weights[left].sum() < _FEWEST_PERSONS:
        number[left] = np.bincount(number, weights).argmax()
    return pd.factorize(number)[0]


def _stratum(joined: Joined, rows: np.ndarray) -> Stratum:
    (items, population), weights = joined.at(None), cut(joined.weights.values, rows)
    population, itemset = population.take(rows), items.set
    size = np.clip(np.sum(np.broadcast_to(weights, rows.shape)) / 2, _FEWEST_POINTS, _MOST_POINTS)
    points = ability_points(population, weights, rows.size, size)
    codes = np.flatnonzero(itemset.category_of_code)
    raw = Moments(itemset, codes, *np.triu_indices(itemset.size, 1), np.zeros(itemset.n_codes))
    shares, products = raw.expected(items, points)
    means = np.bincount(itemset.item_of_code, shares * raw.scores)
    moments = replace(raw, centre=shares)
    return Stratum(
        rows, population.pooled(weights), points, moments, products - np.outer(means, means)
    )


def _with_enough_answers(stratum: Stratum, seen: Margins) -> Stratum:
    """Leave out the margins of few answers, and those of answers that nobody would give."""
    moments, owner = stratum.moments, stratum.moments.itemset.item_of_code
    with np.errstate(invalid="ignore"):
        counts = np.nan_to_num(seen.weight**2 / seen.variance)
    possible = (moments.centre * counts.diagonal()[owner] >= 0.5) & (
        counts.diagonal() >= _FEWEST_ANSWERS
    )[owner]
    # Each item's lowest possible answer follows from the others.
    codes = np.delete(np.flatnonzero(possible), np.unique(owner[possible], return_index=True)[1])
    varies = np.bincount(owner[codes], minlength=len(counts)) > 0
    one, other = np.nonzero(np.triu((counts >= _FEWEST_ANSWERS) & np.outer(varies, varies), 1))
    return replace(stratum, moments=replace(moments, codes=codes, one=one, other=other))


def _pairs(stratum: Stratum, answered: Margins, observed: Margins) -> pd.DataFrame:
    """Return each pair's persons, its two correlations, and the share of its answers not drawn."""
    moments, at = stratum.moments, (stratum.moments.one, stratum.moments.other)
    variances = np.bincount(moments.itemset.item_of_code, moments.centre * moments.scores**2)
    return pd.DataFrame(
        {
            "n": observed.weight[at] ** 2 / observed.variance[at] / observed.design_effect,
            "share": answered.weight[at] / observed.weight[at],
            "observed": np.nan_to_num(correlations(observed.pairs)[at]),
            "expected": stratum.products[at] / np.sqrt(variances[at[0]] * variances[at[1]]),
        }
    )


def _figures(statistic: float, df: int, pairs: pd.DataFrame) -> pd.Series:
    # Drawn answers fit the model, so they shrink a pair's residual to the share of real ones.
    evidence = pairs["n"] * pairs["share"] ** 2
    squares = pairs["n"] @ (pairs["observed"] - pairs["expected"]) ** 2
    # For independent items, the statistic is n times the sum of the squared correlations.
    null, null_df = evidence @ pairs["observed"] ** 2, len(pairs)
    excess = max(statistic - df, 0.0)
    # The noncentralities at which the statistic is these quantiles, or 0 if there are none.
    levels = np.array([0.95, 0.05])
    ends = np.where(
        special.chdtr(df, statistic) > levels, special.chndtrinc(statistic, df, levels), 0
    )
    rmsea = np.sqrt(np.array([excess, *ends]) / df / max(evidence.mean() - 1, 1))
    return pd.Series(
        {
            "statistic": statistic,
            "df": df,
            "p_value": special.chdtrc(df, statistic),
            **dict(zip(("rmsea", "rmsea_lower", "rmsea_upper"), rmsea, strict=True)),
            "srmsr": np.sqrt(squares / evidence.sum()),
            "cfi": 1 - excess / max(null - null_df, excess, 1e-300),
            "tli": (null / null_df - statistic / df) / (null / null_df - 1),
        }
    )
