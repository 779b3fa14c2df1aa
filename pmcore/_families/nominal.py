"""Bock's nominal model: ``log P(k) / P(0) = a_k theta - b_k``."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmcore._families.base import INTERCEPT, Family, Parameter
from pmcore._families.partial_credit import PartialCredit, against_first


class Nominal(Family):
    """Answers with no order, such as the options of a multiple-choice item."""

    name, scored, concave, linear = "nominal", False, True, True
    parameters = (
        # A slope is a contrast between two categories, so it has either sign and can be large.
        Parameter("a", "slope", (1.0, 3.0), per_threshold=True),
        replace(INTERCEPT, per_threshold=True),
    )

    def __repr__(self) -> str:
        # The bare name is left to users' own families, whose stored results already have it.
        return f"{self.name} logit"

    def log_probabilities(self, theta: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the log-probabilities."""
        return against_first(np, a * theta - b)

    def symbolic(
        self, theta: TensorVariable, a: TensorVariable, b: TensorVariable
    ) -> TensorVariable:
        """Return the same in PyTensor."""
        return against_first(pt, a * theta - b)

    def derivatives(self, theta: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Compare each answer with the chances of the categories."""
        chances = np.exp(self.log_probabilities(theta, a, b))
        by_b = chances[:, None, 1:] - np.eye(b.shape[1] + 1)[:, 1:, None]
        return np.concatenate([-theta * by_b, by_b], axis=2)

    def steepness(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the largest difference between two categories' slopes."""
        return (a.max(axis=1, initial=0) - a.min(axis=1, initial=0)).ravel()

    def start(self, proportions: np.ndarray, slope: float) -> dict[str, ArrayLike]:
        """Start from partial credit, so that later categories go with higher ability."""
        steps = PartialCredit().start(proportions, slope)
        scores = np.arange(1, proportions.shape[1])[:, None]
        return {"a": np.multiply(steps["a"], scores), "b": np.cumsum(steps["b"], axis=1)}
