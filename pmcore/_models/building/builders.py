"""Ready-made models."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

from pmcore._data.cells import show_some
from pmcore._data.grouping import Grouping, person_column, read_grouping, read_weights
from pmcore._docstrings import completed_by
from pmcore._families.reading import read_test
from pmcore._families.scales import on_scales
from pmcore._families.symbolic import flattened
from pmcore._models.building.anchors import fixed_items, what_is_fixed
from pmcore._models.building.covariates import read_covariates
from pmcore._models.building.defaults import POPULATION, Scale
from pmcore._models.building.dif import Dif
from pmcore._models.building.item_variables import ItemVariables
from pmcore._models.building.labelled_model import LabelledModel
from pmcore._models.building.population import Population
from pmcore._models.building.priors import Priors
from pmcore._models.labels import add_dim
from pmcore._models.likelihoods.variables import JointRV, MarginalRV
from pmcore._ops.observed import dense_array, to_tensor
from pmcore._ops.replacing import Reader, ResponsesData

Abilities = Literal["joint", "marginal"]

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


@completed_by(_SHORTHAND_DOC)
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
    """Build a 1PL model, with one slope ``a`` for all items; ``priors={"a": 1}`` is Rasch's.

    ...
    """
    options = {"priors": priors, "bounds": bounds, "weights": weights, "anchors": anchors}
    return irt_model(responses, "1pl", abilities=abilities, covariates=covariates, **options)


@completed_by(_SHORTHAND_DOC)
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
    """Build a 2PL model: ``P(correct) = sigmoid(a * theta - b)``.

    ...
    """
    options = {"priors": priors, "bounds": bounds, "weights": weights, "anchors": anchors}
    return irt_model(responses, "2pl", abilities=abilities, covariates=covariates, **options)


@completed_by(_SHORTHAND_DOC)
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
    """Build a 3PL model: ``P(correct) = c + (1 - c) * sigmoid(a * theta - b)``.

    ...
    """
    options = {"priors": priors, "bounds": bounds, "weights": weights, "anchors": anchors}
    return irt_model(responses, "3pl", abilities=abilities, covariates=covariates, **options)


def irt_model(
    responses: Any,
    family: Any = "2pl",
    *,
    link: Any = "logit",
    abilities: Abilities = "marginal",
    priors: Any = None,
    bounds: Any = None,
    weights: Any = None,
    anchors: Any = None,
    covariates: Any = None,
    groups: Any = None,
    dif: Any = None,
    scales: Any = None,
) -> pm.Model:
    """Build a model of right/wrong answers, ordered answers, or a mixture.

    With ``F`` the logistic or normal distribution function:

    - "1pl" to "4pl": ``P(1) = c + (u - c) F(a theta - b)``. The 1PL has one ``a`` for all its
      items, only the 3PL and 4PL have ``c``, and only the 4PL has ``u``.
    - "graded": ``P(Y >= k) = F(a theta - b_k)``, with ``b`` increasing.
    - "partial_credit": ``log P(k) / P(k - 1) = a theta - b_k``.

    Parameters
    ----------
    responses : array_like, DataFrame, DataArray or Responses
        Persons x items, with NaN for missing: anything that `as_responses` takes. Ordered answers
        may be coded from 0 or from 1; declare anything else there, with ``categories=``.
    family : str, Family, list or dict, default "2pl"
        One for all items, a list in their order, or a dict by their labels.
    link : {"logit", "probit"}, list or dict, default "logit"
        Which ``F``. Partial credit is always logistic.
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
        is unbounded. By default slopes are positive, and in a joint model at most 5. "paper" gives
        (0, 5) for ``a``, (-6, 6) for ``b`` and (0, 0.5) for ``c``, with normal priors. Ordered
        thresholds take no bounds.
    weights : array_like, optional
        How many persons each row counts for, in estimates and in standard errors.
    anchors : DataFrame or dict, optional
        Fixed parameters by item label, such as rows of `item_table`. ``difficulty`` or mirt's
        ``d`` may stand for ``b``. They set the scale, so the population's ``mu`` and ``sigma`` are
        estimated.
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
    scales : list, Series or dict, optional
        The scale of each item, for two to six correlated abilities. ``correlation`` has the
        dimensions ``scale`` and ``scale_2``, and ``mu``, ``sigma``, ``beta`` and the abilities gain
        ``scale``. A prior for ``correlation`` is that of the partial correlations.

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
    if abilities not in ("joint", "marginal"):
        raise ValueError(f'abilities is {abilities!r}. Choose "joint" or "marginal".')
    marginal = abilities == "marginal"
    if not marginal and (dif is not None or scales is not None):
        raise ValueError(
            'dif= and scales= need the abilities integrated out: abilities="marginal".'
        )
    data, itemset = read_test(responses, family, link, None)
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
    population = {name: own for name, own in POPULATION.items() if optional.get(name, True)}
    parameters = itemset.parameters | population | (differences.parameters if differences else {})
    given = Priors.read(priors, bounds, parameters)
    fixed = fixed_items(anchors, given, itemset, data.items)
    design = None if covariates is None else read_covariates(covariates, persons, groups)
    scale = Scale.guessed(fixed, given.fixed_value("mu"), given.fixed_value("sigma"))
    # Fixed items set the scale, which frees the population's mean or spread.
    has_origin, has_unit = what_is_fixed(fixed)
    joint = not (marginal or has_unit.any() or has_origin.any() or design is not None or groups)

    with LabelledModel(model=None) as model:
        add_dim(model, "person", data.persons)
        add_dim(model, "item", data.items)
        model.person_data = data.person_data
        if groups is not None:
            add_dim(model, "group", groups.labels)
        if itemset.scales:
            add_dim(model, "scale", pd.Index(itemset.scales.names))
        n_persons = weights.sum() if weights.ndim else data.shape[0]
        items = ItemVariables(fixed, data, given, scale, joint, n_persons).create()
        versions = differences.versions if differences else None
        if differences is not None:
            items = differences.create(items, fixed, given, scale)
        people = Population(data, given, scale, itemset, groups)
        mu, sigma = people.mean(design, free=has_origin), people.spread(free=has_unit)
        if not marginal:
            mu, sigma = people.abilities(mu, sigma), np.float64(1)
        given.check_used()
        array, dims = dense_array(data), ("person", "item")
        if array is None:
            y = to_tensor(data, "responses")
        else:
            # pm.Data would search the matrix for NaN, with a temporary as large.
            y = pm.Data("responses", array[:0], dims=dims)
            y.set_value(array, borrow=True)
            ResponsesData.adopt(y, Reader(itemset.pattern, data.categories, data.items))
        if weights.ndim:
            # pm.Data would round them to floatX.
            weights = pytensor.shared(weights, name="person_weights")
            model.register_data_var(weights, dims=("person",))
        answered = versions.itemset(itemset) if versions else itemset
        rv = (MarginalRV if marginal else JointRV).rv_op(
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


def _check_groups(groups: Grouping | None, weights: np.ndarray) -> None:
    if (
        groups is not None
        and weights.ndim
        and not (own := np.bincount(groups.codes, weights)).all()
    ):
        raise ValueError(
            f"The group(s) {show_some(groups.labels[own == 0])} have only persons of weight 0, so "
            "they are empty. Leave those persons out, or give them another group's label."
        )
