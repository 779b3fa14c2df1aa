"""Abilities of any persons, from a result or an item table."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._compat import Result
from pmcore._data.cells import show_some
from pmcore._guards import require_memory, warn
from pmcore._passes.person_fit import person_fit_sums, vector_fit_sums
from pmcore._passes.threads import serial_blas
from pmcore._persons.choice import integrator_for
from pmcore._persons.scales import scale_store
from pmcore._results.ability_group import scale_coords
from pmcore._results.fitted import Draw, evenly
from pmcore._results.labels import storable
from pmcore._scoring.join import Joined, join, read_fit
from pmcore._scoring.sum_scores import by_totals, complete_summary, lowest_code
from pmcore._scoring.weighted_likelihood import weighted_likelihood_pass

Method = Literal["eap", "map", "wle", "sum"]
# An EAP averages over as many of a posterior's draws as make this many cells, within limits.
_CELL_BUDGET, _DRAW_LIMITS = 2e8, (10, 200)
# In SDs. A prior that is closer than this to the persons' population moves their scores little.
_LEAST_GAP = 0.5
# The slopes' sum over that of their sizes. Nearer to 1, the negative slopes are all but flat.
_LEAST_AGREEMENT = 0.95


def score(
    fit: Result | pd.DataFrame,
    responses: object = None,
    method: Method = "eap",
    *,
    plausible_values: int = 0,
    mu: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    random_seed: int | np.random.Generator | None = None,
    model: pm.Model | None = None,
    groups: ArrayLike | Hashable | None = None,
) -> xr.Dataset:
    """Estimate the abilities of any persons on a fit's scale.

    Parameters
    ----------
    fit : InferenceData, DataTree or DataFrame
        What `find_map` or `sample` returned, fresh or reloaded; with ``model``, also any result of
        PyMC or pymc-extras. Or an item table, with the columns of `item_table`, of R mirt's
        ``coef`` or of py-irt; its population is standard normal.
    responses : array_like, DataFrame, DataArray or Responses, optional
        Persons x items, or one person's answers, coded as the fitted ones were. Labelled items are
        matched by name, and may be fewer or in another order. Unlabelled columns must be all of
        the fit's items, in its order. By default the model's.
    method : {"eap", "map", "wle", "sum"}, default "eap"
        The posterior mean, the posterior mode, or Warm's weighted likelihood estimate, which uses
        no prior and is finite for perfect scores. From a posterior, "eap" includes the items'
        uncertainty, and the others take the items at their means. "sum" is the posterior mean given
        the total score alone, on a test that everybody answered in full.
    plausible_values : int, default 0
        How many draws from each person's posterior to add.
    mu, sigma : float or array, optional
        The prior's mean and SD, for all or for each person. By default those of the whole fitted
        population. A prior that is not normal keeps its shape. With "wle" they bear only on
        plausible values and persons with no answers.
    random_seed : int or numpy.random.Generator, optional
        Makes plausible values repeatable.
    model : pymc.Model, optional
        The fitted model, or the same model of new persons. Each of its persons then has their own
        population as prior, which plausible values need after a regression. Labelled responses are
        matched to its persons by label.
    groups : array_like, label or str, optional
        After ``irt_model(groups=)``: each person's group, one label for all, or a column of the
        responses' ``person_data``. They get its versions of the items, and its population unless
        the fit also has covariates.

    Returns
    -------
    xarray.Dataset
        ``theta`` and ``se`` by ``person``, and ``plausible_values`` if asked for. Persons with no
        answers get the prior. ``person_fit`` is Snijders' lz*: about standard normal under the
        model, and below -2 for unlikely answers. "sum" adds each ``sum_score``, and the conversion
        table by ``total``: ``conversion_theta``, ``conversion_se`` and ``conversion_share``.
        A total adds up the answers' own codes, such as 1 to 5. Labels, and codes that are not
        consecutive whole numbers, count from 0.

    Notes
    -----
    With several scales, abilities gain the dimension ``scale``. "eap", "map" and plausible values
    use the answers on all scales, and "wle" and "sum" those on each alone. If items load on
    several scales, there are only the first three, and each person has a ``covariance``.
    """
    if method not in get_args(Method):
        raise ValueError(
            f'method is {method!r}. Choose "eap", "map", "wle" or "sum", in lower case.'
        )
    if not isinstance(plausible_values, Integral) or plausible_values < 0:
        raise ValueError(
            f"plausible_values is {plausible_values!r}. Give a whole number from 0 up."
        )
    joined = join(
        read_fit(fit, model), responses, groups=groups, mu=mu, sigma=sigma, recognise=False
    )
    n, coords = joined.data.shape[0], scale_coords(joined.itemset)
    require_memory(
        16 * n * plausible_values * joined.itemset.n_scales,
        f"{plausible_values:,} plausible values of {n:,} persons",
        "Draw fewer.",
    )
    if plausible_values or (method != "wle" and (model is not None or groups is not None)):
        joined.warn_if_pooled("their abilities understate effects of covariates and groups")
    if plausible_values or method != "wle":
        joined.warn_if_assumed(_LEAST_GAP, across_scales=bool(plausible_values))
    idle = (mu is not None or sigma is not None) and method == "wle" and not plausible_values
    if idle and joined.summary.person_given.all():
        name = "sigma" if mu is None else "mu"
        warn(f'{name}= has no effect, since "wle" uses no prior. Leave it out.')

    with serial_blas():
        mean, dims = joined.at(None), ("person", *coords)
        if joined.itemset.has_slope_vectors:
            found = _with_covariances(joined, method)
        elif method == "eap":
            found = _posterior_means(joined)
        elif method == "map":
            found = integrator_for(*mean).modes(joined.store, mean[1]).rows
        else:
            found = _scale_by_scale(joined, mean, method)
        theta, se = found.pop("theta"), np.sqrt(found.pop("variance"))
        variables: dict[str, tuple] = {"theta": (dims, theta), "se": (dims, se)}
        variables["person_fit"] = "person", _person_fit(joined, mean, theta)
        if "covariance" in found:
            variables["covariance"] = (*dims, "scale_2"), found.pop("covariance")
        for name, values in found.items():
            variables[name] = (dims if name == "sum_score" else ("total", *coords)), values
        if method == "sum":
            coords["total"] = variables.pop("total")[1]
        if plausible_values:
            rng = np.random.default_rng(random_seed)
            draws = _plausible_values(joined, int(plausible_values), rng)
            variables["plausible_values"] = ("person", "draw", *coords), draws
    if "covariance" in variables:
        coords["scale_2"] = coords["scale"]
    return xr.Dataset(
        variables, {"person": storable(joined.data.persons), **coords}, {"method": method}
    )


def _picks(joined: Joined) -> np.ndarray:
    n, m = joined.data.shape
    return evenly(joined.n_draws, int(np.clip(_CELL_BUDGET / (n * m), *_DRAW_LIMITS)))


def _with_covariances(joined: Joined, method: Method) -> dict[str, np.ndarray]:
    """Score items that load on several scales, whose abilities' errors go together."""
    if method not in ("eap", "map"):
        raise ValueError(
            f"method={method!r} takes one scale at a time, and these items load on several. Use "
            '"eap" or "map".'
        )
    n, size = joined.data.shape[0], joined.itemset.n_scales
    what = f"The covariances of {n:,} persons on {size} scales"
    require_memory(32 * n * size**2, what, "Score fewer persons at a time.")
    picks = _picks(joined).tolist() if method == "eap" else [None]
    theta, square = np.zeros((n, size)), np.zeros((n, size, size))
    for items, population in map(joined.at, picks):
        # Either integrator of such items has `normals`, each for its own kind of population.
        integrator: Any = integrator_for(items, population)
        mean, covariance = integrator.normals(joined.store, population, at_modes=method == "map")
        theta += mean / len(picks)
        square += (covariance + mean[:, :, None] * mean[:, None]) / len(picks)
    square -= theta[:, :, None] * theta[:, None]
    return {"theta": theta, "variance": np.einsum("jkk->jk", square), "covariance": square}


