"""The layout of a result's ``item_statistics``: writing it, and reading any format's."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet, Scales
from pmcore._families.names import stored_family
from pmcore._families.versions import Versions
from pmcore._persons.population import MultiNormal, Population
from pmcore._results.labels import SAMPLE_DIMS, storable

_Described = TypeVar("_Described")


def item_group(
    itemset: ItemSet,
    labels: pd.Index,
    categories: Sequence[tuple],
    estimates: tuple[dict[str, np.ndarray], dict[str, np.ndarray]],
    measures: dict[str, np.ndarray],
    versions: Versions | None = None,
) -> xr.Dataset:
    """Return the group, from the draws and errors of what the items report, and their measures."""
    draws, errors = estimates
    variables: dict[str, tuple] = {
        **{k: ((*SAMPLE_DIMS, *itemset.dims_of(k))[: v.ndim], v) for k, v in draws.items()},
        **{f"{k}_se": (itemset.dims_of(k)[: v.ndim], v) for k, v in errors.items()},
        **{k: (("item", "bin")[: v.ndim], v) for k, v in measures.items()},
    }
    shape = next(iter(draws.values())).shape
    if itemset.n_codes == 2 * itemset.size:
        # Format 1 gave every right/wrong item a c, and scripts read it.
        variables.setdefault("c", ((*SAMPLE_DIMS, "item"), np.zeros(shape[:3])))
    # Items are mostly alike, so each points at one of a few descriptions.
    kinds: dict[tuple, int] = {}
    pairs = zip(itemset.families, categories, strict=True)
    numbers = [kinds.setdefault((id(family), codes), len(kinds)) for family, codes in pairs]
    names = {id(group.family): repr(group.family) for group in itemset.groups}
    described = [{"family": names[key], "categories": codes} for key, codes in kinds]
    variables["kind"] = ("item", np.array(numbers))
    coords = dict(zip(SAMPLE_DIMS, map(np.arange, shape), strict=False)) | {
        "item": storable(labels)
    }
    if any("threshold" in variables[f"{name}_se"][0] for name in errors):
        coords["threshold"] = np.arange(1, itemset.n_categories.max())
    attrs: dict[str, object] = {
        "kinds": described,
        "parameters": list(itemset.parameters),
        "reported": list(draws),
    }
    if itemset.scales:
        attrs["scales"] = itemset.scales.names
        if itemset.has_slope_vectors:
            variables["loads"] = ("item", "scale"), itemset.loads
            coords["scale"] = storable(pd.Index(itemset.scales.names))
        else:
            variables["scale_number"] = "item", itemset.scale_of_item
    if versions:
        attrs["groups"], variables["group_number"] = versions.groups, ("item", versions.group)
    return xr.Dataset(
        variables, coords, {k: json.dumps(v, default=_plain) for k, v in attrs.items()}
    )


def reported_draws(
    itemset: ItemSet, values: np.ndarray, pooled: Sequence[Population]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return what the items report at chains x draws of flat values, and its posterior SDs.

    Loadings need each draw's ``pooled`` population.
    """
    several = [each.covariance[0] for each in pooled if isinstance(each, MultiNormal)]
    covariances = np.reshape(several, (*values.shape[:2], *several[0].shape)) if several else None
    draws = Items(itemset, values).reported(covariances)
    with np.errstate(invalid="ignore"):
        return draws, {name: value.std(axis=(0, 1)) for name, value in draws.items()}


def _plain(label: object) -> object:
    return label.item() if isinstance(label, np.number | np.bool_) else str(label)


