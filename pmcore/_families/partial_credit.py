"""Muraki's generalised partial credit model: ``log P(k) / P(k - 1) = a theta - b_k``."""

from dataclasses import replace
from types import ModuleType

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmcore._families.base import INTERCEPT, SLOPE, Array, Family


class PartialCredit(Family):
    """Ordered answers, reached step by step."""

    name, concave, linear = "partial_credit", True, True
    parameters = (replace(SLOPE, bounds=None), replace(INTERCEPT, per_threshold=True))

    def log_probabilities(self, theta: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the log-probabilities."""
        return against_first(np, (a * theta - b).cumsum(axis=1))

    def symbolic(
        self, theta: TensorVariable, a: TensorVariable, b: TensorVariable
    ) -> TensorVariable:
        """Return the same in PyTensor."""
        return against_first(pt, (a * theta - b).cumsum(axis=1))

    def derivatives(self, theta: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Compare the steps that an answer takes with the chances of taking them."""
        chances = np.exp(self.log_probabilities(theta, a, b))
        # Both tails are summed, since 1 minus one of them would lose its digits.
        below = chances.cumsum(axis=1)[:, None, :-1]
        above = chances[:, ::-1].cumsum(axis=1)[:, None, -2::-1]
        by_b = np.where(np.tri(b.shape[1] + 1, b.shape[1], -1, bool)[..., None], -below, above)
        return np.concatenate([-theta * by_b.sum(axis=2, keepdims=True), by_b], axis=2)

    def start(self, proportions: np.ndarray, slope: float) -> dict[str, ArrayLike]:
        """Match the odds of neighbouring categories."""
        steps = proportions.shape[1] - 1
        a, middle = slope / np.sqrt(steps), np.arange(steps)[:, None] - (steps - 1) / 2
        odds = -np.diff(np.log(proportions), axis=1)
        return {"a": a, "b": odds * np.hypot(1, a / 2) + 0.6 * a**2 * middle}


def against_first(xp: ModuleType, log_odds: Array) -> Array:
    """Return log-probabilities from the later categories' log-odds against the first."""
    logits = xp.concatenate([xp.zeros_like(log_odds[:, :1]), log_odds], axis=1)
    logits = logits - logits.max(axis=1, keepdims=True)
    return logits - xp.log(xp.exp(logits).sum(axis=1, keepdims=True))
