"""Coordinates that start from the posterior's mode and its curvature there."""

from dataclasses import dataclass

import numpy as np

from pmcore._families.asymptotes import CurveCoordinates, Mode
from pmcore._fitting.curvature import Covariance, Information
from pmcore._fitting.problem import Problem
from pmcore._posterior.coordinates.base import Placed
from pmcore._posterior.coordinates.bounded import Bounded

# A value is measured on its own scale if it is this near a bound, in SDs, where a normal has 3e-5
# beyond. A slope must also have at most this SD, in units of the abilities' SD.
_NEAR, _KNOWN_SLOPE = 4.0, 0.35


@dataclass(frozen=True, eq=False)
class AtMode:
    """A normal step in ``x`` away from the mode, reshaped where bounds and asymptotes require it.

    ``mode`` is in ``u``, and ``slopes`` is du / dx there. The step has the mean ``offset``.
    """

    mode: np.ndarray
    slopes: np.ndarray
    offset: np.ndarray
    covariance: Covariance
    reshapings: tuple[Bounded | CurveCoordinates, ...] = ()

    @classmethod
    def of(
        cls, problem: Problem, x: np.ndarray, curvature: Information, abilities: tuple[float, float]
    ) -> "AtMode":
        """Take the mode ``x`` of the samplers' density, and the abilities' mean and SD there."""
        compiled, covariance, offset = problem.compiled, curvature.inverse(), np.zeros(x.size)
        mode, slopes = (np.array(each) for each in compiled.unconstrain(x))
        entries = _entries_of_values(problem, x)
        kinds = np.full(x.size, "", object)
        kinds[entries[entries >= 0]] = problem.structure.itemset.kinds[entries >= 0]
        room, sd = np.minimum(x - compiled.lower, compiled.upper - x), covariance.scale
        # The log suits a slope that is poorly known, whose posterior leans to the right.
        near = (room < _NEAR * sd) & ((kinds != "slope") | (sd * abilities[1] < _KNOWN_SLOPE))
        chosen = np.isfinite(room) & (kinds != "") & (near | (kinds == "other"))
        is_single = np.bincount(entries[entries >= 0], minlength=x.size) == 1
        here = Mode(x, mode, slopes, compiled.box, is_single, covariance.standard_errors, abilities)
        reshapings: list[Bounded | CurveCoordinates] = []
        for group in problem.structure.itemset.groups:
            if (of_group := group.family._coordinates(group.matrix(entries), here)) is not None:
                reshapings.append(of_group)
                chosen[of_group.replaced] = False
        if chosen.any():
            bounded, offset, covariance = Bounded.of(here, chosen, curvature)
            reshapings.insert(0, bounded)
        return cls(mode, slopes, offset, covariance, tuple(reshapings))

    def place(self, standard: np.ndarray) -> Placed:
        """Map rows of standard coordinates."""
        step = self.covariance.root(standard.T).T + self.offset
        u = self.mode + self.slopes * step
        applied = [each.apply(step, u) for each in self.reshapings]

        def pullback(gradient: np.ndarray) -> np.ndarray:
            by_u, by_step = gradient.copy(), np.zeros(gradient.shape)
            for _, through in reversed(applied):
                through(by_u, by_step)
            return self.covariance.whiten((by_step + self.slopes * by_u).T).T

        return Placed(u, sum((term for term, _ in applied), np.zeros(len(u))), pullback)


def _entries_of_values(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return, for each of the items' values, the entry of ``x`` that it equals, or -1."""
    values = problem.item_values(x)
    rows, columns = problem.compiled.probed.nonzero()
    alone = (np.bincount(rows)[rows] == 1) & (values[rows] == x[columns])
    entries = np.full(values.size, -1)
    entries[rows[alone]] = columns[alone]
    return entries
