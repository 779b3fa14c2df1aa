"""What the 3PL and the 4PL need for their asymptotes: trial items, and coordinates for samplers.

Answers fix a curve where most persons are. As an asymptote moves, the slope and the intercept
swing along a curved ridge to keep it there. So most items are sampled by two *heights* of the
curve, which stay nearly still.

Of some items it is unsure how many right answers are guesses: they may be steep and hard with a
high floor, or flat with a low one. Minus the log of the proportion wrong is then the sure quantity.
It is a sum of a part from *guessing* and a part from knowing, and the coordinates are the logs of
that sum and of the parts' ratio. They are less normal than heights, but have no narrow corner in
which NUTS would diverge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pmcore._kernels import asymptotes as kernels

# The coordinates of guessing serve where the part from knowing has this relative error. Below it,
# that part is ten standard errors from 0, where heights have their corner.
_UNSURE = 0.1
# A value gives way to a limit over this many of its standard errors.
_SOFTNESS = 0.5
_NODES = np.linspace(-4.0, 4.0, 81)
# This only ends a failing search.
_NEWTON_STEPS = 25


def trial_items(n_asymptotes: int, unit: float) -> list[np.ndarray]:
    """Return flat, usual and steep items of every difficulty, among which to seek a better mode."""
    ends = ((0.01, 0.1, 0.2, 0.35, 0.5), (0.4, 0.7, 0.9, 0.99))[:n_asymptotes]
    kinds = []
    for slopes in ((0.4, 0.8), (1.5, 2.5), (4.5, 8.0)):
        trials = np.array(list(product(slopes, np.linspace(-3, 3, 17), *ends)))
        trials[:, 0] /= unit
        trials[:, 1] *= trials[:, 0]
        kinds.append(trials)
    return kinds


class Mode(NamedTuple):
    """A posterior's mode ``x``, PyMC's unconstrained values ``u`` there, and ``slopes`` du / dx.

    ``is_single`` flags the entries that are one value of one item. ``standard_errors`` takes the
    Jacobian of some functions of ``x``, and ``abilities`` has their mean and SD.
    """

    x: np.ndarray
    u: np.ndarray
    slopes: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    is_single: np.ndarray
    standard_errors: Callable[[sparse.csr_array], np.ndarray]
    abilities: tuple[float, float]

    def errors_of(self, derivatives: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Return the errors of functions that each have derivatives by a row of entries, or -1."""
        real = entries >= 0
        where = np.nonzero(real)[0], entries[real]
        shape = len(entries), self.x.size
        return self.standard_errors(sparse.csr_array((derivatives[real], where), shape))


