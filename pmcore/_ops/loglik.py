"""The weighted log-likelihood as a PyTensor expression."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorLike, TensorVariable

from pmcore._data.coding.declare import Categories
from pmcore._families.base import Family
from pmcore._families.itemset import ItemSet
from pmcore._families.versions import Versions
from pmcore._ops import backends  # noqa: F401  (importing it registers the rewrites)
from pmcore._ops.arguments import for_persons, known_shape, read_arguments
from pmcore._ops.lock import graph_lock
from pmcore._ops.observed import source_of
from pmcore._ops.rows import RowLoglik
from pmcore._persons.scales import Accuracy


@graph_lock
def weighted_loglik(
    responses: object,
    theta: TensorLike,
    a: TensorLike | None = None,
    b: TensorLike | None = None,
    c: TensorLike | None = None,
    weights: TensorLike | None = None,
    *,
    family: str | Family | Sequence[str | Family] | Mapping[Hashable, str | Family] | None = None,
    link: str | Sequence[str] | Mapping[Hashable, str] = "logit",
    categories: Categories = None,
    **parameters: TensorLike,
) -> TensorVariable:
    r"""Return the weighted log-likelihood of responses at given abilities.

    .. math:: \sum_j w_j \sum_i \log P(y_{ji} \mid \theta_j)

    Value and gradient come from one threaded pass that builds no persons x items array. The
    expression has second derivatives and runs on the C, Numba and JAX backends.

    Parameters
    ----------
    responses : array_like, Responses or tensor
        Persons x items, with NaN for missing: anything that `as_responses` takes.
    theta : tensor_like
        One ability per person.
    a, b, c, **parameters : tensor_like
        The items' parameters, as for `IRT`.
    weights : tensor_like, optional
        One non-negative weight per person. A zero drops the person.
    family, link, categories : optional
        As for `IRT`.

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
    given = {"a": a, "b": b, "c": c, **parameters}
    test = read_arguments(responses, "responses", (family, link, categories), given)
    if given or test.y is None:
        problem = (
            f"{next(iter(given))}= is no parameter of these items" if given else "no responses"
        )
        raise TypeError(f"weighted_loglik got {problem}. Check its arguments.")
    people = for_persons(known_shape(test.y), test.responses, theta=theta, weights=weights)
    rows = person_loglik(test.pattern, test.y, test.values, people["theta"], None)
    return weigh(rows, people["weights"]).sum()


def person_loglik(
    pattern: ItemSet,
    y: TensorVariable,
    values: TensorVariable,
    mu: TensorVariable,
    sigma: TensorVariable | None,
    group: TensorLike = 0,
    versions: Versions | None = None,
    accuracy: Accuracy = "exact",
) -> TensorVariable:
    """Return each person's log-likelihood: at ability ``mu``, or with ``sigma`` around it.

    ``group``, ``versions`` and ``accuracy`` are as for `RowLoglik`.
    """
    source = source_of(y)
    placeholder = pt.constant(np.zeros((0, 0), np.uint8))
    people = (pt.as_tensor(v).ravel() for v in (mu, 1.0 if sigma is None else sigma, group))
    op = RowLoglik(sigma is not None, pattern, source, versions, accuracy)
    return op(placeholder if source else y, values, *people)


def weigh(rows: TensorVariable, weights: TensorVariable) -> TensorVariable:
    """Multiply by the weights, so that a zero drops even a row of -inf."""
    if isinstance(weights, Constant) and (weights.data == 1).all():
        return rows
    return pt.switch(pt.eq(weights, 0), 0.0, weights * rows)
