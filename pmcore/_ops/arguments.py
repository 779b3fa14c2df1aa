"""The arguments of a likelihood, checked and turned into tensors."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.type import RandomType

from pmcore._data.coding.declare import Categories
from pmcore._data.convert import as_responses
from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._data.weights import check_weights
from pmcore._families.base import Parameter
from pmcore._families.itemset import ItemSet
from pmcore._families.names import families_of, implied_family
from pmcore._families.reading import (
    check_categories,
    parameter_names,
    read_test,
    shared_steps,
    slope_names,
)
from pmcore._families.symbolic import flattened
from pmcore._ops.family_checks import check_families
from pmcore._ops.graphs import value_of
from pmcore._ops.observed import encode, has_value, to_tensor

if TYPE_CHECKING:
    from pytensor.xtensor.type import XTensorVariable

Shape = tuple[int | None, ...]


class Test(NamedTuple):
    """Which items there are (see `ItemSet.pattern`), their flat values, and any answers to them.

    ``tensors`` are the parameters by name. With scales, the values have yet to be made from them.
    """

    pattern: ItemSet
    values: TensorVariable
    tensors: Mapping[str, TensorVariable]
    y: TensorVariable | None = None
    responses: Responses | None = None
    categories: tuple[tuple[Hashable, ...], ...] | None = None


def known_shape(y: TensorVariable) -> Shape:
    """Return a tensor's shape as far as it is known before anything runs."""
    if isinstance(y, SharedVariable):
        return value_of(y).shape
    if None in y.type.shape and has_value(y):
        return tuple(int(size) for size in value_of(y.shape))
    return y.type.shape


def is_fixed(variable: Variable) -> bool:
    """Tell whether a graph holds only constants and data."""
    random = any(isinstance(v.type, RandomType) for v in ancestors([variable]))
    return has_value(variable) and not random


def has_dims(value: object) -> bool:
    """Tell whether a value is a variable of ``pymc.dims``."""
    return isinstance(value, Variable) and hasattr(value.type, "dims")


def without_dims(value: object) -> object:
    """Return a variable of ``pymc.dims`` as a plain tensor, and anything else as it is."""
    return cast("XTensorVariable", value).values if has_dims(value) else value


def as_tensor(value: object) -> TensorVariable:
    """Return numbers, or a variable with or without named dimensions, as a plain tensor."""
    value = without_dims(value)
    return pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, float))


def _fits(length: int | None, size: int | None) -> bool:
    return None in (size, length) or length in (size, 1)


def for_persons(
    shape: Shape, responses: Responses | None, **given: object
) -> dict[str, TensorVariable]:
    """Return values for all persons or for each, having refused wrong shapes, orders and values."""
    checked = {}
    for name, value in given.items():
        if responses is not None:
            check_order(value, responses.persons, name)
        tensor = checked[name] = as_tensor(1.0 if value is None and name == "weights" else value)
        if tensor.ndim > 1 or (tensor.ndim and not _fits(known_shape(tensor)[0], shape[0])):
            raise ValueError(
                f"{name} has shape {known_shape(tensor)}, but the responses have shape {shape}. "
                "Give one value for each person (row), or a single number."
            )
        if name in ("mu", "sigma") and tensor.type.shape == (1,):
            checked[name] = tensor[0]
        if is_fixed(tensor):
            values = np.atleast_1d(value_of(tensor))
            if name == "weights":
                check_weights(values, values.size)
            if name == "sigma":
                _refuse(name, values, values > 0, "positive")
            _refuse(name, values, ~np.isnan(values))
    return checked


def _interval(lower: float, upper: float) -> str:
    """Describe a support, which is open where it stops just short of a round number."""
    ends = round(lower, 9), round(upper, 9)
    left, right = "[" if ends[0] == lower else "(", "]" if ends[1] == upper else ")"
    return f"in {left}{ends[0]:g}, {ends[1]:g}{right}"


def _refuse(name: str, values: np.ndarray, valid: np.ndarray, wanted: str = "a number") -> None:
    if not valid.all():
        at = np.unravel_index(np.argmin(valid), valid.shape)
        position = ", ".join(map(str, at))
        raise ValueError(f"{name} is {values[at]} at position {position}. Make it {wanted}.")


def read_arguments(
    observed: object,
    name: str,
    kind: tuple[object, object, Categories],
    given: dict[str, object],
    size: TensorLike | None = None,
) -> Test:
    """Read a likelihood's responses, if it has any, and its ``kind``: family, link and categories.

    The item parameters are taken out of ``given``. ``size`` is the number of items, if known.
    """
    family, link, categories = kind
    for key in [key for key, value in given.items() if value is None]:
        del given[key]
    family = implied_family(given) if family is None else family
    named = {key: given.pop(key) for key in parameter_names(family, given)}
    tensors = {key: as_tensor(value) for key, value in named.items()}
    for key in shared_steps(family):
        if key in tensors and tensors[key].ndim == 1:
            tensors[key], named[key] = tensors[key][None], None
    # A slope may have a column for each scale, which is checked once the scales are known.
    slopes = slope_names(family) if "scales" in given else ()
    plain = tensors | {k: tensors[k][:, 0] for k in slopes if k in tensors and tensors[k].ndim == 2}
    observed = without_dims(observed)
    observed = observed.data if isinstance(observed, Constant) else observed
    if observed is not None and not isinstance(observed, Variable):
        responses, itemset = read_test(observed, family, link, categories)
        for key, value in named.items():
            check_order(value, responses.items, key)
        values = item_values(itemset, plain, responses.shape, itemset.size)
        answers = to_tensor(responses._store, name), responses, responses.categories
        return Test(itemset.pattern, values, tensors, *answers)
    if observed is not None and observed.ndim != 2:
        raise ValueError(
            f"The responses have {observed.ndim} dimensions. Give a persons x items matrix."
        )
    lengths = [v.shape[0] for v in tensors.values() if v.ndim and not v.type.broadcastable[0]]
    if observed is not None:
        shape, size = known_shape(observed), next(iter(lengths), observed.shape[1])
    else:
        size = pt.as_tensor(size if size is not None else next(iter(lengths), 1))
        shape = (None, int(value_of(size)) if has_value(size) else None)
    itemset, declared = _without_answers(shape[1], (family, link, categories), plain)
    values = item_values(itemset, plain, shape, size)
    if observed is None:
        return Test(itemset.pattern, values, tensors, categories=declared)
    if any(each != tuple(range(len(each))) for each in declared or ()):
        raise ValueError(
            "categories= lists codes, but a tensor of responses counts its categories from 0. Pass "
            "the answers themselves; or pmcore.as_responses(answers, categories=...).to_pandas() "
            "as the tensor's data, and the number of categories here."
        )
    return Test(itemset.pattern, values, tensors, encode(observed, itemset))


