"""A builder's item parameters as PyMC variables: free where no anchor or prior fixes them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.responses import Responses
from pmcore._families.base import Parameter
from pmcore._families.items import Items
from pmcore._models.defaults import Scale, shape_of
from pmcore._models.labels import add_dim
from pmcore._models.ordered import OrderedRuns
from pmcore._models.priors import Priors
from pmcore._passes.summary import summarise

_FEWEST_ITEMS, _FEWEST_ANSWERS = 50, 8


@dataclass(frozen=True, eq=False)
class ItemVariables:
    """Adds them to the model in context. ``fixed`` is NaN where a value is free."""

    fixed: Items
    responses: Responses
    priors: Priors
    scale: Scale
    joint: bool
    n_persons: float

    @cached_property
    def _prior_scale(self) -> Scale:
        """Where default priors are centred: at the scale, or wherever the items turn out to be."""
        itemset, priors = self.fixed.set, self.priors
        default = itemset.of_values(lambda p, _: not (p.shared or p.name in priors.given))
        default &= np.isnan(self.fixed.values) & (not (self.joint or priors.paper))
        n_slopes, n_others = (
            np.unique(itemset.item_of_value[default & np.isin(itemset.kinds, kinds)]).size
            for kinds in (["slope"], ["intercept", "location"])
        )
        # Each item's prior pulls at the scale, so together they move it by about items / persons,
        # against standard errors of about 1 / sqrt(persons). Priors that follow the items do not.
        many = max(_FEWEST_ITEMS, np.sqrt(self.n_persons))
        if max(n_slopes, n_others) < many:
            return self.scale
        # Items with a handful of answers would follow their priors instead, without end.
        answers = summarise(self.responses._store, itemset).item_given
        if np.quantile(answers, 0.25) < _FEWEST_ANSWERS:
            return self.scale
        return self.scale.learned(centre=n_others >= many, sharpness=n_slopes >= many)

    def create(self) -> dict[str, TensorVariable]:
        """Return every parameter by item, and perhaps by threshold."""
        itemset, made = self.fixed.set, {}
        if (width := itemset.n_categories.max() - 1) > 1:
            add_dim(pm.modelcontext(None), "threshold", pd.RangeIndex(1, width + 1))
        slopes = pt.ones(())
        for parameter in sorted(itemset.parameters.values(), key=lambda p: p.kind != "slope"):
            made[parameter.name] = self._whole(parameter, slopes)
            slopes = (
                made[parameter.name] if len(made) == 1 and parameter.kind == "slope" else slopes
            )
        return made

    def _whole(self, parameter: Parameter, slopes: TensorVariable) -> TensorVariable:
        itemset, name = self.fixed.set, parameter.name
        places = itemset.places[name]
        values = np.where(places >= 0, self.fixed.values[places], np.nan)
        free, dims = (places >= 0) & np.isnan(values), ("item", "threshold")[: places.ndim]
        shared = itemset.of_values(lambda p, _: p.shared)[places] & (places >= 0)
        ranks = itemset.of_values(lambda p, k: k * p.ordered)[places] * free
        parameter = replace(parameter, ordered=bool(ranks.any()))
        if shared.all():
            if not free.any():
                return pm.Deterministic(name, pt.constant(values.flat[0]))
            return self._free(parameter, name, (), slopes.mean())
        slopes = slopes[:, None] if 0 < slopes.ndim < places.ndim else slopes
        if free.all() and not shared.any():
            variable = self._free(parameter, name, dims, slopes, ranks)
            return pt.broadcast_to(variable, places.shape) if variable.ndim == 0 else variable
        whole = pt.constant(np.where(free, 0.0, values))
        if (own := np.nonzero(free & ~shared))[0].size:
            labels = self.responses.items[own[0]]
            if places.ndim == 2:
                labels = pd.Index(
                    [f"{item}, {k + 1}" for item, k in zip(labels, own[1], strict=True)]
                )
            add_dim(pm.modelcontext(None), dim := f"{name}_free_item", labels)
            by_entry = pt.broadcast_to(slopes, places.shape)[own]
            whole = whole[own].set(
                self._free(parameter, f"{name}_free", (dim,), by_entry, ranks[own])
            )
        if (tied := np.nonzero(free & shared))[0].size:
            whole = whole[tied].set(self._free(parameter, f"{name}_shared", (), slopes.mean()))
        return pm.Deterministic(name, whole, dims=dims)

    def _free(
        self,
        parameter: Parameter,
        name: str,
        dims: tuple[str, ...],
        slopes: TensorVariable,
        ranks: np.ndarray | None = None,
    ) -> TensorVariable:
        bounds = self.priors.limits(parameter, self.scale, joint=self.joint)
        default = shape_of(parameter, self._prior_scale, slopes), bounds
        transform = OrderedRuns(ranks) if ranks is not None and ranks.any() else None
        return self.priors.create(parameter.name, name, dims, default, transform, normal=self.joint)