@dataclass(frozen=True, eq=False)
class CurveCoordinates:
    """Each item's two coordinates are ``centre`` plus ``by_step`` times its entries' steps.

    ``entries`` and ``settings`` are as the kernels take them.
    """

    entries: np.ndarray
    settings: np.ndarray
    centre: np.ndarray
    by_step: np.ndarray

    @classmethod
    def of(cls, entries: np.ndarray, unit: float, mode: Mode) -> "CurveCoordinates | None":
        """Take each item's entries of ``x`` for a, b, c and perhaps u, and its link's ``unit``."""
        entries = entries[(entries >= 0).all(axis=1) & mode.is_single[entries[:, :2]].all(axis=1)]
        if not len(entries):
            return None
        entries = np.pad(entries, ((0, 0), (0, 4 - entries.shape[1])), constant_values=-1)
        curves = np.where(entries >= 0, mode.x[entries], 1.0).T
        heights, abilities, softness = _heights(curves, entries, unit, mode)
        logs, is_guessed = _guessing(curves, entries, unit, mode)
        flags, settings = is_guessed[:, None], np.empty((len(entries), kernels.N_SETTINGS))
        entries = np.where(flags, np.c_[entries[:, [1, 2, 0]], -np.ones(len(flags), int)], entries)
        errors = mode.errors_of(np.ones((2 * len(flags), 1)), entries[:, :2].reshape(-1, 1))
        for start, columns in {
            # Between equal bounds, 1 stands in for the ceiling that an item lacks.
            kernels.LOWER: np.where(entries >= 0, mode.box[0][entries], 1.0),
            kernels.UPPER: np.where(entries >= 0, mode.box[1][entries], 1.0),
            kernels.SOFTNESS: _SOFTNESS * errors.reshape(-1, 2),
            kernels.ABILITIES: np.where(flags, mode.abilities, abilities),
            kernels.SCALES: np.where(flags, 1.0, softness),
            kernels.UNIT: np.full(flags.shape, unit),
            kernels.IS_GUESSED: flags,
        }.items():
            settings[:, start : start + columns.shape[1]] = columns
        return cls._through(
            mode, np.ascontiguousarray(entries), settings, np.where(flags, logs, heights)
        )

    @classmethod
    def _through(
        cls, mode: Mode, entries: np.ndarray, settings: np.ndarray, start: np.ndarray
    ) -> "CurveCoordinates":
        """Make the map pass through the mode by Newton's method, and follow a small step there."""
        at = np.ascontiguousarray(np.c_[start, mode.u[entries[:, 2:]]][None])
        longest = settings[:, kernels.SCALES : kernels.SCALES + 2]
        for _ in range(_NEWTON_STEPS):
            jacobian = kernels.derivatives(at, settings, entries)[0, :, :, :2].swapaxes(1, 2)
            inverse = np.linalg.inv(jacobian[..., :2])
            gap = mode.u[entries[:, :2]] - kernels.transform(at, settings)[0, :, :2]
            step = (inverse @ gap[..., None])[..., 0]
            at[0, :, :2] += step / np.maximum(np.abs(step / longest).max(axis=1, keepdims=True), 1)
        by_u = np.concatenate([inverse, -inverse @ jacobian[..., 2:]], axis=2)
        return cls(entries, settings, at[0, :, :2], by_u * mode.slopes[entries][:, None])

    @property
    def replaced(self) -> np.ndarray:
        """Items x 2 of the entries that these coordinates set."""
        return self.entries[:, :2]

    def apply(
        self, step: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray, np.ndarray], None]]:
        """Set the entries in rows of ``u``. Return the log-Jacobian, and the map's pullback.

        That takes the gradients by the new ``u`` and by the step. In place, it turns them into
        those by the old ``u`` and by the step, with the log-Jacobian's added.
        """
        entries, at = self.entries, u.take(self.entries, axis=1)
        steps = step.take(entries, axis=1)
        at[..., :2] = self.centre + (self.by_step @ steps[..., None])[..., 0]
        found = kernels.transform(at, self.settings)
        u[:, self.replaced] = found[..., :2]

        def pullback(by_u: np.ndarray, by_step: np.ndarray) -> None:
            by_outputs = np.ones(found.shape)
            by_outputs[..., :2], by_u[:, self.replaced] = by_u[:, self.replaced], 0.0
            by_inputs = kernels.derivatives(at, self.settings, entries) @ by_outputs[..., None]
            # Items may share an asymptote. One that is missing adds 0 to the last entry.
            rows = np.arange(len(by_u))[:, None, None]
            np.add.at(by_u, (rows, entries[:, 2:]), by_inputs[:, :, 2:, 0])
            np.add.at(by_step, (rows, entries), (by_inputs[:, :, :2] * self.by_step).sum(2))

        return found[..., 2].sum(axis=1), pullback


def _heights(
    curves: np.ndarray, entries: np.ndarray, unit: float, mode: Mode
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return items x 2 of heights, of their abilities, and of their softness at an asymptote.

    The abilities are one SD to either side of where the persons tell most about the item.
    """
    (slope, intercept, floor, ceiling), (mean, sd) = curves[:, :, None], mode.abilities

    def curve(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        share = special.expit(unit * (slope * theta - intercept))
        rise = np.maximum(ceiling - floor, 1e-3) * np.maximum(share * (1 - share), 1e-6) * unit
        return floor + (ceiling - floor) * share, share, rise

    height, _, rise = curve(mean + sd * _NODES)
    weight = rise**2 / np.maximum(height * (1 - height), 1e-6) * np.exp(-(_NODES**2) / 2)
    weight /= weight.sum(axis=1, keepdims=True)
    centre = weight @ _NODES
    width = np.sqrt(np.maximum(weight @ _NODES**2 - centre**2, (_NODES[1] - _NODES[0]) ** 2))
    abilities = mean + sd * np.c_[centre - width, centre + width]
    height, share, rise = curve(abilities)
    derivatives = np.stack([rise * abilities, -rise, 1 - share, share], axis=2).reshape(-1, 4)
    errors = mode.errors_of(derivatives, entries.repeat(2, axis=0))
    return height, abilities, _SOFTNESS * errors.reshape(-1, 2)


def _guessing(
    curves: np.ndarray, entries: np.ndarray, unit: float, mode: Mode
) -> tuple[np.ndarray, np.ndarray]:
    """Return items x 2 of the coordinates of guessing, and flags of the items that need them."""
    (slope, intercept, floor, _), (mean, sd), floors = curves, mode.abilities, entries[:, 2]
    lowest, highest = mode.box[0][floors], mode.box[1][floors]
    width = np.hypot(1 / unit, slope * sd / kernels.PROBIT)
    logit = (slope * mean - intercept) / width
    knows, rate = np.maximum(np.logaddexp(0, logit), 1e-300), special.expit(logit) / width
    by_slope = rate * (mean - logit * slope * (sd / kernels.PROBIT) ** 2 / width)
    is_unsure = mode.errors_of(np.c_[by_slope, -rate], entries[:, :2]) > _UNSURE * knows
    guesses = np.log((1 - np.maximum(lowest, 0.0)) / (1 - floor))
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.c_[guesses + knows, guesses / knows])
    return logs, is_unsure & mode.is_single[floors] & (lowest >= 0) & (highest <= 1)
