"""Abilities of any persons, from a stored result."""

from numbers import Integral
from typing import Any, Literal

import numpy as np
import xarray as xr

from pmcore._compat import Result
from pmcore._data.matching import match
from pmcore._families.items import Items
from pmcore._guards import require_memory
from pmcore._ops.arguments import for_persons
from pmcore._ops.graphs import value_of
from pmcore._passes.likelihood import ability_pass
from pmcore._passes.scoring import quantile_pass, weighted_likelihood_pass
from pmcore._passes.tables import Tables
from pmcore._passes.threads import serial_blas
from pmcore._results.format import Stored
from pmcore._results.labels import storable

# An EAP averages over as many of a posterior's draws as make this many cells, within limits.
_CELL_BUDGET, _DRAW_LIMITS = 2e8, (10, 200)


def score(
    fit: Result,
    responses: Any,
    method: Literal["eap", "map", "wle"] = "eap",
    *,
    plausible_values: int = 0,
    mu: Any = None,
    sigma: Any = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Estimate the abilities of any persons on a fit's scale.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned, fresh or reloaded.
    responses : array_like, DataFrame, DataArray or Responses
        Persons x items, or one person's answers, coded as the fitted ones were. Labelled items are
        matched by name, and may be fewer or in another order. Unlabelled columns must be all of
        the fit's items, in its order.
    method : {"eap", "map", "wle"}, default "eap"
        The posterior mean, the posterior mode, or Warm's weighted likelihood estimate, which uses
        no prior and is finite for perfect scores. From a posterior, "eap" includes the items'
        uncertainty, and the other two take the items at their means.
    plausible_values : int, default 0
        How many draws from each person's posterior to add.
    mu, sigma : float or array, optional
        The prior's mean and SD, for all or for each person. By default those of the whole fitted
        population; after a latent regression, pass ``covariates @ beta`` and the residual SD.
    random_seed : int or numpy.random.Generator, optional
        Makes plausible values repeatable.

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
    stored = Stored.of(fit)
    data, positions = match(responses, stored.items.labels, stored.items.categories)
    store, (n, m) = data._store, data.shape
    require_memory(
        16 * n * plausible_values,
        f"{plausible_values:,} plausible values of {n:,} persons",
        "Draw fewer.",
    )
    itemset, places = stored.items.set.subset(positions)
    items, population = stored.items.draws()[:, places], stored.population_draws()
    given = {name: value for name, value in (("mu", mu), ("sigma", sigma)) if value is not None}
    given = {k: value_of(v).squeeze()[()] for k, v in for_persons((n, m), data, **given).items()}
    stored.require_abilities()

    def at(parameters: np.ndarray, group: np.ndarray) -> tuple[Tables, Any, Any]:
        prior = (given.get("mu", group[0]), given.get("sigma", group[1]))
        return Tables.for_population(Items(itemset, parameters), *prior), *prior

    with serial_blas():
        if method == "eap":
            count = min(int(np.clip(_CELL_BUDGET / (n * m), *_DRAW_LIMITS)), len(items))
            theta, square = np.zeros(n), np.zeros(n)
            for k in np.arange(count) * len(items) // count:
                tables, *prior = at(items[k], population[k])
                rows = ability_pass(store, tables, True, *prior).rows
                theta += rows["theta"] / count
                square += (rows["theta"] ** 2 + rows["variance"]) / count
            variance = np.maximum(square - theta**2, 0.0)
        else:
            tables, *prior = at(items.mean(axis=0), population.mean(axis=0))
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
            sources = np.arange(plausible_values) * len(items) // plausible_values
            for k in np.unique(sources):
                columns = sources == k
                values[:, columns] = quantile_pass(
                    store, *at(items[k], population[k]), values[:, columns]
                )
            variables["plausible_values"] = (("person", "draw"), values)
    return xr.Dataset(variables, {"person": storable(data.persons)}, {"method": method})
