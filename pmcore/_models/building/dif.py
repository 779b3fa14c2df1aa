"""A builder's differential item functioning: what each group adds to some items' parameters."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pandas.api.types import is_list_like
from pytensor.tensor import TensorVariable

from pmcore._data.cells import show
from pmcore._data.grouping import Grouping
from pmcore._families.base import Parameter
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.versions import Versions
from pmcore._models.building.defaults import default_prior
from pmcore._models.building.metric import Metric
from pmcore._models.building.priors import Priors
from pmcore._models.labels import add_dim

# With dif="all", the SDs of the normal priors. Two SDs of an intercept's are 0.6 logits, about
# where the ETS classification begins to call DIF large. Then the widths of t priors on a few items.
_SHRINKING = {"slope": 0.2, "intercept": 0.3, "location": 0.3}
_WIDE = {"slope": 1.0, "intercept": 2.0, "location": 2.0}


@dataclass(frozen=True, eq=False)
class Dif:
    """Which items vary. ``shrunk`` says that all do, so that only priors link the groups."""

    versions: Versions
    itemset: ItemSet
    items: pd.Index
    shrunk: bool

    @classmethod
    def read(
        cls,
        dif: Collection[Hashable] | None,
        groups: Grouping | None,
        itemset: ItemSet,
        items: pd.Index,
    ) -> "Dif | None":
        """Check the argument. An empty list is no DIF."""
        if dif is None or (is_list_like(dif) and not len(dif)):
            return None
        if groups is None or len(groups.labels) < 2:
            raise ValueError(
                "dif= lets items differ between groups. Give groups=, with two or more."
            )
        shrunk = isinstance(dif, str) and dif == "all"
        labels = list(items if shrunk else dif if is_list_like(dif) else [dif])
        if unknown := [v for v in labels if isinstance(v, bool | np.bool_) or v not in items]:
            raise ValueError(
                f'dif names the item {show(unknown[0])}, which the responses lack. Give "all", or '
                f"labels such as {show(items[0])}."
            )
        versions = Versions(tuple(items.isin(labels).tolist()), tuple(groups.labels.tolist()))
        return cls(versions, itemset, items, shrunk)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The differences, by their names in models."""
        widths = _SHRINKING if self.shrunk else _WIDE
        return {
            f"dif_{name}": Parameter(f"dif_{name}", p.kind, (0.0, widths[p.kind]))
            for name, p in self.itemset.parameters.items()
            if p.kind != "other"
        }

    def _require_link(self, priors: Priors) -> None:
        invariant = ~np.array(self.versions.varies) @ self.itemset.loads
        means_fixed = priors.fixed_value("mu") is not None
        for name, parameter in self.parameters.items():
            has_prior = priors.is_custom(name) or (self.shrunk and not priors.is_flat(name))
            if parameter.kind != "slope" and not (invariant.all() or means_fixed or has_prior):
                scales = self.itemset.scales
                where = f" of the scale {show(scales.names[invariant.argmin()])}" if scales else ""
                raise ValueError(
                    f"Every item{where} differs by group, with no prior to hold {name}, so a "
                    "harder test cannot be told from a weaker group. Leave some items out of dif=, "
                    "or use "
                    'dif="all" with its default priors.'
                )

    def create(
        self, made: dict[str, TensorVariable], fixed: Items, priors: Priors, metric: Metric
    ) -> dict[str, TensorVariable]:
        """Add the differences to the model in context, and return the versions' parameters."""
        self._require_link(priors)
        versions, itemset, varies = self.versions, self.itemset, np.array(self.versions.varies)
        add_dim(pm.modelcontext(None), "dif_item", self.items[varies])
        found = {
            k: pt.broadcast_to(v, itemset.places[k].shape)[versions.item] for k, v in made.items()
        }
        # A slope that is fixed, or the same for all items, is so in every group.
        estimated = np.isnan(fixed.values) & ~itemset.of_values(lambda p, _: p.shared)
        columns, slopes = (varies.cumsum() - 1)[versions.item], 0.0
        metric = metric.on(itemset.scale_of_slope[varies, 0])
        for name, parameter in sorted(self.parameters.items(), key=lambda p: p[1].kind != "slope"):
            base, is_slope = name.removeprefix("dif_"), parameter.kind == "slope"
            by_scale = itemset.dims_of(base)[1] == "scale"
            places = itemset.places[base].reshape(itemset.size, -1)[varies]
            places = places if by_scale else places[:, 0]
            free = (places >= 0) & (estimated[places] | (not is_slope))
            free = free & (np.arange(len(versions.groups)) > 0).reshape(-1, *[1] * free.ndim)
            # A difference of two locations is centred at 0 wherever the abilities are.
            centred = replace(metric, centre=0.0) if parameter.kind == "location" else metric
            bounds = priors.bounds.get(name, parameter.support)
            default = default_prior(parameter, centred, slopes)
            default = default._replace(bounds=bounds, kind="normal" if self.shrunk else "student")
            dims = ("group", "dif_item", "scale")[: free.ndim]
            whole = priors.partly_free(name, dims, free, 0.0, default)
            slopes = whole.sum(axis=2) if by_scale else whole if is_slope else slopes
            added = (whole[versions.group, columns].T * varies[versions.item]).T
            found[base] += added if found[base].ndim == added.ndim else added[:, None]
        return found
