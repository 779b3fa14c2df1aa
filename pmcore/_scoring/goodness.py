"""Tests of the items' curves and of their independence, with effect sizes."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from scipy import special

from pmcore._compat import Result
from pmcore._data.cells import show
from pmcore._data.weights import WeightType
from pmcore._docstrings import completed_by
from pmcore._guards import require_memory, warn
from pmcore._passes.threads import serial_blas
from pmcore._scoring.item_pairs import q3_tables
from pmcore._scoring.join import join, read_fit
from pmcore._scoring.s_x2 import s_x2
from pmcore._scoring.significance import adjusted

# The persons who left nothing out stand for all, also in degrees of freedom, from this share on.
_MOST_PERSONS = 0.8

SHARED_DOC = """    fit : InferenceData, DataTree or DataFrame
        A result or an item table, as for `score`. A posterior's items are taken at their means.
    responses : array_like, DataFrame, DataArray or Responses, optional
        Any persons' answers, matched by item name. By default the model's. The very responses that
        were fitted keep their weights, groups and populations.
    groups, mu, sigma, model : optional
        As for `score`.
    weights : array_like or str, optional
        A weight for each person, or the name of a column of the responses' ``person_data``.
    weight_type : {"counts", "sampling"}, optional
        Whether a row stands for so many persons who answered, or for one who was sampled with the
        inverse of that chance. By default whole numbers are counts.
"""


@completed_by(SHARED_DOC)
def item_fit(
    fit: Result | pd.DataFrame,
    responses: object = None,
    *,
    groups: ArrayLike | Hashable | None = None,
    weights: ArrayLike | str | None = None,
    mu: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    model: pm.Model | None = None,
    weight_type: WeightType | None = None,
) -> pd.DataFrame:
    """Test each item's curve by S-X2, on a complete test or on booklets.

    Among the persons with each total score, observed answers are compared with the model's
    (Orlando and Thissen, 2000; Kang and Chen, 2008). Cells that expect under 1 are merged. The
    total is that of the item's block: the items of its scale that the same persons answered. Pass
    all booklets at once, so that the answers by which persons were routed are seen. Items that
    a few omitted answers leave in no block are tested on the persons who left nothing out, if those
    are 80% or more.

    Parameters
    ----------
    ...

    Returns
    -------
    pandas.DataFrame
        One row per item: ``s_x2``, its ``df`` and ``p_value``, Holm's ``p_adjusted``, and the
        effect size ``rmsea``, which does not grow with the persons. If the responses are those that
        were fitted, ``df`` allows for the item's parameters.

    See Also
    --------
    item_table : Infit, outfit and RMSD, which work with any missing answers.
    """
    fitted = read_fit(fit, model), responses
    joined = join(
        *fitted, groups=groups, weights=weights, weight_type=weight_type, mu=mu, sigma=sigma
    )
    joined.warn_if_assumed(0.0)
    with serial_blas():
        table = s_x2(joined)
        counts = np.broadcast_to(joined.weights.values, joined.data.shape[0])
        kept = counts * (joined.summary.person_given == joined.data.shape[1])
        if table["s_x2"].isna().any() and _MOST_PERSONS <= kept.sum() / counts.sum() < 1:
            complete = replace(joined, weights=joined.weights._replace(values=kept))
            table = table.fillna(s_x2(complete))
    alone = table["s_x2"].isna() & (joined.summary.item_given > 0)
    if table["s_x2"].isna().all():
        raise ValueError(
            "S-X2 needs everybody to answer the same items, or the same blocks of items, but no "
            "two of these items were answered by the same persons. Pass the persons who left "
            "nothing out, or use item_table's rmsd."
        )
    if alone.any():
        warn(
            f"{alone.sum():,} item(s), such as {show(alone.idxmax())}, cannot be tested by S-X2, "
            "because no other item was answered by exactly the same persons. Pass one group's "
            "persons at a time if the items differ by group, or use item_table's rmsd."
        )
    degrees, n = table["df"].where(table["df"] > 0), table.pop("n")
    table["df"] = degrees.fillna(0).astype(int)
    table["p_value"] = special.chdtrc(degrees, table["s_x2"])
    table["p_adjusted"] = adjusted(table["p_value"].to_numpy())
    excess = (table["s_x2"] / degrees - 1).clip(lower=0)
    return table.assign(rmsea=np.sqrt(excess / (n - 1).clip(lower=1)))


@completed_by(SHARED_DOC)
def local_dependence(
    fit: Result | pd.DataFrame,
    responses: object = None,
    *,
    groups: ArrayLike | Hashable | None = None,
    weights: ArrayLike | str | None = None,
    mu: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    model: pm.Model | None = None,
    weight_type: WeightType | None = None,
) -> pd.DataFrame:
    """Correlate the residuals of every two items, to find those that share more than ability.

    Parameters
    ----------
    ...

    Returns
    -------
    pandas.DataFrame
        A row for each pair of one scale's items that somebody answered. ``q3`` is Yen's (1984)
        correlation of residuals at the posterior mean ability, which is slightly negative under the
        model; ``q3_adjusted`` is that less the scale's mean, and above 0.2 is commonly thought to
        matter. ``z`` tests the posterior mean of the residuals' product, which has no such bias.
        ``p_value`` is two-sided, and ``p_adjusted`` is Holm's. Where just one of the two items is
        reverse-keyed, all signs are the other way round. A nominal item's answers are scored by
        their slopes, so the order of its categories has no effect.
    """
    fitted = read_fit(fit, model), responses
    joined = join(
        *fitted, groups=groups, weights=weights, weight_type=weight_type, mu=mu, sigma=sigma
    )
    joined.warn_if_assumed(0.0)
    joined.warn_if_pooled("in large data the test may see that in every pair")
    m = joined.itemset.size
    require_memory(400 * m**2, f"The pairs of {m:,} items", "Give the answers to fewer items.")
    with serial_blas(), np.errstate(divide="ignore", invalid="ignore"):
        table = pd.concat(q3_tables(joined))
    table["p_value"] = 2 * special.ndtr(-table["z"].abs())
    return table.assign(p_adjusted=adjusted(table["p_value"].to_numpy()))
