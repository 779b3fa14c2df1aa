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
from pmcore._ops.graphs import picks_rows, value_of
from pmcore._persons.population import MultiNormal, pairs

# Closer to 1, two scales are one, and the grid that tells them apart grows without limit.
_MOST_CORRELATION = 0.995
_NO_CORRELATION = (
    "correlation is not symmetric with 1 on its diagonal. Give the correlation matrix itself, and "
    "not a covariance or a Cholesky factor; the SDs go in sigma."
)


def _packed(correlation: object, names: pd.Index) -> TensorVariable:
    """Return the ones and the entries above the diagonal, from any form that users give.

    A stack of matrices gives a row for each.
    """
    size, tensor = len(names), as_tensor(correlation)
    if tensor.ndim < 3:
        check_order(correlation, names, "correlation", "scales")
    shape, n_pairs = known_shape(tensor), size * (size - 1) // 2
    if tensor.ndim > 3 or shape[-2:] not in ((), (n_pairs,), (size, size), (None,) * tensor.ndim):
        raise ValueError(f"correlation has shape {shape}. Give a {size} x {size} matrix.")
    if tensor.ndim < 2:
        whole = pt.concatenate([np.ones(size), pt.broadcast_to(tensor, (n_pairs,))])
        tensor = pt.specify_shape(whole, size + n_pairs)
    elif tensor.ndim == 3:
        tensor = _by_person(tensor, size)
    else:
        tensor = _checked(tensor)[pairs(size)]
    if is_fixed(tensor):
        rows = np.atleast_2d(value_of(tensor))
        if not MultiNormal(np.zeros((1, size)), rows).is_proper:
            raise ValueError("correlation is not positive definite. Check its values.")
    return tensor


def _checked(matrices: TensorVariable) -> TensorVariable:
    ones = pt.diagonal(matrices, axis1=-2, axis2=-1)
    gaps = abs(matrices - matrices.swapaxes(-1, -2)).max() + abs(ones - 1).max()
    if is_fixed(matrices) and value_of(gaps) > 1e-6:
        raise ValueError(_NO_CORRELATION)
    return CheckAndRaise(ValueError, _NO_CORRELATION)(matrices, ~(gaps > 1e-6))


def _by_person(matrices: TensorVariable, size: int) -> TensorVariable:
    """Pack a stack. Of ``matrices[group]`` the groups' are packed, and not every person's."""
    is_picked = matrices.owner and picks_rows(matrices.owner)
    matrices, index = matrices.owner.inputs if is_picked else (matrices, slice(None))
    packed = _checked(matrices)[:, pairs(size)[0], pairs(size)[1]]
    return pt.specify_shape(packed, (None, pairs(size)[0].size))[index]


def packed_covariance(sd: TensorVariable, correlation: TensorVariable) -> TensorVariable:
    """Return it for rows of SDs, and the packed correlations with their ones."""
    size = sd.type.shape[1]
    # Products with matrices, unlike indexing, let a coreset's rows be taken first.
    one, other = (pt.dot(sd, np.eye(size)[:, each]) for each in pairs(size))
    return one * other * correlation


