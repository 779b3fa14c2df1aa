"""A result as tables to read or publish."""

import json
from collections.abc import Hashable
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pmcore._compat import Result
from pmcore._data.weights import Weights, WeightType
from pmcore._families.names import table_name
from pmcore._families.tables.frames import columns_of
from pmcore._families.tables.table import signed
from pmcore._results.item_group import StoredItems
from pmcore._scoring.join import join, read_fit
from pmcore._scoring.measured import measure, measured

_FLAGS = ("unanswered", "constant", "rare", "reversed", "at_bound", "prior", "biased")
_FIT = ("infit", "outfit", "rmsd", "correlation")
_METHODS = ("variance_components", "integrated_out", "errors", "rotation")
_INTEGRATION = ("integration_error", "log_likelihood_error")
# The usual range of infit is 0.7 to 1.3 (Wright and Linacre, 1994), and PISA's limit of RMSD 0.12.
_MOST_INFIT_GAP, _MOST_RMSD = 0.3, 0.12


def item_table(
    fit: Result,
    responses: object = None,
    *,
    model: pm.Model | None = None,
    groups: ArrayLike | Hashable | None = None,
    weights: ArrayLike | str | None = None,
    weight_type: WeightType | None = None,
) -> pd.DataFrame:
    """Return the items' estimates, standard errors, fit and flags.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned. A posterior is summarised by means and SDs.
    responses : array_like, DataFrame, DataArray or Responses, optional
        Measure counts and item fit on these persons, matched by item name. By default they are
        the fitted data's; for large data, item fit is then that of an even sample of at least
        10,000 persons.
    model : pymc.Model, optional
        Lets ``fit`` be any result of PyMC or pymc-extras, and the persons be the model's, who may
        be held out.
    groups : array_like, label or str, optional
        The groups of the persons in ``responses``, as for `score`.
    weights, weight_type : optional
        Their weights, as for `item_fit`. The very responses that were fitted keep their own.

    Returns
    -------
    pandas.DataFrame
        One row per item: its parameters and ``difficulty``, each with ``*_se``, and with thresholds
        numbered as in ``b_1``; ``n_answers`` and the unweighted ``proportion_correct``, the share
        of the possible score; ``infit``, ``outfit``, ``rmsd`` and the ``correlation`` with ability;
        and ``flags``, among "unanswered", "constant", "rare", "reversed", "at_bound", "prior",
        "biased" and "misfit". A test that is not all logistic right/wrong items of one kind also
        has ``family``; ``categories`` and ``scale`` appear where they are needed. An item that
        differs by group has a row for each, as in ``q1`` and ``q1 [B]``, and its ``group``. Items
        on several scales have a slope and a loading for each, as in ``a_F1`` and ``loading_F1``.

    Notes
    -----
    Residuals are averaged over each person's posterior, so infit and outfit are near 1 under the
    model on short tests too. RMSD compares observed and expected proportions in 16 bins.
    """
    if responses is None and (groups is not None or weights is not None):
        name = "weights" if groups is None else "groups"
        raise TypeError(f"{name}= describes the persons in responses. Give those, or leave it out.")
    source = read_fit(fit, model)
    stored = measured(source)
    statistics, items = stored.statistics, stored.items
    columns = _described(items)
    for name in items.reported:
        labels = statistics.indexes["scale"] if "scale" in statistics[name].dims else None
        with np.errstate(invalid="ignore"):
            estimates = columns_of(name, statistics[name].to_numpy().mean(axis=(0, 1)), labels)
        errors = columns_of(name, statistics[f"{name}_se"].to_numpy(), labels)
        for column in estimates:
            columns[column], columns[f"{column}_se"] = estimates[column], errors[column]
    table = pd.DataFrame(columns, items.labels)
    names = [name for name in ("n_answers", "n_right", *_FIT, *_FLAGS) if name in statistics]
    found = (
        statistics[names].to_dataframe().reindex(columns=["n_answers", "n_right", *_FIT, *_FLAGS])
    )
    if responses is None:
        of_fit = stored.persons.weights
        weighed = Weights.of(
            of_fit, weight_type or ("sampling" if np.any(of_fit % 1) else "counts")
        )
    else:
        read = source if groups is None else stored
        joined = join(read, responses, groups=groups, weights=weights, weight_type=weight_type)
        joined.warn_if_pooled("sound items may seem to misfit")
        measures, weighed = measure(joined)[0], joined.weights
        columns = {name: measures[name] for name in ("n_answers", "n_right", *_FIT)}
        found = found[list(_FLAGS)].join(pd.DataFrame(columns, found.index[joined.rows]))
    table["n_answers"] = found["n_answers"].fillna(0).astype(int)
    table["proportion_correct"] = found["n_right"] / found["n_answers"] / (items.n_categories - 1)
    table[list(_FIT)] = found[list(_FIT)]
    flags = found[list(_FLAGS)].eq(True)
    # With few answers, 16 bins differ from the model by chance alone, and more so in some item.
    evidence = (table["n_answers"] * np.mean(weighed.values)).clip(lower=1)
    chance = max(3, np.sqrt(2 * np.log(len(table)) + 3)) / np.sqrt(evidence)
    infit = (table["infit"] - 1).abs() > np.maximum(_MOST_INFIT_GAP, chance)
    explained = flags["constant"] | flags["biased"]
    flags["misfit"] = (infit | (table["rmsd"] > np.maximum(_MOST_RMSD, chance))) & ~explained
    table["flags"] = [", ".join(flags.columns[row]) for row in flags.to_numpy()]
    return signed(table, items.families)


