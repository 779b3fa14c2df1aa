"""Abilities of any persons, from a stored result."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmcore._compat import Result
from pmcore._data.matching import match
from pmcore._data.responses import Responses
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._guards import require_memory, warn
from pmcore._ops.arguments import for_persons
from pmcore._ops.graphs import value_of
from pmcore._passes.likelihood import ability_pass
from pmcore._passes.scoring import quantile_pass, weighted_likelihood_pass
from pmcore._passes.summary import fingerprints, summarise
from pmcore._passes.tables import Tables
from pmcore._passes.threads import serial_blas
from pmcore._results.described import needs_model
from pmcore._results.fitted import Draw, Fitted, evenly
from pmcore._results.format import Stored
from pmcore._results.labels import storable

# An EAP averages over as many of a posterior's draws as make this many cells, within limits.
_CELL_BUDGET, _DRAW_LIMITS = 2e8, (10, 200)


def score(
    fit: Result,
    responses: Any = None,
    method: Literal["eap", "map", "wle"] = "eap",
    *,
    plausible_values: int = 0,
    mu: Any = None,
    sigma: Any = None,
    random_seed: Any = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Estimate the abilities of any persons on a fit's scale.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned, fresh or reloaded; with ``model``, also any result of
        PyMC or pymc-extras.
    responses : array_like, DataFrame, DataArray or Responses, optional
        Persons x items, or one person's answers, coded as the fitted ones were. Labelled items are
        matched by name, and may be fewer or in another order. Unlabelled columns must be all of
        the fit's items, in its order. By default the model's.
    method : {"eap", "map", "wle"}, default "eap"
        The posterior mean, the posterior mode, or Warm's weighted likelihood estimate, which uses
        no prior and is finite for perfect scores. From a posterior, "eap" includes the items'
        uncertainty, and the other two take the items at their means.
    plausible_values : int, default 0
        How many draws from each person's posterior to add.
    mu, sigma : float or array, optional
        The prior's mean and SD, for all or for each person. By default those of the whole fitted
        population. With "wle" they bear only on plausible values and persons with no answers.
    random_seed : int or numpy.random.Generator, optional
        Makes plausible values repeatable.
    model : pymc.Model, optional
        The fitted model, or the same model of new persons. Each of its persons then has their own
        population as prior, which plausible values need after a regression or with groups.

    Returns
    -------
    xarray.Dataset
        ``theta`` and ``se`` by ``person``, and ``plausible_values`` if asked for. Persons with no
        answers get the prior.
    """
    if method not in ("eap", "map", "wle"):
        raise ValueError(f'method is {method!r}. Choose "eap", "map" or "wle", in lower case.')
    if not isinstance(plausible_values, Integral) or plausible_values < 0:
        raise ValueError(
            f"plausible_values is {plausible_values!r}. Give a whole number from 0 up."
        )
    modelled = needs_model(fit, model)
    source = _through_model(fit, model, responses) if modelled else _stored(fit, responses)
    data, store, (n, m) = source.data, source.data._store, source.data.shape
    require_memory(
        16 * n * plausible_values,
        f"{plausible_values:,} plausible values of {n:,} persons",
        "Draw fewer.",
    )
    given = {name: value for name, value in (("mu", mu), ("sigma", sigma)) if value is not None}
    given = {k: value_of(v).squeeze()[()] for k, v in for_persons((n, m), data, **given).items()}
    if source.pooled and not given and (plausible_values or (modelled and method != "wle")):
        warn(
            f"{source.pooled}, so the overall population is their prior, and their abilities "
            "understate effects of covariates and groups. Pass model= with a model of these "
            "persons, or each one's mu= and sigma=."
        )
    idle = given and method == "wle" and not plausible_values
    if idle and summarise(store, source.itemset).person_given.all():
        warn(f'{next(iter(given))}= has no effect, since "wle" uses no prior. Leave it out.')

    def at(draw: Draw) -> tuple[Tables, Any, Any]:
        prior = (given.get("mu", draw[1]), given.get("sigma", draw[2]))
        items = Items(source.itemset, draw[0].values[source.places])
        return Tables.for_population(items, *prior), *prior

    with serial_blas():
        if method == "eap":
            picks = evenly(source.size, int(np.clip(_CELL_BUDGET / (n * m), *_DRAW_LIMITS)))
            theta, square = np.zeros(n), np.zeros(n)
            for k in picks:
                tables, *prior = at(source.draw(k))
                rows = ability_pass(store, tables, True, *prior).rows
                theta += rows["theta"] / picks.size
                square += (rows["theta"] ** 2 + rows["variance"]) / picks.size
            variance = np.maximum(square - theta**2, 0.0)
        else:
            tables, *prior = at(source.mean())
            if method == "wle":
                rows = weighted_likelihood_pass(store, tables, *prior).rows
            else:
                rows = ability_pass(store, tables, False, *prior).rows
            theta, variance = rows["theta"], rows["variance"]
        variables: dict[str, Any] = {
            "theta": ("person", theta),
            "se": ("person", np.sqrt(variance)),
        }
        if plausible_values:
            values = np.random.default_rng(random_seed).random((n, plausible_values))
            picks = np.arange(plausible_values) * source.size // plausible_values
            for k in np.unique(picks):
                columns = picks == k
                values[:, columns] = quantile_pass(store, *at(source.draw(k)), values[:, columns])
            variables["plausible_values"] = (("person", "draw"), values)
    return xr.Dataset(variables, {"person": storable(data.persons)}, {"method": method})


