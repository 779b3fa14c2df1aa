"""The item tables of R TAM. See ``textbook.py`` for what a translation takes and returns."""

import numpy as np
import pandas as pd

from pmcore._families.tables.frames import (
    given,
    numbers,
    pop,
    pop_numbered,
    put,
    put_slopes,
    refuse,
)
from pmcore._families.tables.textbook import from_textbook
from pmcore._guards import warn

# How far a category's slope may be from a multiple of the first's, in a table of three decimals.
_SLOPE_ROUNDING = 1e-3


def from_tam(table: pd.DataFrame, family: np.ndarray) -> np.ndarray:
    """Translate ``$item_irt``, or ``$item`` with its log-odds ``B_k theta - AXsi_k``."""
    if "beta" in table:
        is_ordered = given(numbers(table, "tau.cat2"))
        from_textbook(table, family)
        return np.where(is_ordered, "partial_credit", "")
    if not (intercepts := pop_numbered(table, "axsi_.cat")).size or "b.cat1.dim1" not in table:
        raise ValueError(
            "The table is none of TAM's $item, $item_irt and $xsi, which have the columns "
            "AXsi_.Cat1 with B.Cat1.Dim1, or beta, or xsi. Save one of those."
        )
    for summary in ("n", "m", "xsi.item"):
        pop(table, summary)
    scores = np.arange(1, intercepts.shape[1] + 1)
    by_factor = np.nan_to_num([pop_numbered(table, f"b.cat{k}.dim") for k in scores])
    slopes = np.where(np.isnan(intercepts), np.nan, by_factor.sum(axis=2).T)
    is_nominal = (np.abs(slopes - slopes[:, :1] * scores) > _SLOPE_ROUNDING * scores).any(axis=1)
    nominal = (is_nominal | (family == "nominal"))[:, None]
    put_slopes(table, np.where(nominal, np.abs(by_factor).sum(axis=0), by_factor[0]))
    table.loc[nominal[:, 0], "a"] = np.nan
    put(table, "a", np.where(nominal, slopes, np.nan))
    put(table, "b", np.where(nominal, intercepts, np.diff(intercepts, prepend=0)))
    put(table, "c", pop(table, "guess"))
    return np.select([is_nominal, given(intercepts[:, 1:])], ["nominal", "partial_credit"], "")


def by_item(steps: pd.DataFrame, *, is_confirmed: bool) -> pd.DataFrame:
    """Lay out ``$xsi``, which has a row for each step and no slopes, as ``$item``."""
    labels = steps.index.astype(str)
    refuse(
        steps,
        labels.str.contains(r"(?:^|[:_])step\d+$"),
        "is a step of a design that $xsi does not describe. Save TAM's $item in its place.",
    )
    if not is_confirmed:
        warn(
            "TAM's $xsi holds no slopes, so all are taken as 1, which is right for tam.mml but not "
            'for tam.mml.2pl. Confirm that with family="partial_credit" or "1pl", or save $item.'
        )
    parts = labels.str.extract(r"^(.+?)(?:_Cat(\d+))?$")
    table = pd.Series(numbers(steps, "xsi"), [parts[0], parts[1].fillna("1").map(int)]).unstack()
    table = table.reindex(parts[0].unique()).rename_axis(index="item", columns=None)
    slopes = {f"b.cat{k}.dim1": float(k) for k in table}
    return table.cumsum(axis=1).add_prefix("axsi_.cat").assign(**slopes)
