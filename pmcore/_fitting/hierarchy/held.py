"""What variance components change about the objective of all other parameters."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmcore._models.compiling.differences import Box


@dataclass(eq=False)
class Held:
    """The entries of ``x`` that are variance components, which the solver must leave alone.

    ``tilt`` is the slope that integrating out their effects adds for the other entries. Between
    bounds it is by the log-odds, since a straight line would outgrow a log-normal prior.
    Only while they are `still` does an objective differ from the plain log-posterior.
    """

    flags: np.ndarray
    box: Box
    tilt: np.ndarray
    active: bool = False

    @cached_property
    def index(self) -> np.ndarray:
        """The flagged positions."""
        return np.flatnonzero(self.flags)

    @contextmanager
    def still(self) -> Iterator[None]:
        """Hold the components, and apply the tilt."""
        self.active = True
        try:
            yield
        finally:
            self.active = False

    def log_odds(self, x: np.ndarray) -> np.ndarray:
        """Return the values that the tilt multiplies, and their two derivatives, in three rows."""
        rooms = np.maximum([x - self.box[0], self.box[1] - x], 1e-100)
        (below, above), free = 1 / rooms, np.isinf(rooms).all(axis=0)
        logs = np.log(np.where(np.isinf(rooms), 1.0, rooms))
        return np.array([logs[0] - logs[1] + free * x, below + above + free, above**2 - below**2])

    def value(self, x: np.ndarray) -> float:
        """Return what the tilt adds to the log-posterior."""
        return float(self.tilt @ self.log_odds(x)[0])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return what it adds to the gradient."""
        return self.tilt * self.log_odds(x)[1]

    def information(self, x: np.ndarray) -> np.ndarray:
        """Return what it adds to the information's diagonal."""
        return -self.tilt * self.log_odds(x)[2]
