"""An item set in PyTensor: its flat values, log-probabilities and draws."""

from collections.abc import Iterator, Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._families.itemset import Group, ItemSet


def flattened(
    itemset: ItemSet, named: Mapping[str, TensorVariable], size: int | TensorVariable
) -> TensorVariable:
    """Return the flat values of ``size`` items from tensors along their `dims_of`."""
    parts, scales = [], itemset.scale_of_slope
    for group in itemset.groups:
        columns = []
        for parameter in group.family.parameters:
            width, value = group.width(parameter), pt.atleast_1d(named[parameter.name])
            if itemset.dims_of(parameter.name)[1] == "scale":
                value = pt.broadcast_to(value, itemset.loads.shape)
                if not itemset.loads.all():
                    value = value[np.arange(itemset.size)[:, None], scales] * (scales >= 0)
            value = value[:, None] if value.ndim == 1 else value[:, :width]
            if value.type.broadcastable[0] or (value.type.broadcastable[1] and width > 1):
                value = pt.broadcast_to(value, (size, width))
            columns.append(value if len(itemset.groups) == 1 else value[group.items])
        parts.append(pt.concatenate(columns, axis=1).ravel())
    return pt.concatenate(parts).astype("float64")


def each_group(
    pattern: ItemSet, values: TensorVariable
) -> Iterator[tuple[Group, slice | np.ndarray, dict[str, TensorVariable]]]:
    """Yield each group, an index of its items and its parameters. See `ItemSet.pattern`."""
    for group in pattern.groups:
        if pattern.size == 1:
            yield group, slice(None), group.named(values.reshape((-1, len(group.columns))))
        else:
            of_group = pt.specify_shape(values, pattern.n_values)[group.values]
            items = group.items if len(pattern.groups) > 1 else slice(None)
            yield (
                group,
                items,
                group.named(of_group.reshape((group.items.size, len(group.columns)))),
            )


def n_items(pattern: ItemSet, values: TensorVariable) -> int | TensorVariable:
    """Return the number of items."""
    return values.shape[0] // pattern.n_values if pattern.size == 1 else pattern.size


def conditions(pattern: ItemSet, values: TensorVariable) -> dict[str, TensorVariable]:
    """Return what the values must satisfy, by its description."""
    found: dict[str, TensorVariable] = {}
    for group, _, named in each_group(pattern, values):
        for parameter in group.family.parameters:
            name, value, (lower, upper) = parameter.name, named[parameter.name], parameter.support
            rules = {}
            if np.isfinite(parameter.support).any():
                rules[f"{lower:.3g} <= {name} <= {upper:.3g}"] = (value >= lower) & (value <= upper)
            if parameter.ordered and group.n_categories > 2:
                rules[f"{name} increasing"] = value[:, 1:] >= value[:, :-1]
            for text, rule in rules.items():
                found[text] = pt.all(rule) & found.get(text, np.array(True))
    return found


def at_abilities(
    pattern: ItemSet, values: TensorVariable, theta: TensorVariable
) -> Iterator[tuple[Group, slice | np.ndarray, TensorVariable, dict[str, TensorVariable]]]:
    """Do `each_group`, with the abilities and parameters that a family's formula takes.

    On several scales each item gets its own predictor ``a . theta``, and a slope of 1.
    """
    for group, items, named in each_group(pattern, values):
        if not pattern.scales:
            yield group, items, theta, named
            continue
        seen = theta.T[pattern.scale_of_slope[group.items]]
        if pattern.has_slope_vectors:
            (name,) = (p.name for p in group.family.parameters if p.kind == "slope")
            seen = (named[name] * seen).sum(axis=1, keepdims=True)
            named[name] = pt.ones((group.items.size, 1, 1))
        yield group, items, seen, named


def draws(
    pattern: ItemSet, values: TensorVariable, theta: TensorVariable, uniform: TensorVariable
) -> TensorVariable:
    """Turn persons x items of uniform numbers into answers at the persons' abilities."""
    if pattern.scales and not pattern.has_slope_vectors:
        by_scale = pattern.by_scale
        parts = [
            draws(v.set, values[v.values], theta[:, k], uniform[:, v.items])
            for k, v in by_scale.items()
        ]
        order = np.argsort(np.concatenate([v.items for v in by_scale.values()]))
        return pt.concatenate(parts, axis=1)[:, order]
    parts = [
        group.family._draw(seen, uniform[:, items].T, **named).astype("uint8")
        for group, items, seen, named in at_abilities(pattern, values, theta)
    ]
    if len(parts) == 1:
        return parts[0].T
    return pt.concatenate(parts)[np.argsort(np.concatenate([g.items for g in pattern.groups]))].T
