"""From a result back to PyMC: the coreset's model, predictive draws and pointwise likelihoods."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmcore._compat import Result, groups_of, make_result
from pmcore._data.stores import MISSING, MemoryStore, densify
from pmcore._families.items import Items
from pmcore._guards import require_memory, warn
from pmcore._models.defaults import LEARNED
from pmcore._models.structure import Structure, read_model
from pmcore._models.subset import subset_model
from pmcore._ops.graphs import freeze, interpret, substitute
from pmcore._passes.likelihood import ability_pass
from pmcore._passes.run import cut
from pmcore._passes.summary import fingerprints
from pmcore._passes.tables import Tables
from pmcore._results.format import Stored, pack
from pmcore._results.labels import storable


def coreset_model(model: pm.Model, fit: Result) -> pm.Model:
    """Return the small, weighted model of a fit's coreset, for any of PyMC's tools.

    Per-person data that feeds ``mu`` and ``sigma`` follows the coreset's rows. Other likelihood
    terms keep all their data; if they use the person dimension, the coreset's is ``coreset_row``.

    Parameters
    ----------
    model : pymc.Model
        The model of the full data. It is left unchanged, and shares its priors with the copy.
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned for it.

    Returns
    -------
    pymc.Model

    Notes
    -----
    Sample only marginal coreset models. In a joint one, a heavy weight makes its person's ability
    look far better known than it is, so it serves point estimates alone.
    """
    stored, structure = _matched(fit, model)
    calibration, coreset = stored.record.attrs["calibration"], stored.groups["coreset"]
    if calibration == "offset" or (calibration == "none" and structure.marginal):
        warn(
            "This coreset's weights are not calibrated, so its model is centred many standard "
            "errors from the full data's. Fit a marginal model with calibrate=True."
        )
    index = None if calibration == "full" else coreset["index"].to_numpy()
    return subset_model(structure, index, coreset["weight"].to_numpy())


def compute_log_likelihood(
    fit: Result, model: pm.Model | None = None, *, persons: Any = None, draws: int | None = None
) -> Result:
    """Add each person's unweighted log-likelihood to a posterior, for ArviZ's loo and compare.

    Abilities are integrated out, so what is left out is a whole person. PyMC's own function would
    multiply by the weights, and on a coreset model it sees only the coreset.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `sample` returned.
    model : pymc.Model, optional
        The model of the full data; by default the one in context.
    persons : int or array of int, optional
        Row positions, or how many to pick. A number always picks the same random rows, so that
        models can be compared. By default everybody.
    draws : int, optional
        Thin every group to this many draws a chain.

    Returns
    -------
    InferenceData or DataTree
        A new result, with the group ``log_likelihood``.
    """
    stored, structure = _matched(fit, model)
    if not stored.is_posterior:
        raise ValueError(
            "fit is a mode, and cross-validation needs draws. Use pmcore.sample, or compare modes "
            "by the AIC and BIC of pmcore.fit_summary."
        )
    groups = {name: _thinned(group, draws) for name, group in stored.groups.items()}
    return pack(with_log_likelihood(structure, groups, _rows(persons, structure.store.shape[0])))


def require_log_likelihood_memory(n_draws: int, n_persons: int) -> None:
    """Refuse a pointwise log-likelihood that leaves ArviZ no room to work on it."""
    require_memory(
        3 * 8 * n_draws * n_persons,
        f"Cross-validating {n_draws:,} draws x {n_persons:,} persons",
        "Call pmcore.compute_log_likelihood with persons=20_000 or draws=250.",
    )


def with_log_likelihood(
    structure: Structure, groups: dict[str, xr.Dataset], index: np.ndarray | None
) -> dict[str, xr.Dataset]:
    """Return the groups and ``log_likelihood``, which takes one pass a draw."""
    if np.ptp(structure.weights):
        warn(
            "The rows have weights, and ArviZ's loo and compare count every row once, so they may "
            "prefer the wrong model. If the weights are counts, repeat each row that often "
            "(np.repeat) and fit that; or compare the AIC and BIC of pmcore.fit_summary."
        )
    posterior, rows = groups["posterior"], slice(None) if index is None else index
    persons = structure.labels["person"][rows]
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    require_log_likelihood_memory(shape[0] * shape[1], len(persons))
    store = structure.store if index is None else MemoryStore(structure.store.take(index))
    inputs = {rv: rv.type() for rv in structure.parameters if rv.name in posterior}
    graphs = freeze(substitute([structure.mu, structure.sigma], inputs))
    population = interpret(list(inputs.values()), graphs)
    draws = [posterior[rv.name].to_numpy() for rv in inputs]
    items = structure.itemset.gathered(groups["item_statistics"])
    loglik = np.empty((*shape, len(persons)))
    for at in np.ndindex(shape):
        mu, sigma = (cut(v.squeeze()[()], rows) for v in population(*(d[at] for d in draws)))
        tables = Tables.for_population(Items(structure.itemset, items[at]), mu, sigma)
        loglik[at] = ability_pass(store, tables, True, mu, sigma).rows["loglik"]
    person = structure.dims[0]
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], person: storable(persons)}
    pointwise = xr.Dataset({structure.rv.name: (("chain", "draw", person), loglik)}, coords)
    return groups | {"log_likelihood": pointwise}


def sample_predictive(
    model: pm.Model | None = None,
    fit: Result | None = None,
    *,
    persons: Any = None,
    draws: int = 100,
    random_seed: Any = None,
) -> Result:
    """Draw responses from the prior or from a fit, in the cells that were answered.

    Parameters
    ----------
    model : pymc.Model, optional
        The model of the full data; by default the one in context.
    fit : InferenceData or DataTree, optional
        What `sample` or `find_map` returned. Without it, parameters come from the prior.
    persons : int or array of int, optional
        Row positions, or how many to pick at random. By default everybody.
    draws : int, default 100
        How many response matrices to draw.
    random_seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    InferenceData or DataTree
        With ``prior_predictive`` or ``posterior_predictive``, and ``observed_data``. Both hold
        uint8, with 255 where the response is missing.
    """
    stored, structure = (None, read_model(model)) if fit is None else _matched(fit, model)
    n, m = structure.store.shape
    index = _rows(persons, n)
    size = n if index is None else index.size
    require_memory(
        (2 * _count(draws, "draws") + 24) * size * m,
        f"{draws:,} draws of {size:,} persons x {m:,} items",
        "Pick some persons, as in persons=5_000, or fewer draws.",
    )
    small = subset_model(structure, index, 1.0)
    name, rng = structure.rv.name, np.random.default_rng(random_seed)
    with warnings.catch_warnings():
        # The responses do not depend on any potential, given the parameters.
        warnings.filterwarnings("ignore" if stored else "default", "The effect of Potentials")
        # Drawing a few truncated priors in Python costs nothing.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        if stored is None:
            drawn = pm.sample_prior_predictive(draws, model=small, random_seed=rng)
        else:
            posterior = make_result({"posterior": _as_one_chain(stored, small, index, draws)}, {})
            drawn = pm.sample_posterior_predictive(
                posterior, small, var_names=[name], random_seed=rng, progressbar=False
            )
    groups = groups_of(drawn)
    block = structure.store.read(0, n) if index is None else structure.store.take(index)
    predictive = groups["prior_predictive" if stored is None else "posterior_predictive"]
    predictive[name].to_numpy()[:, :, densify(block) == MISSING] = MISSING
    return make_result(groups, {})


def _as_one_chain(
    stored: Stored, small: pm.Model, index: np.ndarray | None, draws: int
) -> xr.Dataset:
    posterior = stored.groups["posterior"][
        [rv.name for rv in small.free_RVs if rv.name not in LEARNED]
    ]
    picks = np.arange(draws) * posterior.sizes["chain"] * posterior.sizes["draw"] // draws
    chain, draw = (xr.Variable("pick", v) for v in np.divmod(picks, posterior.sizes["draw"]))
    if index is not None and not stored.marginal:
        posterior = posterior.isel(
            {dim: index for dim in posterior.dims if dim in _person_dims(small)}
        )
    picked = posterior.isel(chain=chain, draw=draw).drop_vars(["chain", "draw"])
    return picked.rename(pick="draw").expand_dims(chain=[0]).assign_coords(draw=np.arange(draws))


def _person_dims(small: pm.Model) -> tuple[str, ...]:
    theta = read_model(small).theta
    return (*small.named_vars_to_dims[theta.name], "person", f"{theta.name}_dim_0")  # type: ignore[union-attr]


def _matched(fit: Result, model: pm.Model | None) -> tuple[Stored, Structure]:
    stored = Stored.of(fit)
    structure = read_model(model, integrate=stored.marginal)
    stored.require_same_data(fingerprints(structure.store), "fit and model")
    names = (rv.name for rv in structure.parameters if rv.name not in LEARNED)
    absent = [name for name in names if name not in stored.groups["posterior"]]
    if (
        absent
        or structure.marginal != stored.marginal
        or not stored.items.has_shape_of(structure.itemset)
    ):
        raise ValueError(
            f"fit is of another model: it lacks {absent}, or differs in its items' families or in "
            "how abilities are treated. Give the model that was fitted."
        )
    return stored, structure


def _count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}. Give a whole number from 1 up.")
    return int(value)


def _rows(persons: Any, n: int) -> np.ndarray | None:
    if persons is None:
        return None
    if np.ndim(persons) == 0:
        size = _count(persons, "persons")
        return (
            None if size >= n else np.sort(np.random.default_rng(0).choice(n, size, replace=False))
        )
    rows = np.asarray(persons)
    usable = rows.ndim == 1 and rows.size and rows.dtype.kind in "iu"
    if not (usable and rows[0] >= 0 and rows[-1] < n and (rows[1:] > rows[:-1]).all()):
        raise ValueError(f"persons must be a count, or increasing row positions from 0 to {n - 1}.")
    return rows


def _thinned(group: xr.Dataset, draws: int | None) -> xr.Dataset:
    if draws is None or _count(draws, "draws") >= group.sizes.get("draw", 0):
        return group
    return group.isel(draw=np.arange(draws) * group.sizes["draw"] // draws)
