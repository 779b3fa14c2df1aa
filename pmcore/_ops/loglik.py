"""The weighted log-likelihood as a PyTensor expression."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pmcore._data.order import ITEM_PARAMETERS, check_parameter_order
from pmcore._data.weights import check_weights
from pmcore._ops import backends  # noqa: F401  (importing it registers the rewrites)
from pmcore._ops.formula import quadrature_size
from pmcore._ops.graphs import value_of
from pmcore._ops.observed import encode, has_value, source_of
from pmcore._ops.rows import RowLoglik

# The quadrature for JAX is sized for this many items when a graph does not tell.
_ASSUMED_ITEMS = 500


def weighted_loglik(
    responses: Any, theta: Any, a: Any, b: Any, c: Any = None, weights: Any = None
) -> TensorVariable:
    r"""Return the weighted log-likelihood of right/wrong responses.

    .. math::

        \sum_j w_j \sum_i \log P(y_{ji}), \qquad
        P(y_{ji} = 1) = c_i + (1 - c_i)\,\mathrm{sigmoid}(a_i \theta_j - b_i)

    Value and gradient come from one threaded kernel that builds no persons x items array. The
    expression has second derivatives and runs on the C, Numba and JAX backends.

    Parameters
    ----------
    responses : array_like, Responses or tensor
        Persons x items, holding 0, 1 or NaN for missing: anything that `as_responses` takes.
    theta : tensor_like
        One ability a person.
    a, b : tensor_like
        Slopes and intercepts: one an item, or one for all. The difficulty is ``b / a``.
    c : tensor_like, optional
        Guessing probabilities in [0, 1). Without it there is no guessing.
    weights : tensor_like, optional
        One non-negative weight a person. A zero drops the person.

    Returns
    -------
    TensorVariable
        A scalar.

    Examples
    --------
    >>> import pmcore
    >>> round(float(pmcore.weighted_loglik([[1, 0]], [0.0], 1.0, [0.0, 0.0]).eval()), 4)
    -1.3863
    """
    y, labelled = encode(responses, "responses")
    given = {"theta": theta, "a": a, "b": b, "c": c, "weights": weights}
    check_parameter_order(labelled, **given)
    given = checked_parameters(known_shape(y), **given)
    rows = person_loglik(y, given["a"], given["b"], given["c"], given["theta"], None)
    return weigh(rows, given["weights"]).sum()


def known_shape(y: TensorVariable) -> tuple[int | None, ...]:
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


def checked_parameters(shape: tuple[int | None, ...], **given: Any) -> dict[str, TensorVariable]:
    """Return the parameters as tensors, having refused wrong shapes and impossible values."""
    n, m = shape
    checked = {}
    for name, value in given.items():
        if value is None and name in ("c", "weights"):
            checked[name] = pt.constant(np.zeros(1) if name == "c" else np.ones(()))
            continue
        tensor = pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, float))
        size, unit = (m, "item (column)") if name in ITEM_PARAMETERS else (n, "person (row)")
        length = known_shape(tensor)[0] if tensor.ndim == 1 else 1
        if tensor.ndim > 1 or (None not in (size, length) and length not in (size, 1)):
            sizes = f"{m} items" if n is None and m else f"shape {shape}"
            raise ValueError(
                f"{name} has shape {known_shape(tensor)}, but the responses have {sizes}. "
                f"Give one value for each {unit}, or a single number."
            )
        if is_fixed(tensor):
            _check_values(name, np.atleast_1d(value_of(tensor)))
        checked[name] = tensor
    return checked


def _check_values(name: str, values: np.ndarray) -> None:
    if name == "weights":
        check_weights(values, values.size)
        return
    rules = {"c": ((values >= 0) & (values < 1), "in [0, 1)"), "sigma": (values > 0, "positive")}
    valid, rule = rules.get(name, (~np.isnan(values), "a number"))
    if not valid.all():
        position = int(np.argmin(valid))
        raise ValueError(f"{name} is {values[position]} at position {position}. Make it {rule}.")


def has_guessing(c: TensorVariable) -> bool:
    """Tell a 3PL's ``c`` from the constant zero that stands for none."""
    return not (isinstance(c, Constant) and not c.data.any())


def person_loglik(
    y: TensorVariable,
    a: TensorVariable,
    b: TensorVariable,
    c: TensorVariable,
    mu: TensorVariable,
    sigma: TensorVariable | None,
) -> TensorVariable:
    """Return each person's log-likelihood: at ability ``mu``, or with ``sigma`` around it."""
    source, guessing = source_of(y), has_guessing(c)
    m = source.shape[1] if source else y.shape[1]
    n_nodes = 0 if sigma is None else quadrature_size(known_shape(y)[1] or _ASSUMED_ITEMS)
    op: Op = RowLoglik(sigma is not None, guessing, n_nodes, source)
    items = (_for_each_item(a, m), _for_each_item(b, m), _for_each_item(c, m) if guessing else c)
    placeholder = pt.constant(np.zeros((0, 0), np.uint8))
    people = (pt.atleast_1d(mu), pt.ones(1) if sigma is None else pt.atleast_1d(sigma))
    return op(placeholder if source else y, *items, *people)


def _for_each_item(values: TensorVariable, m: Any) -> TensorVariable:
    return pt.broadcast_to(values, (m,)) if all(values.type.broadcastable) else values


def weigh(rows: TensorVariable, weights: TensorVariable) -> TensorVariable:
    """Multiply by the weights, so that a zero drops even a row of -inf."""
    if isinstance(weights, Constant) and (weights.data == 1).all():
        return rows
    return pt.switch(pt.eq(weights, 0), 0.0, weights * rows)
