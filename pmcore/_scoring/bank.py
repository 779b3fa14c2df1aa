"""Items to work with, and their population: from a result, or from a table with no fit at all."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcore._data.cells import show
from pmcore._data.labels import check_items
from pmcore._families.base import Family
from pmcore._families.columns import our_name, read_columns
from pmcore._families.items import reported_rows
from pmcore._families.itemset import ItemSet
from pmcore._families.names import stored_family
from pmcore._families.scales import on_scales
from pmcore._families.versions import Versions
from pmcore._persons.population import MultiNormal, Normal
from pmcore._results.ability_group import PopulationDraws
from pmcore._results.format import Stored
from pmcore._results.item_group import StoredItems, item_group

_THRESHOLD = re.compile(r"(?:b_|difficulty_|d)([1-9]\d*)")
# What stands in for a column that a table does not have at all.
_USUAL = {"a": 1.0, "c": 0.0, "u": 1.0}


@dataclass(frozen=True, eq=False)
class Bank:
    """A table has no ``stored`` result."""

    items: StoredItems
    populations: PopulationDraws
    stored: Stored | None

    @classmethod
    def of(cls, fit: Any) -> "Bank":
        """Read a result or an item table. A table's abilities are independent standard normals."""
        if not isinstance(fit, pd.DataFrame):
            stored = Stored.of(fit)
            return cls(stored.items, stored.populations, stored)
        items = _from_table(fit)
        if (size := items.set.n_scales) == 1:
            return cls(items, PopulationDraws(Normal(np.zeros(1), np.ones(1))), None)
        standard = MultiNormal.of(np.zeros((1, 1, size)), np.ones((1, 1, size)), np.eye(size))
        return cls(items, PopulationDraws(standard), None)

    @property
    def groups(self) -> pd.Index | None:
        """The labels of the groups that were fitted, if any."""
        if versions := self.items.versions:
            return pd.Index(versions.groups)
        return self.stored.groups["posterior"].indexes.get("group") if self.stored else None

    def by_group(self) -> PopulationDraws | None:
        """Return each group's population, if nothing else describes the population."""
        if self.stored is None or "beta" in (posterior := self.stored.groups["posterior"]):
            return None
        dims = ("group", "scale")[: 1 + bool(self.items.scales)]
        if any(
            name not in posterior or posterior[name].dims[2:] != dims for name in ("mu", "sigma")
        ):
            return None
        correlation = posterior.get("correlation") if self.items.scales else None
        return PopulationDraws.read(
            posterior["mu"].to_numpy(), posterior["sigma"].to_numpy(), correlation
        )


def _from_table(table: pd.DataFrame) -> StoredItems:
    for name in ("item", "item_ids", "Unnamed: 0"):
        table = table.set_index(name) if name in table else table
    labels = check_items(table.index)
    numbered = [name for name in table if _THRESHOLD.fullmatch(str(name))]
    counts = np.full(len(table), 2)
    for name in numbered:
        counts = np.maximum(counts, table[name].notna() * (int(re.sub(r"\D", "", name)) + 1))
    if not len(table):
        raise ValueError("The item table is empty. Give a row for each item.")
    itemset = ItemSet(_families(table, np.asarray(counts)), counts)
    if "scale" in table and table["scale"].nunique() > 1:
        scales = pd.Categorical(table["scale"]).remove_unused_categories()
        itemset = on_scales(itemset, scales, labels, fewest=1)
    present = {our_name(name) for name in table} | {"a" for name in table if str(name)[:2] == "a_"}
    usual = {name: value for name, value in _USUAL.items() if name not in present}
    known = itemset.of_values(lambda parameter, _: usual.get(parameter.name, np.nan))
    values = read_columns(table, itemset, known, "The item table")
    if (unknown := np.isnan(values)).any():
        at = unknown.argmax()
        name = itemset.of_values(lambda parameter, _: parameter.name)[at]
        raise ValueError(
            f"The item {show(labels[itemset.item_of_value[at]])} has no value of {name}. Fill it "
            "in, or drop that row."
        )
    codes = table["categories"] if "categories" in table else [None] * len(table)
    categories = [
        tuple(json.loads(own) if isinstance(own, str) else range(count))
        for own, count in zip(codes, counts, strict=True)
    ]
    draws = reported_rows(itemset, values[None, None])
    return StoredItems(item_group(itemset, labels, categories, (draws, {}), {}, _versions(table)))


def _families(table: pd.DataFrame, counts: np.ndarray) -> list[Family]:
    """Return each item's family: as the table names it, or else as its columns imply."""
    if "family" in table or "family" in table.attrs:
        names = table["family"] if "family" in table else [table.attrs["family"]] * len(table)
        families = {name: stored_family(str(name)) for name in set(names)}
        return [families[name] for name in names]
    columns = {our_name(name): table[name] for name in table}

    def has(name: str, neutral: float = np.nan) -> np.ndarray:
        own = columns.get(name, pd.Series(np.nan, table.index))
        return (own.notna() & (own != neutral)).to_numpy()

    if (unsure := (counts > 2) & ~has("d1")).any():
        raise ValueError(
            f"The item {show(table.index[unsure.argmax()])} has several thresholds. Add a column "
            'family, with "graded" or "partial_credit" for such items, and "2pl" or so for others.'
        )
    # mirt gives partial credit an intercept for the first category too.
    kinds = [has("d0"), counts > 2, has("u", 1), has("c", 0)]
    names = np.select(kinds, ["partial_credit", "graded", "4pl", "3pl"], "2pl")
    return [stored_family(name) for name in names.tolist()]


def _versions(table: pd.DataFrame) -> Versions | None:
    if "group" not in table or table["group"].isna().all():
        return None
    groups = table["group"].dropna().unique()
    first = (table["group"].isna() | (table["group"] == groups[0])).to_numpy()
    varies = table["group"].notna().to_numpy()
    versions = Versions(tuple(varies[first].tolist()), tuple(groups.tolist()))
    if versions.item.size != len(table) or (groups[versions.group] != table["group"])[varies].any():
        raise ValueError(
            "The table's column group must list every group for each item that differs, in one "
            "order, as item_table does. To use one group's rows alone, drop that column."
        )
    return versions
