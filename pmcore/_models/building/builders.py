"""Ready-made models."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from numpy.typing import ArrayLike
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.tensor import TensorVariable

from pmcore._data.cells import show_some
from pmcore._data.grouping import Grouping, person_column, read_grouping, read_weights
from pmcore._docstrings import completed_by
from pmcore._families.base import Family
from pmcore._families.itemset import ItemSet
from pmcore._families.scales import on_scales
from pmcore._families.symbolic import flattened
from pmcore._families.tables.anchors import read_anchored_test
from pmcore._models.building.anchors import fixed_items, what_is_fixed
from pmcore._models.building.covariates import read_covariates
from pmcore._models.building.defaults import POPULATION
from pmcore._models.building.dif import Dif
from pmcore._models.building.flexible import flexible_abilities
from pmcore._models.building.item_variables import ItemVariables
from pmcore._models.building.labelled_data import Coder, add_data
from pmcore._models.building.labelled_model import LabelledModel
from pmcore._models.building.metric import Metric
from pmcore._models.building.population import PopulationVariables
from pmcore._models.building.priors import BoundsArgument, Priors, PriorsArgument
from pmcore._models.building.slope_vectors import WithSlopeVectors, set_by_items
from pmcore._models.labels import add_dim
from pmcore._models.likelihoods.variables import JointRV, MarginalRV
from pmcore._ops.lock import graph_lock
from pmcore._ops.observed import dense_array, to_tensor
from pmcore._ops.replacing import Reader

Abilities = Literal["joint", "marginal"]
Anchors: TypeAlias = pd.DataFrame | Mapping[Hashable, object] | None

_SHORTHAND_DOC = """
    This is `irt_model` for right/wrong answers, with the paper's joint abilities as the default.

    Parameters
    ----------
    responses : array_like, DataFrame, DataArray or Responses
        Persons x items, holding 0, 1 or NaN for missing: anything that `as_responses` takes.
    abilities : {"joint", "marginal"}, default "joint"
        Whether every ability is a parameter ``theta``, or is integrated out.
    priors, bounds, weights, anchors, covariates : optional
        As for `irt_model`.

    Returns
    -------
    pymc.Model
    """

# What adds abilities of a given mean and SD to a model. Normal ones are part of the likelihood.
_POPULATIONS = {"normal": None, "flexible": flexible_abilities}


@completed_by(_SHORTHAND_DOC)
def one_pl(
    responses: object,
    *,
    abilities: Abilities = "joint",
    priors: PriorsArgument = None,
    bounds: BoundsArgument = None,
    weights: ArrayLike | None = None,
    anchors: Anchors = None,
    covariates: ArrayLike | None = None,
) -> pm.Model:
    """Build a 1PL model, with one slope ``a`` for all items; ``priors={"a": 1}`` is Rasch's.

    ...
    """
    return irt_model(
        responses,
        "1pl",
        abilities=abilities,
        priors=priors,
        bounds=bounds,
        weights=weights,
        anchors=anchors,
        covariates=covariates,
    )


@completed_by(_SHORTHAND_DOC)
def two_pl(
    responses: object,
    *,
    abilities: Abilities = "joint",
    priors: PriorsArgument = None,
    bounds: BoundsArgument = None,
    weights: ArrayLike | None = None,
    anchors: Anchors = None,
    covariates: ArrayLike | None = None,
) -> pm.Model:
    """Build a 2PL model: ``P(correct) = sigmoid(a * theta - b)``.

    ...
    """
    return irt_model(
        responses,
        "2pl",
        abilities=abilities,
        priors=priors,
        bounds=bounds,
        weights=weights,
        anchors=anchors,
        covariates=covariates,
    )


@completed_by(_SHORTHAND_DOC)
def three_pl(
    responses: object,
    *,
    abilities: Abilities = "joint",
    priors: PriorsArgument = None,
    bounds: BoundsArgument = None,
    weights: ArrayLike | None = None,
    anchors: Anchors = None,
    covariates: ArrayLike | None = None,
) -> pm.Model:
    """Build a 3PL model: ``P(correct) = c + (1 - c) * sigmoid(a * theta - b)``.

    ...
    """
    return irt_model(
        responses,
        "3pl",
        abilities=abilities,
        priors=priors,
        bounds=bounds,
        weights=weights,
        anchors=anchors,
        covariates=covariates,
    )


@graph_lock
def irt_model(
    responses: object,
    family: str | Family | Sequence[str | Family] | Mapping[Hashable, str | Family] = "2pl",
    *,
    link: str | Sequence[str] | Mapping[Hashable, str] = "logit",
    abilities: Abilities = "marginal",
    priors: PriorsArgument = None,
    bounds: BoundsArgument = None,
    weights: ArrayLike | None = None,
    anchors: Anchors = None,
    covariates: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    dif: Collection[Hashable] | None = None,
    scales: ArrayLike | Mapping[Hashable, object] | None = None,
    population: Literal["normal", "flexible"] = "normal",
) -> pm.Model:
    """Build a model of right/wrong answers, ordered answers, or a mixture.

    With ``F`` the logistic or normal distribution function:

    - "1pl" to "4pl": ``P(1) = c + (u - c) F(a theta - b)``. The 1PL has one ``a`` for all its
      items, only the 3PL and 4PL have ``c``, and only the 4PL has ``u``.
    - "graded": ``P(Y >= k) = F(a theta - b_k)``, with ``b`` increasing.
    - "partial_credit": ``log P(k) / P(k - 1) = a theta - b_k``.
    - "rating_scale": ``log P(k) / P(k - 1) = a theta - b - tau_k``. All items share ``a`` and the
      steps ``tau``, which add up to 0.
    - "nominal": ``log P(k) / P(0) = a_k theta - b_k``, for answers that have no order.

    Parameters
    ----------
    responses : array_like, DataFrame, DataArray or Responses
        Persons x items, with NaN for missing: anything that `as_responses` takes. Ordered answers
        may be coded from 0 or from 1; declare anything else there, with ``categories=``.
    family : str, Family, list or dict, default "2pl"
        One for all items, a list in their order, or a dict by their labels.
    link : {"logit", "probit"}, list or dict, default "logit"
        Which ``F``. Partial credit, rating scale and nominal items are always logistic.
    abilities : {"marginal", "joint"}, default "marginal"
        Whether abilities are integrated out, or are parameters ``theta``. Joint estimates are
        biased on tests of fewer than about 30 items, and cannot estimate a population: with
        anchors, covariates or fixed slopes, `find_map` integrates the abilities out either way.
    priors : "flat" or dict, optional
        "flat" gives maximum likelihood. A dict replaces single priors, by the items' parameters
        and ``theta``, ``mu``, ``sigma``, ``beta``, ``correlation``, ``dif_a`` and ``dif_b``. A
        value is a ``.dist()``, a function ``(name, dims)`` that makes the variable, a pymc-extras
        or PreliZ prior, "flat", or a number or array that fixes the parameter: ``{"a": 1}`` gives
        Rasch's or Masters' model.
    bounds : "paper" or dict, optional
        ``(lower, upper)`` for default or flat priors, by the items' parameters and ``theta``; None
        is unbounded. By default the slopes of right/wrong items are positive. Those of ordered
        items, and all under ``priors="flat"``, take either sign, and most of a scale's are
        positive. A joint model's are at most 5 in size. "paper" gives (0, 5) for ``a``, (-6, 6)
        for ``b`` and (0, 0.5) for ``c``, with normal priors. Ordered thresholds take no bounds.
    weights : array_like, optional
        How many persons each row counts for, in estimates and in standard errors.
    anchors : DataFrame or dict, optional
        Fixed parameters by item label, such as rows of `item_table` or of `read_items`.
        ``difficulty`` may stand for ``b``. They set the scale, so the population's ``mu`` and
        ``sigma`` are estimated.
    covariates : array_like or DataFrame, optional
        A row for each person, with no constant column. Mean ability is ``covariates @ beta``, so
        centre numbers such as age. Text and categorical columns are groups, compared with their
        first level.
    groups : array_like, optional
        A label for each person. ``mu`` and ``sigma`` then have the dimension ``group``, in sorted
        order or a categorical's own. The first is fixed at 0 and 1, unless items set the scale.
    dif : list or "all", optional
        The items whose parameters differ by group. ``dif_a`` and ``dif_b``, by ``group`` and
        ``dif_item``, are added to ``a`` and ``b``, and are 0 for the first group. With "all",
        normal priors with SDs of 0.2 and 0.3 shrink them, and are all that links the groups.
    scales : list, Series, dict or int, optional
        The scale of each item, a dict of each scale's items, or the number of exploratory factors.
        ``correlation`` has the dimensions ``scale`` and ``scale_2``, and ``mu``, ``sigma``,
        ``beta`` and the abilities gain ``scale``. If any item is on several scales, so does ``a``,
        whose slopes may then have either sign. A scale that lies wholly inside another is
        uncorrelated with the rest, which gives bifactor and two-tier models. A prior for
        ``correlation`` is that of the partial correlations, and "by_group" lets groups differ.
    population : {"normal", "flexible"}, default "normal"
        "flexible" learns a smooth shape for the abilities of one scale, which may be skewed or
        have two modes. Groups and covariates share it, and ``mu`` and ``sigma`` stay its mean and
        SD. The model then has ``theta``, which is integrated out, and ``population_shape``.

    Returns
    -------
    pymc.Model
        A model of the full data, with the dimensions ``person`` and ``item`` and the observed
        variable ``y``. If any item has more than two categories, ``b`` also has ``threshold``.

    Notes
    -----
    ``weights``, ``groups`` and ``covariates`` also take the names of columns that were read with
    the responses, by ``person_data=``.

    Examples
    --------
    >>> answers = simulate(500, 4, kind="graded", n_categories=5, random_seed=0)["responses"]
    >>> irt_model(answers, "graded").named_vars_to_dims["b"]
    ('item', 'threshold')
    """
    _check_choices(abilities, population, dif, scales)
    marginal, shaped = abilities == "marginal", _POPULATIONS[population]
    data, itemset = read_anchored_test(responses, family, link, anchors)
    itemset, persons = on_scales(itemset, scales, data.items), data.persons
    weights = np.ones(()) if weights is None else read_weights(weights, data)
    covariates = person_column(covariates, "covariates", data.person_data)
    groups = person_column(groups, "groups", data.person_data)
    groups = None if groups is None else read_grouping(groups, persons, "groups")
    _check_groups(groups, weights)
    differences = Dif.read(dif, groups, itemset, data.items)
    optional = {
        "theta": not marginal,
        "beta": covariates is not None,
        "correlation": itemset.scales,
    }
    of_persons = {name: p for name, p in POPULATION.items() if optional.get(name, True)}
    parameters = itemset.parameters | of_persons | (differences.parameters if differences else {})
    given = Priors.read(priors, bounds, parameters)
    fixed = fixed_items(anchors, given, itemset, data.items)
    design = None if covariates is None else read_covariates(covariates, persons, groups)
    metric = Metric.implied_by(fixed, given.fixed_value("mu"), given.fixed_value("sigma"))
    # Fixed items set the scale, which frees the population's mean or SD.
    has_origin, has_unit = (set_by_items if itemset.has_slope_vectors else what_is_fixed)(fixed)
    joint = not (marginal or has_unit.any() or has_origin.any() or design is not None or groups)

    with LabelledModel(model=None) as model:
        add_dim(model, "person", data.persons)
        add_dim(model, "item", data.items)
        model.reader = Reader(itemset.pattern, data.categories, data.items)
        model.person_data = data.person_data
        if groups is not None:
            add_dim(model, "group", groups.labels)
        if itemset.scales:
            add_dim(model, "scale", pd.Index(itemset.scales.names))
        n_persons = weights.sum() if weights.ndim else data.shape[0]
        shared = data, given, metric, joint, n_persons
        if itemset.has_slope_vectors:
            items = WithSlopeVectors(fixed.on_predictor, *shared, fixed, weights).create()
        else:
            items = ItemVariables(fixed, *shared).create()
        has_origin = has_origin | _sums_to_zero(model, items, itemset)
        versions = differences.versions if differences else None
        if differences is not None:
            items = differences.create(items, fixed, given, metric)
        people = PopulationVariables(data, given, metric, itemset, groups, weights)
        mu, sigma = people.mean(design, free=has_origin), people.sigma(fixed, free=has_unit)
        if shaped or not marginal:
            mu, sigma = (shaped or people.abilities)(mu, sigma), np.float64(1)
        given.check_used()
        array, dims = dense_array(data._store), ("person", "item")
        if array is None:
            y = to_tensor(data._store, "responses")
        else:
            coder = Coder("responses", model.reader.positions, persons, data.items)
            y = add_data(array, coder, dims)
        if weights.ndim:
            # pm.Data would round them to floatX.
            weights = pytensor.shared(weights, name="person_weights")
            model.register_data_var(weights, dims=("person",))
        answered = versions.itemset(itemset) if versions else itemset
        rv = (MarginalRV if marginal and not shaped else JointRV).rv_op(
            *(mu, sigma, flattened(answered, items, answered.size), weights),
            people.group if versions else 0,
            versions=versions,
            pattern=itemset.pattern,
            categories=data.categories,
            items=data.items,
            size=(model.dim_lengths["person"],),
        )
        model.register_rv(rv, "y", observed=y, dims=dims)
    return model


def _check_choices(abilities: str, population: str, dif: object, scales: object) -> None:
    if abilities not in ("joint", "marginal"):
        raise ValueError(f'abilities is {abilities!r}. Choose "joint" or "marginal".')
    if not (isinstance(population, str) and population in _POPULATIONS):
        choices = " or ".join(f'"{name}"' for name in _POPULATIONS)
        raise ValueError(f"population is {population!r}. Choose {choices}.")
    if abilities == "joint" and (dif is not None or scales is not None or population != "normal"):
        raise ValueError(
            'dif=, scales= and population= need the abilities integrated out: abilities="marginal".'
        )
    if _POPULATIONS[population] and scales is not None:
        raise ValueError(
            f'population="{population}" is for one scale. Fit each scale alone, or write the '
            "population of several in your own model, around pmcore.IRT."
        )


def _sums_to_zero(model: pm.Model, items: dict[str, TensorVariable], itemset: ItemSet) -> bool:
    """Tell whether the user's prior centres the items, which sets the origin as anchors do."""
    return not itemset.scales and any(
        isinstance(model.rvs_to_transforms.get(items[name]), ZeroSumTransform)
        for name, parameter in itemset.parameters.items()
        if parameter.kind in ("intercept", "location") and items[name].ndim == 1
    )


def _check_groups(groups: Grouping | None, weights: np.ndarray) -> None:
    if groups is None or not weights.ndim:
        return
    if (empty := np.bincount(groups.codes, weights) == 0).any():
        raise ValueError(
            f"The group(s) {show_some(groups.labels[empty])} have only persons of weight 0, so "
            "they are empty. Leave those persons out, or give them another group's label."
        )
