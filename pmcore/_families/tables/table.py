"""An item table in pmcore's terms, whoever wrote it, and the items that it describes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pmcore._data.cells import meaning, show
from pmcore._data.labels import tidy
from pmcore._families.base import Family
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet, Scales, has_predictor
from pmcore._families.names import BUILT_IN_PARAMETERS, NAMES, is_built_in, one_family, table_family
from pmcore._families.scales import on_scales
from pmcore._families.tables.descriptions import read_categories, read_versions
from pmcore._families.tables.frames import ROUNDING, advice, labelled, numbers, refuse
from pmcore._families.tables.mirt import from_mirt
from pmcore._families.tables.textbook import NORMAL_METRIC, from_synonyms
from pmcore._families.tables.values import NEUTRAL, NUMBERED, read_values, slope_columns, slopes_of
from pmcore._families.versions import Versions
from pmcore._guards import warn

_MIRT = r"items\..+|a\d+|ak\d+|d\d*"
# Only mirt's and py-irt's own names say that a curve is logistic.
_LOGISTIC = r"items\..+|a1|disc|diff"


@dataclass(frozen=True, eq=False)
class ItemTable:
    """A ``frame`` with pmcore's columns, indexed by item.

    Attributes
    ----------
    stated
        The family that the table names for each item, or None.
    implied
        The name of the family that its original columns suggest, or "".
    is_logistic
        Whether those are of a package that has logistic curves alone.
    unsure
        Flags of the items whose ``b`` may have been meant as a difficulty.
    """

    frame: pd.DataFrame
    stated: list[Family | None]
    implied: np.ndarray
    is_logistic: bool
    unsure: np.ndarray
    versions: Versions | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, families: Sequence[Family] = ()) -> "ItemTable":
        """Read a table by its columns' names, for a model's ``families`` if there is one."""
        attrs, (frame, versions) = table.attrs, read_versions(labelled(table))
        stated = stated_families(frame, attrs.get("family"))
        meant = [
            of_item or other for of_item, other in zip(stated, families or stated, strict=True)
        ]
        # A user's family may call its parameters anything.
        declared = {p for family in set(meant) if family for p in family.parameters}
        kept = frame[[name for name in frame if _is_own(name, {p.name for p in declared})]]
        frame, columns = frame.drop(columns=kept.columns), frame.columns.difference(kept.columns)
        if {"b", "g"} <= set(columns) or columns.str.fullmatch(r"(items\.)?[bc]\d+|items.b").any():
            raise ValueError(
                f"The item table has the columns {', '.join(frame.columns[:8])}, whose names are "
                "another package's. Do not just rename them, because pmcore's b is an intercept "
                f"and not a difficulty. {advice(frame)}"
            )
        if _has(frame, r"d\d*").any() and any(
            p.name == "b" and p.kind == "location" for p in declared
        ):
            raise ValueError(
                "The item table has mirt's d, but in its family b is not an intercept. Give b."
            )
        is_ours = "family" in attrs or "n_answers" in columns
        unsure = _has(frame, r"b(_\d+)?") & ~_has(frame, r"difficulty(_\d+)?|diff|d\d*")
        implied = np.full(len(frame), "")
        if columns.str.fullmatch(_MIRT).any():
            implied = from_mirt(frame, names_of(meant))
        from_synonyms(frame)
        if "d" in columns:
            a, b, difficulty = (numbers(frame, name) for name in ("a", "b", "difficulty"))
            problem = "has a d that is not -a * difficulty, so it is not mirt's intercept."
            refuse(frame, np.abs(a * difficulty - b) > ROUNDING, f"{problem} {advice(frame)}")
        # `item_table` names every family but the logistic ones of right/wrong answers.
        is_logistic = columns.str.fullmatch(_LOGISTIC).any() or (
            "n_answers" in columns and not any(stated)
        )
        frame = frame.assign(**kept)
        return cls(frame, stated, implied, bool(is_logistic), unsure & (not is_ours), versions)

    @cached_property
    def declared(self) -> list[tuple | int | None]:
        """Each item's entry in the column ``categories``."""
        if "categories" not in self.frame:
            return [None] * len(self.frame)
        return list(map(read_categories, self.frame.index, self.frame["categories"]))

    @cached_property
    def n_categories(self) -> np.ndarray:
        """How many categories each item has: as declared, or else one more than its thresholds."""
        counts = np.full(len(self.frame), 2)
        for column in self.frame:
            if (match := NUMBERED.fullmatch(column)) and not column.startswith(("a_", "loading_")):
                counts = np.maximum(
                    counts, self.frame[column].notna().to_numpy() * (int(match[2]) + 1)
                )
        sizes = np.array([len(v) if isinstance(v, tuple) else v or 0 for v in self.declared], int)
        refuse(
            self.frame,
            (sizes > 0) & (sizes < counts),
            "has too few categories for its thresholds. List one code more than it has thresholds.",
        )
        return np.maximum(counts, sizes)

    @cached_property
    def itemset(self) -> ItemSet:
        """The items' families, as the table names them or its columns imply, and their scales."""
        frame, counts = self.frame, self.n_categories
        if not len(frame):
            raise ValueError("The item table is empty. Give a row for each item.")
        has_c, has_u = (np.abs(numbers(frame, k) - usual) > 0 for k, usual in NEUTRAL.items())
        signs = [self.implied != "", counts > 2, has_u, has_c]
        names = np.select(signs, [self.implied, "", "4pl", "3pl"], "2pl").tolist()
        named = {name: one_family(name) for name in set(names) - {""}}
        found = [stated or named.get(name) for stated, name in zip(self.stated, names, strict=True)]
        refuse(
            frame,
            np.array([family is None for family in found]),
            "has several thresholds, and the table does not say of which model. Add a column "
            'family, or pass family= to pmcore.read_items: "graded", "partial_credit", '
            '"rating_scale" or "nominal".',
        )
        families = [family for family in found if family]
        sizes = [family.n_categories or k for family, k in zip(families, counts, strict=True)]
        if len(columns := slope_columns(frame)) > 1 and all(map(has_predictor, set(families))):
            loads = np.column_stack([numbers(frame, column) != 0 for column in columns])
            loads[~loads.any(axis=1), 0] = True
            labels = tidy([column.removeprefix("a_") for column in columns]).tolist()
            return ItemSet(families, sizes, Scales.loading(labels, loads))
        itemset = ItemSet(families, sizes)
        if "scale" in frame and set(map(meaning, frame["scale"])) <= set(NORMAL_METRIC):
            raise ValueError(
                "The column scale names each item's ability, and here it seems to hold the "
                'constant D. Rename it to D, and use pmcore.read_items(table, "difficulty").'
            )
        if "scale" in frame and frame["scale"].nunique() > 1:
            scales = pd.Categorical(frame["scale"]).remove_unused_categories()
            return on_scales(itemset, scales, frame.index, fewest=1)
        return itemset

    @property
    def categories(self) -> list[tuple]:
        """Each item's codes, which count from 0 unless the table lists them."""
        pairs = zip(self.declared, self.itemset.n_categories, strict=True)
        return [
            codes if isinstance(codes, tuple) else tuple(range(count)) for codes, count in pairs
        ]

    def items(self) -> Items:
        """Return the items, refusing any that lack a value."""
        itemset, present = self.itemset, {name.partition("_")[0] for name in self.frame}
        usual = {
            name: value for name, value in {"a": 1.0, **NEUTRAL}.items() if name not in present
        }
        known = itemset.of_values(lambda parameter, _: usual.get(parameter.name, np.nan))
        values = self.values(itemset, known)
        for name, places in itemset.places.items():
            refuse(
                self.frame,
                (places >= 0) & np.isnan(values[places]),
                f"has no value of {name}{', or too few for its categories' * (places.ndim > 1)}. "
                "Fill it in, or drop that row.",
            )
        return Items(itemset, values)

    def values(self, itemset: ItemSet, known: np.ndarray) -> np.ndarray:
        """Return the flat values of these items, and warn of what may have been misread."""
        values = read_values(self.frame, itemset, known)
        if conflict := self.conflict(itemset):
            warn(
                f"{conflict}, so its values may mean something else here. Use the table's family. "
                "If you do mean this one, give the values under pmcore's own names."
            )
        # With slopes of 1 both readings agree, and with several slopes only ours has a meaning.
        unsure = self.unsure & ~(slopes_of(itemset, values) == 1).all(axis=1)
        if not itemset.has_slope_vectors and any(
            is_built_in(group.family) and has_predictor(group.family) and unsure[group.items].any()
            for group in itemset.groups
        ):
            warn(
                "The item table's b was read as pmcore's intercept, in a theta - b. Most other "
                "sources write b for the difficulty, in a (theta - b). Say which it is, with "
                'pmcore.read_items(table, "pmcore") or pmcore.read_items(table, "difficulty").'
            )
        return values

    def conflict(self, itemset: ItemSet) -> str:
        """Describe an item whose original columns suggest another family, if any does."""
        for group in (group for group in itemset.groups if is_built_in(group.family)):
            family, implied = group.family, self.implied[group.items]
            # Partial credit items may form a rating scale, and are nominal items too.
            fitting = ["", "rating_scale", family.name]
            fitting += ["partial_credit"] * (family.name in ("rating_scale", "nominal"))
            wrong = ~np.isin(implied, fitting) & (self.n_categories[group.items] > 2)
            wrong |= self.is_logistic and getattr(family, "link", "logit") != "logit"
            if wrong.any():
                return (
                    f"The item {show(self.frame.index[group.items[wrong][0]])} has the columns of "
                    f"the family {implied[wrong][0] or '2pl'}, and here it is {family!r}"
                )
        return ""


