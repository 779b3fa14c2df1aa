"""The density that is sampled: the model on the calibrated coreset."""

from dataclasses import dataclass, replace

import numpy as np

from pmcore._fitting.objective import Objective
from pmcore._kernels.transforms import constrained
from pmcore._persons.shared_nodes import PackedStore
from pmcore._posterior.coordinates.base import Coordinates


class Density:
    """An objective's log-posterior of PyMC's values ``u``: -inf where the model is impossible."""

    def __init__(self, objective: Objective) -> None:
        usual = objective.log_posterior
        store = PackedStore.of(usual.store, usual.itemset, usual.weights) or usual.store
        self._log_posterior = replace(usual, store=store, sums_only=True)
        # Every function is built now, since no chain may wait for the lock on PyTensor's graphs.
        self._compiled = usual.compiled.with_functions()

    def value(self, u: np.ndarray) -> float:
        """Return the log-density."""
        with np.errstate(all="ignore"):
            point = self._log_posterior.at(self._compiled.constrain(u))
            value = np.nan if point is None else self._log_posterior.value(point)
        return value if np.isfinite(value) else -np.inf

    def with_gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density and its gradient, which is 0 where the model is impossible."""
        log_posterior = self._log_posterior
        with np.errstate(all="ignore"):
            (x,), (slopes,) = constrained(np.array([u], float), *self._compiled.box)
            point = log_posterior.at(x)
            found = point and log_posterior.evaluate(point, *log_posterior.count(point))
            if found is not None:
                value = found.log_prior + found.loglik
                gradient = found.gradient * slopes
                if np.isfinite(value + gradient.sum()):
                    return value, gradient
        return -np.inf, np.zeros(u.size)


@dataclass(frozen=True, eq=False)
class Target:
    """That density in standard coordinates."""

    density: Density
    coordinates: Coordinates

    def __call__(self, standard: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return rows' log-densities, and their ``gradient`` or else a standard normal's."""
        with np.errstate(all="ignore"):
            u, log_jacobian, pullback = self.coordinates.place(standard)
            if gradient:
                values, by_u = zip(*map(self.density.with_gradient, u), strict=True)
                gradients = pullback(np.array(by_u))
            else:
                values, gradients = tuple(map(self.density.value, u)), -standard
            found = log_jacobian + values
            return np.where(np.isfinite(found + gradients.sum(axis=1)), found, -np.inf), gradients
