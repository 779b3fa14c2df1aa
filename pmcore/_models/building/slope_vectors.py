"""A builder's items that load on several scales: their slopes, and what identifies the model."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._families.base import Parameter
from pmcore._families.items import Items
from pmcore._families.scales import is_nested
from pmcore._models.building.defaults import DefaultPrior
from pmcore._models.building.item_variables import ItemVariables
from pmcore._models.building.metric import Metric
from pmcore._models.building.priors import Priors
from pmcore._models.labels import add_dim, labels_of
from pmcore._models.likelihoods.correlated import is_by_group
from pmcore._passes.factor_analysis import Correlations
from pmcore._passes.run import PerPerson

# Only a normal prior around 0 is the same in every rotation. With this SD, a slope of 4 that is
# known to 0.3 moves by an eighth of that.
_SLOPE_SD = 3.0


@dataclass(frozen=True, eq=False)
class WithSlopeVectors(ItemVariables):
    """Makes the slopes from ``vectors``, and all else as if the items were on one scale."""

    vectors: Items
    weights: PerPerson

    @property
    def _prior_metric(self) -> Metric:  # type: ignore[override]
        return self.metric

    def _whole(self, first: Parameter, slopes: TensorVariable) -> TensorVariable:
        if first.kind != "slope":
            return super()._whole(first, slopes.sum(axis=1))
        itemset, name, model = self.vectors.set, first.name, pm.modelcontext(None)
        places, scales = itemset.places[name], labels_of(model, "scale")
        values = np.where(places >= 0, self.vectors.values[places], 0.0)
        free, is_shared = np.isnan(values), itemset.of_values(lambda p, _: p.shared)[places]
        if itemset.loads.all() and not sets_rotation(self.vectors):
            _check_exploratory(~free & (places >= 0), is_shared.any())
            free &= Correlations.of(self.responses._store, self.weights).echelon(scales.size)
        whole = pt.constant(np.nan_to_num(values))
        if (at := np.nonzero(free & ~is_shared))[0].size:
            pairs = zip(self.responses.items[at[0]], scales[at[1]], strict=True)
            labels = pd.Index([f"{item}, {scale}" for item, scale in pairs])
            whole = whole[at].set(self._slopes(first, f"{name}_free", labels))
        if (at := np.nonzero(free & is_shared))[0].size:
            used, numbers = np.unique(at[1], return_inverse=True)
            whole = whole[at].set(self._slopes(first, f"{name}_shared", scales[used])[numbers])
        return pm.Deterministic(name, whole, dims=("item", "scale"))

    def _slopes(self, parameter: Parameter, name: str, labels: pd.Index) -> TensorVariable:
        add_dim(pm.modelcontext(None), dim := f"{name}_entry", labels)
        bounds = self.priors.limits(replace(parameter, bounds=None), self.metric, firm=False)
        default = DefaultPrior(0.0, _SLOPE_SD / self.metric.unit, bounds, kind="normal")
        return self.priors.create(parameter.name, name, (dim,), default)


def _check_exploratory(is_fixed: np.ndarray, is_shared: bool) -> None:
    if is_shared:
        raise ValueError(
            "Exploratory factors differ only in their items' slopes, and this family has one slope "
            'for all items. Use "2pl", "graded" or "partial_credit", or name each scale\'s items.'
        )
    if is_fixed.any():
        raise ValueError(
            f"The fixed slopes do not set the rotation of {is_fixed.shape[1]} exploratory factors. "
            "Fix all slopes of at least that many items, which must measure different things, or "
            "name each scale's items in scales=."
        )


def sets_rotation(fixed: Items) -> bool:
    """Tell whether the items whose slopes are all fixed span every scale."""
    known = fixed.slope_matrix[~np.isnan(fixed.slope_matrix).any(axis=1)]
    return len(known) > 0 and np.linalg.matrix_rank(known) == fixed.set.n_scales


def set_by_items(fixed: Items) -> np.ndarray:
    """Flag the scales whose origin fixed items set, and then those whose unit they set."""
    itemset = fixed.set
    placed = itemset.any_by_item(~np.isnan(fixed.values) & (itemset.kinds == "intercept"))
    # A scale's mean can be free if the fixed intercepts tell it from the earlier scales' means.
    slopes = np.random.default_rng(0).uniform(1, 2, itemset.loads.shape) * itemset.loads
    order = np.argsort(-itemset.loads.sum(axis=0), kind="stable")
    origins = np.zeros(itemset.n_scales, bool)
    for k in order if placed.any() else ():
        origins[k] = True
        origins[k] = np.linalg.matrix_rank(slopes[placed][:, origins]) == origins.sum()
    return np.array([origins, (np.nan_to_num(fixed.slope_matrix) != 0).any(axis=0)])


def free_correlations(fixed: Items, priors: Priors, n_groups: int) -> np.ndarray:
    """Flag the correlations to estimate: scales x scales, after the groups if those differ."""
    loads, by_group = fixed.set.loads, is_by_group(priors)
    if by_group and not n_groups:
        raise ValueError('priors has correlation="by_group". Give groups= too, or leave it out.')
    nested = is_nested(loads)
    free = ~(nested | nested[:, None])
    if priors.is_custom("correlation") and not by_group:
        free |= nested & nested[:, None]
    if not loads.all():
        return np.tile(free, (n_groups, 1, 1)) if by_group else free
    # Exploratory factors are independent in the first group, and nothing makes them so in others.
    groups = np.tile(free, (max(n_groups, 1), 1, 1))
    groups[0] = sets_rotation(fixed)
    return groups if n_groups else groups[0]
