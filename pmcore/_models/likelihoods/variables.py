"""The random variables behind `IRT` and `MarginalIRT`: their draws and their logp."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Variable
from pytensor.graph.type import Type
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pmcore import _compat
from pmcore._families import symbolic
from pmcore._families.itemset import ItemSet
from pmcore._families.names import is_built_in
from pmcore._families.versions import Versions
from pmcore._kernels.scales import packed_places
from pmcore._ops.formula import joint_rows
from pmcore._ops.loglik import person_loglik, weigh
from pmcore._ops.observed import source_of
from pmcore._ops.replacing import Reader, reading_type
from pmcore._persons.scales import Accuracy


class ResponsesRV(SymbolicRandomVariable):
    """Draws of responses. Its parameters are mu, sigma, the items' flat values, weights and groups.

    ``pattern`` says which items there are, and ``categories`` and ``items`` are labels, if known.
    With ``versions``, the values are theirs, and a person's group is a number from 0.
    """

    extended_signature = "[rng],[size],(),(),(v),(),()->[rng],(m)"
    marginal: bool
    pattern: ItemSet
    categories: tuple[tuple[Any, ...], ...] | None
    items: pd.Index | None
    versions: Versions | None
    accuracy: Accuracy

    @classmethod
    def rv_op(
        cls,
        *parameters: Any,
        pattern: ItemSet,
        categories: Any = None,
        items: pd.Index | None = None,
        versions: Versions | None = None,
        accuracy: Accuracy = "exact",
        size: Any = None,
        rng: Any = None,
    ) -> TensorVariable:
        """Build the random variable."""
        kind = (ScalesRV if cls.marginal else JointScalesRV) if pattern.scales else cls
        given = [pt.as_tensor(parameter) for parameter in parameters]
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            pairs = zip(given, kind.ndims_params, strict=True)
            by_row = (parameter[(..., *[0] * ndim)] for parameter, ndim in pairs)
            size = pt.as_tensor(pt.broadcast_shape(*by_row), dtype="int64")
        types = tuple(variable.type for variable in (rng, size, *given))
        built_in = all(is_built_in(group.family) for group in pattern.groups)
        build: Callable = _kept_draws if built_in else _draws
        inner, next_rng, draws = build(kind, pattern, versions, types, pt.get_vector_length(size))
        op = kind(inputs=list(inner), outputs=[next_rng, draws])
        op.pattern, op.categories, op.items = pattern, categories, items
        op.versions, op.accuracy = versions, accuracy
        if draws.ndim == 2:
            op.output_types[1] = reading_type(draws.type, Reader(pattern, categories, items).tensor)
        return op(rng, size, *given)

    def rebuild_rv(self, *parameters: Any, **options: Any) -> TensorVariable:
        """Build a variable of the same items."""
        names = ("pattern", "categories", "items", "versions", "accuracy")
        return self.rv_op(*parameters, **{name: getattr(self, name) for name in names} | options)


def _abilities(
    marginal: bool, pattern: ItemSet, rng: Variable, rows: list[Variable], *moments: TensorVariable
) -> tuple[Variable, TensorVariable]:
    """Return the next generator, and the abilities of all rows on one axis."""
    (theta, sigma), scales = moments, [pattern.n_scales] if pattern.scales else []
    if marginal and scales:
        rng, normal = _compat.draw(pt.random.normal, size=rows + scales, rng=rng)
        root = pt.linalg.cholesky(sigma[..., packed_places(pattern.n_scales)])
        theta = theta + (root * normal[..., None, :]).sum(axis=-1)
    elif marginal:
        rng, theta = _compat.draw(pt.random.normal, theta, sigma, size=rows, rng=rng)
    return rng, pt.broadcast_to(theta, rows + scales).reshape((-1, *scales))


def _draws(
    kind: type[ResponsesRV],
    pattern: ItemSet,
    versions: Versions | None,
    types: tuple[Type, ...],
    n_axes: int,
) -> tuple[tuple[Variable, ...], Variable, TensorVariable]:
    """Return an inner graph: its inputs, the next generator and the answers."""
    # One variable may serve as two parameters, but an inner graph needs distinct inputs.
    inner = tuple(each() for each in types)
    next_rng, size, mu, sigma, values, _, group = inner
    rows = [size[axis] for axis in range(n_axes)]
    next_rng, theta = _abilities(kind.marginal, pattern, next_rng, rows, mu, sigma)
    answered = versions.itemset(pattern) if versions else pattern
    shape = theta.shape[0], symbolic.n_items(answered, values)
    next_rng, uniform = _compat.draw(pt.random.uniform, size=shape, rng=next_rng)
    draws, m = symbolic.draws(answered, values, theta, uniform), shape[1]
    if versions:
        columns = pt.constant(versions.columns)[pt.broadcast_to(group, rows).ravel()]
        draws, m = pt.take_along_axis(draws, columns, axis=1), len(versions.varies)
    return inner, next_rng, draws.reshape((*rows, m))


# It holds no data, and takes as long to build as a small test does to fit.
_kept_draws = lru_cache(maxsize=16)(_draws)


class JointRV(ResponsesRV):
    """Responses at given abilities, which stand in the place of mu."""

    name = "irt"
    marginal = False
    _print_name = ("IRT", "\\operatorname{IRT}")


class JointScalesRV(JointRV):
    """The same on several scales, for each of which the abilities have a column."""

    extended_signature = "[rng],[size],(k),(),(v),(),()->[rng],(m)"


class MarginalRV(ResponsesRV):
    """Responses of persons drawn from a normal population."""

    name = "marginal_irt"
    marginal = True
    _print_name = ("MarginalIRT", "\\operatorname{MarginalIRT}")


class ScalesRV(MarginalRV):
    """The same on several scales. mu has a column for each, and sigma is the packed covariance."""

    extended_signature = "[rng],[size],(k),(s),(v),(),()->[rng],(m)"


@_compat.register_logp(ResponsesRV)
def _logp(op: ResponsesRV, given: Any, *inputs: TensorVariable, **_: Any) -> TensorVariable:
    (y,), (mu, sigma, values, weights, group) = given, inputs[2:]
    if y.dtype != "uint8" or (isinstance(y, pt.TensorConstant) and y.ndim != 2):
        y = Reader(op.pattern).tensor(y)
    if isinstance(op, JointScalesRV):
        if source_of(y) is not None:
            raise NotImplementedError(
                "The logp of IRT on several scales needs dense responses in memory, and these are "
                "sparse or on disk. Use pmcore.MarginalIRT, which integrates the abilities out."
            )
        rows = joint_rows(op.pattern, y, values, mu)
    else:
        integrated_sd = sigma if op.marginal else None
        rows = person_loglik(
            op.pattern, y, values, mu, integrated_sd, group, op.versions, op.accuracy
        )
    rules = symbolic.conditions(
        op.versions.itemset(op.pattern) if op.versions else op.pattern, values
    )
    sigma = sigma[..., : op.pattern.n_scales] if isinstance(op, ScalesRV) else sigma
    rules |= {"weights >= 0": weights >= 0, "sigma > 0": sigma > 0}
    return check_parameters(weigh(rows, weights), *rules.values(), msg=", ".join(rules))
