"""Responses drawn from the prior or from a fit."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._compat import Result, groups_of, make_result
from pmcore._data.stores import MISSING, densify
from pmcore._guards import require_memory, warn
from pmcore._models.likelihoods.variables import MarginalRV
from pmcore._models.reading.read import read_model
from pmcore._models.reading.structure import Structure
from pmcore._models.reading.subset import row_dim, shared_data, subset_model
from pmcore._ops.graphs import interpreting, value_of
from pmcore._passes.run import cut, pieces
from pmcore._posterior.predictive.abilities import Drawn, ability_draws
from pmcore._posterior.predictive.outcomes import drawn_outcomes
from pmcore._posterior.predictive.persons import chosen_rows, labels_at
from pmcore._results.fitted import Fitted, by_model_dims, count
from pmcore._results.labels import SAMPLE_DIMS, storable
from pmcore._scoring.margins import drawn_answers

_TABLE_CELLS = 1 << 20


def sample_predictive(
    model: pm.Model | None = None,
    fit: Result | None = None,
    *,
    persons: int | ArrayLike | None = None,
    draws: int = 100,
    random_seed: int | np.random.Generator | None = None,
) -> Result:
    """Draw responses from the prior or from a fit, in the cells that were answered.

    A marginal model draws new abilities from each person's population. A joint model keeps its
    persons: their abilities are the mode's, or are drawn given their answers.

    Parameters
    ----------
    model : pymc.Model, optional
        The model of the full data, or the same model of new persons; by default the one in context.
        If it has no observed answers, every cell is drawn.
    fit : InferenceData, DataTree, Approximation or dict, optional
        What `sample`, `find_map`, PyMC or pymc-extras returned. Without it, parameters come from
        the prior.
    persons : int or array, optional
        Row positions, text labels, or how many to pick at random. By default everybody.
    draws : int, default 100
        How many response matrices to draw.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    InferenceData or DataTree
        With ``prior_predictive`` or ``posterior_predictive`` as one chain, and ``observed_data``.
        Both hold uint8 categories from 0, with 255 and a warning where the response is missing.

    See Also
    --------
    predictive_check : Draws for ArviZ's plots, with NaN for missing.
    """
    fitted = None if fit is None else Fitted.of(fit, model).with_own_abilities()
    structure = fitted.structure if fitted else read_model(model, unanswered=True)
    index, rng = chosen_rows(persons, structure), np.random.default_rng(random_seed)
    require_draws_memory(structure, index, count(draws, "draws"), 2)
    name = structure.rv.name
    predictive = "posterior_predictive" if fitted else "prior_predictive"
    if fitted:
        groups = _replicated(fitted, index, _abilities(fitted, index, rng), draws, rng, predictive)
    elif structure.terms:
        prior = prior_draws(structure, draws, rng)
        draw = ability_draws(prior, index, rng, given=False)
        groups = {"prior": prior.posterior} | _replicated(
            prior, index, draw, draws, rng, predictive
        )
    else:
        groups = from_prior(structure, index, draws, rng)
    if not structure.answered:
        groups["observed_data"] = groups["observed_data"].drop_vars(name)
    elif (absent := groups["observed_data"][name].to_numpy() == MISSING).any():
        groups[predictive][name].to_numpy()[:, :, absent] = MISSING
        warn(
            f"{absent.mean():.1%} of the answers are missing, and these draws and observed_data "
            f"hold {MISSING} for them. ArviZ and plain means would treat that code as an answer. "
            f"Mask it with y.where(y != {MISSING}), or use pmcore.predictive_check, which has NaN."
        )
    if not structure.itemset.size:
        groups = {key: v.drop_dims(structure.dims[1], errors="ignore") for key, v in groups.items()}
    return make_result({key: group for key, group in groups.items() if group.data_vars}, {})


def require_draws_memory(
    structure: Structure, index: np.ndarray | None, draws: int, bytes_a_cell: int
) -> None:
    """Refuse response matrices that would not fit."""
    n, m = len(labels_at(structure, index)), structure.test.size
    require_memory(
        (bytes_a_cell * draws + 24) * n * m,
        f"{draws:,} draws of {n:,} persons x {m:,} items",
        "Pick some persons, as in persons=5_000, or fewer draws.",
    )


def observed_answers(structure: Structure, index: np.ndarray | None) -> np.ndarray:
    """Return the chosen rows, dense."""
    store = structure.responses._store
    return densify(store.read(0, store.shape[0]) if index is None else store.take(index))


def from_prior(
    structure: Structure, index: np.ndarray | None, draws: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Return PyMC's groups of prior draws, with every cell filled."""
    small = subset_model(structure, index, 1.0)
    with interpreting() as options:
        drawn = pm.sample_prior_predictive(draws, small, random_seed=rng, compile_kwargs=options)
    return groups_of(drawn)


