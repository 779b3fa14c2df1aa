"""Predictive draws and their summaries, laid out for ArviZ."""

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._compat import Result, for_loo_pit, make_result
from pmcore._data.stores import MISSING
from pmcore._guards import warn
from pmcore._models.reading.read import read_model
from pmcore._models.reading.structure import Structure
from pmcore._passes.run import cut
from pmcore._posterior.predictive.abilities import ability_draws
from pmcore._posterior.predictive.answers import (
    from_prior,
    observed_answers,
    prior_draws,
    replicates,
    require_draws_memory,
)
from pmcore._posterior.predictive.persons import chosen_rows, labels_at
from pmcore._posterior.predictive.pointwise import pointwise
from pmcore._results.fitted import Fitted, count
from pmcore._results.labels import SAMPLE_DIMS, storable


def predictive_check(
    model: pm.Model | None = None,
    fit: Result | None = None,
    *,
    persons: int | ArrayLike | None = 2_000,
    draws: int = 100,
    random_seed: int | np.random.Generator | None = None,
) -> Result:
    """Replicate the responses, for ArviZ's predictive plots and ``loo_pit``.

    Every replicate has new abilities from each person's own population, in a joint model too, and
    the observed pattern of missing answers.

    Parameters
    ----------
    model : pymc.Model, optional
        The model of the full data, or the same model of held-out persons; by default the one in
        context.
    fit : InferenceData, DataTree, Approximation or dict, optional
        What `sample`, `find_map`, PyMC or pymc-extras returned. Without it, the prior is checked.
    persons : int, array or None, default 2000
        How many to pick at random, row positions or text labels. None is everybody. Those with no
        answers or no weight are left out.
    draws : int, default 100
        At most so many replicates a chain.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    InferenceData or DataTree
        ``posterior_predictive`` (or ``prior_predictive``) and ``observed_data`` both have the
        responses, as categories from 0 with NaN for missing; each person's ``total_score``; and
        each item's ``item_mean`` and ``item_correlation`` with the rest of the test, both weighted.
        The thinned ``posterior`` comes along, and for draws each person's ``log_likelihood``, under
        the name ``total_score``.

    Notes
    -----
    A 1PL reproduces total scores and item means nearly whatever the truth. Unequal slopes show in
    ``item_correlation``. With ArviZ 0.x, total scores have under 1e-9 of noise to break ties.
    """
    fitted = None if fit is None else Fitted.of(fit, model).with_draws(count(draws, "draws"))
    structure = fitted.structure if fitted else read_model(model)
    index, rng = chosen_rows(persons, structure), np.random.default_rng(random_seed)
    require_draws_memory(structure, index, fitted.size if fitted else count(draws, "draws"), 6)
    index, observed = _with_answers(structure, index)
    outcomes = seen = xr.Dataset()
    if source := fitted or (structure.terms and prior_draws(structure, draws, rng)):
        draw = ability_draws(source, index, rng, given=False)
        picks = np.arange(source.size).reshape(source.shape)
        answers, outcomes, seen = replicates(source, index, draw, picks, rng)
        # The result's own persons may be others than those checked.
        parameters = source.posterior.drop_dims(structure.dims[0], errors="ignore")
    else:
        prior = from_prior(structure, index, draws, rng)
        answers = prior["prior_predictive"][structure.rv.name].to_numpy()
        parameters = prior.get("prior", prior["prior_predictive"][[*SAMPLE_DIMS]])
    kind, given = "posterior" if fitted else "prior", observed != MISSING
    lead = {dim: parameters[dim].to_numpy() for dim in SAMPLE_DIMS}
    groups = {
        kind: parameters,
        f"{kind}_predictive": _summarised(structure, index, answers, given, lead, rng).assign(
            outcomes
        ),
        "observed_data": _summarised(structure, index, observed, given, {}, rng).assign(seen),
    }
    if fitted and structure.marginal and not fitted.is_mode:
        groups["log_likelihood"] = pointwise(fitted, index).to_dataset(name="total_score")
    if np.ptp(structure.weights):
        warn(
            "The rows have weights. item_mean and item_correlation use them, but each row is "
            "replicated once, and ArviZ counts it once in total_score. If the weights are counts, "
            "check a model of the rows repeated that often (np.repeat) with the same fit."
        )
    return make_result(groups, {})


def _with_answers(structure: Structure, index: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    observed = observed_answers(structure, index)
    index = np.arange(len(observed)) if index is None else index
    has_data = (observed != MISSING).any(axis=1) | bool(structure.observations)
    kept = has_data & (cut(structure.weights, index) > 0)
    if not kept.any():
        raise ValueError(
            "These persons have no observed answers to check. For draws alone, use "
            "pmcore.sample_predictive."
        )
    return index[kept], observed[kept]


def _summarised(
    structure: Structure,
    index: np.ndarray,
    answers: np.ndarray,
    given: np.ndarray,
    lead: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> xr.Dataset:
    """Return the ``given`` cells of persons x items, after the axes ``lead``, and summaries."""
    person, item = structure.dims
    weights = np.broadcast_to(cut(structure.weights, index), index.size)[:, None] * given
    highest = given * (structure.test.n_categories - 1)
    others = highest.sum(axis=1, keepdims=True) - highest
    shape, totals = answers.shape[:-2], np.empty(answers.shape[:-1], int)
    means, correlations = np.empty((2, *shape, given.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        for at in np.ndindex(shape):
            scores = np.where(given, answers[at], 0.0)
            totals[at] = scores.sum(axis=1)
            # As a share of what was possible, since persons answer different items.
            rest = (totals[at][:, None] - scores) / np.maximum(others, 1)
            means[at] = (weights * scores).sum(axis=0) / weights.sum(axis=0)
            correlations[at] = _correlation(scores, rest, weights * (others > 0))
    variables = {
        structure.rv.name: ((*lead, person, item), np.where(given, answers, np.float32("nan"))),
        "total_score": ((*lead, person), for_loo_pit(totals, rng)),
        "item_mean": ((*lead, item), means),
        "item_correlation": ((*lead, item), correlations),
    }
    labels = {person: labels_at(structure, index), item: structure.responses.items}
    if not structure.itemset.size:
        variables, labels = {}, {person: labels[person]}
    return xr.Dataset(variables, lead | {dim: storable(values) for dim, values in labels.items()})


def _correlation(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each pair of columns' weighted correlation, or NaN where one is constant."""
    weights = weights / weights.sum(axis=0)
    x, y = (v - (weights * v).sum(axis=0) for v in (x, y))
    xy, xx, yy = ((weights * product).sum(axis=0) for product in (x * y, x * x, y * y))
    return np.where(np.minimum(xx, yy) > 1e-20, xy / np.sqrt(xx * yy), np.nan)
