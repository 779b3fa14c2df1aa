"""The density that is sampled: the model on the calibrated coreset, in PyMC's values ``u``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pmcore._fitting.objective import Objective
from pmcore._models.compiling.compiled import CompiledModel
from pmcore._ops.rows import RowLoglik, RowLoglikGrad

_NO_RESPONSES, _NO_GROUP = np.zeros((0, 0), np.uint8), np.zeros(1)


@dataclass(frozen=True, eq=False)
class QuickModel:
    """A compiled model's functions, with little work around each call.

    ``forward`` gives the log-prior before the items, mu and sigma. ``named`` gives the model's
    variables in ``names`` after them.
    """

    names: list[str]
    constrain: Callable[..., list[Any]]
    unconstrain: Callable[..., list[Any]]
    forward: Callable[..., list[Any]]
    backward: Callable[..., list[Any]]
    named: Callable[..., list[Any]]


_quick: WeakKeyDictionary[CompiledModel, QuickModel] = WeakKeyDictionary()


def quick_model(compiled: CompiledModel) -> QuickModel:
    """Return those functions, which are kept as long as the compiled model is."""
    if compiled not in _quick:
        names, functions = compiled.sampler_functions()
        _quick[compiled] = QuickModel(names, *functions)
    return _quick[compiled]


class Density:
    """It holds the coreset alone, so that it is cheap to send to a chain's process."""

    def __init__(self, objective: Objective) -> None:
        compiled, pattern = objective.problem.compiled, objective.problem.structure.itemset.pattern
        self._model, self._rows = quick_model(compiled), objective.sample.rows
        self._weights = np.atleast_1d(np.asarray(objective.weights, float))
        self._n_pulls = 3 if compiled.population else 1
        self._value, self._both = (
            op(True, pattern, objective.store, accuracy=objective.accuracy)
            for op in (RowLoglik, RowLoglikGrad)
        )

    def _forward(self, u: np.ndarray) -> tuple[np.ndarray, float, list[np.ndarray]]:
        (x,) = self._model.constrain(u)
        log_prior, *vectors = self._model.forward(x, self._rows)
        return x, float(log_prior), [*(np.array(vector, ndmin=1) for vector in vectors), _NO_GROUP]

    def value(self, u: np.ndarray) -> float:
        """Return the log-density, or -inf where the model is impossible."""
        _, log_prior, vectors = self._forward(u)
        if not np.isfinite(log_prior):
            return -np.inf
        return self._total(log_prior, self._value.evaluate(_NO_RESPONSES, *vectors)[0])

    def with_gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density and its gradient, which is 0 where the model is impossible."""
        x, log_prior, vectors = self._forward(u)
        if np.isfinite(log_prior):
            rows, *pulls = self._both.evaluate(_NO_RESPONSES, *vectors, self._weights)
            pulls = [pull.reshape(v.shape) for pull, v in zip(pulls, vectors, strict=False)]
            gradient = self._model.backward(x, self._rows, *pulls[: self._n_pulls])[1]
            with np.errstate(all="ignore"):
                gradient = gradient / self._model.unconstrain(x)[1]
            if np.isfinite(gradient).all():
                return self._total(log_prior, rows), gradient
        return -np.inf, np.zeros(u.size)

    def _total(self, log_prior: float, rows: np.ndarray) -> float:
        with np.errstate(invalid="ignore"):
            total = log_prior + (self._weights * rows).sum()
        return total if np.isfinite(total) else -np.inf
