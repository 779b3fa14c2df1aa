"""The builders' default prior: a Student t with four degrees of freedom, cut to the bounds.

``pm.Truncated`` would serve, but building its graph takes longer than most fits. A slope that may
take either sign has this prior on its absolute value, so recoding an item changes only that sign.
"""

from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import Interval
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import UniformRV
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pmcore import _compat
from pmcore._models.building.metric import Numbers
from pmcore._ops.graphs import value_of

# The tails are heavy, the variance is finite, and the distribution function has a closed form.
_NU = 4


class StudentRV(RandomVariable):
    """Draws by the inverse distribution function."""

    name = "cut_student_t"
    signature = "(),(),(),(),()->()"
    dtype = "float64"
    _print_name = ("CutStudentT", "\\operatorname{CutStudentT}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Draw."""
        centre, width, lower, upper, folded, size = parameters
        ends = np.where(folded, 0.0, lower), upper
        low, high = (special.stdtr(_NU, (end - centre) / width) for end in ends)
        draws = np.asarray(centre + width * special.stdtrit(_NU, rng.uniform(low, high, size)))
        if np.any(folded):
            return np.where((lower < 0) & (rng.random(draws.shape) < 0.5), -draws, draws)
        return draws


@node_rewriter([StudentRV])
def _from_uniforms(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """Write the draws in Ops that compiled backends have."""
    rng, size, centre, width, lower, upper, folded = node.inputs
    ends = pt.switch(folded, 0.0, lower), upper
    low, high = pt.broadcast_arrays(*(_cdf(end, centre, width) for end in ends))
    rng, level = _compat.draw(pt.random.uniform, low, high, size=size, rng=rng)
    rng, coin = _compat.draw(pt.random.uniform, 0 * low, 1.0, size=size, rng=rng)
    # The quantile function for four degrees of freedom has a closed form.
    root = pt.sqrt(4 * level * (1 - level))
    t = 2 * pt.sign(level - 0.5) * pt.sqrt(pt.maximum(pt.cos(pt.arccos(root) / 3) / root - 1, 0))
    draws = pt.clip(centre + width * t, *ends)
    draws = pt.switch(pt.neq(folded, 0) & (lower < 0) & (coin < 0.5), -draws, draws)
    return [rng, node.outputs[1].type.filter_variable(draws)]


optdb.register("pmcore_student_draws", in2out(_from_uniforms), "jax", "numba", position=0.5)


class _RelativeRV(StudentRV):
    name = "relative_student_t"


def _known(*variables: TensorVariable) -> list[Numbers]:
    """Replace what is constant by its value. Graphs are rewritten at a high price for each node."""
    return [value_of(v) if _is_constant(v) else v for v in variables]


def _is_constant(variable: TensorVariable) -> bool:
    op = getattr(variable.owner, "op", None)
    inner = variable.owner.inputs[0] if isinstance(op, DimShuffle) else variable
    return isinstance(inner, Constant)


def _library(*values: Numbers) -> ModuleType:
    return pt if any(isinstance(value, Variable) for value in values) else np


def _kernel(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
    centre, width, lower, upper, folded = _known(*parameters)
    if isinstance(folded, Variable) or np.any(folded):
        gap = pt.switch(folded, abs(value), value) - centre
    else:
        gap = value - centre
    density = np.log(3 / 8) - (_NU + 1) / 2 * pt.log1p(pt.sqr(gap / (2 * width)))
    for end, outside in ((lower, pt.lt), (upper, pt.gt)):
        if isinstance(end, Variable) or np.isfinite(end).any():
            density = pt.switch(outside(value, end), -np.inf, density)
    return density


def _cdf(end: Numbers, centre: Numbers, width: Numbers) -> Numbers:
    if not isinstance(end, Variable) and np.isinf(end).all():
        return (end > 0) * 1.0
    xp = _library(end, centre, width)
    t = (xp.clip(end, -1e30, 1e30) - centre) / width
    x = t / xp.sqrt(1 + t**2 / _NU)
    return 0.5 + 3 / 8 * x * (1 - x**2 / 12)


def _support_point(rv: TensorVariable, size: Variable, *given: TensorVariable) -> TensorVariable:
    centre, width, lower, upper, _ = known = _known(*given)
    margin = _library(*known[1:]).minimum((upper - lower) / 10, width / 10)
    return pt.full(rv.shape, _library(*known).clip(centre, lower + margin, upper - margin))


class CutStudentT(Continuous):
    """The density between ``lower`` and ``upper``, which may be infinite.

    If ``folded``, it is that of the absolute value, and each lower bound is 0 or ``-upper``.
    """

    rv_op = StudentRV()
    support_point = _support_point

    @classmethod
    def dist(
        cls,
        centre: Numbers,
        width: Numbers,
        lower: Numbers,
        upper: Numbers,
        folded: bool = False,
        **kwargs: object,
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        given = (centre, width, lower, upper, folded)
        parameters = [pt.as_tensor(v if isinstance(v, Variable) else np.float64(v)) for v in given]
        return super().dist(parameters, **kwargs)

    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return the log-density."""
        centre, width, lower, upper, folded = _known(*parameters)
        xp = _library(lower, folded)
        least, sides = xp.where(folded, 0.0, lower), 1 + folded * (lower < 0)
        area = sides * width * (_cdf(upper, centre, width) - _cdf(least, centre, width))
        return _kernel(value, *parameters) - _library(area).log(area)


class RelativeStudentT(CutStudentT):
    """The same for a centre and width that are learned. Its logp is that of ``value / width``.

    In a mode, the usual ``-log(width)`` of thousands of items would shrink the width, and the
    items with it. `RelativeInterval` hands that term to samplers, as part of the Jacobian.
    """

    rv_op = _RelativeRV()
    support_point = _support_point
    logp = _kernel


class RelativeInterval(Interval):
    """The bounds of a `RelativeStudentT`."""

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log-Jacobian of the bounded value over its width."""
        return super().log_jac_det(value, *inputs) - pt.log(inputs[3])


class PartlyPositive(Interval):
    """Lower bounds of 0 for some entries, and none for the rest.

    PyMC's own transform takes infinite bounds by entry, but its gradient is then NaN.
    """

    def __init__(self, positive: np.ndarray) -> None:
        super().__init__(bounds_fn=lambda *_: (np.where(positive, 0.0, -np.inf), None))
        self.positive = positive

    def forward(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        """Return the logarithms of the positive entries."""
        return pt.switch(self.positive, pt.log(pt.switch(self.positive, value, 1.0)), value)

    def backward(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        """Undo `forward`."""
        return pt.switch(self.positive, pt.exp(pt.switch(self.positive, value, 0.0)), value)

    def log_jac_det(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        """Return the log-Jacobian, entry by entry."""
        return value * self.positive


class RelativePartlyPositive(RelativeInterval, PartlyPositive):
    """The same for a `RelativeStudentT`."""


class _EitherSignRV(UniformRV):
    name = "either_sign_uniform"


class EitherSignUniform(pm.Uniform):
    """The flat prior of slopes. It starts above 0, where all slopes together are at a saddle."""

    rv_op = _EitherSignRV()

    def support_point(rv: TensorVariable, size: Variable, *ends: TensorVariable) -> TensorVariable:
        """Return a slope of 1.6 at the usual upper bound of 40."""
        return pt.full(rv.shape, ends[1] / 25)
