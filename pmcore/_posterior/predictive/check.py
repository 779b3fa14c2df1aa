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
    drawn_answers,
    from_prior,
    observed_answers,
    prior_draws,
    require_draws_memory,
)
from pmcore._posterior.predictive.outcomes import drawn_outcomes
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
    outcomes = xr.Dataset(), xr.Dataset()
    if source := fitted or (structure.terms and prior_draws(structure, draws, rng)):
        draw, picks = ability_draws(source, index, rng, given=False), range(source.size)
        answers, points = drawn_answers(structure, index, draw, picks, rng)
        rows = None if index.size == structure.store.shape[0] else index
        outcomes = drawn_outcomes(source, rows, picks, points, rng)
        # The result's own persons may be others than those checked.
        parameters = source.posterior.drop_dims(structure.dims[0], errors="ignore")
        kind = "posterior" if fitted else "prior"
    else:
        prior = from_prior(structure, index, draws, rng)
        answers = prior["prior_predictive"][structure.rv.name].to_numpy()[0]
        parameters, kind = prior.get("prior", prior["prior_predictive"][[*SAMPLE_DIMS]]), "prior"
    answers[:, observed == MISSING] = MISSING
    lead = {dim: parameters[dim].to_numpy() for dim in SAMPLE_DIMS}
    groups = {
        kind: parameters,
        f"{kind}_predictive": _summarised(structure, index, answers, lead, rng).assign(
            _by_chain(outcomes[0], lead)
        ),
        "observed_data": _summarised(structure, index, observed[None], {}, rng).assign(outcomes[1]),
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


def _by_chain(draws: xr.Dataset, lead: dict[str, np.ndarray]) -> xr.Dataset:
    """Split one chain of draws into the result's own chains."""
    shape = tuple(map(len, lead.values()))
    variables = {k: (v.dims, v.to_numpy().reshape(*shape, *v.shape[2:])) for k, v in draws.items()}
    return xr.Dataset(variables, draws.coords)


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
    lead: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> xr.Dataset:
    """Return replicates x persons x items and their summaries; ``lead`` splits the first axis."""
    (person, item), given = structure.dims, answers[0] != MISSING
    weights = np.broadcast_to(cut(structure.weights, index), index.size)[:, None] * given
    highest = given * (structure.test.n_categories - 1)
    others = highest.sum(axis=1, keepdims=True) - highest
    totals, by_item = np.empty(answers.shape[:2], int), np.empty((2, len(answers), given.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        for k, replicate in enumerate(answers):
            scores = np.where(given, replicate, 0.0)
            totals[k] = scores.sum(axis=1)
            # As a share of what was possible, since persons answer different items.
            rest = (totals[k, :, None] - scores) / np.maximum(others, 1)
            by_item[0, k] = (weights * scores).sum(axis=0) / weights.sum(axis=0)
            by_item[1, k] = _correlation(scores, rest, weights * (others > 0))
    y = answers.astype(np.float32)
    y[:, ~given] = np.nan
    variables = {
        structure.rv.name: ((person, item), y),
        "total_score": ((person,), for_loo_pit(totals, rng)),
        "item_mean": ((item,), by_item[0]),
        "item_correlation": ((item,), by_item[1]),
    }
    shape = tuple(map(len, lead.values()))
    labels = {person: labels_at(structure, index), item: structure.responses.items}
    if not structure.itemset.size:
        variables, labels = {}, {person: labels[person]}
    return xr.Dataset(
        {k: ((*lead, *dims), v.reshape(shape + v.shape[1:])) for k, (dims, v) in variables.items()},
        lead | {dim: storable(values) for dim, values in labels.items()},
    )


def _correlation(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each pair of columns' weighted correlation, or NaN where one is constant."""
    weights = weights / weights.sum(axis=0)
    x, y = (v - (weights * v).sum(axis=0) for v in (x, y))
    xy, xx, yy = ((weights * product).sum(axis=0) for product in (x * y, x * x, y * y))
    return np.where(np.minimum(xx, yy) > 1e-20, xy / np.sqrt(xx * yy), np.nan)
