"""The population of several scales, in PyTensor: its correlations and its packed covariance."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._families.itemset import ItemSet
from pmcore._kernels.scales import packed_places
from pmcore._models.building.priors import Priors
from pmcore._models.labels import add_dim
from pmcore._ops.arguments import Shape, as_tensor, is_fixed, known_shape
from pmcore._ops.graphs import value_of
from pmcore._persons.population import MultiNormal, pairs

# Closer to 1, two scales are one, and the grid that tells them apart grows without limit.
_MOST_CORRELATION = 0.995
_NO_CORRELATION = (
    "correlation is not symmetric with 1 on its diagonal. Give the correlation matrix itself, and "
    "not a covariance or a Cholesky factor; the SDs go in sigma."
)


def _upper(correlation: Any, names: pd.Index) -> TensorVariable:
    """Return the entries above the diagonal, by rows, from any form that users give."""
    check_order(correlation, names, "correlation", "scales")
    size, tensor = len(names), as_tensor(correlation)
    one, other = (each[size:] for each in pairs(size))
    if (shape := known_shape(tensor)) not in ((), (one.size,), (size, size), (None,) * tensor.ndim):
        raise ValueError(f"correlation has shape {shape}. Give a {size} x {size} matrix.")
    if tensor.ndim == 2:
        gaps = abs(tensor - tensor.T).max() + abs(pt.diagonal(tensor) - 1).max()
        if is_fixed(tensor) and value_of(gaps) > 1e-6:
            raise ValueError(_NO_CORRELATION)
        tensor = CheckAndRaise(ValueError, _NO_CORRELATION)(tensor, ~(gaps > 1e-6))[one, other]
    tensor = pt.broadcast_to(tensor, one.shape)
    if is_fixed(tensor):
        packed = np.r_[np.ones(size), value_of(tensor)]
        if not MultiNormal(np.zeros((1, size)), packed[None]).is_proper:
            raise ValueError("correlation is not positive definite. Check its values.")
    return tensor


def _with_ones(upper: TensorVariable, size: int) -> TensorVariable:
    return pt.specify_shape(pt.concatenate([np.ones(size), upper]), size * (size + 1) // 2)


def packed_covariance(sd: TensorVariable, correlation: TensorVariable) -> TensorVariable:
    """Return it for rows of SDs, and the packed correlations with their ones."""
    size = sd.type.shape[1]
    # Products with matrices, unlike indexing, let a coreset's rows be taken first.
    one, other = (pt.dot(sd, np.eye(size)[:, each]) for each in pairs(size))
    return one * other * correlation


def free_correlation(priors: Priors, names: pd.Index) -> TensorVariable:
    """Add a builder's ``correlation`` to the model in context, and return it packed."""
    model, size, given = pm.modelcontext(None), len(names), priors.given.get("correlation")
    priors.used.add("correlation")
    add_dim(model, "scale_2", names)
    one, other = (each[size:] for each in pairs(size))
    if priors.fixed_value("correlation") is not None:
        upper = _upper(given, names)
    else:
        labels = [f"{names[j]}, {names[k]}" for j, k in zip(one, other, strict=True)]
        add_dim(model, "scale_pair", pd.Index(labels))
        if getattr(getattr(getattr(given, "owner", None), "op", None), "ndim_supp", 0):
            raise ValueError(
                "The prior of 'correlation' is that of each partial correlation, so give a scalar "
                "distribution on (-1, 1). For an LKJ prior, use pmcore.MarginalIRT(correlation=)."
            )
        if priors.is_custom("correlation"):
            unused: Any = None
            partial = priors.create("correlation", "partial_correlation", ("scale_pair",), unused)
        else:
            ends = -_MOST_CORRELATION, _MOST_CORRELATION
            partial = pm.Uniform("partial_correlation", *ends, dims="scale_pair", shape=one.size)
        # Any partial correlations, each given the scales before the pair's first, make a matrix.
        below = pt.zeros((size, size))[other, one].set(partial)
        left = pt.exp(pt.dot(pt.log1p(-(below**2)), np.tri(size, k=-1).T) / 2)
        root = (below + np.eye(size)) * left
        upper = pt.dot(root, root.T)[one, other]
    found = _with_ones(upper, size)
    pm.Deterministic("correlation", found[packed_places(size)], dims=("scale", "scale_2"))
    return found


def as_rows(value: TensorVariable, size: int) -> TensorVariable:
    """Return one row, or a row a person, with a column for each scale."""
    rows = pt.atleast_2d(value)
    rows = rows * np.ones(size) if rows.type.broadcastable[1] else rows
    return pt.specify_shape(rows, (rows.type.shape[0], size))


def for_scales(
    itemset: ItemSet,
    shape: Shape,
    responses: Responses | None,
    people: dict[str, Any],
    correlation: Any,
) -> dict[str, TensorVariable]:
    """Return `MarginalIRT`'s mu and sigma as the likelihood takes them, or refuse them."""
    assert itemset.scales is not None
    names, size, found = pd.Index(itemset.scales.names), itemset.n_scales, {}
    if correlation is None:
        raise TypeError("scales= needs correlation=: a matrix, or 0 for independent scales.")
    for name in ("mu", "sigma"):
        value = people[name]
        if isinstance(value, pd.DataFrame) and responses is not None:
            check_order(value, responses.persons, name)
        check_order(
            value.columns if isinstance(value, pd.DataFrame) else value, names, name, "scales"
        )
        own = known_shape(tensor := as_tensor(value))
        rows, columns = (1, 1, *own)[-2:]
        if (
            len(own) > 2
            or columns not in (size, 1, None)
            or (shape[0] and rows not in (shape[0], 1, None))
        ):
            raise ValueError(
                f"{name} has shape {own}. Give a number, one for each of the {size} scales, or "
                "persons x scales; [:, None] makes one value a person serve all scales."
            )
        found[name] = as_rows(tensor, size)
    if is_fixed(found["sigma"]) and not (value_of(found["sigma"]) > 0).all():
        raise ValueError("sigma has a value that is not positive. Give SDs.")
    packed = _with_ones(_upper(correlation, names), size)
    return found | {"sigma": packed_covariance(found["sigma"], packed)}