def signed(table: pd.DataFrame, families: Sequence[str] = ()) -> pd.DataFrame:
    """Mark a table as pmcore's, and name its only family. This outlasts a choice of columns."""
    table.attrs["family"] = families[0] if len(set(families)) == 1 else ""
    return table


def stated_families(frame: pd.DataFrame, default: str | None = None) -> list[Family | None]:
    """Return the family that a table names for each item, or None."""
    texts = frame["family"].tolist() if "family" in frame else [default] * len(frame)
    known = {text: table_family(str(text).strip()) for text in set(texts) if meaning(text)}
    if unknown := [text for text, family in known.items() if family is None]:
        raise ValueError(
            f"The item table names the family {show(unknown[0])}. Use one of {', '.join(NAMES)}. "
            "If it is your own family, define its class first, and if that takes arguments, build "
            "a model with it. If the column family means something else, drop it."
        )
    return [known.get(text) for text in texts]


def names_of(families: Sequence[Family | None]) -> np.ndarray:
    """Return the families' names as translations take them."""
    return np.array([family.name if family else "" for family in families], str)


def _is_own(column: str, parameters: set[str]) -> bool:
    return re.sub(r"_\d+$", "", column) in parameters.difference(BUILT_IN_PARAMETERS)


def _has(frame: pd.DataFrame, columns: str) -> np.ndarray:
    """Flag the items that have a value in any column that matches."""
    cells = [frame[name].notna().to_numpy() for name in frame if re.fullmatch(columns, name)]
    return np.any([np.zeros(len(frame), bool), *cells], axis=0)
