"""What all coordinates offer.

Laplace draws are standard normals put through a map, importance sampling corrects those draws,
and NUTS runs on the map's input. Any smooth one-to-one map leaves the last two exact, so a poor
one costs only speed.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pmcore._kernels import transforms


class Placed(NamedTuple):
    """Rows of PyMC's unconstrained values, and ``log |du / dstandard|`` up to one constant.

    ``pullback`` turns rows of a log-density's gradient by ``u`` into the gradient by the standard
    coordinates, of that density plus the log-Jacobian.
    """

    u: np.ndarray
    log_jacobian: np.ndarray
    pullback: Callable[[np.ndarray], np.ndarray]


class Coordinates(Protocol):
    """A one-to-one map under which a posterior is nearly standard normal."""

    def place(self, standard: np.ndarray) -> Placed:
        """Map rows of standard coordinates."""


def by_quantiles(quantiles: np.ndarray, standard: np.ndarray) -> Placed:
    """Give each column the distribution that has a row of quantiles at the spline's `KNOTS`."""
    points = np.ascontiguousarray(quantiles), np.ascontiguousarray(standard)
    values, slopes, logs, by_logs = transforms.spline(*points)
    return Placed(values, logs.sum(axis=1), lambda gradient: gradient * slopes + by_logs)
