"""A builder's ``priors`` and ``bounds``: the forms in which users replace the defaults."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmcore._data.order import check_order
from pmcore._families.base import Parameter
from pmcore._guards import warn
from pmcore._models.building import defaults
from pmcore._models.building.defaults import PAPER_BOUNDS, POPULATION, Bounds, Scale, Shape
from pmcore._models.labels import add_dim, labels_of
from pmcore._ops.graphs import value_of


@dataclass(frozen=True, eq=False)
class Priors:
    """The two arguments, checked against the model's parameters.

    Priors are ``named`` unless all are flat. ``used`` fills as variables are made.
    """

    given: Mapping[str, Any]
    bounds: Mapping[str, Bounds]
    paper: bool
    named: bool
    used: set[str]

    @classmethod
    def read(cls, priors: Any, bounds: Any, parameters: Mapping[str, Parameter]) -> "Priors":
        """Check the two arguments for a model with these parameters."""
        names, paper = list(parameters), isinstance(bounds, str) and bounds == "paper"
        given = dict.fromkeys(names, "flat") if _is_flat(priors) else priors
        given, bounds = {} if given is None else given, {} if bounds is None or paper else bounds
        for argument, word, value, allowed in (
            ("priors", "flat", given, names),
            ("bounds", "paper", bounds, [n for n in names if n == "theta" or n not in POPULATION]),
        ):
            if not isinstance(value, Mapping):
                raise ValueError(
                    f'{argument} is {value!r}. Give "{word}" or a dict with keys {allowed}.'
                )
            if unknown := [name for name in value if name not in allowed]:
                raise ValueError(
                    f"{argument} names {unknown[0]!r}, which this model lacks. Use {allowed}."
                )
        if both := [name for name in bounds if name in given and not _is_flat(given[name])]:
            raise ValueError(
                f"{both[0]!r} has both a prior and bounds, but bounds cut only default and flat "
                "priors. Give your prior that support, for example with pm.Truncated."
            )
        limits = {name: checked_bounds(parameters[name], pair) for name, pair in bounds.items()}
        return cls(given, limits, paper, not _is_flat(priors), set())

    def is_custom(self, name: str) -> bool:
        """Tell whether the user gave this parameter a prior or a value."""
        return name in self.given and not _is_flat(self.given[name])

    def is_flat(self, name: str) -> bool:
        """Tell whether this parameter has a flat prior."""
        return _is_flat(self.given.get(name))

    def fixed_value(self, name: str) -> np.ndarray | None:
        """Return the number or numbers at which the user fixed this parameter, if any."""
        prior = self.given.get(name)
        if prior is None or isinstance(prior, str | Variable) or callable(prior):
            return None
        if hasattr(prior, "create_variable") or hasattr(prior, "to_pymc"):
            return None
        try:
            return np.asarray(prior, float)
        except (TypeError, ValueError):
            raise _unusable(name, prior) from None

    def limits(self, parameter: Parameter, scale: Scale, *, firm: bool) -> Bounds:
        """Return the bounds of a default or flat prior.

        ``firm`` ones, for slopes that can run away, are the paper's for all but intercepts.
        """
        name, bounds = parameter.name, parameter.bounds or parameter.support
        if parameter.ordered and name in self.bounds:
            raise ValueError(
                f"bounds names {name!r}, whose values are ordered within an item and cannot also "
                "be bounded. Leave it out, or hold them in with a narrower prior."
            )
        if parameter.ordered:
            return bounds
        if name in self.bounds:
            return self.bounds[name]
        if name in PAPER_BOUNDS and (self.paper or (firm and parameter.kind != "intercept")):
            lower, upper = PAPER_BOUNDS[name]
            if parameter.kind != "slope" or self.paper:
                return lower, upper
            return (
                lower if parameter.bounds else -upper
            ) * scale.sharpness, upper * scale.sharpness
        return defaults.flat_bounds(parameter, bounds, scale) if self.is_flat(name) else bounds

    def create(
        self,
        key: str,
        name: str,
        dims: tuple[str, ...],
        default: tuple[Shape, Bounds],
        transform: Any = None,
        *,
        normal: bool = False,
    ) -> TensorVariable:
        """Add the free variable ``name`` with the prior of ``key`` to the model in context.

        The default is a Student t unless ``normal``, or the bounds are the paper's.
        """
        self.used.add(key)
        model, prior = pm.modelcontext(None), self.given.get(key)
        shape = tuple(int(value_of(model.dim_lengths[dim])) for dim in dims)
        options: dict[str, Any] = {"dims": dims or None}
        options |= {} if transform is None else {"transform": transform}
        if not self.is_custom(key):
            # The number of persons stays open, so that pm.set_data can change it.
            options |= {} if key == "theta" else {"shape": shape}
            make = defaults.normal if normal or self.paper else defaults.student
            return (defaults.flat if self.is_flat(key) else make)(name, *default, options)
        if hasattr(prior, "to_pymc"):
            if inspect.signature(convert := prior.to_pymc).parameters:  # type: ignore[union-attr]
                return convert(name, shape=shape, **options)
            prior = convert()
        if isinstance(prior, Variable) and hasattr(getattr(prior.owner, "op", None), "ndim_supp"):
            resized = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
            return model.register_rv(resized, name, **options)
        if hasattr(prior, "create_variable"):
            variable = _with_dims(prior, dims).create_variable(name)
        elif callable(prior):
            variable = pt.as_tensor(prior(name, dims=dims or None))
        else:
            raise _unusable(key, prior)
        if transform is not None:
            _keep_ordered(model, variable, key, transform)
        return variable

    def partly_free(
        self,
        name: str,
        dims: tuple[str, ...],
        free: np.ndarray,
        rest: float,
        default: tuple[Shape, Bounds],
        *,
        normal: bool = False,
    ) -> TensorVariable:
        """Add a variable that is ``rest`` but for its ``free`` entries, unless the user set it."""
        model, fixed = pm.modelcontext(None), self.fixed_value(name)
        labels = [labels_of(model, dim) for dim in dims]
        if fixed is not None:
            given = self.given[name]
            for axis, own, dim in zip(
                getattr(given, "axes", [])[::-1], labels[::-1], dims[::-1], strict=False
            ):
                check_order(axis, own, f"priors[{name!r}]", f"{dim}s")
            if fixed.shape != free.shape[free.ndim - fixed.ndim :] or not np.isfinite(fixed).all():
                raise ValueError(
                    f"priors fixes {name} with shape {fixed.shape}. Give a finite number, or shape "
                    f"{free.shape} for {dims}."
                )
        elif free.all():
            return self.create(name, name, dims, default, normal=normal)
        whole = pt.constant(np.full(free.shape, rest if fixed is None else fixed, float))
        if fixed is None and free.any():
            own = zip(
                *(axis[at] for axis, at in zip(labels, np.nonzero(free), strict=True)), strict=True
            )
            add_dim(
                model, dim := f"{name}_free_entry", pd.Index([", ".join(map(str, v)) for v in own])
            )
            variable = self.create(name, f"{name}_free", (dim,), default, normal=normal)
            whole = whole[np.nonzero(free)].set(variable)
        return pm.Deterministic(name, whole, dims=dims)

    def check_used(self) -> None:
        """Warn of a prior or bounds for a parameter that turned out to be fixed."""
        priors = [name for name in self.given if self.named and self.fixed_value(name) is None]
        for argument, names in (("priors", priors), ("bounds", self.bounds)):
            for name in (name for name in names if name not in self.used):
                cause = "the anchors fix all of its values"
                if name.startswith("dif_"):
                    cause = "a slope that is fixed or shared is the same in every group"
                if name in POPULATION:
                    cause = "it is fixed to set the scale, unless fixed items do that"
                warn(f"{argument} names {name!r}, which has no effect: {cause}. Leave it out.")


def _is_flat(prior: Any) -> bool:
    return isinstance(prior, str) and prior == "flat"


def _with_dims(prior: Any, dims: tuple[str, ...]) -> Any:
    if getattr(prior, "dims", None) or not dims or not hasattr(prior, "deepcopy"):
        return prior
    copy = prior.deepcopy()
    copy.dims = dims
    return copy


def _keep_ordered(model: pm.Model, variable: TensorVariable, key: str, transform: Any) -> None:
    """Order thresholds that the user's own function made, unless it did so itself."""
    if variable in model.free_RVs and model.rvs_to_transforms[variable] is None:
        if value_of(variable.shape).tolist() != list(transform.shape):
            raise ValueError(f"The prior of {key!r} must use all of the dims that it is given.")
        del model.values_to_rvs[model.rvs_to_values[variable]]
        model.create_value_var(variable, default_transform=None, transform=transform)


def _unusable(name: str, prior: Any) -> ValueError:
    return ValueError(
        f"The prior of {name!r} is {prior!r}. Give a distribution such as pm.Normal.dist(0, 1), a "
        'function (name, dims) that makes the variable, "flat", or a number to fix it.'
    )


def checked_bounds(parameter: Parameter, pair: Any) -> Bounds:
    """Return a user's bounds as numbers within the parameter's support."""
    # A support may stop just short of a value that is fine as a bound.
    widest = tuple(np.round(parameter.support, 9).tolist())
    try:
        lower, upper = (
            limit if bound is None else float(bound)
            for bound, limit in zip((None, None) if pair is None else pair, widest, strict=True)
        )
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not widest[0] <= lower < upper <= widest[1]:
        raise ValueError(
            f"The bounds of {parameter.name!r} are {pair!r}. Give (lower, upper) with "
            f"lower < upper, within {widest}; None leaves a side open."
        )
    return lower, upper