def _without_answers(
    m: int | None, kind: tuple[object, object, Categories], tensors: Mapping[str, TensorVariable]
) -> tuple[ItemSet, tuple[tuple[Hashable, ...], ...] | None]:
    """Return the items and any declared categories. Otherwise the thresholds tell their number."""
    family, link, categories = kind
    families = families_of(family, link, None if m is None else pd.RangeIndex(m))
    m, declared = m or len(families), None
    if categories is not None:
        blank = as_responses(np.full((1, m), np.nan), categories=categories)
        counts, declared = blank.n_categories, blank.categories
    else:
        counts = np.full(m, 2)
        for tensor in (tensor for tensor in tensors.values() if tensor.ndim == 2):
            if (width := known_shape(tensor)[1]) is None:
                raise ValueError("The number of thresholds is not known. Pass categories=.")
            if is_fixed(tensor) and len(value := value_of(tensor)) == m:
                counts = np.maximum(counts, np.isfinite(value).sum(axis=1) + 1)
            else:
                counts = np.maximum(counts, width + 1)
    fixed = np.array([family.n_categories or 0 for family in families])
    if not isinstance(categories, Mapping):
        counts = np.where(fixed, fixed, counts)
    itemset = ItemSet(families, counts)
    check_categories(itemset, pd.RangeIndex(m))
    if declared is not None:
        pairs = zip(declared, counts, strict=True)
        declared = tuple(codes if len(codes) == k else tuple(range(k)) for codes, k in pairs)
    return itemset, declared


def item_values(
    itemset: ItemSet, tensors: Mapping[str, TensorVariable], shape: Shape, size: TensorLike | None
) -> TensorVariable:
    """Return the flat values, having refused wrong shapes and impossible values."""
    check_families(itemset)
    for name, parameter in itemset.parameters.items():
        if name not in tensors:
            raise TypeError(f"The items ({itemset}) need the parameter {name}=.")
        check_item_parameter(itemset, parameter, tensors[name], shape)
    return flattened(itemset, tensors, size)


def check_item_parameter(
    itemset: ItemSet, parameter: Parameter, tensor: TensorVariable, shape: Shape
) -> None:
    """Refuse a parameter of the wrong shape, or with fixed values that are impossible."""
    name, places, found = parameter.name, itemset.places[parameter.name], known_shape(tensor)
    if itemset.dims_of(name)[1] == "scale":
        return _check_slopes(itemset, name, tensor)
    if places.ndim == 2 and (tensor.ndim != 2 or found[1] not in (None, places.shape[1])):
        raise ValueError(
            f"{name} has shape {found}, but the items have up to {places.shape[1] + 1} categories. "
            f"Give it the shape (items, {places.shape[1]}), or declare others with categories=."
        )
    if tensor.ndim == 2 and places.ndim == 1 and found[1] == 1 and parameter.per_threshold:
        found = found[:1]
    if len(found) > places.ndim or (found and not _fits(found[0], shape[1])):
        sizes = f"{shape[1]} items" if shape[0] is None and shape[1] else f"shape {shape}"
        thresholds = ' For thresholds, pass family="graded" or "partial_credit".' * (len(found) > 1)
        raise ValueError(
            f"{name} has shape {found}, but the responses have {sizes}. "
            f"Give one value for each item (column), or a single number.{thresholds}"
        )
    if not is_fixed(tensor):
        return
    values, present = np.broadcast_arrays(value_of(tensor).reshape(found or 1), places >= 0)
    lower, upper = parameter.support
    rule = _interval(lower, upper) if np.isfinite(parameter.support).any() else "a number"
    _refuse(name, values, ((values >= lower) & (values <= upper)) | ~present, rule)
    if values.ndim == 2 and len(values) == itemset.size:
        ordered = itemset.rises[places] & present
        falls = ordered & (values < np.roll(values, 1, axis=1))
        _refuse(name, values, ~falls, "at least the threshold before it")


def _check_slopes(itemset: ItemSet, name: str, tensor: TensorVariable) -> None:
    found, wanted = known_shape(tensor), itemset.loads.shape
    if len(found) not in (0, 2) or not all(map(_fits, found, wanted)):
        raise ValueError(
            f"{name} has shape {found}. Give items x scales, {wanted}; to use each item's slope on "
            "all of its scales, add an axis with [:, None]."
        )
    if is_fixed(tensor):
        values = np.broadcast_to(value_of(tensor), wanted)
        _refuse(name, values, np.isfinite(values))
        if found == wanted:
            rule = "0, or put the item on that scale"
            _refuse(name, values, itemset.loads | (values == 0), rule)
