"""Coordinates in which a posterior is nearly standard normal, shared by every sampler.

Laplace draws are standard normals put through the map, importance sampling corrects those draws,
and NUTS runs on the map's input. Any smooth one-to-one map leaves the last two exact, so a poor
one costs only speed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._fitting.curvature import Covariance, Information
from pmcore._fitting.problem import Problem
from pmcore._ops.graphs import interpret
from pmcore._ops.lock import graph_lock
from pmcore._posterior.coordinates.arrays import NUMPY, PYTENSOR, Arrays
from pmcore._posterior.coordinates.bounded import Bounded, own_entries
from pmcore._posterior.coordinates.guessed import Guessed
from pmcore._posterior.coordinates.heights import Curves, Heights

# A slope is measured on its own scale if it is this near a bound, in SDs, and this well known.
_NEAR, _KNOWN_SLOPE = 4.0, 0.35


class Coordinates(Protocol):
    """A one-to-one map from standard normals to PyMC's unconstrained values ``u``.

    Both methods also return ``log |du / dnormal|``, up to one constant.
    """

    def place(self, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map rows of standard normal numbers."""

    def graph(self, normal: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Map one vector, in PyTensor."""


@graph_lock
def pullback(coordinates: Coordinates, size: int) -> Callable[..., list[np.ndarray]]:
    """Return a function of a standard point and of a gradient by ``u`` there.

    It gives that gradient by the standard coordinates, and the log-Jacobian's.
    """
    normal, gradient = (pt.tensor(dtype="float64", shape=(size,)) for _ in range(2))
    u, log_jacobian = coordinates.graph(normal)
    totals = (u * gradient).sum(), log_jacobian
    outputs = [pytensor.grad(total, normal, disconnected_inputs="ignore") for total in totals]
    return interpret([normal, gradient], outputs)


@dataclass(frozen=True, eq=False)
class AtMode:
    """A normal step in ``x`` away from the mode, bent where bounds and asymptotes require it.

    ``mode`` is in ``u``, and ``slopes`` is du / dx there. The step has the mean ``offset``.
    """

    mode: np.ndarray
    slopes: np.ndarray
    offset: np.ndarray
    covariance: Covariance
    bounded: Bounded | None = None
    parts: tuple[Guessed | Heights, ...] = ()

    @classmethod
    def of(
        cls, problem: Problem, x: np.ndarray, curvature: Information, population: tuple[Any, Any]
    ) -> "AtMode":
        """Take the mode ``x`` of the samplers' density, and the abilities' mean and SD there."""
        compiled, covariance, offset = problem.compiled, curvature.inverse(), np.zeros(x.size)
        mode, slopes = (np.array(each) for each in compiled.unconstrain(x))
        entries = own_entries(problem, x)
        kinds = np.full(x.size, "", object)
        kinds[entries[entries >= 0]] = problem.structure.itemset.kinds[entries >= 0]
        room, sd = np.minimum(x - compiled.lower, compiled.upper - x), covariance.scale
        # The log suits a slope that is poorly known, whose posterior leans to the right.
        near = (room < _NEAR * sd) & ((kinds != "slope") | (sd * population[1] < _KNOWN_SLOPE))
        chosen = np.isfinite(room) & (kinds != "") & (near | (kinds == "other"))
        curves = Curves.of(problem, entries)
        guessed = Guessed.of(curves, x, compiled.box, covariance, population)
        if guessed is not None:
            curves = curves.chosen(~np.isin(curves.items, guessed.curves.items))
        heights = Heights.of(problem, x, curves, covariance, population)
        parts = tuple(part for part in (guessed, heights) if part is not None)
        for part in parts:
            chosen[part.entries] = False
        bounded = None
        if chosen.any():
            bounded, offset, covariance = Bounded.of(x, compiled.box, chosen, curvature)
        return cls(mode, slopes, offset, covariance, bounded, parts)

    def place(self, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map rows of standard normal numbers."""
        with np.errstate(all="ignore"):
            return self._bend(NUMPY, self.covariance.root(normal.T).T, np.zeros(len(normal)))

    def graph(self, normal: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Map one vector, in PyTensor."""
        on, covariance = PYTENSOR, self.covariance
        if covariance.stretch.size:
            along = on.times(covariance.directions.T, normal)
            normal = normal + on.times(
                covariance.directions * (covariance.stretch**-0.5 - 1), along
            )
        return self._bend(on, on.times(covariance.whitener, normal), pt.zeros((), "float64"))

    def _bend(self, on: Arrays, step: Any, log_jacobian: Any) -> tuple[Any, Any]:
        mode, slopes, offset = on.rows(self.mode, self.slopes, self.offset)
        step, replaced = step + offset, []
        if self.bounded is not None:
            step, own, own_jacobian = self.bounded.apply(on, step)
            replaced.append((self.bounded.entries, own))
            log_jacobian = log_jacobian + own_jacobian
        u = on.replace(mode + slopes * step, replaced, self.mode.size)
        for part in self.parts:
            own, own_jacobian = part.apply(on, step, u)
            u = on.replace(u, [(part.entries, own)], self.mode.size)
            log_jacobian = log_jacobian + own_jacobian
        return u, log_jacobian
