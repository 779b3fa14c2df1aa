"""Ready-made 1PL, 2PL and 3PL models."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.convert import as_responses
from pmcore._data.order import check_order, check_parameter_order
from pmcore._data.weights import check_weights
from pmcore._models.distributions import JointRV, MarginalRV
from pmcore._models.inputs import read_anchors, read_covariates, warn_of_uncentred
from pmcore._models.labels import add_dim
from pmcore._models.priors import BOUNDS, Priors
from pmcore._ops.loglik import checked_parameters
from pmcore._ops.observed import dense_array, to_tensor

Abilities = Literal["joint", "marginal"]

_SHARED_DOC = """
    Parameters
    ----------
    responses : array_like, DataFrame, DataArray or Responses
        Persons x items, holding 0, 1 or NaN for missing: anything that `as_responses` takes.
    abilities : {"joint", "marginal"}, default "joint"
        Whether every ability is a parameter ``theta``, or is integrated out. Joint estimates are
        biased on tests of fewer than about 30 items, and cannot estimate a population: with
        anchors, covariates or fixed slopes, `find_map` integrates the abilities out either way.
    priors : "flat" or dict, optional
        "flat" gives maximum likelihood within the bounds. A dict replaces single priors, by the
        keys ``a``, ``b``, ``c``, ``theta``, ``mu``, ``sigma`` and ``beta``. A value is a
        ``.dist()``, a function ``(name, dims)`` that makes the variable, a pymc-extras or PreliZ
        prior, "flat", or a number or array that fixes the parameter.
    bounds : dict, optional
        ``(lower, upper)`` for the default or flat priors of ``a``, ``b``, ``c`` and ``theta``;
        None is unbounded. The defaults are (0, 5), (-6, 6), (0, 0.5) and (-6, 6), but (-30, 30)
        for a flat ``b`` in a marginal model.
    weights : array_like, optional
        How many persons each row counts for, in estimates and in standard errors.
    anchors : DataFrame or dict, optional
        Fixed ``a``, ``b`` and ``c`` by item label, such as rows of `item_table`. They set the
        scale, so the population's ``mu`` and ``sigma`` are estimated.
    covariates : array_like or DataFrame, optional
        A row for each person, with no constant column. Mean ability is ``covariates @ beta``, so
        centre numbers such as age. Text and categorical columns are groups, compared with their
        first level.

    Returns
    -------
    pymc.Model
        A model of the full data, with the dimensions ``person`` and ``item`` and the observed
        variable ``y``.
    """


def _documented(builder: Any) -> Any:
    builder.__doc__ = f"{builder.__doc__}\n{_SHARED_DOC}"
    return builder


@_documented
def one_pl(
    responses: Any,
    *,
    abilities: Abilities = "joint",
    priors: Any = None,
    bounds: Any = None,
    weights: Any = None,
    anchors: Any = None,
    covariates: Any = None,
) -> pm.Model:
    """Build a 1PL model, with one slope ``a`` for all items; ``priors={"a": 1}`` is Rasch's."""
    return _build(1, responses, abilities, priors, bounds, weights, anchors, covariates)


@_documented
def two_pl(
    responses: Any,
    *,
    abilities: Abilities = "joint",
    priors: Any = None,
    bounds: Any = None,
    weights: Any = None,
    anchors: Any = None,
    covariates: Any = None,
) -> pm.Model:
    """Build a 2PL model: ``P(correct) = sigmoid(a * theta - b)``."""
    return _build(2, responses, abilities, priors, bounds, weights, anchors, covariates)


@_documented
def three_pl(
    responses: Any,
    *,
    abilities: Abilities = "joint",
    priors: Any = None,
    bounds: Any = None,
    weights: Any = None,
    anchors: Any = None,
    covariates: Any = None,
) -> pm.Model:
    """Build a 3PL model: ``P(correct) = c + (1 - c) * sigmoid(a * theta - b)``."""
    return _build(3, responses, abilities, priors, bounds, weights, anchors, covariates)


