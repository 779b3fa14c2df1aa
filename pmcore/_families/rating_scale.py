"""Andrich's rating scale model: ``log P(k) / P(k - 1) = a theta - b - tau_k``."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmcore._families.base import INTERCEPT, SLOPE, Family, Parameter
from pmcore._families.partial_credit import PartialCredit

_PARTIAL_CREDIT = PartialCredit()


class RatingScale(Family):
    """Partial credit items that share their slope and the distances between their steps."""

    name, concave, linear = "rating_scale", True, True
    parameters = (
        replace(SLOPE, shared=True),
        INTERCEPT,
        Parameter("tau", "other", per_threshold=True, shared=True, zero_sum=True),
    )

    def __repr__(self) -> str:
        # The bare name is left to users' own families, whose stored results already have it.
        return f"{self.name} logit"

    def log_probabilities(
        self, theta: np.ndarray, a: np.ndarray, b: np.ndarray, tau: np.ndarray
    ) -> np.ndarray:
        """Return the log-probabilities."""
        return _PARTIAL_CREDIT.log_probabilities(theta, a, b + tau)

    def symbolic(
        self, theta: TensorVariable, a: TensorVariable, b: TensorVariable, tau: TensorVariable
    ) -> TensorVariable:
        """Return the same in PyTensor."""
        return _PARTIAL_CREDIT.symbolic(theta, a, b + tau)

    def derivatives(
        self, theta: np.ndarray, a: np.ndarray, b: np.ndarray, tau: np.ndarray
    ) -> np.ndarray:
        """Use that ``b`` moves every step."""
        by_a, by_tau = np.split(_PARTIAL_CREDIT.derivatives(theta, a, b + tau), [1], axis=2)
        return np.concatenate([by_a, by_tau.sum(axis=2, keepdims=True), by_tau], axis=2)

    def start(self, proportions: np.ndarray, slope: float) -> dict[str, ArrayLike]:
        """Split the steps of partial credit into their means and the rest."""
        free = _PARTIAL_CREDIT.start(proportions, slope)
        b = np.mean(np.asarray(free["b"]), axis=1, keepdims=True)
        return {"a": free["a"], "b": b, "tau": np.mean(free["b"] - b, axis=0)}
