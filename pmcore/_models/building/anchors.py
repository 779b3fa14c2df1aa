"""The item values that a builder's anchors and priors fix."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pmcore._data.cells import show
from pmcore._data.order import check_order
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.tables.anchors import anchored
from pmcore._models.building.priors import Priors
from pmcore._ops.arguments import check_item_parameter
from pmcore._ops.family_checks import check_families


def fixed_items(anchors: object, priors: Priors, itemset: ItemSet, items: pd.Index) -> Items:
    """Return the items with NaN where a value is free. An anchor outranks a fixed prior."""
    check_families(itemset)
    values = np.full(itemset.n_values, np.nan)
    for name, places in itemset.places.items():
        check_order(given := priors.given.get(name), items, name)
        if isinstance(given, pd.Series | pd.DataFrame) and len(given) != len(items):
            raise ValueError(
                f"priors fixes {name} for {len(given)} of {len(items)} items. Give all or a single "
                "number; anchors= fixes some."
            )
        if (value := priors.fixed_value(name)) is not None:
            parameter = itemset.parameters[name]
            value = np.atleast_2d(value) if parameter.shared and places.ndim == 2 else value
            check_item_parameter(itemset, parameter, pt.constant(value), (None, len(items)))
            values[places[places >= 0]] = np.broadcast_to(value, places.shape)[places >= 0]
    if anchors is not None:
        values = anchored(anchors, itemset, items, values)
    _share(values, itemset)
    _check_steps(values, itemset, items)
    return Items(itemset, values)


def _share(values: np.ndarray, itemset: ItemSet) -> None:
    """Fix a shared parameter for all items if it is fixed for any."""
    shared = itemset.of_values(lambda parameter, _: parameter.shared)
    for name, places in itemset.places.items():
        for column in places.reshape(itemset.size, -1).T:
            tied = column[(column >= 0) & shared[column]]
            known = np.unique(values[tied][~np.isnan(values[tied])])
            if len(known) > 1:
                raise ValueError(
                    f"These items share one {name}, as a 1PL has one slope, but its fixed values "
                    f"include {known[0]} and {known[-1]}. Use two_pl, or the family '2pl' or "
                    "'partial_credit'."
                )
            values[tied] = known[0] if len(known) else np.nan


def _check_steps(values: np.ndarray, itemset: ItemSet, items: pd.Index) -> None:
    """Refuse shared steps that cannot add up to 0 for every item, and fix a single one at 0."""
    for name in (name for name, parameter in itemset.parameters.items() if parameter.zero_sum):
        places = itemset.places[name].reshape(itemset.size, -1)
        sizes = (places >= 0).sum(axis=1)
        if (fewer := (sizes > 0) & (sizes < sizes.max())).any():
            raise ValueError(
                f"These items share their steps {name}, but {show(items[sizes.argmax()])} has "
                f"{sizes.max() + 1} categories and {show(items[fewer][0])} has "
                f"{sizes[fewer][0] + 1}. If nobody chose some of them, declare categories= in "
                'pmcore.as_responses. Otherwise give those items the family "partial_credit".'
            )
        free = np.isnan(values[taken := places[places >= 0]])
        if free.any() and not free.all():
            raise ValueError(f"Only some of the steps {name} are fixed. Give all of them, or none.")
        if free.any() and sizes.max() == 1:
            values[taken] = 0.0


def what_is_fixed(fixed: Items) -> np.ndarray:
    """Flag the scales whose origin the items set, and then those whose unit they set."""
    flags = np.array([_origin_and_unit(scale) for scale in fixed.by_scale.values()]).T
    shares = [
        k
        for k, scale in fixed.set.by_scale.items()
        if scale.set.of_values(lambda p, _: p.shared and p.kind == "slope").any()
    ]
    # One slope for all items carries one scale's unit to the others.
    flags[1, shares[0 if flags[1, shares].any() else 1 :]] = True
    return flags


def _origin_and_unit(fixed: Items) -> tuple[bool, bool]:
    kinds, known = fixed.set.kinds, ~np.isnan(fixed.values)
    # A family with nothing but intercepts and locations has a slope built in.
    built_in = any(
        all(parameter.kind in ("intercept", "location") for parameter in group.family.parameters)
        for group in fixed.set.groups
    )
    places = np.unique(fixed.values[known & (kinds == "location")])
    has_unit = built_in or places.size > 1 or known[kinds == "slope"].any()
    return bool(places.size or known[kinds == "intercept"].any()), bool(has_unit)
