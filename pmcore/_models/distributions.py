"""Observed distributions of a whole response matrix, with one logp a person."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pmcore import _compat
from pmcore._data.order import check_parameter_order
from pmcore._models.labels import attach_dims
from pmcore._ops.loglik import checked_parameters, known_shape, person_loglik, weigh
from pmcore._ops.observed import encode


class ResponsesRV(SymbolicRandomVariable):
    """Draws of responses. Its parameters are mu, sigma, a, b, c and the weights."""

    extended_signature = "[rng],[size],(),(),(m),(m),(c),()->[rng],(m)"
    marginal: bool

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the random variable."""
        given = [pt.as_tensor(parameter) for parameter in parameters]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*given, ndims_params=cls.ndims_params)
        # One variable may serve as two parameters, but an inner graph needs distinct inputs.
        inner = [variable.type() for variable in (rng, size, *given)]
        next_rng, rows, theta, sigma, a, b, c, _ = inner
        rows = [rows[axis] for axis in range(pt.get_vector_length(size))]
        if cls.marginal:
            next_rng, theta = _compat.draw(pt.random.normal, theta, sigma, size=rows, rng=next_rng)
        shape = (*rows, b.shape[-1])
        next_rng, uniform = _compat.draw(pt.random.uniform, size=shape, rng=next_rng)
        draws = (uniform < c + (1 - c) * pt.sigmoid(theta[..., None] * a - b)).astype("uint8")
        return cls(inputs=inner, outputs=[next_rng, draws])(rng, size, *given)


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


def _logp(
    value: TensorVariable,
    mu: TensorVariable,
    sigma: TensorVariable | None,
    items: Sequence[TensorVariable],
    weights: TensorVariable,
) -> TensorVariable:
    a, b, c = items
    y = value if value.dtype == "uint8" and value.ndim == 2 else encode(value, "value")[0]
    logp = weigh(person_loglik(y, a, b, c, mu, sigma), weights)
    conditions = (c >= 0, c < 1, weights >= 0, *(() if sigma is None else (sigma > 0,)))
    return check_parameters(logp, *conditions, msg="0 <= c < 1, weights >= 0, sigma > 0")


def _support_point(rv: TensorVariable, *_: Any) -> TensorVariable:
    return pt.zeros_like(rv)


class _Responses(pm.Discrete):
    def __new__(
        cls,
        name: str,
        *args: Any,
        observed: Any = None,
        dims: Sequence[str] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if kwargs.pop("total_size", None) is not None:
            raise ValueError("total_size is not supported. Give each person a weight instead.")
        model = pm.modelcontext(None)
        if observed is not None:
            observed, responses = encode(observed, f"{model.name_for(name)}_data")
            check_parameter_order(responses, **kwargs)
            shape = known_shape(observed)
            labels = (
                (responses.persons, responses.items) if responses else map(pd.RangeIndex, shape)
            )
            dims = attach_dims(model, dims, *labels)
            kwargs.update(data_shape=shape, shape=(observed.shape[0], shape[1]))
        return super().__new__(cls, name, *args, observed=observed, dims=dims, **kwargs)

    @classmethod
    def _from_parameters(cls, given: dict[str, Any], options: dict[str, Any]) -> TensorVariable:
        checked = checked_parameters(options.pop("data_shape", (None, None)), **given)
        a, b, c = (pt.atleast_1d(checked[name]) for name in "abc")
        if all(b.type.broadcastable):
            shape = options.get("shape")
            b = pt.broadcast_to(b, pt.broadcast_shape(a, c) if shape is None else (shape[-1],))
        mu = checked["theta"] if "theta" in checked else checked["mu"]
        parameters = [mu, checked.get("sigma", 1.0), a, b, c, checked["weights"]]
        return super().dist(parameters, **options)


class IRT(_Responses):
    r"""Right/wrong responses of persons whose abilities are parameters.

    .. math:: P(y_{ji} = 1) = c_i + (1 - c_i)\,\mathrm{sigmoid}(a_i \theta_j - b_i)

    The logp has one entry a person, times that person's weight. Draws fill every cell.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    theta : tensor_like
        One ability a person.
    a, b : tensor_like
        Slopes and intercepts: one an item, or one for all. The difficulty is ``b / a``.
    c : tensor_like, optional
        Guessing probabilities in [0, 1). Without it there is no guessing.
    weights : array_like, optional
        How many persons each row counts for.
    observed : array_like, Responses or pm.Data, optional
        Persons x items, holding 0, 1 or NaN for missing: anything that `as_responses` takes.
    dims : pair of str, default ("person", "item")
        The two dimensions. Those that the model lacks are added, with the data's labels.

    See Also
    --------
    MarginalIRT : The same responses with the abilities integrated out.
    """

    rv_type = JointRV
    rv_op = JointRV.rv_op
    support_point = _support_point

    @classmethod
    def dist(
        cls, *, theta: Any, a: Any, b: Any, c: Any = None, weights: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        given = {"theta": theta, "a": a, "b": b, "c": c, "weights": weights}
        return cls._from_parameters(given, kwargs)

    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return each person's weighted log-likelihood."""
        return _logp(value, parameters[0], None, parameters[2:5], parameters[5])


class MarginalIRT(_Responses):
    r"""Right/wrong responses of persons whose abilities are integrated out.

    .. math:: P(y_j) = \int \prod_i P(y_{ji} \mid \theta)\, N(\theta; \mu_j, \sigma_j)\, d\theta

    The quadrature adapts to each person, so it stays accurate on tests of any length. The logp
    has one entry a person, times that person's weight. Draws fill every cell, for new abilities.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    a, b : tensor_like
        Slopes and intercepts: one an item, or one for all. The difficulty is ``b / a``.
    c : tensor_like, optional
        Guessing probabilities in [0, 1). Without it there is no guessing.
    mu, sigma : tensor_like, default 0 and 1
        Mean and SD of ability: one for all, or one a person for regressions and groups.
    weights : array_like, optional
        How many persons each row counts for.
    observed : array_like, Responses or pm.Data, optional
        Persons x items, holding 0, 1 or NaN for missing: anything that `as_responses` takes.
    dims : pair of str, default ("person", "item")
        The two dimensions. Those that the model lacks are added, with the data's labels.

    See Also
    --------
    IRT : The same responses at given abilities.
    """

    rv_type = MarginalRV
    rv_op = MarginalRV.rv_op
    support_point = _support_point

    @classmethod
    def dist(
        cls,
        *,
        a: Any,
        b: Any,
        c: Any = None,
        mu: Any = 0.0,
        sigma: Any = 1.0,
        weights: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        given = {"mu": mu, "sigma": sigma, "a": a, "b": b, "c": c, "weights": weights}
        return cls._from_parameters(given, kwargs)

    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return each person's weighted log-likelihood."""
        return _logp(value, parameters[0], parameters[1], parameters[2:5], parameters[5])
