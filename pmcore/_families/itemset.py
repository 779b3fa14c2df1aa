"""A test's items: each one's family, and its place among the answer codes and parameter values.

Items of one family and one number of categories form a group. Both flat orders go group by group
and then item by item, so a group's part of either reshapes to a plain array.

Where items load on several scales, an item's one slope becomes a vector. Every item then has as
many slopes among its values as the item with most; those that it does not need are 0.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pmcore._families.base import Array, Family, Parameter


@dataclass(frozen=True, eq=False)
class Group:
    """The ``items`` that share a family and a number of categories, and their flat ranges."""

    family: Family
    n_categories: int
    items: np.ndarray
    first_code: int
    first_value: int
    n_slopes: int = 1

    def width(self, parameter: Parameter) -> int:
        """Return how many of an item's values a parameter has."""
        if parameter.per_threshold:
            return self.n_categories - 1
        return self.n_slopes if parameter.kind == "slope" else 1

    @cached_property
    def columns(self) -> list[tuple[Parameter, int]]:
        """The parameter of each of an item's values, and its number (from 0) among those."""
        return [(p, k) for p in self.family.parameters for k in range(self.width(p))]

    @cached_property
    def codes(self) -> slice:
        """Its range of answer codes."""
        return slice(self.first_code, self.first_code + self.items.size * self.n_categories)

    @cached_property
    def values(self) -> slice:
        """Its range of parameter values."""
        return slice(self.first_value, self.first_value + self.items.size * len(self.columns))

    def matrix(self, values: Array) -> Array:
        """Return its part of the flat values, as items x columns. Further sets are more items."""
        return values[..., self.values].reshape((-1, len(self.columns)))

    def named(self, matrix: Array) -> dict[str, Array]:
        """Return rows of that matrix as its family's methods take them."""
        named, start = {}, 0
        for parameter in self.family.parameters:
            stop = start + self.width(parameter)
            named[parameter.name], start = matrix[:, start:stop, None], stop
        return named

    def by_code(self, table: np.ndarray) -> np.ndarray:
        """Return its rows of a table of codes, as items x categories x the rest."""
        return table[self.codes].reshape(-1, self.n_categories, *table.shape[1:])


class Scales(NamedTuple):
    """The labels of several abilities, and the number of each item's.

    Items with vectors of slopes have ``of_slopes`` instead: each slope's scale, padded with -1.
    """

    names: tuple[Hashable, ...]
    of_item: tuple[int, ...] = ()
    of_slopes: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def loading(cls, names: Iterable[Hashable], loads: np.ndarray) -> "Scales":
        """Describe items with vectors of slopes, from items x scales of flags."""
        order = np.argsort(~loads, axis=1, kind="stable")[:, : loads.sum(axis=1).max()]
        numbers = np.where(np.take_along_axis(loads, order, axis=1), order, -1)
        return cls(tuple(names), (), tuple(map(tuple, numbers.tolist())))

    @classmethod
    def joined(cls, parts: Sequence["Scales"]) -> "Scales":
        """Describe several tests' items, one test after the other."""
        of_item = tuple(k for part in parts for k in part.of_item)
        return cls(parts[0].names, of_item, tuple(k for part in parts for k in part.of_slopes))

    def subset(self, index: np.ndarray) -> "Scales":
        """Describe some of the items."""
        of_item = tuple(self.of_item[i] for i in index) if self.of_item else ()
        of_slopes = tuple(self.of_slopes[i] for i in index) if self.of_slopes else ()
        return Scales(self.names, of_item, of_slopes)


class OnScale(NamedTuple):
    """One scale's ``items`` as a test of their own, and their places among all values and codes."""

    items: np.ndarray
    set: "ItemSet"
    values: np.ndarray
    codes: np.ndarray


