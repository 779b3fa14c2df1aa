"""Tests of the items' curves and of their independence, with effect sizes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from pmcore._data.stores import Store
from pmcore._docstrings import completed_by
from pmcore._families.items import Items
from pmcore._guards import require_memory
from pmcore._passes.threads import serial_blas
from pmcore._passes.totals import by_item, counts_by_total, starting_from, without_each
from pmcore._persons.choice import integrator_for
from pmcore._persons.population import Population
from pmcore._persons.scales import scale_store
from pmcore._scoring.item_pairs import pair_sums
from pmcore._scoring.significance import adjusted
from pmcore._scoring.source import Source
from pmcore._scoring.sum_scores import complete_summary, fine_nodes

_LEAST_EXPECTED = 1.0
_SHARED_DOC = """    fit : InferenceData, DataTree or DataFrame
        A result or an item table, as for `score`. A posterior's items are taken at their means.
    responses : array_like, DataFrame, DataArray or Responses, optional
        Any persons' answers, matched by item name. By default the model's.
    groups, mu, sigma, model : optional
        As for `score`.
    weights : array_like or str, optional
        Whole numbers are counts of persons. Others are sampling weights, and the sample counts for
        its effective size (Kish's). By default 1, or with the model's responses its own.
"""


def _prepared(source: Source, weights: Any, mu: Any, sigma: Any) -> Source:
    source = source.with_weights(weights).with_prior(mu, sigma)
    source.warn_if_assumed(0.0)
    if np.any((given := source.weights) % 1):
        return replace(source, weights=given * np.sum(given) / np.sum(given**2))
    return source


def _each_scale(source: Source) -> Iterator[tuple[pd.Index, Store, Items, Population]]:
    """Yield each scale as a test of its own, which it is once the others are integrated out."""
    items, population = source.at(None)
    for k, own in items.by_scale.items():
        labels = source.labels[items.set.by_scale[k].items]
        yield labels, scale_store(source.store, items.set, k), own, population.on_scale(k)


@completed_by(_SHARED_DOC)
def item_fit(
    fit: Any,
    responses: Any = None,
    *,
    groups: Any = None,
    weights: Any = None,
    mu: Any = None,
    sigma: Any = None,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Test each item's curve by S-X2, on a test that everybody answered in full.

    Among the persons with each total score, observed answers are compared with the model's
    (Orlando and Thissen, 2000; Kang and Chen, 2008). Cells that expect under 1 are merged. With
    several scales, the total is that of the item's own.

    Parameters
    ----------
    ...

    Returns
    -------
    pandas.DataFrame
        A row an item: ``s_x2``, its ``df`` and ``p_value``, Holm's ``p_adjusted``, and the effect
        size ``rmsea``, which does not grow with the persons. If the responses are those that were
        fitted, ``df`` allows for the item's parameters.

    See Also
    --------
    item_table : Infit, outfit and RMSD, which also work with missing answers.
    """
    source = _prepared(Source.of(fit, responses, model, groups), weights, mu, sigma)
    is_fitted, parts = source.is_fitted(), []
    n = float(np.sum(np.broadcast_to(source.weights, source.data.shape[0])))
    with serial_blas():
        for labels, store, items, population in _each_scale(source):
            complete_summary(store, items, source.data.persons, "S-X2", "use item_table's rmsd")
            counts, itemset = counts_by_total(store, items.set, source.weights), items.set
            nodes, density = _population(source, store, items, population)
            curves, rows = by_item(items, nodes), []
            for i, rest in enumerate(without_each(starting_from(density), curves)):
                logs = np.full((len(curves[i]), counts.shape[1]), -np.inf)
                for k, curve in enumerate(curves[i]):
                    logs[k, k : k + len(rest.logs)] = (
                        np.log(rest.shapes @ curve + 1e-300) + rest.logs
                    )
                observed = counts[itemset.first_code[i] + np.arange(len(logs))]
                rows.append(
                    _chi_square(observed, special.softmax(logs, axis=0) * observed.sum(axis=0))
                )
            parts.append(pd.DataFrame(rows, labels, ["s_x2", "df"]))
            own = np.bincount(itemset.item_of_value, itemset.of_values(lambda p, _: not p.shared))
            parts[-1]["df"] -= own.astype(int) * is_fitted
    table = pd.concat(parts).reindex(source.labels).rename_axis("item")
    degrees = table["df"].where(table["df"] > 0)
    table["p_value"] = special.chdtrc(degrees, table["s_x2"])
    table["p_adjusted"] = adjusted(table["p_value"].to_numpy())
    return table.assign(rmsea=np.sqrt((table["s_x2"] / degrees - 1).clip(lower=0) / max(n - 1, 1)))


def _population(
    source: Source, store: Store, items: Items, population: Population
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and their weights. Several populations together are the mean posterior."""
    mu, sigma = population.mean, population.sd
    nodes = fine_nodes(items, mu, sigma)
    if not (np.ndim(mu) or np.ndim(sigma) or source.pooled):
        return nodes, np.exp(-(((nodes - mu) / sigma) ** 2) / 2)
    counts = integrator_for(items, population).count(
        store, population, source.weights, by_code=True
    )[0]
    return nodes, np.interp(nodes, counts.nodes, np.maximum(counts.at_nodes.sum(axis=0), 0.0))


def _chi_square(observed: np.ndarray, expected: np.ndarray) -> tuple[float, int]:
    """Return Pearson's statistic of categories x totals, and its free cells, merging thin ones."""
    cells = np.stack([observed, expected])[..., 1:-1].transpose(2, 0, 1)
    bands = _merged(cells, lambda band: (band[1] >= _LEAST_EXPECTED).sum() > 1)
    statistic, degrees = 0.0, 0
    for band in bands:
        seen, wanted = np.transpose(_merged(band.T, lambda cell: cell[1] >= _LEAST_EXPECTED))
        statistic, degrees = (
            statistic + ((seen - wanted) ** 2 / wanted).sum(),
            degrees + len(seen) - 1,
        )
    return statistic, degrees


def _merged(parts: np.ndarray, is_enough: Any) -> list[np.ndarray]:
    """Add up neighbours until each sum is enough. What is left over joins the last."""
    found, running = [], 0 * parts[:1].sum(axis=0)
    for part in parts:
        if is_enough(running := running + part):
            found.append(running)
            running = 0 * running
    return [*found[:-1], found[-1] + running] if found else []


@completed_by(_SHARED_DOC)
def local_dependence(
    fit: Any,
    responses: Any = None,
    *,
    groups: Any = None,
    weights: Any = None,
    mu: Any = None,
    sigma: Any = None,
    model: pm.Model | None = None,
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
        ``p_value`` is two-sided, and ``p_adjusted`` is Holm's.
    """
    source, parts = _prepared(Source.of(fit, responses, model, groups), weights, mu, sigma), []
    source.warn_if_pooled("in large data the test may see that in every pair")
    m = source.itemset.size
    require_memory(400 * m**2, f"The pairs of {m:,} items", "Give the answers to fewer items.")
    with serial_blas(), np.errstate(divide="ignore", invalid="ignore"):
        for labels, store, items, population in _each_scale(source):
            sums = pair_sums(store, integrator_for(items, population), population, source.weights)
            n, mean = sums["given"], sums["sum"] / sums["given"]
            variance = sums["square"] / n - mean**2
            q3 = (sums["product"] / n - mean * mean.T) / np.sqrt(variance * variance.T)
            # Two rare answers that never came together would otherwise show next to no noise.
            z = sums["excess"] / np.sqrt(np.maximum(sums["noise"], sums["expected_noise"] / 2))
            pairs = np.nonzero(np.triu(n > 0, 1))
            index = pd.MultiIndex.from_arrays(
                [labels[at] for at in pairs], names=["item", "item_2"]
            )
            own = pd.DataFrame({"n_answers": n[pairs].round(), "q3": q3[pairs]}, index)
            parts.append(own.assign(q3_adjusted=own["q3"] - own["q3"].mean(), z=z[pairs]))
    table = pd.concat(parts)
    table["p_value"] = 2 * special.ndtr(-table["z"].abs())
    return table.assign(p_adjusted=adjusted(table["p_value"].to_numpy()))