def _posterior_means(joined: Joined) -> dict[str, np.ndarray]:
    picks = _picks(joined)
    theta = square = np.zeros(())
    for items, population in map(joined.at, picks):
        rows = integrator_for(items, population).estimate(joined.store, population).rows
        theta = theta + rows["theta"] / picks.size
        square = square + (rows["theta"] ** 2 + rows["variance"]) / picks.size
    return {"theta": theta, "variance": np.maximum(square - theta**2, 0.0)}


def _scale_by_scale(joined: Joined, mean: Draw, method: Method) -> dict[str, np.ndarray]:
    """Return Warm's or total-score estimates. A scale with no items keeps its prior."""
    (items, population), shape = mean, (joined.data.shape[0], joined.itemset.n_scales)
    found = {
        name: np.array(np.broadcast_to(np.reshape(prior, (-1, shape[1])), shape), float)
        for name, prior in (("theta", population.mean), ("variance", np.square(population.sd)))
    }
    if method == "sum":
        scale_of_item = items.set.scale_of_item
        lowest = np.array(list(map(lowest_code, joined.data.categories)))[joined.item_of_column]
        least, span = (
            np.bincount(scale_of_item, v, shape[1]).astype(int)
            for v in (lowest, items.set.n_categories - 1)
        )
        # The table starts at 0 if it can, so that a total is also its row's position.
        totals = np.arange(min(least.min(), 0), (least + span).max() + 1)
        tables = np.full((3, totals.size, shape[1]), np.nan)
        found |= {
            f"conversion_{k}": v for k, v in zip(("theta", "se", "share"), tables, strict=True)
        }
        found["sum_score"] = np.zeros(shape, np.int64)
    for k, own in items.by_scale.items():
        store, prior = scale_store(joined.store, items.set, k), population.on_scale(k)
        if method == "wle":
            rows = weighted_likelihood_pass(store, own, prior).rows
            found["theta"][:, k], found["variance"][:, k] = rows["theta"], rows["variance"]
            continue
        summary = complete_summary(store, own, joined.data.persons, 'method="sum"', 'use "eap"')
        slopes = own.lines()[:, 0]
        if abs(slopes.sum()) < _LEAST_AGREEMENT * np.abs(slopes).sum():
            turned = joined.labels[scale_of_item == k][slopes < 0]
            warn(
                f"The items {show_some(turned)} have negative slopes, so they cancel the others in "
                'the total, which then says less about ability. Use "eap", or list their codes '
                "from high to low, with categories= in pmcore.as_responses, and fit again."
            )
        found["sum_score"][:, k] = summary.person_score + least[k]
        (found["theta"][:, k], found["variance"][:, k]), table = by_totals(
            summary.person_score, own, prior
        )
        tables[:, least[k] - totals[0] + np.arange(span[k] + 1), k] = (
            table[0],
            np.sqrt(table[1]),
            table[2],
        )
    found = found if items.set.scales else {name: values[:, 0] for name, values in found.items()}
    return found | {"total": totals} if method == "sum" else found


def _person_fit(joined: Joined, mean: Draw, theta: np.ndarray) -> np.ndarray:
    items, columns = mean[0], theta.reshape(len(theta), -1).T
    if items.set.has_slope_vectors:
        parts = [vector_fit_sums(joined.store, items, theta)]
    else:
        parts = [
            person_fit_sums(scale_store(joined.store, items.set, k), own, columns[k])
            for k, own in items.by_scale.items()
        ]
    gap, variance = (np.sum([rows[name] for rows in parts], axis=0) for name in ("gap", "variance"))
    return gap / np.sqrt(np.where(variance > 0, variance, np.nan))


def _plausible_values(joined: Joined, count: int, rng: np.random.Generator) -> np.ndarray:
    levels = rng.random((joined.data.shape[0], count))
    picks, parts = np.arange(count) * joined.n_draws // count, []
    for k in np.unique(picks):
        items, population = joined.at(k)
        integrator = integrator_for(items, population)
        parts.append(integrator.draw(joined.store, population, levels[:, picks == k]))
    return np.concatenate(parts, axis=1)
