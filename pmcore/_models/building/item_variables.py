"""A builder's item parameters as PyMC variables: free where no anchor or prior fixes them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.responses import Responses
from pmcore._families.base import Parameter
from pmcore._families.items import Items
from pmcore._models.building.defaults import Scale, shape_of
from pmcore._models.building.ordered import OrderedRuns
from pmcore._models.building.priors import Priors
from pmcore._models.labels import add_dim
from pmcore._passes.summary import summarise

_FEWEST_PRIORS, _FEWEST_ANSWERS = 50, 20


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
    def _crowded(self) -> tuple[bool, bool]:
        """Whether default priors are so many as to set the origin of ability, and its unit.

        Each pulls at the scale, so together they move it by about priors / persons, against
        standard errors of about 1 / sqrt(persons).
        """
        itemset, priors = self.fixed.set, self.priors
        default = itemset.of_values(lambda p, _: not (p.shared or p.name in priors.given))
        default &= np.isnan(self.fixed.values) & (not (self.joint or priors.paper))
        many = max(_FEWEST_PRIORS, float(self.n_persons) ** 0.5)
        origin, unit = (
            bool((default & np.isin(itemset.kinds, kinds)).sum() >= many)
            for kinds in (["intercept", "location"], ["slope"])
        )
        return origin, unit

    @cached_property
    def _can_run_away(self) -> bool:
        """Whether slopes need firm priors: in a joint fit, or if many have few answers each."""
        if self.joint or not self._crowded[1]:
            return self.joint
        answers = summarise(self.responses._store, self.fixed.set).item_given
        return bool(np.quantile(answers, 0.25) < _FEWEST_ANSWERS)

    @cached_property
    def _prior_scale(self) -> Scale:
        """Where default priors are centred: at the scale, or wherever the items turn out to be."""
        if self._can_run_away:
            return self.scale
        return self.scale.learned(centre=self._crowded[0], sharpness=self._crowded[1])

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

    def _whole(self, first: Parameter, slopes: TensorVariable) -> TensorVariable:
        itemset, name = self.fixed.set, first.name
        places = itemset.places[name]
        values = np.where(places >= 0, self.fixed.values[places], np.nan)
        free, dims = (places >= 0) & np.isnan(values), ("item", "threshold")[: places.ndim]
        # Families may declare one name differently, and each declaration gets its own variable.
        declared: dict[Parameter, int] = {}

        def number(parameter: Parameter, _: int) -> int:
            plain = replace(parameter, ordered=False, per_threshold=False)
            return declared.setdefault(plain, len(declared)) if parameter.name == name else -1

        numbers = itemset.of_values(number)[places]
        ranks = itemset.of_values(lambda p, k: k * p.ordered)[places] * free
        if len(declared) == 1 and (places >= 0).all() and places.ndim == 1 and first.shared:
            if free.any():
                return self._free(first, name, (), slopes.mean())
            return pm.Deterministic(name, pt.constant(values[0]))
        slopes = slopes[:, None] if 0 < slopes.ndim < places.ndim else slopes
        # More thresholds lie further apart.
        widths = np.sqrt(itemset.n_categories[:, None] - 1) if places.ndim == 2 else np.ones(())
        if len(declared) == 1 and free.all() and not first.shared:
            variable = self._free(first, name, dims, slopes, ranks, widths.max())
            return pt.broadcast_to(variable, places.shape) if variable.ndim == 0 else variable
        whole, n_own = pt.constant(np.where(free, 0.0, values)), 0
        for parameter, k in declared.items():
            if not (own := np.nonzero(free & (numbers == k)))[0].size:
                continue
            if parameter.shared:
                whole = whole[own].set(self._shared(parameter, own, ranks[own], slopes.mean()))
                continue
            labels, n_own = self.responses.items[own[0]], n_own + 1
            if places.ndim == 2:
                labels = pd.Index([f"{i}, {t + 1}" for i, t in zip(labels, own[1], strict=True)])
            part = f"{name}_free" + f"_{n_own}" * (n_own > 1)
            add_dim(pm.modelcontext(None), f"{part}_item", labels)
            by_entry = pt.broadcast_to(slopes, places.shape)[own]
            width = np.broadcast_to(widths, places.shape)[own]
            variable = self._free(parameter, part, (f"{part}_item",), by_entry, ranks[own], width)
            whole = whole[own].set(variable)
        return pm.Deterministic(name, whole, dims=dims)

    def _shared(
        self, parameter: Parameter, own: tuple, ranks: np.ndarray, slope: TensorVariable
    ) -> TensorVariable:
        """Return the values at ``own``: one for all, or one for each threshold."""
        name = f"{parameter.name}_shared"
        if len(own) == 1 or not own[1].any():
            return self._free(parameter, name, (), slope)
        thresholds, entries = np.unique(own[1], return_inverse=True)
        add_dim(pm.modelcontext(None), f"{name}_threshold", pd.Index(thresholds + 1))
        return self._free(parameter, name, (f"{name}_threshold",), slope, thresholds * ranks.any())[
            entries
        ]

    def _free(
        self,
        parameter: Parameter,
        name: str,
        dims: tuple[str, ...],
        slopes: TensorVariable,
        ranks: np.ndarray | None = None,
        width: Any = 1.0,
    ) -> TensorVariable:
        transform = OrderedRuns(ranks) if ranks is not None and ranks.any() else None
        parameter = replace(parameter, ordered=transform is not None)
        bounds = self.priors.limits(parameter, self.scale, firm=self._can_run_away)
        shape = shape_of(parameter, self._prior_scale, slopes)
        if parameter.kind == "intercept":
            shape = shape._replace(spread=shape.spread * width)
        default = shape, bounds
        return self.priors.create(
            parameter.name, name, dims, default, transform, normal=self._can_run_away
        )
