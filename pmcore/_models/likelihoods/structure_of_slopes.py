"""The scales of a likelihood's items, and which slopes a user's own graph leaves at 0."""

from typing import cast

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pmcore._families.itemset import ItemSet, Scales
from pmcore._families.scales import is_count, on_scales
from pmcore._ops.arguments import Test, is_fixed, item_values, known_shape
from pmcore._ops.graphs import depends_on, substitute, value_of

_MOVED = (
    "A slope that was always 0 when the model was built is no longer. Build the model again, or "
    "say which items load on which scales with a dict for scales=."
)


def place_on_scales(
    test: Test, scales: object, items: pd.Index | None, order: pd.Index | None
) -> tuple[ItemSet, TensorVariable]:
    """Return the items on their scales, and their flat values."""
    size = known_shape(test.values)[0]
    if items is None and size is None:
        raise ValueError("The number of items is not known. Give shape= or dims=.")
    if items is None:
        items = pd.RangeIndex((size or 0) * test.pattern.size // test.pattern.n_values)
    itemset, tensors = on_scales(test.pattern, scales, items, order=order), dict(test.tensors)
    values = item_values(itemset, tensors, (None, itemset.size), itemset.size)
    slopes = [name for name in tensors if itemset.dims_of(name)[1] == "scale"]
    if not (is_count(scales) and len(slopes) == 1):
        return itemset, values
    # Knowing the zeros makes a bifactor or testlet model's integral short and exact.
    loads = np.broadcast_to(_can_load(tensors[slopes[0]]), itemset.loads.shape)
    if loads.all() or not loads.any():
        return itemset, values
    assert itemset.scales is not None
    described = Scales.loading(itemset.scales.names, loads)
    itemset = ItemSet(itemset.families, itemset.n_categories, described)
    values = item_values(itemset, tensors, (None, itemset.size), itemset.size)
    stray = (abs(tensors[slopes[0]]) * ~loads).max()
    return itemset, CheckAndRaise(ValueError, _MOVED)(values, ~(stray > 0))


def _can_load(slopes: TensorVariable) -> np.ndarray:
    """Flag the slopes that are not 0 with the free variables at random values of either sign."""
    model, rng = pm.Model.get_context(error_if_none=False), np.random.default_rng(0)
    free = depends_on([slopes], model.free_RVs if model else [])
    if any(None in known_shape(rv) or rv.dtype != "float64" for rv in free):
        return np.ones((), bool)
    found = np.zeros((), bool)
    shapes = {rv: cast("tuple[int, ...]", known_shape(rv)) for rv in free}
    for low, high in ((0.1, 0.9), (-0.9, -0.1), (2, 50)):
        values = {rv: rv.type.filter_variable(rng.uniform(low, high, shapes[rv])) for rv in free}
        (graph,) = substitute([slopes], values)
        if not is_fixed(graph):
            return np.ones((), bool)
        with np.errstate(all="ignore"):
            found = found | (value_of(graph) != 0)
    return found
