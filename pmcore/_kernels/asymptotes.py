"""Two of an item's unconstrained values from two coordinates (see ``_families/asymptotes.py``).

An item's row of ``entries`` has the places of the two values that are set, and then of two that are
given, or -1. Its row of ``settings`` has the columns below, in the same order where there are four.
"""

import math

import numpy as np

from pmcore._kernels.simd import helper, kernel
from pmcore._kernels.transforms import between, sigmoid

LOWER, UPPER, SOFTNESS, ABILITIES, SCALES, UNIT, IS_GUESSED, N_SETTINGS = (
    0,
    4,
    8,
    10,
    12,
    14,
    15,
    16,
)
# A logistic curve is close to a normal one with this many times the scale (Haley 1952).
PROBIT = 1.7
# Of central differences, whose relative error is then about 1e-9.
_STEP = 1e-5


@helper
def _soft_log(room: float, softness: float) -> tuple[float, float]:
    """Return a log and its slope, which go on as a straight line where the room runs out."""
    t = room / softness
    soft = softness * (max(t, 0.0) + math.log1p(math.exp(-abs(t))))
    return math.log(soft), sigmoid(t) / soft


@helper
def _unconstrained(value: float, settings: np.ndarray, k: int) -> tuple[float, float]:
    """Return PyMC's transform of the value that is set ``k``-th, continued past its bounds."""
    lower, upper, softness = settings[LOWER + k], settings[UPPER + k], settings[SOFTNESS + k]
    u, slope = _soft_log(value - lower, softness) if lower > -np.inf else (value, 1.0)
    if upper == np.inf:
        return u, slope
    below, other = _soft_log(upper - value, softness)
    return (u - below, slope + other) if lower > -np.inf else (below, other)


@helper
def _from_heights(at: np.ndarray, settings: np.ndarray) -> tuple[float, float, float]:
    """Return the slope, the intercept and the Jacobian, given the floor and the ceiling."""
    floor = between(at[2], settings[LOWER + 2], settings[UPPER + 2])[0]
    ceiling = between(at[3], settings[LOWER + 3], settings[UPPER + 3])[0]
    low = high = 0.0
    jacobian = 1.0
    for k in range(2):
        above, by_floor = _soft_log(at[k] - floor, settings[SCALES + k])
        below, by_ceiling = _soft_log(ceiling - at[k], settings[SCALES + k])
        low, high = high, (above - below) / settings[UNIT]
        jacobian *= by_floor + by_ceiling
    slope = (high - low) / (settings[ABILITIES + 1] - settings[ABILITIES])
    one, by_one = _unconstrained(slope, settings, 0)
    other, by_other = _unconstrained(slope * settings[ABILITIES] - low, settings, 1)
    return one, other, jacobian * by_one * by_other


@helper
def _from_guessing(at: np.ndarray, settings: np.ndarray) -> tuple[float, float, float]:
    """Return the intercept, the floor and the Jacobian, given the slope."""
    guesses, knows = math.exp(at[0]) * sigmoid(at[1]), math.exp(at[0]) * sigmoid(-at[1])
    slope = between(at[2], settings[LOWER + 2], settings[UPPER + 2])[0]
    width = math.sqrt(settings[UNIT] ** -2 + (slope * settings[ABILITIES + 1] / PROBIT) ** 2)
    intercept = slope * settings[ABILITIES] - width * math.log(math.expm1(knows))
    intercept, rate = _unconstrained(intercept, settings, 0)
    by_knows = rate * width / -math.expm1(-knows)
    reach = math.log((1 - settings[LOWER + 1]) / max(1 - settings[UPPER + 1], 1e-12))
    log_room, rate = _soft_log(reach - guesses, settings[SOFTNESS + 1])
    room = math.exp(log_room)
    floor = math.log(math.expm1(guesses) / -math.expm1(-room))
    by_guesses = rate * room / math.expm1(room) - 1 / math.expm1(-guesses)
    return intercept, floor, guesses * by_guesses * knows * by_knows


@kernel
def transform(at: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """Return rows x items x (both values, log-Jacobian), ``at`` two coordinates and two values."""
    found = np.empty((at.shape[0], at.shape[1], 3))
    for j in range(at.shape[0]):
        for i in range(at.shape[1]):
            if settings[i, IS_GUESSED]:
                one, other, jacobian = _from_guessing(at[j, i], settings[i])
            else:
                one, other, jacobian = _from_heights(at[j, i], settings[i])
            found[j, i, 0], found[j, i, 1], found[j, i, 2] = one, other, math.log(jacobian)
    return found


@kernel
def derivatives(at: np.ndarray, settings: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Return rows x items x inputs x outputs of the derivatives of `transform`."""
    found, moved = np.zeros((at.shape[0], at.shape[1], 4, 3)), np.empty((2, 1, 4))
    for j in range(at.shape[0]):
        for i in range(at.shape[1]):
            for k in range(4):
                if entries[i, k] < 0:
                    continue
                step = _STEP * (settings[i, SCALES + k] if k < 2 else 1.0)
                for d in range(4):
                    moved[0, 0, d] = at[j, i, d] - step * (d == k)
                    moved[1, 0, d] = at[j, i, d] + step * (d == k)
                ends = transform(moved, settings[i : i + 1])
                for d in range(3):
                    found[j, i, k, d] = (ends[1, 0, d] - ends[0, 0, d]) / (2 * step)
    return found