class ItemSet:
    """Which items there are, without their parameters' values."""

    def __init__(
        self, families: Sequence[Family], n_categories: ArrayLike, scales: Scales | None = None
    ) -> None:
        """Take one family for all items or one for each, and each item's number of categories."""
        self.n_categories = np.array(n_categories, np.int64, ndmin=1)
        self.size, distinct = self.n_categories.size, list(dict.fromkeys(families))
        numbers = {family: number for number, family in enumerate(distinct)}
        keys = 256 * np.array([numbers[family] for family in families]) + self.n_categories
        self.has_slope_vectors = bool(scales and scales.of_slopes)
        self.n_slopes = len(scales.of_slopes[0]) if scales and scales.of_slopes else 1
        self.groups: list[Group] = []
        self.n_codes = self.n_values = 0
        # A test of no items has one empty group, so that it needs no case of its own.
        for key in keys[np.sort(np.unique(keys, return_index=True)[1])].tolist() or [2]:
            items = np.flatnonzero(keys == key)
            firsts = self.n_codes, self.n_values
            group = Group(distinct[key // 256], key % 256, items, *firsts, self.n_slopes)
            self.groups.append(group)
            self.n_codes, self.n_values = group.codes.stop, group.values.stop
        self.key: tuple = tuple((g.family, g.n_categories, g.items.tobytes()) for g in self.groups)
        self.scales, self.n_scales = scales, len(scales.names) if scales else 1
        self.key += (scales,) if scales else ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ItemSet) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return ", ".join(f"{g.items.size} x {g.family!r}/{g.n_categories}" for g in self.groups)

    def __reduce__(self) -> tuple[object, ...]:
        return ItemSet, (self.families or [self.groups[0].family], self.n_categories, self.scales)

    @property
    def families(self) -> list[Family]:
        """Each item's family."""
        numbers = self._by_item(np.full(g.items.size, k) for k, g in enumerate(self.groups))
        return [self.groups[k].family for k in numbers.tolist()]

    @cached_property
    def pattern(self) -> "ItemSet":
        """One item if all are alike, which stands for any number of them; otherwise all."""
        first = self.groups[0]
        alike = len(self.groups) == self.n_scales == 1
        return ItemSet([first.family], first.n_categories) if alike else self

    def repeated(self, size: int) -> "ItemSet":
        """Undo `pattern`."""
        return self if self.size > 1 or self.scales else _repeated(self, size)

    def subset(self, index: np.ndarray, *, merged: bool = False) -> tuple["ItemSet", np.ndarray]:
        """Return some of the items, in any order, and where their values are among ours.

        If ``merged``, they are all on one scale.
        """
        scales = self.scales.subset(index) if self.scales and not merged else None
        families = self.families if len(self.groups) > 1 else None
        chosen = [families[i] for i in index] if families else [self.groups[0].family]
        part = ItemSet(chosen, self.n_categories[index], scales)
        return part, self.first_value[index[part.item_of_value]] + part.column_of_value

    @cached_property
    def scale_of_item(self) -> np.ndarray:
        """The number of each item's scale."""
        if self.has_slope_vectors:
            raise NotImplementedError(
                "This function takes one scale at a time, and these items load on several. To use "
                "it, fit a model in which each item is on one scale."
            )
        return np.array(self.scales.of_item) if self.scales else np.zeros(self.size, np.int64)

    @cached_property
    def by_scale(self) -> dict[int, OnScale]:
        """The scales that have items, by their numbers."""
        found = {}
        for scale in np.unique(self.scale_of_item).tolist():
            index = np.flatnonzero(self.scale_of_item == scale)
            part, values = self.subset(index, merged=True)
            codes = self.first_code[index[part.item_of_code]] + part.category_of_code
            found[scale] = OnScale(index, part, values, codes)
        return found

    @cached_property
    def scale_of_slope(self) -> np.ndarray:
        """Items x slopes of their scales' numbers, padded with -1."""
        if self.scales and self.scales.of_slopes:
            return np.array(self.scales.of_slopes)
        return self.scale_of_item[:, None]

    @cached_property
    def loads(self) -> np.ndarray:
        """Items x scales of flags: which abilities each item measures."""
        return (self.scale_of_slope[..., None] == np.arange(self.n_scales)).any(axis=1)

    @cached_property
    def has_predictors(self) -> bool:
        """Whether every item sees ability only through the product with its one slope."""
        return all(has_predictor(group.family) for group in self.groups)

    @cached_property
    def slope_places(self) -> np.ndarray:
        """Items x slopes of their places among the values, if the items `has_predictors`."""
        found = np.empty((self.size, self.n_slopes), np.int64)
        slopes = np.flatnonzero(self.kinds == "slope").reshape(-1, self.n_slopes)
        found[self.item_of_value[slopes[:, 0]]] = slopes
        return found

    @cached_property
    def on_one_scale(self) -> tuple["ItemSet", np.ndarray]:
        """The same items with one slope each, and their values' places among ours."""
        kept = np.delete(np.arange(self.n_values), self.slope_places[:, 1:].ravel())
        return ItemSet(self.families, self.n_categories), kept

    def dims_of(self, name: str) -> tuple[str, str]:
        """Return the dimensions of a parameter or derived value, of which it may use the first."""
        is_slope = name in self.parameters and self.parameters[name].kind == "slope"
        by_scale = self.has_slope_vectors and (is_slope or name == "loading")
        return "item", "scale" if by_scale else "threshold"

    def _by_item(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        found = np.empty(self.size, np.int64)
        for group, part in zip(self.groups, parts, strict=True):
            found[group.items] = part
        return found

    @cached_property
    def first_code(self) -> np.ndarray:
        """Each item's first answer code."""
        return self._by_item(np.r_[g.codes][:: g.n_categories] for g in self.groups)

    @cached_property
    def first_value(self) -> np.ndarray:
        """Where each item's values begin."""
        return self._by_item(np.r_[g.values][:: len(g.columns)] for g in self.groups)

    @cached_property
    def item_of_code(self) -> np.ndarray:
        """The item of each answer code."""
        return np.concatenate([g.items.repeat(g.n_categories) for g in self.groups])

    @cached_property
    def category_of_code(self) -> np.ndarray:
        """The category of each answer code."""
        return np.arange(self.n_codes) - self.first_code[self.item_of_code]

    @cached_property
    def item_of_value(self) -> np.ndarray:
        """The item of each value."""
        return np.concatenate([g.items.repeat(len(g.columns)) for g in self.groups])

    @cached_property
    def column_of_value(self) -> np.ndarray:
        """The place of each value among its item's."""
        return np.arange(self.n_values) - self.first_value[self.item_of_value]

    @cached_property
    def slots(self) -> np.ndarray:
        """For each code: its first row of derivatives, and its item's first value and width."""
        widths = np.bincount(self.item_of_value)[self.item_of_code]
        firsts = self.first_value[self.item_of_code]
        return np.column_stack([widths.cumsum() - widths, firsts, widths])

    def of_values(self, describe: Callable[[Parameter, int], object]) -> np.ndarray:
        """Return ``describe(parameter, threshold)`` for each value."""
        rows = (np.array([describe(*column) for column in g.columns]) for g in self.groups)
        pairs = zip(self.groups, rows, strict=True)
        return np.concatenate([row[np.tile(np.arange(len(row)), g.items.size)] for g, row in pairs])

    @cached_property
    def kinds(self) -> np.ndarray:
        """The kind of each value."""
        return self.of_values(lambda parameter, _: parameter.kind)

    @cached_property
    def supports(self) -> np.ndarray:
        """The lower and the upper end of each value's support, as two rows."""
        return self.of_values(lambda parameter, _: parameter.support).T

    @cached_property
    def rises(self) -> np.ndarray:
        """Flags of the values that must be at least the one before them."""
        return self.of_values(lambda parameter, k: parameter.ordered and k > 0)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters by name, each as the first family that has it declares it."""
        declared = [parameter for g in self.groups for parameter in g.family.parameters]
        return {p.name: next(q for q in declared if q.name == p.name) for p in declared}

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """Where each parameter is among the values, along its `dims_of`; -1 if absent."""
        numbers = np.arange(self.n_values)
        parts = [g.named(g.matrix(numbers)) for g in self.groups]
        found = {}
        for name in self.parameters:
            if self.dims_of(name)[1] == "scale":
                has = self.of_values(lambda p, _: p.name == name)[self.slope_places]  # noqa: B023
                found[name] = self.by_scales(np.where(has, self.slope_places, -1), -1)
            else:
                found |= self.labelled([{name: p[name]} if name in p else {} for p in parts], -1)
        return found

    def by_scales(self, slopes: np.ndarray, fill: float) -> np.ndarray:
        """Turn items x slopes, on the last two axes, into items x scales."""
        found = np.full((*slopes.shape[:-1], self.n_scales + 1), fill, slopes.dtype)
        found[..., np.arange(self.size)[:, None], self.scale_of_slope] = slopes
        return found[..., :-1]

    def labelled(
        self, parts: Sequence[dict[str, np.ndarray]], fill: float, sets: tuple[int, ...] = ()
    ) -> dict[str, np.ndarray]:
        """Join the groups' named arrays: by ``sets``, item, and threshold if any has several."""
        found = {}
        for name in dict.fromkeys(name for part in parts for name in part):
            of_items = [
                (g, part[name]) for g, part in zip(self.groups, parts, strict=True) if name in part
            ]
            wide = any(values.shape[1] > 1 for _, values in of_items)
            width = self.n_categories.max() - 1 if wide else 1
            joined = np.full((*sets, self.size, width), fill, of_items[0][1].dtype)
            for group, values in of_items:
                shape = *sets, group.items.size, values.shape[1]
                rows = int(np.prod(shape[:-1])), shape[-1]
                joined[..., group.items, : shape[-1]] = np.broadcast_to(
                    values[..., 0], rows
                ).reshape(shape)
            found[name] = joined if wide else joined[..., 0]
        return found

    def spread(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return flat values, on the last axis, by name. NaN pads what an item lacks.

        On a scale that it does not measure, its slope is 0.
        """
        fills = {"scale": 0.0, "threshold": np.nan}
        return {
            name: np.where(places >= 0, values[..., places], fills[self.dims_of(name)[1]])
            for name, places in self.places.items()
        }

    def gathered(self, named: Mapping[str, ArrayLike]) -> np.ndarray:
        """Undo `spread`."""
        first, places = next(iter(self.places.items()))
        values = np.zeros((*np.shape(named[first])[: -places.ndim], self.n_values))
        for name, places in self.places.items():
            values[..., places[places >= 0]] = np.asarray(named[name])[..., places >= 0]
        return values

    def largest_by_item(self, table: np.ndarray) -> np.ndarray:
        """Return each item's largest entry in each column of a table of codes, group by group."""
        tables = (group.by_code(table).swapaxes(0, 1) for group in self.groups)
        return np.concatenate([reduce(np.maximum, table) for table in tables])

    def any_by_item(self, flags: np.ndarray) -> np.ndarray:
        """Flag the items that have a flagged value."""
        return np.bincount(self.item_of_value, flags) > 0

    def all_are(self, quality: str) -> bool:
        """Tell whether every family is "concave", or "linear"."""
        return all(getattr(group.family, quality) for group in self.groups)

    def block_diagonal(self, blocks: Sequence[np.ndarray]) -> sparse.csr_array:
        """Return values x values from each group's items x columns x columns."""
        parts = [block_diagonal(stack) for stack in blocks]
        return parts[0] if len(parts) == 1 else sparse.csr_array(sparse.block_diag(parts))


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    """Return the matrix with a stack of equal-sized blocks on its diagonal."""
    layout = np.arange(len(blocks)), np.arange(len(blocks) + 1)
    shape = np.multiply(len(blocks), blocks.shape[1:])
    return sparse.csr_array(sparse.bsr_array((np.ascontiguousarray(blocks), *layout), tuple(shape)))


def has_predictor(family: Family) -> bool:
    """Tell whether a family has one slope and an intercept, so that ``a theta`` is all it sees."""
    kinds = [parameter.kind for parameter in family.parameters]
    slopes = [p.per_threshold for p in family.parameters if p.kind == "slope"]
    return slopes == [False] and "intercept" in kinds and "location" not in kinds


@lru_cache(maxsize=32)
def _repeated(one: ItemSet, size: int) -> ItemSet:
    return ItemSet([one.groups[0].family], np.full(size, one.n_categories[0]))
