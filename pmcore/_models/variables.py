"""The random variables behind `IRT` and `MarginalIRT`: their draws and their logp."""

from typing import Any

import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pmcore import _compat
from pmcore._data.convert import as_responses
from pmcore._families import symbolic
from pmcore._families.itemset import ItemSet
from pmcore._ops.loglik import person_loglik, weigh
from pmcore._ops.observed import as_positions, encode, to_tensor
from pmcore._ops.replacing import Reader, ResponsesType


class ResponsesRV(SymbolicRandomVariable):
    """Draws of responses. Its parameters are mu, sigma, the items' flat values and the weights.

    ``pattern`` says which items there are, and ``categories`` and ``items`` are labels, if known.
    """

    extended_signature = "[rng],[size],(),(),(v),()->[rng],(m)"
    marginal: bool
    pattern: ItemSet
    categories: tuple[tuple[Any, ...], ...] | None
    items: pd.Index | None

    @classmethod
    def rv_op(
        cls,
        *parameters: Any,
        pattern: ItemSet,
        categories: Any = None,
        items: pd.Index | None = None,
        size: Any = None,
        rng: Any = None,
    ) -> TensorVariable:
        """Build the random variable."""
        given = [pt.as_tensor(parameter) for parameter in parameters]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*given, ndims_params=cls.ndims_params)
        # One variable may serve as two parameters, but an inner graph needs distinct inputs.
        inner = [variable.type() for variable in (rng, size, *given)]
        next_rng, rows, theta, sigma, values, _ = inner
        rows = [rows[axis] for axis in range(pt.get_vector_length(size))]
        if cls.marginal:
            next_rng, theta = _compat.draw(pt.random.normal, theta, sigma, size=rows, rng=next_rng)
        theta, m = pt.broadcast_to(theta, rows).ravel(), symbolic.n_items(pattern, values)
        next_rng, uniform = _compat.draw(pt.random.uniform, size=(theta.size, m), rng=next_rng)
        draws = symbolic.draws(pattern, values, theta, uniform).reshape((*rows, m))
        op = cls(inputs=inner, outputs=[next_rng, draws])
        op.pattern, op.categories, op.items = pattern, categories, items
        if draws.ndim == 2:
            op.output_types[1] = ResponsesType(draws.type.shape, Reader(pattern, categories, items))
        return op(rng, size, *given)

    def rebuild_rv(self, *parameters: Any, **options: Any) -> TensorVariable:
        """Build a variable of the same items."""
        test: dict[str, Any] = {
            "pattern": self.pattern,
            "categories": self.categories,
            "items": self.items,
        }
        return self.rv_op(*parameters, **test | options)


class JointRV(ResponsesRV):
    """Responses at given abilities, which stand in the place of mu."""

    name = "irt"
    marginal = False
    _print_name = ("IRT", "\\operatorname{IRT}")


class MarginalRV(ResponsesRV):
    """Responses of persons drawn from a normal population."""

    name = "marginal_irt"
    marginal = True
    _print_name = ("MarginalIRT", "\\operatorname{MarginalIRT}")


@_logprob.register(ResponsesRV)
def _logp(op: ResponsesRV, given: Any, *inputs: TensorVariable, **_: Any) -> TensorVariable:
    (y,), (mu, sigma, values, weights) = given, inputs[2:]
    if isinstance(y, pt.TensorConstant) and (y.dtype != "uint8" or y.ndim != 2):
        y = to_tensor(as_responses(y.data, categories=as_positions(op.pattern)), "value")
    elif y.dtype != "uint8":
        y = encode(y, op.pattern)
    rows = person_loglik(op.pattern, y, values, mu, sigma if op.marginal else None)
    rules = symbolic.conditions(op.pattern, values)
    rules |= {"weights >= 0": weights >= 0, "sigma > 0": sigma > 0}
    return check_parameters(weigh(rows, weights), *rules.values(), msg=", ".join(rules))
