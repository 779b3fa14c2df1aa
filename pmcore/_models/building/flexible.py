"""A population of any smooth shape, standardised to mean 0 and SD 1.

Its log-density is a normal's plus a sum of bumps, as in Ramsay-curve IRT (Woods and Thissen, 2006).
The bumps are combined so that, to first order, none shifts or stretches it. What is left of that is
undone exactly, so the shape's weights and the scale never trade off.
"""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import linalg, special

# Every learned shape has this name, by which the checks know that its prior is meant to smooth it.
SHAPE = "population_shape"
# Bumps as wide as they are apart make a smooth curve, and these follow a gamma's edge to 0.1 SD.
_CENTRES, _WIDTH = np.linspace(-3.5, 3.5, 9), 0.875
# The standardising sums reach 9 SDs, with nodes a ninth of a bump's width apart.
_GRID = np.linspace(-9.0, 9.0, 181)
# The SD of each weight: enough for a hard edge or two modes, and no match for a thousand persons.
_PRIOR_SD = 3.0


def _bumps(t: np.ndarray) -> np.ndarray:
    return np.exp(-(((t[..., None] - _CENTRES) / _WIDTH) ** 2) / 2)


@cache
def _combinations() -> np.ndarray:
    """Return bumps x weights of those that are uncorrelated with ``t`` and its square."""
    moments = np.array([_GRID, _GRID**2 - 1]) * np.exp(-(_GRID**2) / 2)
    rows = linalg.orth((moments @ _bumps(_GRID)).T)
    # Projecting fixed vectors, unlike a null space, gives the same basis on every machine.
    basis, triangle = np.linalg.qr((np.eye(_CENTRES.size) - rows @ rows.T)[:, 1:-1])
    return basis * np.sign(triangle.diagonal())


class FlexibleRV(RandomVariable):
    """Draws by the inverse distribution function."""

    name = "flexible"
    signature = "(),(),(w)->()"
    dtype = "float64"
    _print_name = ("Flexible", "\\operatorname{Flexible}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Draw."""
        mu, sigma, weights, size = parameters
        mass = special.softmax(_bumps(_GRID) @ _combinations() @ weights.ravel() - _GRID**2 / 2)
        scores = (_GRID - mass @ _GRID) / np.sqrt(mass @ _GRID**2 - (mass @ _GRID) ** 2)
        levels = rng.random(np.broadcast(mu, sigma).shape if size is None else size)
        return np.asarray(mu + sigma * np.interp(levels, mass.cumsum() - mass / 2, scores))


class Flexible(Continuous):
    """That shape with the mean ``mu`` and the SD ``sigma``."""

    rv_op = FlexibleRV()

    @classmethod
    def dist(cls, *parameters: TensorVariable, **kwargs: object) -> TensorVariable:
        """Take mu, sigma and the weights."""
        return super().dist([pt.as_tensor(each) for each in parameters], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, *parameters: TensorVariable
    ) -> TensorVariable:
        """Return the mean."""
        return pt.full(rv.shape, parameters[0], "float64")

    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return the log-density."""
        mu, sigma, weights = parameters
        heights = pt.dot(_combinations(), weights.ravel())
        mass = pt.exp(pt.dot(_bumps(_GRID), heights) - _GRID**2 / 2)
        area, mean, square = ((mass * _GRID**k).sum() for k in range(3))
        sd = pt.sqrt(square / area - (mean / area) ** 2)
        t = mean / area + (value - mu) * (sd / sigma)
        bumps = pt.exp(pt.sqr(t[..., None] - _CENTRES) * (-0.5 / _WIDTH**2))
        constant = pt.log(sd / (sigma * area * (_GRID[1] - _GRID[0])))
        return pt.dot(bumps, heights) - pt.sqr(t) / 2 + constant


def flexible_abilities(mu: TensorVariable, sigma: TensorVariable) -> TensorVariable:
    """Add the shape's weights and the abilities to the model in context."""
    pm.modelcontext(None).add_coord("shape_weight", range(_combinations().shape[1]))
    weights = pm.Normal(SHAPE, 0.0, _PRIOR_SD, dims="shape_weight")
    return Flexible("theta", mu, sigma, weights, dims="person")
