"""Responses read as their items' families need them."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pmcore._data.cells import show, show_some
from pmcore._data.convert import as_responses
from pmcore._data.responses import Responses
from pmcore._families.base import Family
from pmcore._families.itemset import ItemSet
from pmcore._families.names import BUILT_IN_PARAMETERS, families_of, one_family


def _mentioned(family: object) -> list[Family]:
    if isinstance(family, str) or not isinstance(family, Iterable):
        return [one_family(family)]
    given = family.values() if isinstance(family, Mapping) else family
    return [one_family(each) for each in given]


def parameter_names(family: object, given: Iterable[str]) -> list[str]:
    """Return the ``given`` names that are parameters, refusing those of other built-in families."""
    declared = {p.name for each in dict.fromkeys(_mentioned(family)) for p in each.parameters}
    if foreign := [name for name in given if name in BUILT_IN_PARAMETERS and name not in declared]:
        raise ValueError(
            f"{foreign[0]}= is given, but these items have only {sorted(declared)}. "
            "Leave it out, or choose a family that has it."
        )
    return [name for name in given if name in declared]


def shared_steps(family: object) -> set[str]:
    """Return the parameters that all items share, so that a vector of one is by threshold."""
    declared = (p for each in set(_mentioned(family)) for p in each.parameters)
    return {p.name for p in declared if p.shared and p.per_threshold}


def read_test(
    data: object, family: object, link: object, categories: object
) -> tuple[Responses, ItemSet]:
    """Return the responses and their items. Categories are inferred if a family needs them."""
    if categories is None and any(each.n_categories != 2 for each in _mentioned(family)):
        categories = "infer"
    responses = as_responses(data, categories=categories)
    itemset = ItemSet(families_of(family, link, responses.items), responses.n_categories)
    check_categories(itemset, responses.items)
    return responses, itemset


def check_categories(itemset: ItemSet, items: pd.Index) -> None:
    """Refuse items with a number of categories that their family does not take."""
    for group in itemset.groups:
        if group.family.n_categories not in (None, group.n_categories):
            others = np.delete(items[group.items], 0)
            raise ValueError(
                f"The item {show(items[group.items[0]])} has {group.n_categories} categories"
                + (f", like {show_some(others)}" if len(others) else "")
                + f", and the family {group.family!r} takes {group.family.n_categories}. Use "
                'pmcore.irt_model with "graded" or "partial_credit" for such items; family= takes '
                "a dict by item label."
            )


def slope_names(family: object) -> set[str]:
    """Return the names of the slopes of which an item has just one."""
    declared = (p for each in _mentioned(family) for p in each.parameters)
    return {p.name for p in declared if p.kind == "slope" and not p.per_threshold}