def _build(
    kind: int,
    data: Any,
    abilities: str,
    given_priors: Any,
    bounds: Any,
    weights: Any,
    anchors: Any,
    covariates: Any,
) -> pm.Model:
    if abilities not in ("joint", "marginal"):
        raise ValueError(f'abilities is {abilities!r}. Choose "joint" or "marginal".')
    marginal, responses = abilities == "marginal", as_responses(data)
    item_names = ["a", "b", "c"] if kind == 3 else ["a", "b"]
    names = [*item_names, "mu", "sigma", *([] if marginal else ["theta"])]
    names += [] if covariates is None else ["beta"]
    priors = Priors.read(given_priors, bounds, names, marginal)
    given = {name: prior for name, prior in priors.given.items() if name != "beta"}
    check_parameter_order(responses, weights=weights, **given)
    fixed = read_anchors(anchors, responses.items, kind == 3)
    fixed = {name: _with_fixed_prior(fixed[name], priors, name) for name in item_names}
    design = None if covariates is None else read_covariates(covariates, responses.persons)
    if weights is not None:
        weights = check_weights(weights, responses.shape[0])

    with pm.Model(model=None) as model:
        add_dim(model, "person", responses.persons)
        add_dim(model, "item", responses.items)
        items = {
            name: _shared_slope(priors, fixed["a"])
            if (kind, name) == (1, "a")
            else _item_parameter(priors, name, fixed[name], responses.items)
            for name in item_names
        }
        # Fixed items set the scale, which frees the population's mean or spread.
        mu = _mean(priors, design, free=not np.isnan(fixed["b"]).all())
        # A prior that the user gave the abilities has its own spread.
        own_spread = "theta" in priors.given and not priors.is_flat("sigma")
        has_unit = not np.isnan(fixed["a"]).all()
        sigma = _population(priors, "sigma", 1.0, free=has_unit and not own_spread)
        if not marginal:
            mu, sigma = _abilities(priors, mu, sigma), pt.constant(np.float64(1))
        array, dims = dense_array(responses), ("person", "item")
        if array is None:
            y = to_tensor(responses, "responses")
        else:
            # pm.Data would search the matrix for NaN, with a temporary as large.
            y = pm.Data("responses", array[:0], dims=dims)
            y.set_value(array, borrow=True)
        rest = checked_parameters((None, None), c=None, weights=weights)
        rv = (MarginalRV if marginal else JointRV).rv_op(
            *(mu, sigma, pt.atleast_1d(items["a"]), items["b"], items.get("c", rest["c"])),
            rest["weights"],
            size=(model.dim_lengths["person"],),
        )
        model.register_rv(rv, "y", observed=y, dims=dims)
    return model


def _with_fixed_prior(anchored: np.ndarray, priors: Priors, name: str) -> np.ndarray:
    value = priors.fixed_value(name)
    if value is None:
        return anchored
    checked_parameters((None, anchored.size), **{name: value})
    return np.where(np.isnan(anchored), value, anchored)


def _shared_slope(priors: Priors, fixed: np.ndarray) -> TensorVariable:
    values = np.unique(fixed[~np.isnan(fixed)])
    if len(values) > 1:
        raise ValueError(
            f"A 1PL has one slope, but the fixed slopes include {values[0]} and {values[-1]}. "
            "Use two_pl."
        )
    if len(values):
        return pm.Deterministic("a", pt.constant(values[0]))
    return priors.create("a", "a", None)


def _item_parameter(
    priors: Priors, name: str, fixed: np.ndarray, items: pd.Index
) -> TensorVariable:
    free = np.flatnonzero(np.isnan(fixed))
    values = pt.constant(np.nan_to_num(fixed))
    if len(free) == len(fixed):
        variable = priors.create(name, name, "item")
        return pt.broadcast_to(variable, fixed.shape) if variable.ndim == 0 else variable
    if len(free):
        add_dim(pm.modelcontext(None), f"{name}_free_item", items[free])
        values = values[free].set(priors.create(name, f"{name}_free", f"{name}_free_item"))
    return pm.Deterministic(name, values, dims="item")


def _population(priors: Priors, name: str, default: float, free: bool) -> TensorVariable:
    value = priors.fixed_value(name)
    if value is None and (free or priors.is_custom(name)):
        return priors.create(name, name, None)
    return checked_parameters((None, None), **{name: default if value is None else value})[name]


def _mean(priors: Priors, design: pd.DataFrame | None, free: bool) -> TensorVariable:
    mu = _population(priors, "mu", 0.0, free)
    if design is None:
        return mu
    add_dim(pm.modelcontext(None), "covariate", design.columns.astype(str))
    x = pm.Data("covariates", design.to_numpy(), dims=("person", "covariate"))
    beta = priors.fixed_value("beta")
    check_order(priors.given.get("beta"), design.columns, "beta", "covariates")
    if beta is None:
        warn_of_uncentred(design)
        beta = priors.create("beta", "beta", "covariate", scale=1 / design.std(ddof=0).to_numpy())
    return mu + pt.dot(x, pt.broadcast_to(beta, (design.shape[1],)))


def _abilities(priors: Priors, mu: TensorVariable, sigma: TensorVariable) -> TensorVariable:
    standard = all(
        isinstance(v, pt.TensorConstant) and (v.data == usual).all()
        for v, usual in ((mu, 0), (sigma, 1))
    )
    # With priors="flat", a population's parameters are flat, and the population stays normal.
    replaced = priors.is_custom("theta") or (priors.is_flat("theta") and not priors.is_flat("mu"))
    if priors.fixed_value("theta") is not None or (replaced and not standard):
        raise ValueError(
            "The prior of 'theta' must be a distribution, and cannot be replaced where anchors, "
            "covariates, 'mu' or 'sigma' describe a normal population. Leave it out of priors."
        )
    if standard:
        return priors.create("theta", "theta", "person")
    if priors.bounds["theta"] == BOUNDS["theta"]:  # These suit a standard population alone.
        return pm.Normal("theta", mu, sigma, dims="person")
    # A truncated normal's constant would vary with mu; the transform alone keeps the bounds.
    lower, upper = (b if np.isfinite(b) else None for b in priors.bounds["theta"])
    bounded = lower is not None or upper is not None
    transform = pm.distributions.transforms.Interval(lower, upper) if bounded else None
    return pm.Normal("theta", mu, sigma, dims="person", default_transform=transform)
