"""The builders' default priors and bounds, and the forms in which users replace them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmcore._ops.graphs import value_of

# The paper's bounds.
BOUNDS = {"a": (0.0, 5.0), "b": (-6.0, 6.0), "c": (0.0, 0.5), "theta": (-6.0, 6.0)}
# Published marginal likelihood fits have intercepts past 6. These allow any difficulty in range.
_WIDE_INTERCEPTS = (-30.0, 30.0)
# Mean and SD of each default normal prior, before it is cut to the bounds.
_NORMALS = {
    "a": (1.5, 1.5),
    "b": (0.0, 3.0),
    "c": (0.15, 0.15),
    "theta": (0.0, 1.0),
    "mu": (0.0, 2.5),
    "sigma": (1.0, 2.5),
    "beta": (0.0, 2.5),
}


@dataclass(frozen=True)
class Priors:
    """A builder's ``priors`` and ``bounds``, checked against the model's parameters."""

    given: Mapping[str, Any]
    bounds: Mapping[str, tuple[float, float]]

    @classmethod
    def read(cls, priors: Any, bounds: Any, names: list[str], marginal: bool) -> "Priors":
        """Check the two arguments for a model with the parameters ``names``."""
        given = dict.fromkeys(names, "flat") if _is_flat(priors) else priors
        given, bounds = {} if given is None else given, {} if bounds is None else bounds
        for argument, value, allowed in (
            ("priors", given, names),
            ("bounds", bounds, [name for name in names if name in BOUNDS]),
        ):
            if not isinstance(value, Mapping):
                flat = '"flat" or ' if argument == "priors" else ""
                raise ValueError(f"{argument} is {value!r}. Give {flat}a dict with keys {allowed}.")
            if unknown := [name for name in value if name not in allowed]:
                raise ValueError(
                    f"{argument} names {unknown[0]!r}, which this model lacks. Use {allowed}."
                )
        limits = {**BOUNDS, "sigma": (0.0, np.inf)}
        if marginal and _is_flat(given.get("b")):
            limits["b"] = _WIDE_INTERCEPTS
        for name, pair in bounds.items():
            if name in given and not _is_flat(given[name]):
                raise ValueError(
                    f"{name!r} has both a prior and bounds, but bounds cut only default and flat "
                    "priors. Give your prior that support, for example with pm.Truncated."
                )
            limits[name] = _checked_bounds(name, pair)
        return cls(given, limits)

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

    def create(self, key: str, name: str, dim: str | None, scale: Any = 1.0) -> TensorVariable:
        """Add the free variable ``name`` with the prior of ``key`` to the model in context."""
        model = pm.modelcontext(None)
        dims = None if dim is None else (dim,)
        shape = () if dim is None else (int(value_of(model.dim_lengths[dim])),)
        prior = self.given.get(key)
        if not self.is_custom(key):
            # The number of persons stays open, so that pm.set_data can change it.
            size = {"dims": dims} if key == "theta" else {"dims": dims, "shape": shape}
            return self._default(key, name, scale, size)
        if hasattr(prior, "to_pymc"):
            prior = prior.to_pymc()  # type: ignore[union-attr]
        if isinstance(prior, Variable) and hasattr(getattr(prior.owner, "op", None), "ndim_supp"):
            resized = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
            return model.register_rv(resized, name, dims=dims)
        if hasattr(prior, "create_variable"):
            return _with_dims(prior, dims).create_variable(name)
        if callable(prior):
            return pt.as_tensor(prior(name, dims=dims))
        raise _unusable(key, prior)

    def _default(self, key: str, name: str, scale: Any, size: dict[str, Any]) -> TensorVariable:
        lower, upper = self.bounds.get(key, (-np.inf, np.inf))
        finite = [bound if np.isfinite(bound) else None for bound in (lower, upper)]
        mean, sd = _NORMALS[key]
        if finite == [None, None]:
            flat = self.is_flat(key)
            return pm.Flat(name, **size) if flat else pm.Normal(name, mean, sd * scale, **size)
        if not self.is_flat(key):
            return pm.TruncatedNormal(name, mean, sd, lower=finite[0], upper=finite[1], **size)
        if None not in finite:
            return pm.Uniform(name, lower, upper, **size)
        inside = lower + 1 if finite[1] is None else upper - 1
        length = size.get("shape", int(value_of(pm.modelcontext(None).dim_lengths["person"])))
        transform = pm.distributions.transforms.Interval(*finite)
        return pm.Flat(name, default_transform=transform, initval=np.full(length, inside), **size)


def _is_flat(prior: Any) -> bool:
    return isinstance(prior, str) and prior == "flat"


def _with_dims(prior: Any, dims: tuple[str, ...] | None) -> Any:
    if getattr(prior, "dims", None) or not dims or not hasattr(prior, "deepcopy"):
        return prior
    copy = prior.deepcopy()
    copy.dims = dims
    return copy


def _unusable(name: str, prior: Any) -> ValueError:
    return ValueError(
        f"The prior of {name!r} is {prior!r}. Give a distribution such as pm.Normal.dist(0, 1), a "
        'function (name, dims) that makes the variable, "flat", or a number to fix it.'
    )


def _checked_bounds(name: str, pair: Any) -> tuple[float, float]:
    widest = (0.0, 1.0) if name == "c" else (-np.inf, np.inf)
    try:
        lower, upper = (
            limit if bound is None else float(bound)
            for bound, limit in zip((None, None) if pair is None else pair, widest, strict=True)
        )
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not widest[0] <= lower < upper <= widest[1]:
        raise ValueError(
            f"The bounds of {name!r} are {pair!r}. Give (lower, upper) with lower < upper, within "
            f"{widest}; None leaves a side open."
        )
    return lower, upper
