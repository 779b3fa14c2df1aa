"""The density that is sampled: the model on the calibrated coreset, in PyMC's values ``u``."""

from dataclasses import replace

import numpy as np

from pmcore._fitting.objective import Objective


class Density:
    """An objective's log-posterior, which is -inf wherever the model is impossible."""

    def __init__(self, objective: Objective) -> None:
        self._log_posterior = replace(objective.log_posterior, sums_only=True)
        # Every function is built now, since no chain may wait for the lock on PyTensor's graphs.
        self._compiled = objective.problem.compiled.with_functions()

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
            point = log_posterior.at(x := self._compiled.constrain(u))
            found = point and log_posterior.evaluate(point, *log_posterior.count(point))
            if found is not None:
                value = found.log_prior + found.loglik
                gradient = found.gradient / self._compiled.unconstrain(x)[1]
                if np.isfinite(value + gradient.sum()):
                    return value, gradient
        return -np.inf, np.zeros(u.size)