def upgraded(group: xr.Dataset) -> xr.Dataset:
    """Give a group of format 1, which knew the logistic 2PL and 3PL alone, what format 2 adds."""
    names = ["a", "b", "c"] if "c_se" in group else ["a", "b"]
    attrs = {
        "kinds": [{"family": f"{len(names)}pl", "categories": [0, 1]}],
        "parameters": names,
        "reported": [*names, "difficulty"],
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        added = {"difficulty": group["b"] / group["a"], "kind": 0 * group["n_answers"]}
    return group.assign(added).assign_attrs({k: json.dumps(v) for k, v in attrs.items()})


@dataclass(frozen=True)
class StoredItems:
    """A result's items, whatever the model calls them."""

    group: xr.Dataset

    @cached_property
    def labels(self) -> pd.Index:
        """The items' labels."""
        labels = self.group.indexes["item"]
        # Text is of one type in a fresh result and of another in a reloaded one.
        return labels if labels.dtype.kind in "iuf" else pd.Index(labels.tolist(), name="item")

    def _by_item(self, describe: Callable[[dict], _Described]) -> list[_Described]:
        kinds = [describe(kind) for kind in json.loads(self.group.attrs["kinds"])]
        return [kinds[k] for k in self.group["kind"].to_numpy().tolist()]

    @property
    def families(self) -> list[str]:
        """The name of each item's family."""
        return self._by_item(lambda kind: kind["family"])

    @property
    def categories(self) -> list[tuple]:
        """Each item's codes or labels."""
        return self._by_item(lambda kind: tuple(kind["categories"]))

    @property
    def n_categories(self) -> np.ndarray:
        """The number of each item's categories."""
        return np.array(self._by_item(lambda kind: len(kind["categories"])))

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters."""
        return json.loads(self.group.attrs["parameters"])

    @property
    def reported(self) -> list[str]:
        """Those, and the names of derived values."""
        return json.loads(self.group.attrs["reported"])

    @cached_property
    def set(self) -> ItemSet:
        """The items' families and categories. A user's own family must be defined."""
        families = self._by_item(lambda kind: stored_family(kind["family"]))
        return ItemSet(families, self.n_categories, self.scales)

    @cached_property
    def scales(self) -> Scales | None:
        """The items' scales, if there are several."""
        if "scales" not in self.group.attrs:
            return None
        names = tuple(json.loads(self.group.attrs["scales"]))
        if "loads" in self.group:
            return Scales.loading(names, self.group["loads"].to_numpy().astype(bool))
        return Scales(names, tuple(self.group["scale_number"].to_numpy().tolist()))

    @cached_property
    def versions(self) -> Versions | None:
        """How the rows are versions of fewer items, if some differ by group."""
        if "groups" not in self.group.attrs:
            return None
        first = np.append(self.group["group_number"].to_numpy() == 0, True)
        varies = ~first[1:][first[:-1]]
        return Versions(tuple(varies.tolist()), tuple(json.loads(self.group.attrs["groups"])))

    @property
    def first_versions(self) -> np.ndarray:
        """The row of each item's first version, the only one unless it differs by group."""
        return self.versions.columns[0] if self.versions else np.arange(len(self.labels))

    def draws(self) -> np.ndarray:
        """Return draws x flat values; a mode is one draw."""
        named = {name: self.group[name] for name in self.set.places}
        return self.set.gathered(named).reshape(-1, self.set.n_values)

    def mean(self) -> Items:
        """Return the items at their mode, or at their posterior means."""
        return Items(self.set, self.draws().mean(axis=0))

    @cached_property
    def errors(self) -> np.ndarray:
        """The flat values' standard errors or posterior SDs, and 0 for those that were fixed."""
        errors = self.set.gathered({name: self.group[f"{name}_se"] for name in self.set.places})
        # The SD of equal draws is 0 only up to rounding.
        return np.where(errors <= 1e-10 * np.abs(self.mean().values), 0.0, errors)

    def has_shape_of(self, other: "StoredItems | ItemSet") -> bool:
        """Tell whether other items have the same categories, formulas and scales."""
        names = other.families if isinstance(other, StoredItems) else map(repr, other.families)
        # Sharing a slope is a matter of the model, and format 1 did not record it.
        ours, theirs = ([n.replace("1pl", "2pl") for n in each] for each in (self.families, names))
        scales = (self.scales and self.scales[1:]) == (other.scales and other.scales[1:])
        return scales and ours == theirs and np.array_equal(self.n_categories, other.n_categories)
