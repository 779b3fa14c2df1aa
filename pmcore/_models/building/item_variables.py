"""A builder's item parameters as PyMC variables: free where no anchor or prior fixes them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._data.responses import Responses
from pmcore._families.base import Parameter
from pmcore._families.items import Items
from pmcore._models.building.defaults import PAPER_BOUNDS, default_prior
from pmcore._models.building.metric import Metric, Numbers
from pmcore._models.building.ordered import OrderedRuns
from pmcore._models.building.priors import Priors
from pmcore._models.labels import add_dim
from pmcore._passes.summary import summarise

# Fewer priors than this cannot tell where the items lie, and move the metric too little to matter.
_FEWEST_PRIORS = 50
# With fewer answers, many items separate their persons perfectly, and only a prior stops the slope.
_FEWEST_ANSWERS = 20
# With so many items a person, the population cannot hold the abilities' spread against them, and
# bounds on the slopes do nothing. Slopes then get a prior of this share of the usual width about
# their learned centre. Its SD is 35% of that centre, about what the slopes of real tests have.
_ITEMS_A_PERSON, _NARROW = 10, 0.25
# In simulated benchmarks that gives the better slopes and abilities at 60 answers, but not at 100.
_ENOUGH_ANSWERS = 75


class _Entries(NamedTuple):
    """For each entry of a variable: its item, that item's slope, and its rank in an ordered run."""

    items: np.ndarray
    slopes: Numbers
    ranks: np.ndarray
    reversible: np.ndarray


