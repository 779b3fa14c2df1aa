"""Coordinates for items of which it is unsure how many right answers are guesses.

Such an item may be steep and hard with a high floor, or flat with a low one, and only its
proportion correct is sure. Minus the log of the proportion wrong is a sum, of a part from the floor
and a part from knowing. The coordinates are the logs of that sum and of the parts' ratio. They are
less normal than two heights, but have no narrow corner in which NUTS would diverge.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from pmcore._fitting.curvature import Covariance
from pmcore._models.compiling.differences import Box
from pmcore._posterior.coordinates.arrays import Arrays
from pmcore._posterior.coordinates.bounded import constrained
from pmcore._posterior.coordinates.heights import (
    SOFTNESS,
    Curves,
    by_entries,
    soft_log,
    softly_unconstrained,
)

# An item qualifies if the part from knowing has this relative error.
_UNSURE = 0.1
# A logistic curve is close to a normal one with this many times the scale.
_PROBIT = 1.7


@dataclass(frozen=True, eq=False)
class Guessed:
    """Some items' intercepts and floors, from the logs of their sums and then of their ratios."""

    curves: Curves
    box: Box
    population: tuple[Any, Any]
    softness: np.ndarray
    centre: np.ndarray
    by_step: sparse.csr_array

    @classmethod
    def of(
        cls, curves: Curves, x: np.ndarray, box: Box, cov: Covariance, population: tuple[Any, Any]
    ) -> "Guessed | None":
        """Return them for those of the curves that qualify, if any do."""
        floors = curves.entries[2]
        alone = np.bincount(floors + 1)[floors + 1] == 1
        curves = curves.chosen(
            alone & (floors >= 0) & (box[0][floors] >= 0) & (box[1][floors] <= 1)
        )
        (slope, intercept, floor), (mu, sigma) = x[curves.entries[:3]], population
        width = np.hypot(1 / curves.unit, slope * sigma / _PROBIT)
        logit = (slope * mu - intercept) / width
        knows = np.maximum(np.logaddexp(0, logit), 1e-300)
        guesses = np.log((1 - box[0][curves.entries[2]]) / (1 - floor))
        rate, none = special.expit(logit) / width, np.zeros(floor.size)
        by_slope = rate * (mu - logit * slope * (sigma / _PROBIT) ** 2 / width)
        of_knows = np.array([by_slope, -rate, none])
        of_guesses = np.array([none, none, 1 / (1 - floor)])
        unsure = cov.standard_errors(by_entries(of_knows / knows, curves.entries[:3], x.size))
        if not (own := unsure > _UNSURE).any():
            return None
        centre = np.log([guesses + knows, guesses / knows])[:, own].ravel()
        rows = (of_guesses + of_knows) / (guesses + knows), of_guesses / guesses - of_knows / knows
        curves = curves.chosen(own)
        by_step = by_entries(
            np.hstack([each[:, own] for each in rows]), np.tile(curves.entries[:3], 2), x.size
        )
        softness = SOFTNESS * cov.scale[curves.entries[1:3]]
        return cls(curves, box, population, softness, centre, by_step)

    @property
    def entries(self) -> np.ndarray:
        """The intercepts' entries, and then the floors'."""
        return self.curves.entries[1:3].ravel()

    def apply(self, on: Arrays, step: Any, u: Any) -> tuple[Any, Any]:
        """Return these entries' ``u`` and the log-Jacobian, given the other entries' ``u``."""
        xp, m, (mu, sigma) = on.xp, self.curves.unit.size, self.population
        boxes = [(self.box[0][each], self.box[1][each]) for each in self.curves.entries[:3]]
        logs = on.data(self.centre) + on.times(self.by_step, step)
        guesses, knows = (xp.exp(logs[..., :m]) * on.sigmoid(k * logs[..., m:]) for k in (1, -1))

        slope = constrained(on, u[..., on.data(self.curves.entries[0])], boxes[0])
        width = xp.sqrt(on.data(self.curves.unit**-2) + (slope * float(sigma / _PROBIT)) ** 2)
        intercept = slope * float(mu) - width * xp.log(xp.expm1(knows))
        intercept, rate = softly_unconstrained(on, intercept, boxes[1], self.softness[0])
        by_knows = abs(rate) * width / -xp.expm1(-knows)

        reach = np.log((1 - boxes[2][0]) / np.maximum(1 - boxes[2][1], 1e-12))
        log_room, rate = soft_log(on, on.data(reach) - guesses, on.data(self.softness[1]))
        room = xp.exp(log_room)
        floor = xp.log(xp.expm1(guesses) / -xp.expm1(-room))
        by_guesses = rate * room / xp.expm1(room) - 1 / xp.expm1(-guesses)
        log_jacobian = xp.log(guesses * by_guesses * knows * by_knows).sum(axis=-1)
        return xp.concatenate([intercept, floor], axis=-1), log_jacobian