class _Source(NamedTuple):
    """The answers, their items and those items' places among a draw's values, and the draws.

    ``pooled`` says why one population stands in for the persons' own, if it does.
    """

    data: Responses
    itemset: ItemSet
    places: np.ndarray
    size: int
    draw: Callable[[int], Draw]
    mean: Callable[[], Draw]
    pooled: str


def _stored(fit: Result, responses: Any) -> _Source:
    stored = Stored.of(fit)
    if responses is None:
        raise TypeError("A result holds no answers. Give responses, or model= to score its own.")
    data, positions = match(responses, stored.items.labels, stored.items.categories)
    stored.require_abilities()
    items, population = stored.items.draws(), stored.population_draws()
    return _Source(
        data,
        *stored.items.set.subset(positions),
        len(items),
        lambda k: (Items(stored.items.set, items[k]), population[k, 0], population[k, 1]),
        lambda: (stored.items.mean(), population[:, 0].mean(), population[:, 1].mean()),
        "" if stored.has_one_population else "The fitted persons appear to differ in mu or sigma",
    )


def _through_model(fit: Result, model: pm.Model | None, responses: Any) -> _Source:
    fitted = Fitted.of(fit, model)
    structure, labels = fitted.structure, fitted.structure.labels
    if responses is None:
        data = Responses(fitted.answers(None), labels["person"], labels["item"])
        positions = np.arange(len(data.items))
    else:
        data, positions = match(responses, labels["item"], structure.categories)
    differs = bool(structure.mu.ndim or structure.sigma.ndim)
    index, pooled = None, False
    if differs and responses is not None:
        known = labels["person"]
        # Row numbers say nothing of who a person is.
        if known.is_unique and not any(
            p.equals(pd.RangeIndex(len(p))) for p in (known, data.persons)
        ):
            index = known.get_indexer(data.persons)
            pooled = bool((index < 0).any())
        else:
            pooled = fingerprints(data._store) != fingerprints(structure.store)
    draw = fitted.priors(index, pooled=pooled)
    part = structure.itemset.subset(positions)
    why = "These responses are not the model's, nor labelled as its persons" if pooled else ""
    return _Source(data, *part, fitted.size, draw, partial(fitted.average, draw), why)
