"""Abilities of any persons, from a result or an item table."""

from collections.abc import Hashable
from numbers import Integral
from typing import Literal, get_args

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._compat import Result
from pmcore._guards import require_memory, warn
from pmcore._passes.person_fit import person_fit_sums, vector_fit_sums
from pmcore._passes.threads import serial_blas
from pmcore._persons.choice import integrator_for
from pmcore._persons.scales import scale_store
from pmcore._results.ability_group import scale_coords
from pmcore._results.fitted import evenly
from pmcore._results.labels import storable
from pmcore._scoring.join import Joined, join, read_fit
from pmcore._scoring.sum_scores import by_totals, in_answers_codes, total_scores
from pmcore._scoring.weighted_likelihood import weighted_likelihood_pass

Method = Literal["eap", "map", "wle", "sum"]
# Persons x scales of abilities and of their variances, and a method's own further variables.
_Scores = tuple[np.ndarray, np.ndarray, dict[str, tuple]]
# An EAP averages over as many of a posterior's draws as make this many cells, within limits.
_CELL_BUDGET, _DRAW_LIMITS = 2e8, (10, 200)
# In SDs. A prior that is closer than this to the persons' population moves their scores little.
_LEAST_GAP = 0.5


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

    if joined.itemset.has_slope_vectors and method not in ("eap", "map"):
        raise ValueError(
            f"method={method!r} takes one scale at a time, and these items load on several. Use "
            '"eap" or "map".'
        )

    with serial_blas():
        if method in ("eap", "map"):
            theta, variance, more = _from_posteriors(joined, at_modes=method == "map")
        else:
            theta, variance, more = _scale_by_scale(joined, method)
        variables = {
            "theta": (("person", "scale"), theta),
            "se": (("person", "scale"), np.sqrt(variance)),
            "person_fit": ("person", _person_fit(joined, theta)),
            **more,
        }
        if plausible_values:
            rng = np.random.default_rng(random_seed)
            draws = _plausible_values(joined, int(plausible_values), rng)
            variables["plausible_values"] = ("person", "draw", "scale"), np.atleast_3d(draws)
    found = xr.Dataset(
        variables, {"person": storable(joined.data.persons), **coords}, {"method": method}
    )
    return found if coords else found.isel(scale=0)


def _from_posteriors(joined: Joined, *, at_modes: bool) -> _Scores:
    """Return the modes, or the means over some draws of the items and the population.

    Where items load on several scales the abilities' errors go together, and have a covariance.
    """
    (n, m), size, itemset = joined.data.shape, joined.itemset.n_scales, joined.itemset
    if vectors := itemset.has_slope_vectors:
        what = f"The covariances of {n:,} persons on {size} scales"
        require_memory(32 * n * size**2, what, "Score fewer persons at a time.")

    def squared(theta: np.ndarray) -> np.ndarray:
        return theta[:, :, None] * theta[:, None] if vectors else theta**2

    most = int(np.clip(_CELL_BUDGET / (n * m), *_DRAW_LIMITS))
    picks = [None] if at_modes else evenly(joined.n_draws, most).tolist()
    theta = square = np.zeros(())
    for items, population in map(joined.at, picks):
        integrator = integrator_for(items, population)
        if vectors:
            mean, variance = integrator.normals(joined.store, population, at_modes=at_modes)
        else:
            estimate = integrator.modes if at_modes else integrator.estimate
            mean, variance = (v.reshape(n, size) for v in estimate(joined.store, population)[:2])
        theta, square = theta + mean / len(picks), square + (variance + squared(mean)) / len(picks)
    square -= squared(theta)
    if not vectors:
        return theta, np.maximum(square, 0.0), {}
    covariance = ("person", "scale", "scale_2"), square
    more = {"covariance": covariance, "scale_2": ("scale_2", scale_coords(itemset)["scale"])}
    return theta, np.einsum("jkk->jk", square), more


def _scale_by_scale(joined: Joined, method: Method) -> _Scores:
    """Return Warm's or total-score estimates. A scale with no items keeps its prior."""
    (items, population), shape = joined.at(None), (joined.data.shape[0], joined.itemset.n_scales)
    theta, variance = (
        np.array(np.broadcast_to(np.reshape(prior, (-1, shape[1])), shape), float)
        for prior in (population.mean, np.square(population.sd))
    )
    totals, tables = np.zeros(shape, np.int64), {}
    for k, of_scale in items.by_scale.items():
        store, prior = scale_store(joined.store, items.set, k), population.on_scale(k)
        if method == "wle":
            theta[:, k], variance[:, k], *_ = weighted_likelihood_pass(store, of_scale, prior)
        else:
            totals[:, k] = total_scores(joined, k, store)
            (theta[:, k], variance[:, k]), tables[k] = by_totals(totals[:, k], of_scale, prior)
    return theta, variance, in_answers_codes(joined, totals, tables) if tables else {}


def _person_fit(joined: Joined, theta: np.ndarray) -> np.ndarray:
    items = joined.at(None)[0]
    if items.set.has_slope_vectors:
        parts = [vector_fit_sums(joined.store, items, theta)]
    else:
        parts = [
            person_fit_sums(scale_store(joined.store, items.set, k), of_scale, theta[:, k])
            for k, of_scale in items.by_scale.items()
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
