"""A builder's population: the mean and SD of ability, and a joint model's abilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._models.covariates import warn_of_uncentred
from pmcore._models.defaults import POPULATION, Scale, Shape, shape_of
from pmcore._models.labels import add_dim
from pmcore._models.priors import Priors
from pmcore._ops.arguments import for_persons


@dataclass(frozen=True, eq=False)
class Population:
    """Adds the population's variables to the model in context."""

    responses: Responses
    priors: Priors
    scale: Scale

    def _value(self, name: str, free: bool) -> TensorVariable:
        priors, parameter, value = self.priors, POPULATION[name], self.priors.fixed_value(name)
        if value is None and (free or priors.is_custom(name)):
            shape = shape_of(parameter, self.scale)
            if name == "sigma":
                shape = Shape(*np.divide(shape, self.scale.sharpness))
            return priors.create(name, name, (), (shape, parameter.bounds or parameter.support))
        given = parameter.prior[0] if value is None else priors.given[name]
        return for_persons(self.responses.shape, self.responses, **{name: given})[name]

    def mean(self, design: pd.DataFrame | None, *, free: bool) -> TensorVariable:
        """Return mu, plus the covariates' effects."""
        mu, priors = self._value("mu", free), self.priors
        if design is None:
            return mu
        add_dim(pm.modelcontext(None), "covariate", design.columns.astype(str))
        x = pm.Data("covariates", design.to_numpy(), dims=("person", "covariate"))
        beta, parameter = priors.fixed_value("beta"), POPULATION["beta"]
        check_order(priors.given.get("beta"), design.columns, "beta", "covariates")
        if beta is None:
            warn_of_uncentred(design)
            spread = parameter.prior[1] / self.scale.sharpness / design.std(ddof=0).to_numpy()
            default = Shape(0.0, spread), parameter.support
            beta = priors.create("beta", "beta", ("covariate",), default, normal=True)
        return mu + pt.dot(x, pt.broadcast_to(beta, (design.shape[1],)))

    def spread(self, *, free: bool) -> TensorVariable:
        """Return sigma."""
        # A prior that the user gave the abilities has its own spread.
        own = "theta" in self.priors.given and not self.priors.is_flat("sigma")
        return self._value("sigma", free and not own)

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
                "anchors, covariates, 'mu' or 'sigma' describe a normal population. Leave it out "
                "of priors."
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