def prior_draws(structure: Structure, draws: int, rng: np.random.Generator) -> Fitted:
    """Return draws of the parameters from their priors, in the place of a fit's."""
    names = [rv.name for rv in structure.parameters]
    with interpreting() as options:
        drawn = pm.draw(structure.parameters, draws, rng, **options)
    arrays = (np.reshape(v, (1, draws, *np.shape(v)[draws > 1 :])) for v in drawn)
    prior = by_model_dims(structure.model, zip(names, arrays, strict=True), SAMPLE_DIMS)
    return Fitted(structure, {"posterior": prior.assign_coords(chain=[0], draw=np.arange(draws))})


def replicates(
    fitted: Fitted,
    index: np.ndarray | None,
    draw: Callable[[int], Drawn],
    picks: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, xr.Dataset, xr.Dataset]:
    """Return persons x items of answers at chains x draws of ``picks``, and `drawn_outcomes`."""
    structure, versions = fitted.structure, fitted.structure.versions
    n, step = len(labels_at(structure, index)), _TABLE_CELLS // max(structure.test.n_codes, 1)
    answers, points = np.empty((*picks.shape, n, structure.test.size), np.uint8), []
    group = np.broadcast_to(structure.group if index is None else cut(structure.group, index), n)
    members = {number: np.flatnonzero(group == number) for number in np.unique(group)}
    for at, k in np.ndenumerate(picks):
        items, theta, point = draw(k)
        points += [point] if structure.observations else []
        for number, of_kind in members.items() if items.set.size else ():
            form = items.subset(versions.columns[number]) if versions else items
            for rows in (of_kind[some] for some in pieces(of_kind.size, max(step, 1))):
                answers[at][rows] = drawn_answers(form, theta[rows], rng)
    return answers, *drawn_outcomes(fitted, index, picks, points, rng)


def _replicated(
    fitted: Fitted,
    index: np.ndarray | None,
    draw: Callable[[int], Drawn],
    draws: int,
    rng: np.random.Generator,
    predictive: str,
) -> dict[str, xr.Dataset]:
    """Return one chain of `replicates` as the group ``predictive``, with the groups of data."""
    structure, model = fitted.structure, fitted.structure.model
    picks = np.arange(draws)[None] * fitted.size // draws
    answers, outcomes, observed = replicates(fitted, index, draw, picks, rng)
    name, dims = structure.rv.name, (row_dim(structure, index), structure.dims[1])
    if structure.dims[0] in observed.dims:
        outcomes, observed = (v.rename({structure.dims[0]: dims[0]}) for v in (outcomes, observed))
    labels = map(storable, (labels_at(structure, index), structure.responses.items))
    coords = dict(zip(dims, labels, strict=True))
    others = ((rv.name, value_of(model.rvs_to_values[rv])) for rv in structure.other_observed)
    given = xr.Dataset({name: (dims, observed_answers(structure, index).copy())}, coords)
    return {
        predictive: xr.Dataset(
            {name: ((*SAMPLE_DIMS, *dims), answers)},
            {"chain": [0], "draw": np.arange(draws), **coords},
        ).assign(outcomes),
        "observed_data": given.assign(by_model_dims(model, others)).assign(observed),
        "constant_data": by_model_dims(
            model, ((data.name, np.array(value_of(data))) for data in shared_data(structure))
        ),
    }


def _abilities(
    fitted: Fitted, index: np.ndarray | None, rng: np.random.Generator
) -> Callable[[int], Drawn]:
    structure, stored = fitted.structure, fitted.stored
    if stored is None or stored.marginal or not fitted.same_persons:
        is_marginal = isinstance(getattr(structure.rv.owner, "op", None), MarginalRV)
        return ability_draws(fitted, index, rng, given=not is_marginal)
    # A joint mode's items belong with its abilities.
    items = stored.items.mean()
    theta = stored.abilities["theta"].to_numpy()[slice(None) if index is None else index]
    return lambda _: Drawn(items, theta, theta[:, None])
