"""The builders' default prior: a Student t with four degrees of freedom, cut to the bounds.

``pm.Truncated`` would serve, but building its graph takes longer than most fits.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pmcore._ops.graphs import value_of

_NU = 4


class StudentRV(RandomVariable):
    """Draws by the inverse distribution function."""

    name = "cut_student_t"
    signature = "(),(),(),()->()"
    dtype = "float64"
    _print_name = ("CutStudentT", "\\operatorname{CutStudentT}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        """Draw."""
        centre, spread, lower, upper, size = parameters
        low, high = (special.stdtr(_NU, (end - centre) / spread) for end in (lower, upper))
        return np.asarray(centre + spread * special.stdtrit(_NU, rng.uniform(low, high, size)))


class _RelativeRV(StudentRV):
    name = "relative_student_t"


def _known(*variables: TensorVariable) -> list[Any]:
    """Replace what is constant by its value. Graphs are rewritten at a high price for each node."""
    return [value_of(v) if _is_constant(v) else v for v in variables]


def _is_constant(variable: TensorVariable) -> bool:
    op = getattr(variable.owner, "op", None)
    inner = variable.owner.inputs[0] if isinstance(op, DimShuffle) else variable
    return isinstance(inner, Constant)


def _library(*values: Any) -> Any:
    return pt if any(isinstance(value, Variable) for value in values) else np


def _kernel(value: Any, *parameters: TensorVariable) -> TensorVariable:
    centre, spread, lower, upper = _known(*parameters)
    density = np.log(3 / 8) - (_NU + 1) / 2 * pt.log1p(pt.sqr((value - centre) / (2 * spread)))
    for end, outside in ((lower, pt.lt), (upper, pt.gt)):
        if isinstance(end, Variable) or np.isfinite(end).any():
            density = pt.switch(outside(value, end), -np.inf, density)
    return density


def _cdf(end: Any, centre: Any, spread: Any) -> Any:
    if not isinstance(end, Variable) and np.isinf(end).all():
        return (end > 0) * 1.0
    xp = _library(end, centre, spread)
    t = (xp.clip(end, -1e30, 1e30) - centre) / spread
    x = t / xp.sqrt(1 + t**2 / _NU)
    return 0.5 + 3 / 8 * x * (1 - x**2 / 12)


def _support_point(rv: TensorVariable, size: Any, *parameters: TensorVariable) -> TensorVariable:
    centre, spread, lower, upper = known = _known(*parameters)
    margin = _library(*known[1:]).minimum((upper - lower) / 10, spread / 10)
    return pt.full(rv.shape, _library(*known).clip(centre, lower + margin, upper - margin))


class CutStudentT(Continuous):
    """The density between ``lower`` and ``upper``, which may be infinite."""

    rv_op = StudentRV()
    support_point = _support_point

    @classmethod
    def dist(cls, centre: Any, spread: Any, lower: Any, upper: Any, **kwargs: Any) -> Any:
        """Return the distribution without adding it to a model."""
        given = (centre, spread, lower, upper)
        parameters = [pt.as_tensor(v if isinstance(v, Variable) else np.float64(v)) for v in given]
        return super().dist(parameters, **kwargs)

    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return the log-density."""
        centre, spread, lower, upper = _known(*parameters)
        area = spread * (_cdf(upper, centre, spread) - _cdf(lower, centre, spread))
        return _kernel(value, *parameters) - _library(area).log(area)


class RelativeStudentT(CutStudentT):
    """The same for a centre and spread that are learned. Its logp is that of ``value / spread``.

    In a mode, the usual ``-log(spread)`` of thousands of items would shrink the spread, and the
    items with it. `RelativeInterval` hands that term to samplers, as part of the Jacobian.
    """

    rv_op = _RelativeRV()
    support_point = _support_point
    logp = _kernel


class RelativeInterval(IntervalTransform):
    """The bounds of a `RelativeStudentT`."""

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log-Jacobian of the bounded value over its spread."""
        return super().log_jac_det(value, *inputs) - pt.log(inputs[3])
