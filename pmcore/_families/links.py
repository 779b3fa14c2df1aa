"""The logistic and the normal distribution function, in logs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special


@dataclass(frozen=True)
class Link:
    """A symmetric distribution function. ``unit`` is the logistic slope that matches it."""

    log_cdf: Callable[[np.ndarray], np.ndarray]
    log_density: Callable[[np.ndarray], np.ndarray]
    symbolic: Callable[[TensorVariable], TensorVariable]
    unit: float


def _log_ndtr(z: TensorVariable) -> TensorVariable:
    # Each branch sees only values that are safe for it, so that no gradient is NaN.
    near, far = pt.switch(z < -20, -20.0, z), pt.switch(z < -20, z, -20.0)
    series = pt.log1p(-(far**-2) + 3 * far**-4 - 15 * far**-6 + 105 * far**-8)
    tail = -(far**2) / 2 - pt.log(-far * np.sqrt(2 * np.pi)) + series
    return pt.switch(z < -20, tail, pt.log(pt.erfc(-near / np.sqrt(2)) / 2))


LINKS = {
    "logit": Link(
        lambda z: np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z))),
        lambda z: -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))),
        lambda z: -pt.softplus(-z),
        1.0,
    ),
    "probit": Link(special.log_ndtr, lambda z: -(z**2 + np.log(2 * np.pi)) / 2, _log_ndtr, 1.7),
}
