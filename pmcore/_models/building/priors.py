"""A builder's ``priors`` and ``bounds``: the forms in which users replace the defaults."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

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
from pmcore._models.building.defaults import (
    PAPER_BOUNDS,
    POPULATION,
    Bounds,
    DefaultPrior,
    flat_bounds,
)
from pmcore._models.building.metric import Metric
from pmcore._models.building.ordered import OrderedRuns
from pmcore._models.labels import add_dim, labels_of
from pmcore._ops.graphs import value_of

# The builders' arguments. A prior may be an object of any library that can make a variable.
PriorsArgument = Literal["flat"] | Mapping[str, object] | None
BoundsArgument = Literal["paper"] | Mapping[str, tuple[float | None, float | None] | None] | None


@dataclass(frozen=True, eq=False)
class Priors:
    """The two arguments, checked against the model's parameters.

    Priors are ``named`` unless all are flat. ``used`` fills as variables are made.
    """

    given: Mapping[str, object]
    bounds: Mapping[str, Bounds]
    paper: bool
    named: bool
    used: set[str]

    @classmethod
    def read(
        cls, priors: PriorsArgument, bounds: BoundsArgument, parameters: Mapping[str, Parameter]
    ) -> "Priors":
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
        assert not isinstance(given, str)
        assert not isinstance(bounds, str)
        if both := [name for name in bounds if name in given and not _is_flat(given[name])]:
            raise ValueError(
                f"{both[0]!r} has both a prior and bounds, but bounds apply only to default and "
                "flat priors. Limit your own prior to that range, for example with pm.Truncated."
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

    def may_reverse(self, parameter: Parameter) -> bool:
        """Tell whether it is a slope whose default or flat prior takes either sign.

        One slope for all items stays positive, since its sign would only mirror the scale.
        """
        if parameter.kind != "slope" or parameter.shared or parameter.per_threshold:
            return False
        if self.paper or parameter.name in self.bounds or parameter.support != (-np.inf, np.inf):
            return False
        if self.is_flat(parameter.name):
            return parameter.bounds in (None, (0.0, np.inf))
        return parameter.bounds is None and parameter.prior[0] > 0

    def limits(self, parameter: Parameter, metric: Metric, *, firm: bool) -> Bounds:
        """Return the bounds of a default or flat prior.

        ``firm`` ones, for slopes that can grow without end, are the paper's for all but intercepts.
        """
        name, bounds = parameter.name, parameter.bounds or parameter.support
        if parameter.ordered and name in self.bounds:
            raise ValueError(
                f"bounds names {name!r}, whose values are ordered within an item and cannot also "
                "be bounded. Leave it out, or give it a narrower prior."
            )
        if parameter.ordered:
            return bounds
        if name in self.bounds:
            return self.bounds[name]
        if name in PAPER_BOUNDS and (self.paper or (firm and parameter.kind != "intercept")):
            lower, upper = PAPER_BOUNDS[name]
            if parameter.kind != "slope" or self.paper:
                return lower, upper
            return (lower if parameter.bounds else -upper / metric.unit), upper / metric.unit
        return flat_bounds(parameter, bounds, metric) if self.is_flat(name) else bounds

    def create(
        self,
        key: str,
        name: str,
        dims: tuple[str, ...],
        default: DefaultPrior,
        transform: OrderedRuns | None = None,
    ) -> TensorVariable:
        """Add the free variable ``name`` with the prior of ``key`` to the model in context.

        With the paper's bounds, the ``default`` prior is normal.
        """
        self.used.add(key)
        model, prior = pm.modelcontext(None), self.given.get(key)
        shape = tuple(int(value_of(model.dim_lengths[dim])) for dim in dims)
        options = {"dims": dims or None, **({"transform": transform} if transform else {})}
        if not self.is_custom(key):
            default = default._replace(kind="normal") if self.paper else default
            default = default._replace(kind="flat") if self.is_flat(key) else default
            # The number of persons stays open, so that pm.set_data can change it.
            fixed = None if key == "theta" else shape
            variable = default.create(name, shape, shape=fixed, **options)
            variable.tag.is_default = True
            return variable
        if hasattr(prior, "to_pymc"):
            if inspect.signature(prior.to_pymc).parameters:
                return prior.to_pymc(name, shape=shape, **options)
            prior = prior.to_pymc()
        if isinstance(prior, Variable) and hasattr(getattr(prior.owner, "op", None), "ndim_supp"):
            resized = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
            return model.register_rv(resized, name, **options)
        if hasattr(prior, "create_variable"):
            variable = _created(prior, name, dims)
        elif callable(prior):
            variable = pt.as_tensor(prior(name, dims=dims or None))
        else:
            raise _unusable(key, prior)
        if transform is not None:
            _keep_ordered(model, variable, key, transform)
        return variable

    def partly_free(
        self, name: str, dims: tuple[str, ...], free: np.ndarray, rest: float, default: DefaultPrior
    ) -> TensorVariable:
        """Add a variable that is ``rest`` but for its ``free`` entries, unless the user set it."""
        model, fixed = pm.modelcontext(None), self.fixed_value(name)
        labels = [labels_of(model, dim) for dim in dims]
        if fixed is not None:
            given = self.given[name]
            for axis, expected, dim in zip(
                getattr(given, "axes", [])[::-1], labels[::-1], dims[::-1], strict=False
            ):
                check_order(axis, expected, f"priors[{name!r}]", f"{dim}s")
            if fixed.shape != free.shape[free.ndim - fixed.ndim :] or not np.isfinite(fixed).all():
                raise ValueError(
                    f"priors fixes {name} with shape {fixed.shape}. Give a finite number, or shape "
                    f"{free.shape} for {dims}."
                )
        elif free.all():
            return self.create(name, name, dims, default)
        whole = pt.constant(np.full(free.shape, rest if fixed is None else fixed, float))
        if fixed is None and free.any():
            axes = (axis[at] for axis, at in zip(labels, np.nonzero(free), strict=True))
            entries = [", ".join(map(str, entry)) for entry in zip(*axes, strict=True)]
            add_dim(model, dim := f"{name}_free_entry", pd.Index(entries))
            default = default.where(free)
            variable = self.create(name, f"{name}_free", (dim,), default)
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
                    cause = "it is fixed to set the scale, unless the items' priors or anchors do"
                warn(f"{argument} names {name!r}, which has no effect: {cause}. Leave it out.")


def _is_flat(prior: object) -> bool:
    return isinstance(prior, str) and prior == "flat"


def _created(prior: object, name: str, dims: tuple[str, ...]) -> TensorVariable:
    """Make the variable of a pymc-extras prior, which gets our dims if it has none."""
    if dims and not getattr(prior, "dims", None) and hasattr(prior, "deepcopy"):
        prior = prior.deepcopy()
        prior.dims = dims  # type: ignore[attr-defined]
    return prior.create_variable(name)  # type: ignore[attr-defined]


def _keep_ordered(
    model: pm.Model, variable: TensorVariable, key: str, transform: OrderedRuns
) -> None:
    """Order thresholds that the user's own function made, unless it did so itself."""
    if variable in model.free_RVs and model.rvs_to_transforms[variable] is None:
        if value_of(variable.shape).tolist() != list(transform.shape):
            raise ValueError(f"The prior of {key!r} must use all of the dims that it is given.")
        del model.values_to_rvs[model.rvs_to_values[variable]]
        model.create_value_var(variable, default_transform=None, transform=transform)


def _unusable(name: str, prior: object) -> ValueError:
    return ValueError(
        f"The prior of {name!r} is {prior!r}. Give a distribution such as pm.Normal.dist(0, 1), a "
        'function (name, dims) that makes the variable, "flat", or a number to fix it.'
    )


def checked_bounds(parameter: Parameter, pair: tuple[float | None, float | None] | None) -> Bounds:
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
