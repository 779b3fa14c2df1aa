"""What to tell a user about a value that is not an answer."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show, show_some
from pmcore._data.coding.rules import Meaning, Rule

# Persons' labels, or else their row numbers.
RowNames: TypeAlias = pd.Index | range | np.ndarray
WHERE = "These are options of pmcore.as_responses and pmcore.read_responses."
_LAYOUT = (
    "If the column is not an item, pass person= or columns=, or for a long table person=, item= "
    "and response=."
)


class InvalidResponseError(ValueError):
    """A value that is neither an answer nor missing."""

    score: Meaning | None = None  # The value, if the item is a right/wrong one.


def refusal(
    value: object, rows: RowNames, row: int, item: object, rule: Rule, wrong: int
) -> InvalidResponseError:
    """Name a value, its place, and the options that would give it a meaning."""
    place = f"person {show(rows[row])}" if isinstance(rows, pd.Index) else f"row {rows[row]}"
    if rule.held is not None and isinstance(value, int | np.integer):
        value = rule.held[value]
    found = meaning(value)
    code = f"{found:.15g}" if isinstance(found, float) else show(value)
    absent = f"If it means no answer, pass missing=[{code}], or a dict of such lists by item."
    if rule.is_right_wrong:
        problem = f"a response must be {wrong}, 1 or missing. {_for_scores(found, absent)}"
    elif rule.is_open:
        problem = (
            f"only whole numbers from 0 or from 1 are read as ordered by themselves. {absent} If "
            "it is an answer, list the codes or labels in order, such as categories=[-1, 0, 1] or "
            f"categories=['never', 'often'], or score choices with key=. {_LAYOUT}"
        )
    else:
        problem = (
            f"the item's categories are {show_some(rule.categories, 12)}. {absent} If it is an "
            "answer, it must be listed in categories=, also when the test is fitted."
        )
        if found == 0:
            problem += " If it comes from to_pandas(), which counts from 0, pass the codes instead."
    error = InvalidResponseError(
        f"Found {show(value)} for {place}, item {show(item)}, but {problem} {WHERE}"
    )
    error.score = found if rule.is_right_wrong else None
    return error


def _for_scores(found: Meaning | None, absent: str) -> str:
    if found in (0, -1):
        return (
            "If both 0 and -1 occur, name the one that means no answer, with missing=-1 or "
            "missing=0, or if the three are ordered pass categories=[-1, 0, 1]. If -1 means wrong "
            "and there is no 0, pass categories=[-1, 1]."
        )
    ordered = (
        'For partial credit or ratings, pass categories="infer" or the codes in order, and fit '
        "them with pmcore.irt_model. "
        if found in range(2, 21)
        else "For ordered answers, list the codes or labels in categories=. "
    )
    return (
        f"{ordered}{_LAYOUT} To score choices, such as letters, yes/no or 1/2, give the right ones "
        f"as key=. {absent}"
    )
