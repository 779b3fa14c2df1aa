"""What integrating the effects out adds to the log-posterior of the other parameters.

By Laplace's method that is minus half the log-determinant of the effects' information. Its
gradient costs several passes, so the solver works with a Taylor expansion that is renewed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcore._models.compiling.differences import Box

# The expansion is trusted this far in log-odds. There a quartic penalty cancels its slope, which
# would otherwise drive slopes to 0 where the effects are poorly known.
_TRUSTED = 0.5


class LogOdds(NamedTuple):
    """Each entry's log-odds between its bounds, or itself if it has none, and two derivatives."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, box: Box) -> "LogOdds":
        """Transform ``x``."""
        rooms = np.maximum([x - box[0], box[1] - x], 1e-100)
        (below, above), free = 1 / rooms, np.isinf(rooms).all(axis=0)
        logs = np.log(np.where(np.isinf(rooms), 1.0, rooms))
        return cls(logs[0] - logs[1] + free * x, below + above + free, above**2 - below**2)


@dataclass(frozen=True, eq=False)
class LaplaceTerm:
    """The expansion, in `LogOdds` about ``centre``: a line would outgrow a log-normal prior.

    ``curvature`` is None where the ``slope`` is too small for its changes to matter, and was
    measured at ``measured_at``. An objective with this term keeps the variance components fixed.
    """

    box: Box
    centre: np.ndarray
    slope: np.ndarray
    curvature: sparse.csr_array | None = None
    measured_at: np.ndarray | None = None

    @classmethod
    def zero(cls, box: Box) -> "LaplaceTerm":
        """Return the term of a plain joint mode."""
        return cls(box, np.zeros(box[0].size), np.zeros(box[0].size))

    def with_gradient(self, x: np.ndarray, gradient: np.ndarray) -> "LaplaceTerm":
        """Return the expansion about ``x``, with the same curvature."""
        at = LogOdds.of(x, self.box)
        return replace(self, centre=at.value, slope=gradient / at.first)

    def with_information(
        self, x: np.ndarray, information: sparse.csr_array, inside: np.ndarray
    ) -> "LaplaceTerm":
        """Set the curvature at the centre ``x``, for the entries ``inside`` their bounds."""
        at = LogOdds.of(x, self.box)
        chain = sparse.diags_array(inside / at.first)
        curvature = chain @ (information + sparse.diags_array(self.slope * at.second)) @ chain
        return replace(self, curvature=sparse.csr_array(curvature), measured_at=x)

    def _expand(self, at: LogOdds) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the value, its gradient by the log-odds, and the penalty's curvature."""
        move = at.value - self.centre
        fall = 0 * move if self.curvature is None else self.curvature @ move
        penalty = np.abs(self.slope) * move**2 / _TRUSTED**3
        value = (self.slope - fall / 2 - penalty * move / 4) @ move
        return float(value), self.slope - fall - penalty * move, 3 * penalty

    def value(self, x: np.ndarray) -> float:
        """Return what it adds to the log-posterior, up to a constant."""
        return self._expand(LogOdds.of(x, self.box))[0]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return what it adds to the gradient."""
        at = LogOdds.of(x, self.box)
        return self._expand(at)[1] * at.first

    def information(self, x: np.ndarray) -> sparse.csr_array:
        """Return what it adds to the information."""
        at = LogOdds.of(x, self.box)
        _, slope, penalty = self._expand(at)
        found = sparse.diags_array(penalty * at.first**2 - slope * at.second, format="csr")
        chain = sparse.diags_array(at.first, format="csr")
        return found if self.curvature is None else found + chain @ self.curvature @ chain
