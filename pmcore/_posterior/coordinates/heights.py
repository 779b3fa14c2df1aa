"""Coordinates for items with asymptotes: two heights of the curve, for its slope and intercept.

Answers fix a curve where most persons are. As an asymptote moves, the slope and the intercept
swing along a curved ridge to keep it there, while those heights stay nearly still.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from pmcore._families.items import Items
from pmcore._fitting.curvature import Covariance
from pmcore._fitting.problem import Problem
from pmcore._models.compiling.differences import Box
from pmcore._posterior.coordinates.arrays import NUMPY, Arrays
from pmcore._posterior.coordinates.bounded import constrained

_NODES = np.linspace(-4.0, 4.0, 81)
# A value gives way to a limit over this many of its SDs.
SOFTNESS = 0.5


class Curves(NamedTuple):
    """Items with asymptotes. ``entries`` has rows for slopes, intercepts, floors and ceilings."""

    items: np.ndarray
    entries: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, problem: Problem, own: np.ndarray) -> "Curves":
        """Return those whose values are their ``own`` entries of ``x``; -1 marks 0 and 1."""
        found = [np.zeros((6, 0))]
        single = np.append(np.bincount(own[own >= 0], minlength=problem.compiled.size) == 1, False)
        for group in problem.structure.itemset.groups:
            if (curve := group.family._curve()) is None:
                continue
            named, entries = group.named(group.matrix(own)), np.full((4, group.items.size), -1)
            for row, name in zip(entries, curve[:4], strict=True):
                row[:] = named[name].ravel() if name else -1
            given = [bool(name) for name in curve[:4]]
            usable = single[entries[:2]].all(axis=0) & (entries[given] >= 0).all(axis=0)
            table = np.vstack([group.items, entries, np.full(usable.size, curve.unit)])
            found.append(table[:, usable])
        table = np.hstack(found)
        return cls(table[0].astype(int), table[1:5].astype(int), table[5])

    def chosen(self, flags: np.ndarray) -> "Curves":
        """Return the flagged items."""
        return Curves(self.items[flags], self.entries[:, flags], self.unit[flags])


@dataclass(frozen=True, eq=False)
class Heights:
    """The ``entries`` of some items' slopes, then of their intercepts, from two heights each.

    Arrays run over all items twice: the lower height and then the upper, or the slope and then
    the intercept. ``ends`` has the entries of the floors and of the ceilings, or -1 for 0 and 1.
    """

    entries: np.ndarray
    ends: np.ndarray
    box: Box
    abilities: np.ndarray
    unit: np.ndarray
    soft_heights: np.ndarray
    soft_values: np.ndarray
    centre: np.ndarray
    by_step: sparse.csr_array

    @classmethod
    def of(
        cls,
        problem: Problem,
        x: np.ndarray,
        curves: Curves,
        covariance: Covariance,
        population: tuple[Any, Any],
    ) -> "Heights | None":
        """Return them for the curves, if there are any."""
        index, entries, unit = curves
        if not index.size:
            return None
        items = Items(problem.structure.itemset, problem.item_values(x)).subset(index)
        nodes = population[0] + population[1] * _NODES
        weight = (items.information(nodes)[0] + 1e-12) * np.exp(-(_NODES**2) / 2)
        weight /= weight.sum(axis=1, keepdims=True)
        mean = weight @ nodes
        spread = np.sqrt(np.maximum(weight @ nodes**2 - mean**2, (nodes[1] - nodes[0]) ** 2))
        abilities, unit = np.r_[mean - spread, mean + spread], np.tile(unit, 2)
        both, pair = np.tile(entries, 2), entries[:2].ravel()
        slope, intercept, floor, ceiling = np.where(both >= 0, x[both], [[0], [0], [0], [1]])
        share = special.expit(unit * (slope * abilities - intercept))
        rise = np.maximum(ceiling - floor, 1e-3) * np.maximum(share * (1 - share), 1e-6) * unit
        rough = by_entries([rise * abilities, -rise, 1 - share, share], both, x.size)
        softness = SOFTNESS * covariance.standard_errors(rough), SOFTNESS * covariance.scale[pair]
        found = cls(pair, both[2:], problem.box, abilities, unit, *softness, share, rough)
        return found._centred(x, np.array(problem.compiled.unconstrain(x)[0]), both)

    def _centred(self, x: np.ndarray, u: np.ndarray, both: np.ndarray) -> "Heights":
        """Make the map pass through the mode, where it must follow a step in ``x`` exactly."""
        (lower, upper), m = (end[self.entries] for end in self.box), self.entries.size // 2
        target, sign = u[self.entries], np.where(np.isinf(lower) & np.isfinite(upper), -1, 1)
        free = _solve(lambda v: sign * self._to_u(NUMPY, v)[0], sign * target, x[self.entries])
        room = 1 / (x[self.entries] - lower) + 1 / (upper - x[self.entries])
        by_x = np.where(room > 0, room, 1.0) / abs(self._to_u(NUMPY, free)[1])
        logits = self.unit * (np.tile(free[:m], 2) * self.abilities - np.tile(free[m:], 2))
        ends = self._ends(NUMPY, u)
        centre = _solve(lambda h: self._logits(NUMPY, h, ends)[0], logits, self.centre)
        _, by_floor, by_ceiling = self._logits(NUMPY, centre, ends)
        columns = [
            self.unit * self.abilities * np.tile(by_x[:m], 2),
            -self.unit * np.tile(by_x[m:], 2),
            by_floor,
            by_ceiling,
        ]
        by_step = by_entries(np.array(columns) / (by_floor + by_ceiling), both, x.size)
        return replace(self, centre=centre, by_step=by_step)

    def apply(self, on: Arrays, step: Any, u: Any) -> tuple[Any, Any]:
        """Return these entries' ``u`` and the log-Jacobian, given the other entries' ``u``."""
        m = self.entries.size // 2
        heights = on.data(self.centre) + on.times(self.by_step, step)
        logits, by_floor, by_ceiling = self._logits(on, heights, self._ends(on, u))
        low, high, unit = on.rows(self.abilities[:m], self.abilities[m:], self.unit[:m])
        slope = (logits[..., m:] - logits[..., :m]) / (unit * (high - low))
        intercept = slope * low - logits[..., :m] / unit
        own, rate = self._to_u(on, on.xp.concatenate([slope, intercept], axis=-1))
        return own, on.xp.log((by_floor + by_ceiling) * abs(rate)).sum(axis=-1)

    def _ends(self, on: Arrays, u: Any) -> list[Any]:
        found = []
        for entries, default in zip(self.ends, (0.0, 1.0), strict=True):
            if (entries < 0).all():
                found.append(default)
                continue
            # Between equal bounds, the default stands in for an asymptote that an item lacks.
            lower, upper = (np.where(entries < 0, default, end[entries]) for end in self.box)
            found.append(constrained(on, u[..., on.data(np.maximum(entries, 0))], (lower, upper)))
        return found

    def _logits(self, on: Arrays, heights: Any, ends: list[Any]) -> tuple[Any, Any, Any]:
        """Return the heights' logits between the asymptotes, and each side's part of the slope."""
        softness = on.data(self.soft_heights)
        above, by_floor = soft_log(on, heights - ends[0], softness)
        below, by_ceiling = soft_log(on, ends[1] - heights, softness)
        return above - below, by_floor, by_ceiling

    def _to_u(self, on: Arrays, values: Any) -> tuple[Any, Any]:
        box = self.box[0][self.entries], self.box[1][self.entries]
        return softly_unconstrained(on, values, box, self.soft_values)


def softly_unconstrained(on: Arrays, values: Any, box: Box, softness: Any) -> tuple[Any, Any]:
    """Return PyMC's transform and its slope, continued softly past the bounds."""
    low, high = finite = np.isfinite(box)
    if not finite.any():
        return values, on.data(np.ones(low.size))
    lower, upper, by_low, by_high, plain, softness = on.rows(
        *np.where(finite, box, 0.0), low, high * (1 - 2 * low), ~(low | high), softness
    )
    above, rate = soft_log(on, by_low * (values - lower), softness)
    u, rate = plain * values + by_low * above, plain + by_low * rate
    if not high.any():
        return u, rate
    below, other = soft_log(on, abs(by_high) * (upper - values), softness)
    return u + by_high * below, rate - by_high * other


def by_entries(columns: Any, entries: np.ndarray, size: int) -> sparse.csr_array:
    """Return a Jacobian from each output's derivatives by a few entries, skipping -1."""
    real = entries >= 0
    where = np.nonzero(real)[1], entries[real]
    return sparse.csr_array((np.array(columns)[real], where), (entries.shape[1], size))


def soft_log(on: Arrays, room: Any, softness: Any) -> tuple[Any, Any]:
    """Return a log and its slope, which go on as a straight line where the room runs out."""
    soft = softness * on.softplus(room / softness)
    return on.xp.log(soft), on.sigmoid(room / softness) / soft


def _solve(increasing: Any, target: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Invert a function entry by entry, by bisection."""
    low, high = np.full((2, start.size), [[-12.0], [12.0]])
    with np.errstate(all="ignore"):
        for _ in range(45):
            middle = (low + high) / 2
            short = increasing(start + np.sinh(middle)) < target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
    return start + np.sinh(low)
