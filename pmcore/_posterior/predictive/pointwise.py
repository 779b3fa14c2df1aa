"""Each person's log-likelihood at each draw."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._compat import Result
from pmcore._guards import require_memory, warn
from pmcore._ops.graphs import take_rows
from pmcore._ops.lock import graph_lock
from pmcore._persons.choice import integrator_for
from pmcore._posterior.predictive.persons import chosen_rows, labels_at
from pmcore._results.fitted import Fitted
from pmcore._results.labels import SAMPLE_DIMS, storable


def compute_log_likelihood(
    fit: Result,
    model: pm.Model | None = None,
    *,
    persons: int | ArrayLike | None = None,
    draws: int | None = None,
    total: bool = False,
) -> Result:
    """Add each person's unweighted log-likelihood to a posterior, for ArviZ's loo and compare.

    Abilities are integrated out, so what is left out is a whole person. PyMC's own function would
    multiply by the weights, and on a coreset model it sees only the coreset.

    Parameters
    ----------
    fit : InferenceData, DataTree or Approximation
        What `sample`, ``pm.sample``, ``pm.fit`` or pymc-extras returned. For held-out persons, a
        mode will do.
    model : pymc.Model, optional
        The model of the full data, or the same model of held-out persons; by default the one in
        context.
    persons : int or array, optional
        Row positions, text labels, or how many to pick. A number always picks the same random
        rows, so that models can be compared. By default everybody.
    draws : int, optional
        Thin every group to at most this many draws per chain.
    total : bool, default False
        Keep only the weighted sum over all persons. That is what ArviZ's psense needs, and it
        takes no memory.

    Returns
    -------
    InferenceData or DataTree
        A new result, with the group ``log_likelihood``.
    """
    fitted = Fitted.of(fit, model)
    structure = fitted.structure
    if fitted.is_mode and fitted.stored and fitted.same_persons:
        raise ValueError(
            "fit is a mode, and cross-validation needs draws. Use pmcore.sample, or compare modes "
            "by the AIC and BIC of pmcore.fit_summary."
        )
    if total and persons is not None:
        raise ValueError("total=True sums over all persons. Leave out persons=.")
    fitted, index = fitted.with_draws(draws), chosen_rows(persons, structure)
    if not total:
        return fitted.result({"log_likelihood": log_likelihood_group(fitted, index)})
    sums = [np.sum(structure.weights * rows) for rows in _each_draw(fitted, None)]
    values = xr.DataArray(np.reshape(sums, fitted.shape), _sample_coords(fitted), SAMPLE_DIMS)
    return fitted.result({"log_likelihood": values.to_dataset(name=structure.rv.name)})


def require_log_likelihood_memory(n_draws: int, n_persons: int) -> None:
    """Refuse a pointwise log-likelihood that leaves ArviZ no room to work on it."""
    require_memory(
        3 * 8 * n_draws * n_persons,
        f"Cross-validating {n_draws:,} draws x {n_persons:,} persons",
        "Call pmcore.compute_log_likelihood with persons=20_000 or draws=250.",
    )


def pointwise(fitted: Fitted, index: np.ndarray | None) -> xr.DataArray:
    """Return chains x draws x persons."""
    persons, dim = labels_at(fitted.structure, index), fitted.structure.dims[0]
    require_log_likelihood_memory(fitted.size, len(persons))
    values = np.empty((fitted.size, len(persons)))
    for k, rows in enumerate(_each_draw(fitted, index)):
        values[k] = rows
    coords = _sample_coords(fitted) | {dim: storable(persons)}
    return xr.DataArray(values.reshape(*fitted.shape, -1), coords, (*SAMPLE_DIMS, dim))


def _sample_coords(fitted: Fitted) -> dict[str, np.ndarray]:
    return {dim: fitted.posterior[dim].to_numpy() for dim in SAMPLE_DIMS}


def _each_draw(fitted: Fitted, index: np.ndarray | None) -> Iterator[np.ndarray]:
    if not fitted.structure.marginal:
        raise ValueError(
            "Leaving a person out needs their ability integrated out, but pmcore cannot do that "
            "for this model's abilities. Use pmcore.MarginalIRT, or pm.compute_log_likelihood for "
            "the likelihood at the drawn abilities."
        )
    store, parameters = fitted.answers(index), fitted.parameters(index)
    model = fitted.structure.model
    with graph_lock:
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        terms = [each.log_density(data) for each in fitted.structure.person_terms]
        if index is not None:
            terms = [take_rows(term, lambda v: v[index], model.free_RVs) for term in terms]
    beside = fitted.evaluator(terms)
    for k in range(fitted.size):
        items, population = parameters(k)
        found = integrator_for(items, population).estimate(store, population).rows["loglik"]
        yield found + sum(each.reshape(len(each), -1).sum(axis=1) for each in beside(k))


def log_likelihood_group(fitted: Fitted, index: np.ndarray | None) -> xr.Dataset:
    """Return `pointwise`, which takes one pass a draw, and say where ArviZ would misread it."""
    structure, n = fitted.structure, fitted.structure.store.shape[0]
    if np.any(structure.weights != 1):
        warn(
            "The rows have weights, and ArviZ's loo, compare and psense count every row once, so "
            "they may prefer the wrong model. If the weights are counts, repeat each row that "
            "often (np.repeat) and fit that; or compare the AIC and BIC of pmcore.fit_summary. "
            "For psense, call pmcore.compute_log_likelihood with total=True."
        )
    if index is not None and index.size < n:
        warn(
            f"This log-likelihood is of {index.size:,} of {n:,} persons. ArviZ's loo and compare "
            "are right for those persons, but psense would take them for all the data: for that, "
            "pass total=True in place of persons=."
        )
    return pointwise(fitted, index).to_dataset(name=structure.rv.name)