def free_correlation(
    priors: Priors, names: pd.Index, free: np.ndarray, groups: pd.Index | None
) -> TensorVariable:
    """Add a builder's ``correlation`` to the model in context, and return it packed.

    ``free`` is scales x scales of flags, after an axis for the ``groups`` if those differ. The
    scales that they link must form blocks, and all other correlations are 0.
    """
    model, size, given = pm.modelcontext(None), len(names), priors.given.get("correlation")
    add_dim(model, "scale_2", names)
    if priors.fixed_value("correlation") is not None:
        found = _packed(given, names)
        if found.ndim == 2 and (groups is None or known_shape(found)[0] != len(groups)):
            raise ValueError(
                "priors gives several correlation matrices. Give one, or one for each group."
            )
    elif not (at := np.nonzero(np.triu(free, 1)))[0].size:
        found = _packed(0.0, names)
    else:
        labels = [f"{names[j]}, {names[k]}" for j, k in zip(*at[-2:], strict=True)]
        if groups is not None and free.ndim == 3:
            labels = [f"{groups[g]}, {pair}" for g, pair in zip(at[0], labels, strict=True)]
        add_dim(model, "scale_pair", pd.Index(labels))
        # Any partial correlations, each given the scales before the pair's first, make a matrix.
        below = pt.zeros(free.shape)[(*at[:-2], at[-1], at[-2])].set(_partial(priors, len(labels)))
        left = pt.exp(pt.dot(pt.log1p(-(below**2)), np.tri(size, k=-1).T) / 2)
        root, (one, other) = (below + np.eye(size)) * left, pairs(size)
        found = pt.switch(one == other, 1.0, (root @ root.swapaxes(-1, -2))[..., one, other])
    dims = ("group", "scale", "scale_2")[2 - found.ndim :]
    pm.Deterministic("correlation", found[..., packed_places(size)], dims=dims)
    return found


def _partial(priors: Priors, count: int) -> TensorVariable:
    given = priors.given.get("correlation")
    priors.used.add("correlation")
    if getattr(getattr(getattr(given, "owner", None), "op", None), "ndim_supp", 0):
        raise ValueError(
            "The prior of 'correlation' is that of each partial correlation, so give a scalar "
            "distribution on (-1, 1). For an LKJ prior, use pmcore.MarginalIRT(correlation=)."
        )
    if priors.is_custom("correlation") and not is_by_group(priors):
        unused: Any = None
        return priors.create("correlation", "partial_correlation", ("scale_pair",), unused)
    ends = -_MOST_CORRELATION, _MOST_CORRELATION
    return pm.Uniform("partial_correlation", *ends, dims="scale_pair", shape=count)


def is_by_group(priors: Priors) -> bool:
    """Tell whether the user asked for each group's own correlations."""
    given = priors.given.get("correlation")
    return isinstance(given, str) and given == "by_group"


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
    """Return theta, or mu and sigma, as the likelihood takes them, or refuse them."""
    assert itemset.scales is not None
    names, size, found = pd.Index(itemset.scales.names), itemset.n_scales, {}
    if "theta" in people and correlation is not None:
        raise TypeError("correlation= is for MarginalIRT. With IRT, it belongs in theta's prior.")
    if correlation is None and not ("theta" in people or itemset.has_slope_vectors):
        raise TypeError("scales= needs correlation=: a matrix, or 0 for independent scales.")
    for name in ("theta",) if "theta" in people else ("mu", "sigma"):
        value = people[name]
        if isinstance(value, pd.DataFrame) and responses is not None:
            check_order(value, responses.persons, name)
        check_order(
            value.columns if isinstance(value, pd.DataFrame) else value, names, name, "scales"
        )
        known = known_shape(tensor := as_tensor(value))
        rows, columns = (1, 1, *known)[-2:]
        if (
            len(known) > 2
            or columns not in (size, 1, None)
            or (shape[0] and rows not in (shape[0], 1, None))
        ):
            raise ValueError(
                f"{name} has shape {known}. Give a number, one for each of the {size} scales, or "
                "persons x scales; to use each person's value on all scales, add an axis with "
                "[:, None]."
            )
        if name == "theta" and len(known) == 2 and columns == size:
            return {name: tensor}  # A fit must find the free variable itself.
        found[name] = as_rows(tensor, size)
    if "theta" in found:
        return found
    if is_fixed(found["sigma"]) and not (value_of(found["sigma"]) > 0).all():
        raise ValueError("sigma has a value that is not positive. Give SDs.")
    packed = _packed(0.0 if correlation is None else correlation, names)
    return found | {"sigma": packed_covariance(found["sigma"], packed)}