@dataclass(frozen=True, eq=False)
class ItemVariables:
    """Adds them to the model in context. ``fixed`` is NaN where a value is free."""

    fixed: Items
    responses: Responses
    priors: Priors
    metric: Metric
    joint: bool
    n_persons: float

    @cached_property
    def _crowded(self) -> tuple[bool, bool]:
        """Whether default priors are so many as to set the origin of ability, and its unit.

        Each shifts the metric a little, so together they move it by about priors / persons, against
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
    def _answers(self) -> float:
        """The lower quartile of the answers to an item, or infinity unless slopes set the unit."""
        if not self._crowded[1]:
            return np.inf
        return float(np.quantile(summarise(self.responses._store, self.fixed.set).item_given, 0.25))

    @property
    def _shrinks_slopes(self) -> bool:
        """Whether they are too many for the persons, as in a benchmark of a few dozen systems."""
        is_wide = self.fixed.set.size >= _ITEMS_A_PERSON * self.n_persons
        return is_wide and self._answers < _ENOUGH_ANSWERS

    @property
    def _can_run_away(self) -> bool:
        """Whether slopes need firm priors, which are normal and bounded."""
        return self.joint or (self._answers < _FEWEST_ANSWERS and not self._shrinks_slopes)

    @cached_property
    def _prior_metric(self) -> Metric:
        """Where default priors are centred: in the metric, or wherever the items turn out to be."""
        if self._can_run_away:
            return self.metric
        centre, unit = self._crowded
        return self.metric.learned(self.fixed.set.n_scales, centre=centre, unit=unit)

    def create(self) -> dict[str, TensorVariable]:
        """Return every parameter by item, and perhaps by threshold."""
        itemset, made = self.fixed.set, {}
        if (width := itemset.n_categories.max() - 1) > 1:
            add_dim(pm.modelcontext(None), "threshold", pd.RangeIndex(1, width + 1))
        slopes = pt.ones(())
        for parameter in sorted(itemset.parameters.values(), key=lambda p: p.kind != "slope"):
            made[parameter.name] = self._whole(parameter, slopes)
            if len(made) == 1 and parameter.kind == "slope":
                slopes, places = made[parameter.name], itemset.places[parameter.name]
                if places.ndim == 2:
                    # Beside nominal items, an item's one slope is padded, and serves all its steps.
                    slopes = pt.where(places >= 0, slopes, slopes[:, :1])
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
            if self.priors.may_reverse(parameter) or self._is_overruled(parameter):
                plain = replace(plain, bounds=(0.0, np.inf))
            return declared.setdefault(plain, len(declared)) if parameter.name == name else -1

        numbers = itemset.of_values(number)[places]
        slopes = slopes[:, 0] if slopes.ndim > places.ndim else slopes
        everything = _Entries(
            np.arange(itemset.size).reshape(-1, *[1] * (places.ndim - 1)),
            slopes[:, None] if 0 < slopes.ndim < places.ndim else slopes,
            itemset.of_values(lambda p, k: k * p.ordered)[places] * free,
            itemset.of_values(lambda p, _: self.priors.may_reverse(p))[places],
        )
        if len(declared) == 1 and (places >= 0).all() and places.ndim == 1 and first.shared:
            if free.any():
                return self._shared(first, name, np.nonzero(free), everything)
            return pm.Deterministic(name, pt.constant(values[0]))
        if len(declared) == 1 and free.all() and not first.shared:
            variable = self._free(next(iter(declared)), name, dims, everything)
            return pt.broadcast_to(variable, places.shape) if variable.ndim == 0 else variable
        whole, n_parts = pt.constant(np.where(free, 0.0, values)), 0
        for parameter, k in declared.items():
            if not (at := np.nonzero(free & (numbers == k)))[0].size:
                continue
            if parameter.shared:
                whole = whole[at].set(self._shared(parameter, f"{name}_shared", at, everything))
                continue
            labels, n_parts = self.responses.items[at[0]], n_parts + 1
            if places.ndim == 2:
                labels = pd.Index([f"{i}, {t + 1}" for i, t in zip(labels, at[1], strict=True)])
            part = f"{name}_free" + f"_{n_parts}" * (n_parts > 1)
            add_dim(pm.modelcontext(None), f"{part}_item", labels)
            their_slopes = pt.broadcast_to(everything.slopes, places.shape)[at]
            entries = _Entries(at[0], their_slopes, everything.ranks[at], everything.reversible[at])
            whole = whole[at].set(self._free(parameter, part, (f"{part}_item",), entries))
        return pm.Deterministic(name, whole, dims=dims)

    def _is_overruled(self, parameter: Parameter) -> bool:
        """Tell whether the user's prior or bounds replace a slope's default bounds."""
        priors, name = self.priors, parameter.name
        replaced = priors.is_custom(name) or name in priors.bounds
        return parameter.kind == "slope" and (replaced or (priors.paper and name in PAPER_BOUNDS))

    def _shared(
        self, parameter: Parameter, name: str, at: tuple[np.ndarray, ...], everything: _Entries
    ) -> TensorVariable:
        """Return the values at some entries: one for all, or one for each threshold."""
        # The first item's scale stands for all, since the shared value links their metrics.
        entries = _Entries(at[0][0], pt.mean(everything.slopes), np.zeros((), int), np.array(False))
        if len(at) == 1 or not at[1].any():
            return self._free(parameter, name, (), entries)
        thresholds, places = np.unique(at[1], return_inverse=True)
        thresholds = thresholds[:-1] if parameter.zero_sum else thresholds
        add_dim(pm.modelcontext(None), dim := f"{name}_threshold", pd.Index(thresholds + 1))
        entries = entries._replace(ranks=thresholds * everything.ranks[at].any())
        steps = self._free(parameter, name, (dim,), entries)
        if parameter.zero_sum:
            steps = pt.concatenate([steps, -steps.sum(keepdims=True)])
        return steps[places]

    def _free(
        self, parameter: Parameter, name: str, dims: tuple[str, ...], entries: _Entries
    ) -> TensorVariable:
        itemset, priors = self.fixed.set, self.priors
        transform = OrderedRuns(entries.ranks) if entries.ranks.any() else None
        parameter = replace(parameter, ordered=transform is not None)
        scales, firm = itemset.scale_of_item[entries.items], self._can_run_away
        lower, upper = priors.limits(parameter, self.metric.on(scales), firm=firm)
        if (reversible := entries.reversible).any():
            lower = -upper if reversible.all() else np.where(reversible, -upper, lower)
        default = default_prior(parameter, self._prior_metric.on(scales), entries.slopes)
        default = default._replace(bounds=(lower, upper), folded=bool(reversible.any()))
        if parameter.kind == "slope" and self._shrinks_slopes:
            default = default._replace(width=default.width * _NARROW)
        by_threshold = itemset.places[parameter.name].ndim == 2 and not parameter.shared
        if parameter.kind == "intercept" and by_threshold:
            # More thresholds lie further apart.
            steps = itemset.n_categories[entries.items] - 1
            widening = np.sqrt(steps if np.ptp(steps) else steps.max())
            default = default._replace(width=default.width * widening)
        default = default._replace(kind="normal" if firm else "student")
        variable = priors.create(parameter.name, name, dims, default, transform)
        if default.folded and not priors.is_custom(parameter.name):
            # The user did not ask for negative slopes, so a fit tells them of any.
            variable.tag.either_sign = True
        return variable
