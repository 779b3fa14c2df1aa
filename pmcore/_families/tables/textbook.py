"""Tables with the logit ``D a (theta - b)``: published banks, and py-irt's.

Like the other translations, these rewrite the columns that they know as pmcore's, in place. They
are told the name of each item's family and return the one that the layout implies, or else "".
"""

import re

import numpy as np
import pandas as pd

from pmcore._families.tables.frames import (
    ROUNDING,
    given,
    numbers,
    pop,
    pop_numbered,
    put,
    refuse,
    rename,
)

# These mean the same in any table.
_SYNONYMS = {
    **dict.fromkeys(("slope", "discrimination", "disc"), "a"),
    **dict.fromkeys(("g", "guess", "guessing"), "c"),
    **dict.fromkeys(("upper", "lambda"), "u"),
    **{"a1": "a", "diff": "difficulty"},
}
# These are clear once the form of the logit is known. R's ltm leaves out the vowels.
_NAMES = {
    **_SYNONYMS,
    **dict.fromkeys(("a", "alpha", "dscrmn"), "a"),
    **dict.fromkeys(("b", "difficulty", "diff", "location", "threshold"), "b"),
    **dict.fromkeys(("beta", "delta", "cb", "dffclt", "extrmt"), "b"),
    **{"c": "c", "gussng": "c", "u": "u", "d": "d", "tau": "tau", "taucat": "tau"},
}
# The usual spellings of the constant that makes a logistic curve match the normal one.
NORMAL_METRIC = (1.7, 1.702)
# Guessing values lie closer together than this, and so cannot match the intercepts by chance.
_C_RANGE = 0.5
_IF_MIRT = 'If the logit is a1 theta + d, as in mirt\'s default table, use the layout "mirt".'


def from_synonyms(table: pd.DataFrame) -> None:
    """Rename the columns that mean the same in any layout."""
    rename(table, {name: _SYNONYMS[name.lower()] for name in table if name.lower() in _SYNONYMS})


def from_textbook(table: pd.DataFrame, family: np.ndarray, constant: float = 1.0) -> np.ndarray:
    """Translate a ``b`` for each threshold, or one ``b`` with steps around it."""
    rename(table, _usual_names(table))
    if {"b", "b1"}.isdisjoint(table):
        raise ValueError(f"The item table has no column b, b1 or difficulty. {_IF_MIRT}")
    # A column d is the 4PL's upper asymptote, or the constant, which no asymptote can be.
    d = pop(table, "d")
    is_constant = np.isin(d, NORMAL_METRIC)
    refuse(
        table,
        ~is_constant & ((d <= 0) | (d > 1)),
        f"has a d that is neither an upper asymptote nor the constant D. {_IF_MIRT}",
    )
    put(table, "u", np.where(is_constant | (d == 1), np.nan, d))
    a = np.where(is_constant, d, constant) * (pop(table, "a") if "a" in table else 1.0)
    location, thresholds = pop(table, "b"), pop_numbered(table, "b")
    refuse(
        table,
        np.isnan(a) & (given(location) | given(thresholds)),
        "has a difficulty but no slope. Fill it in, with 1 for an item of Rasch's model.",
    )
    if np.allclose(c := numbers(table, "c"), -a * location, 0, ROUNDING) and np.ptp(c) > _C_RANGE:
        raise ValueError(
            "The column c is -a * b, so it holds intercepts, as IRTPRO and flexMIRT write them, "
            "and no guessing values. Drop it."
        )
    # Muraki subtracts his steps d from the location, and Andrich adds his tau.
    steps = pop_numbered(table, "tau") if "tau1" in table else -pop_numbered(table, "d")
    if steps.shape[1] > 2 and not np.nan_to_num(steps[:, 0]).any():
        raise ValueError(
            "Every item's first step is 0, as in tables that give the lowest category a step too. "
            "If so, drop that column and number the others from 1. If not, give the thresholds "
            "themselves, as b1, b2 and so on."
        )
    # Beside the thresholds themselves, a location is only their summary.
    steps[given(thresholds)] = np.nan
    put(table, "a", a)
    put(table, "b", np.where(given(thresholds) | given(steps), np.nan, a * location))
    put(table, "b", a[:, None] * thresholds)
    put(table, "b", a[:, None] * (location[:, None] + steps))
    return np.full(len(table), "")


def _usual_names(table: pd.DataFrame) -> dict[str, str]:
    """Return the usual name of each parameter's column, and drop those of standard errors."""
    names = {}
    for column in table.columns:
        text = re.sub(r"[\W_]|items\.", "", column.lower())
        word = text.rstrip("0123456789")
        if text in _NAMES:
            names[column] = _NAMES[text]
        elif _NAMES.get(word) in ("b", "d", "tau"):
            names[column] = _NAMES[word] + text.removeprefix(word)
        elif re.sub(r"^se|\d*se$", "", word or "?") in ("", *_NAMES):
            del table[column]
    return names


def from_py_irt(table: pd.DataFrame, family: np.ndarray) -> np.ndarray:
    """Translate ``disc (ability - diff)``, with ``lambdas`` for one of the two asymptotes."""
    model = table.pop("irt_model").to_numpy(str) if "irt_model" in table else family
    if "lambdas" in table:
        refuse(
            table,
            ~np.isin(model, ("3pl", "4pl")),
            "has lambdas, which are guessing values in py-irt's 3PL and upper asymptotes in its "
            '4PL. Pass family="3pl" or family="4pl".',
        )
        lambdas = numbers(table, "lambdas")
        put(table, "c", np.where(model == "3pl", lambdas, 0.0))
        put(table, "u", np.where(model == "4pl", lambdas, np.nan))
        del table["lambdas"]
    from_textbook(table, family)
    return np.where(np.isin(model, ("3pl", "4pl")), model, "")
