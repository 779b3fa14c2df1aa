"""A builder's population: the mean and SD of ability, and a joint model's abilities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.grouping import Grouping
from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._models.building.covariates import Design, warn_of_uncentred
from pmcore._models.building.defaults import POPULATION, DefaultPrior, default_prior, finite_ends
from pmcore._models.building.labelled_data import Coder, add_data
from pmcore._models.building.metric import Metric
from pmcore._models.building.priors import Priors
from pmcore._models.building.slope_vectors import free_correlations
from pmcore._models.labels import add_dim
from pmcore._models.likelihoods.correlated import as_rows, free_correlation, packed_covariance
from pmcore._ops.arguments import for_persons

# The likelihood of a few persons often peaks at an SD of 0, which would give them all one score
# with no error. From this many on, that takes answers with next to no reliability.
_FEW_PERSONS = 50


@dataclass(frozen=True, eq=False)
class PopulationVariables:
    """Adds the population's variables to the model in context."""

    responses: Responses
    priors: Priors
    metric: Metric
    itemset: ItemSet
    groups: Grouping | None
    weights: np.ndarray

    @cached_property
    def group(self) -> TensorVariable | int:
        """The number of each person's group."""
        if self.groups is None:
            return 0
        coder = Coder("groups", self.groups.codes_of, self.responses.persons)
        return add_data(self.groups.codes.astype(np.int32), coder, ("person",))

    def _default(self, name: str) -> DefaultPrior:
        """Return the default prior of mu or sigma, by scale."""
        if name == "mu":
            return default_prior(POPULATION[name], self.metric)
        weights = np.broadcast_to(self.weights, self.responses.shape[0])
        sizes = np.bincount(self.groups.codes, weights) if self.groups else weights.sum()
        centre, width = (value * self.metric.unit for value in POPULATION[name].prior)
        is_few = sizes.min() < _FEW_PERSONS
        return DefaultPrior(centre, width, (0.0, np.inf), kind="gamma" if is_few else "student")

    def _value(self, name: str, free: np.ndarray) -> TensorVariable:
        """Return mu or sigma by group and scale, where ``free`` is the first group's by scale."""
        priors, value = self.priors, self.priors.fixed_value(name)
        default, usual = self._default(name), POPULATION[name].prior[0]
        dims = ("group",) * bool(self.groups) + ("scale",) * bool(self.itemset.scales)
        if self.groups is None:
            free = free | self._is_freed(name)
        if dims and name == "sigma" and value is not None and not (value > 0).all():
            raise ValueError(f"priors fixes sigma at {value.min()}. Make it positive.")
        if self.groups is not None:
            free = np.vstack([free, np.ones((len(self.groups.labels) - 1, free.size), bool)])
            free = free if len(dims) == 2 else free[:, 0]
        if self.groups is not None or (dims and free.any()):
            return priors.partly_free(name, dims, free, usual, default)
        if dims:
            return pt.constant(usual, dtype="float64")
        if value is None and free.any():
            return priors.create(name, name, (), default)
        given = usual if value is None else priors.given[name]
        return for_persons(self.responses.shape, self.responses, **{name: given})[name]

    def _is_freed(self, name: str) -> bool:
        """Tell whether the user's priors make mu or sigma a parameter.

        A flat one does so only where a prior of theirs on the items can set the metric instead.
        """
        priors, kinds = self.priors, ("intercept", "location") if name == "mu" else ("slope",)
        items = (p.name for p in self.itemset.parameters.values() if p.kind in kinds)
        return priors.is_custom(name) or (
            priors.is_flat(name) and any(map(priors.is_custom, items))
        )

    def _by_person(self, value: TensorVariable) -> TensorVariable:
        return value[self.group] if self.groups else value

    def _rows(self, name: str, free: np.ndarray) -> TensorVariable:
        value = self._value(name, free)
        return as_rows(value, self.itemset.n_scales) if self.itemset.scales else value

    def mean(self, design: Design | None, *, free: np.ndarray) -> TensorVariable:
        """Return mu, plus the covariates' effects."""
        mu, priors = self._by_person(self._rows("mu", free)), self.priors
        if design is None:
            return mu
        table, coding = design
        add_dim(pm.modelcontext(None), "covariate", table.columns.astype(str))
        coder = Coder("covariates", coding.apply, self.responses.persons, coding.columns)
        x = add_data(table.to_numpy(), coder, ("person", "covariate"))
        beta = priors.fixed_value("beta")
        check_order(priors.given.get("beta"), table.columns, "beta", "covariates")
        dims = ("covariate", "scale") if self.itemset.scales else ("covariate",)
        shape = (table.shape[1], self.itemset.n_scales)[: len(dims)]
        if beta is None:
            warn_of_uncentred(table)
            sds = table.std(ddof=0).to_numpy().reshape(-1, *(1,) * (len(dims) - 1))
            width = POPULATION["beta"].prior[1] * self.metric.unit / sds
            beta = priors.create("beta", "beta", dims, DefaultPrior(0.0, width, kind="normal"))
        elif beta.ndim == 1 < len(dims):
            beta = beta[:, None]
        return mu + pt.dot(x, pt.broadcast_to(beta, shape))

    def sigma(self, fixed: Items, *, free: np.ndarray) -> TensorVariable:
        """Return sigma as the likelihood takes it."""
        # A prior that the user gave the abilities has an SD of its own.
        replaced = "theta" in self.priors.given and not self.priors.is_flat("sigma")
        sigma = self._rows("sigma", free & (not replaced))
        if scales := self.itemset.scales:
            groups = self.groups.labels if self.groups else None
            pairs = free_correlations(fixed, self.priors, 0 if groups is None else len(groups))
            correlation = free_correlation(self.priors, pd.Index(scales.names), pairs, groups)
            sigma = packed_covariance(sigma, correlation)
        return self._by_person(sigma)

    def abilities(self, mu: TensorVariable, sigma: TensorVariable) -> TensorVariable:
        """Return a joint model's theta."""
        priors, parameter = self.priors, POPULATION["theta"]
        standard = all(_is_constant(v, usual) for v, usual in ((mu, 0), (sigma, 1)))
        # With priors="flat", a population's parameters are flat, and the population stays normal.
        replaced = priors.is_custom("theta") or (
            priors.is_flat("theta") and not priors.is_flat("mu")
        )
        if priors.fixed_value("theta") is not None or (replaced and not standard):
            raise ValueError(
                "The prior of 'theta' must be a distribution, and cannot be replaced where "
                "anchors, groups, covariates, 'mu' or 'sigma' describe a normal population. Leave "
                "it out of priors."
            )
        bounds = priors.limits(parameter, self.metric, firm=True)
        if standard:
            default = DefaultPrior(*parameter.prior, bounds, kind="normal")
            return priors.create("theta", "theta", ("person",), default)
        priors.used.add("theta")
        if bounds == parameter.bounds:  # These suit a standard population alone.
            return pm.Normal("theta", mu, sigma, dims="person")
        # A truncated normal's constant would vary with mu; the transform alone keeps the bounds.
        lower, upper = finite_ends(bounds)
        bounded = lower is not None or upper is not None
        transform = pm.distributions.transforms.Interval(lower, upper) if bounded else None
        return pm.Normal("theta", mu, sigma, dims="person", default_transform=transform)


def _is_constant(variable: TensorVariable, value: float) -> bool:
    return isinstance(variable, pt.TensorConstant) and bool((variable.data == value).all())
