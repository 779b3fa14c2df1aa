"""The coordinates in which variance components are searched for."""

from dataclasses import dataclass

import numpy as np

from pmcore._fitting.problem import Problem
from pmcore._models.compiling.differences import Box

# The search treats an SD by its ratios above this, and by its differences below. It sets no limit.
_KNEE = 0.05


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """Maps the components, at ``index`` in ``x``, to values ``s`` in which an SD of 0 is a bound.

    ``logged`` entries of ``x`` are logarithms of an SD, as on a Cholesky factor's diagonal.
    """

    index: np.ndarray
    logged: np.ndarray
    limits: Box

    @classmethod
    def of(cls, problem: Problem) -> "SearchSpace":
        """Return the space of a problem's components."""
        compiled, index = problem.compiled, np.flatnonzero(problem.is_component)
        values, logged = compiled.values(compiled.probe), np.zeros(compiled.size, bool)
        for name in problem.components.names:
            where = compiled.slices[name]
            if values[name].size == where.stop - where.start:
                with np.errstate(over="ignore"):
                    powers = np.exp(compiled.probe[where])
                logged[where] = np.isclose(values[name].ravel(), powers, rtol=1e-12)
        return cls(index, logged[index], (compiled.lower[index], compiled.upper[index]))

    @property
    def is_sd(self) -> np.ndarray:
        """Flags of the entries whose least value is zero."""
        return self.logged | (self.limits[0] == 0)

    @property
    def box(self) -> Box:
        """The bounds of ``s``."""
        return self.forward(self.limits[0]), self.forward(self.limits[1])

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return ``s``."""
        natural = np.exp(x, out=x.copy(), where=self.logged)
        return np.where(self.is_sd, np.arcsinh(natural / _KNEE), natural)

    def backward(self, s: np.ndarray) -> np.ndarray:
        """Return the entries of ``x``."""
        natural = np.where(self.is_sd, _KNEE * np.sinh(s * self.is_sd), s)
        with np.errstate(divide="ignore"):
            return np.log(natural, out=natural, where=self.logged)

    def slopes(self, s: np.ndarray) -> np.ndarray:
        """Return the derivatives of `backward`."""
        slopes = np.where(self.is_sd, _KNEE * np.cosh(s * self.is_sd), 1.0)
        return np.divide(1, np.tanh(s), out=slopes, where=self.logged)

    def nudged(self, x: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a step of ``x``, and the length by which to divide a difference across it.

        Log-determinants are all but linear in the logarithm of the distance to a near bound.
        """
        below, above = x - self.limits[0], self.limits[1] - x
        room = np.where(below < above, below, -above)
        bounded = np.isfinite(room)
        length = size * np.where(bounded, room, 1.0)
        return length * np.where(bounded, np.expm1(size) / size, 1.0), length
