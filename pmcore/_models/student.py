"""The builders' default prior: a Student t with four degrees of freedom, cut to the bounds.

``pm.Truncated`` would serve, but building its graph takes longer than most fits.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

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


def _kernel(value: Any, centre: Any, spread: Any, lower: Any, upper: Any) -> TensorVariable:
    density = np.log(3 / 8) - (_NU + 1) / 2 * pt.log1p(((value - centre) / spread) ** 2 / _NU)
    return pt.switch((value >= lower) & (value <= upper), density, -np.inf)


def _cdf(end: Any, centre: Any, spread: Any) -> TensorVariable:
    t = (pt.clip(end, -1e30, 1e30) - centre) / spread
    x = t / pt.sqrt(1 + t**2 / _NU)
    return 0.5 + 3 / 8 * x * (1 - x**2 / 12)


def _support_point(rv: TensorVariable, size: Any, *parameters: Any) -> TensorVariable:
    centre, spread, lower, upper = parameters
    margin = pt.minimum((upper - lower) / 10, spread / 10)
    return pt.broadcast_to(pt.clip(centre, lower + margin, upper - margin), rv.shape)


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

    def logp(value: Any, centre: Any, spread: Any, lower: Any, upper: Any) -> TensorVariable:
        """Return the log-density."""
        mass = _cdf(upper, centre, spread) - _cdf(lower, centre, spread)
        return _kernel(value, centre, spread, lower, upper) - pt.log(spread * mass)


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
