"""Samejima's graded response model: ``P(Y >= k) = F(a theta - b_k)``, with ``b`` increasing."""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmcore._families.base import INTERCEPT, SLOPE, Array, Family, thresholds_of
from pmcore._families.links import LINKS

# The thresholds around an empty category meet, and its log-probability must stay finite.
_LEAST_SHARE = 1e-14


class Graded(Family):
    """Ordered answers, cut from one latent response."""

    name, concave = "graded", True
    parameters = (replace(SLOPE, bounds=None), replace(INTERCEPT, per_threshold=True, ordered=True))

    def __init__(self, link: str) -> None:
        self.link = link

    def __repr__(self) -> str:
        return self.name if self.link == "logit" else f"{self.name} {self.link}"

    def log_probabilities(self, theta: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the log-probabilities."""
        return _between(np, LINKS[self.link].log_cdf, a * theta - b)

    def symbolic(
        self, theta: TensorVariable, a: TensorVariable, b: TensorVariable
    ) -> TensorVariable:
        """Return the same in PyTensor."""
        return _between(pt, LINKS[self.link].symbolic, a * theta - b)

    def derivatives(self, theta: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Use that a threshold moves only the two categories beside it."""
        logp = self.log_probabilities(theta, a, b)
        density = LINKS[self.link].log_density(a * theta - b)
        below, above = np.exp(density - logp[:, :-1]), np.exp(density - logp[:, 1:])
        found, k = np.zeros((*logp.shape[:2], *logp.shape[1:])), np.arange(b.shape[1])
        found[:, k, k + 1], found[:, k + 1, k + 1] = below, -above
        found[:, :, 0] = -theta * found.sum(axis=2)
        return found

    def steepness(self, a: np.ndarray, **_: np.ndarray) -> np.ndarray:
        """Return the slopes: every boundary is one curve."""
        return np.abs(a.ravel()) * LINKS[self.link].unit

    def start(self, proportions: np.ndarray, slope: float) -> dict[str, ArrayLike]:
        """Match the shares at or above each category."""
        above, unit = 1 - proportions.cumsum(axis=1)[:, :-1], LINKS[self.link].unit
        return {"a": slope / unit, "b": thresholds_of(above, slope) / unit}


def _between(xp: ModuleType, log_cdf: Callable[[Array], Array], z: Array) -> Array:
    """Subtract neighbouring boundaries in the tail where both are small, to keep their digits."""
    flip = z[:, :-1] + z[:, 1:] > 0
    larger = log_cdf(xp.where(flip, -z[:, 1:], z[:, :-1]))
    smaller = log_cdf(xp.where(flip, -z[:, :-1], z[:, 1:]))
    inner = larger + xp.log(-xp.expm1(xp.minimum(smaller - larger, -_LEAST_SHARE)))
    return xp.concatenate([log_cdf(-z[:, :1]), inner, log_cdf(z[:, -1:])], axis=1)