def _described(items: StoredItems) -> dict[str, ArrayLike]:
    """Return the columns that say what the items are, where that is not the usual."""
    columns: dict[str, ArrayLike] = {}
    if set(items.families) not in ({"1pl"}, {"2pl"}, {"3pl"}):
        columns["family"] = list(map(cache(table_name), items.families))
    if any(codes != tuple(range(len(codes))) for codes in set(items.categories)):
        columns["categories"] = [
            json.dumps(codes, ensure_ascii=False) for codes in items.categories
        ]
    if (scales := items.scales) and scales.of_item:
        columns["scale"] = pd.Categorical.from_codes(scales.of_item, pd.Index(scales.names))
    if versions := items.versions:
        pairs = zip(versions.item, versions.group, strict=True)
        labels = [versions.groups[g] if versions.varies[item] else None for item, g in pairs]
        columns["group"] = np.array(labels, object)
    return columns


def fit_summary(fit: Result, *, model: pm.Model | None = None) -> pd.Series:
    """Return the figures of a fit as a whole.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned.
    model : pymc.Model, optional
        Lets ``fit`` be any result of PyMC or pymc-extras, and the persons be the model's, who may
        be held out. The log-likelihood is then at the posterior means, and what only
        pmcore's own fit of these persons knows is NaN.

    Returns
    -------
    pandas.Series
        Sizes, how ``abilities`` were treated, their empirical ``reliability``, convergence, and the
        full-data ``log_likelihood`` at the mode with ``aic`` and ``bic``. The last two count free
        parameters and total weight, are exact with flat priors, and are NaN for joint fits. For a
        posterior, ``converged`` is about its mode, and ``trusted`` is `check_posterior`'s verdict.
        Several scales add each one's reliability, and the ``integration_error`` in standard errors.
    """
    stored = measured(read_fit(fit, model))
    record, reliability = stored.record, stored.abilities["reliability"]
    deviance = -2 * float(record["log_likelihood"]) if stored.marginal else np.nan
    size = int(record["n_parameters"]) if "n_parameters" in record else np.nan
    names = ("coreset_size", "converged", "distance", "n_passes", "seconds", "log_likelihood")
    figures = {
        "n_persons": stored.n_persons,
        "n_items": stored.items.first_versions.size,
        "abilities": record.attrs["abilities"],
        "n_parameters": size,
        **{name: record[name].item() if name in record else np.nan for name in names},
        "aic": deviance + 2 * size,
        "bic": deviance + np.log(float(record["total_weight"])) * size,
        "reliability": float(reliability.mean()),
    }
    if reliability.ndim:
        figures |= {f"reliability[{k}]": value for k, value in reliability.to_series().items()}
    figures |= {k: float(record[k]) for k in _INTEGRATION if k in record}
    figures |= {k: v for k, v in record.attrs.items() if k in _METHODS}
    if "posterior_check" in stored.groups:
        figures["trusted"] = bool(stored.groups["posterior_check"]["trusted"])
    return pd.Series(figures, dtype=object)
