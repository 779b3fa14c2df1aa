"""A transform that keeps each item's thresholds in order, however many it has."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable


class OrderedRuns(Transform):
    """Increasing runs in a flattened variable."""

    name = "ordered"
    ndim_supp = 0

    def __init__(self, ranks: np.ndarray) -> None:
        # Tuples cannot be written to, so a model with this transform can be cached.
        self._ranks, self.shape = tuple(ranks.ravel().tolist()), ranks.shape

    @property
    def ranks(self) -> np.ndarray:
        """How many entries of its run come before each."""
        return np.reshape(self._ranks, self.shape)

    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of each entry and of those before it, and which of them exist."""
        back = np.arange(max(self._ranks) + 1)
        included = back <= self.ranks.reshape(-1, 1)
        return np.arange(len(included))[:, None] - back * included, included

    def forward(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        """Return each run's first value and the logs of its gaps."""
        gaps = value - value.ravel()[self._runs()[0][:, 1]].reshape(self.shape)
        # A prior's own starting point has equal thresholds, and this spreads them.
        return pt.switch(self.ranks > 0, pt.log(pt.switch(gaps > 0, gaps, 0.5)), value)

    def backward(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        """Add up the gaps. A cumulative sum would let rounding pass from run to run."""
        steps = pt.switch(self.ranks > 0, pt.exp(value * (self.ranks > 0)), value).ravel()
        earlier, included = self._runs()
        return (steps[earlier] * included).sum(axis=1).reshape(self.shape)

    def log_jac_det(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        """Return the log-Jacobian, entry by entry."""
        return value * (self.ranks > 0)
