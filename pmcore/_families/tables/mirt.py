"""The item tables of R mirt. See ``textbook.py`` for what a translation takes and returns."""

import numpy as np
import pandas as pd

from pmcore._families.tables.frames import (
    ROUNDING,
    advice,
    columns_of,
    given,
    numbers,
    pop,
    pop_numbered,
    put,
    put_slopes,
    refuse,
    rename,
)
from pmcore._families.tables.textbook import from_textbook
from pmcore._guards import warn

_BY_STEP = ("partial_credit", "rating_scale")


def from_mirt(table: pd.DataFrame, family: np.ndarray) -> np.ndarray:
    """Translate ``coef(fit, simplify=TRUE)``, whose logit is ``a1 theta + d``."""
    _drop_population(table)
    put_slopes(table, pop_numbered(table, "a"))
    implied = _from_rating_scale(table, family)
    scores, first = pop_numbered(table, "ak", 0), pop(table, "d0")
    single, several = pop(table, "d"), pop_numbered(table, "d")
    refuse(
        table,
        given(several) & (given(single) | (numbers(table, "g") > 0)),
        "has both right/wrong and ordered intercepts, as in mirt's nested logit and partially "
        "compensatory models, which pmcore lacks. Drop that row.",
    )
    refuse(
        table,
        given(several) & (given(numbers(table, "b")) | given(numbers(table, "difficulty"))),
        f"has a location with steps d1, d2 and so on, which are then not mirt's. {advice(table)}",
    )
    # Partial credit is the nominal model with the scores 0, 1, 2 and so on.
    is_nominal = (np.abs(scores - np.arange(scores.shape[1])) > 0).any(axis=1)
    signs = [is_nominal, given(first) | given(scores), given(several[:, 1:])]
    implied = np.select(signs, ["nominal", "partial_credit", "graded"], implied)
    family = np.where(family == "", implied, family)
    by_step, nominal = np.isin(family, _BY_STEP), family == "nominal"
    refuse(
        table,
        given(scores[:, :1]) & given(several[:, 1:]) & ~nominal & (is_nominal | ~by_step),
        'has mirt\'s scores ak0, ak1 and so on. Its family is "partial_credit" if they are 0, 1, 2 '
        'and so on, and otherwise "nominal". Use that family for it.',
    )
    log_odds = several - np.nan_to_num(first)[:, None]
    _put_intercepts(table, -single)
    _put_intercepts(table, -np.where(by_step[:, None], np.diff(log_odds, prepend=0), log_odds))
    if (nominal := nominal & given(scores)).any():
        a = pop(table, "a")
        put(table, "a", np.where(nominal, np.nan, a))
        put(table, "a", np.where(nominal, a, np.nan)[:, None] * (scores[:, 1:] - scores[:, :1]))
    rename(table, {"g": "c"} if "g" in table else {})
    return implied


def from_mirt_irt(table: pd.DataFrame, family: np.ndarray) -> np.ndarray:
    """Translate ``coef(fit, simplify=TRUE, IRTpars=TRUE)``."""
    _drop_population(table)
    if {"a1", "b1", "c"} <= set(table):  # mirt leaves its rating scales as they are.
        return from_mirt(table, family)
    # A nominal item has a slope and an intercept for every category.
    intercepts = pop_numbered(table, "c")
    slopes = pop_numbered(table, "a") if intercepts.size else intercepts
    if not given(intercepts).all():
        from_textbook(table, family)
    put(table, "a", slopes[:, 1:] - slopes[:, :1])
    put(table, "b", intercepts[:, :1] - intercepts[:, 1:])
    return np.where(given(intercepts), "nominal", "")


def _put_intercepts(table: pd.DataFrame, intercepts: np.ndarray) -> None:
    """Write ``b``, which must agree with one that is there already."""
    before = {column: numbers(table, column) for column in columns_of("b", intercepts)}
    put(table, "b", intercepts)
    for column, values in before.items():
        refuse(
            table,
            np.abs(values - numbers(table, column)) > ROUNDING,
            f"has a b that is not -d, so one of them means something else. {advice(table)}",
        )


def _drop_population(table: pd.DataFrame) -> None:
    """Undo what R adds on writing mirt's whole list: a prefix, the means and the covariances."""
    is_list = table.columns.str.startswith("items.").any() and "means" in table
    table.columns = table.columns.str.removeprefix("items.")
    if not is_list:
        return
    last = table.columns[table.columns.get_loc("means") :]
    names = last.difference(["family", "categories", "scale"], sort=False)
    # R repeats the shorter columns down to the last item.
    means, *covariance = (pop(table, name)[: len(names) - 1] for name in names)
    if means.any() or not np.allclose(covariance, np.eye(*np.shape(covariance))):
        mu, sigma = (v.round(4).squeeze().tolist() for v in (means, np.diag(covariance) ** 0.5))
        warn(
            "An item table holds no population, and mirt's was not standard normal. To score with "
            f"its mean and SD, pass mu={mu}, sigma={sigma}."
        )


def _from_rating_scale(table: pd.DataFrame, family: np.ndarray) -> np.ndarray:
    """Translate the shared ``b1``, ``b2`` and so on, with each item's shift ``c``."""
    if not (rows := given(steps := pop_numbered(table, "b"))).any():
        return np.full(len(table), "")
    a, c = numbers(table, "a")[:, None], pop(table, "c")[:, None]
    refuse(table, rows & ~given(c), 'has b1, as with IRTpars=TRUE. Use the layout "mirt_irt".')
    # The graded form has the same columns, but free slopes and steps that fall.
    implied = np.where(rows & (a[:, 0] == 1) & (np.diff(steps) > 0).any(axis=1), "rating_scale", "")
    family = np.where(family == "", implied, family)
    refuse(
        table,
        rows & ~np.isin(family, (*_BY_STEP, "graded")),
        'may be of mirt\'s itemtype "rsm" or "grsm". Pass family="rating_scale" for the first, or '
        'family="graded" for the second.',
    )
    put(table, "b", np.where((family == "graded")[:, None], -a * (steps + c), a * steps - c))
    return implied
