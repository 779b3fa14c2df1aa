"""A builder's population: the mean and SD of ability, and a joint model's abilities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.grouping import Grouping
from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._families.itemset import ItemSet
from pmcore._models.building.covariates import warn_of_uncentred
from pmcore._models.building.defaults import POPULATION, Scale, Shape, shape_of
from pmcore._models.building.priors import Priors
from pmcore._models.labels import add_dim
from pmcore._models.likelihoods.correlated import as_rows, free_correlation, packed_covariance
from pmcore._ops.arguments import for_persons


@dataclass(frozen=True, eq=False)
class Population:
    """Adds the population's variables to the model in context."""

    responses: Responses
    priors: Priors
    scale: Scale
    itemset: ItemSet
    groups: Grouping | None

    @cached_property
    def group(self) -> Any:
        """The number of each person's group."""
        if self.groups is None:
            return 0
        return pm.Data("groups", self.groups.codes, dims="person")

    def _value(self, name: str, free: np.ndarray) -> TensorVariable:
        """Return mu or sigma by group and scale, where ``free`` is the first group's by scale."""
        priors, parameter, value = self.priors, POPULATION[name], self.priors.fixed_value(name)
        shape, usual = shape_of(parameter, self.scale), parameter.prior[0]
        if name == "sigma":
            shape = Shape(*np.divide(shape, self.scale.sharpness))
        default = shape, parameter.bounds or parameter.support
        dims = ("group",) * bool(self.groups) + ("scale",) * bool(self.itemset.scales)
        if self.groups is None:
            free = free | priors.is_custom(name)
        if dims and name == "sigma" and value is not None and not (value > 0).all():
            raise ValueError(f"priors fixes sigma at {value.min()}. Make it positive.")
        if self.groups is not None:
            free = np.vstack([free, np.ones((len(self.groups.labels) - 1, free.size), bool)])
            return priors.partly_free(
                name, dims, free if len(dims) == 2 else free[:, 0], usual, default
            )
        if dims:
            found = priors.partly_free(name, dims, free, usual, default) if free.any() else usual
            return pt.as_tensor(found).astype("float64")
        if value is None and free.any():
            return priors.create(name, name, (), default)
        given = usual if value is None else priors.given[name]
        return for_persons(self.responses.shape, self.responses, **{name: given})[name]

    def _by_person(self, value: TensorVariable) -> TensorVariable:
        return value[self.group] if self.groups else value

    def _rows(self, name: str, free: np.ndarray) -> TensorVariable:
        value = self._value(name, free)
        return as_rows(value, self.itemset.n_scales) if self.itemset.scales else value

    def mean(self, design: pd.DataFrame | None, *, free: np.ndarray) -> TensorVariable:
        """Return mu, plus the covariates' effects."""
        mu, priors = self._by_person(self._rows("mu", free)), self.priors
        if design is None:
            return mu
        add_dim(pm.modelcontext(None), "covariate", design.columns.astype(str))
        x = pm.Data("covariates", design.to_numpy(), dims=("person", "covariate"))
        beta, parameter = priors.fixed_value("beta"), POPULATION["beta"]
        check_order(priors.given.get("beta"), design.columns, "beta", "covariates")
        dims = ("covariate", "scale") if self.itemset.scales else ("covariate",)
        shape = (design.shape[1], self.itemset.n_scales)[: len(dims)]
        if beta is None:
            warn_of_uncentred(design)
            spread = parameter.prior[1] / self.scale.sharpness / design.std(ddof=0).to_numpy()
            default = Shape(0.0, spread.reshape(-1, *(1,) * (len(dims) - 1))), parameter.support
            beta = priors.create("beta", "beta", dims, default, normal=True)
        elif beta.ndim == 1 < len(dims):
            beta = beta[:, None]
        return mu + pt.dot(x, pt.broadcast_to(beta, shape))

    def spread(self, *, free: np.ndarray) -> TensorVariable:
        """Return sigma as the likelihood takes it."""
        # A prior that the user gave the abilities has its own spread.
        own = "theta" in self.priors.given and not self.priors.is_flat("sigma")
        sigma = self._rows("sigma", free & (not own))
        if scales := self.itemset.scales:
            sigma = packed_covariance(sigma, free_correlation(self.priors, pd.Index(scales.names)))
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
        bounds = priors.limits(parameter, self.scale, firm=True)
        if standard:
            return priors.create(
                "theta", "theta", ("person",), (Shape(*parameter.prior), bounds), normal=True
            )
        priors.used.add("theta")
        if bounds == parameter.bounds:  # These suit a standard population alone.
            return pm.Normal("theta", mu, sigma, dims="person")
        # A truncated normal's constant would vary with mu; the transform alone keeps the bounds.
        lower, upper = (end if np.isfinite(end) else None for end in bounds)
        bounded = lower is not None or upper is not None
        transform = pm.distributions.transforms.Interval(lower, upper) if bounded else None
        return pm.Normal("theta", mu, sigma, dims="person", default_transform=transform)


def _is_constant(variable: Any, value: float) -> bool:
    return isinstance(variable, pt.TensorConstant) and bool((variable.data == value).all())
