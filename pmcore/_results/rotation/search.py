"""The rotation that makes a criterion least, by gradient projection (Jennrich, 2001 and 2002).

``white`` is items x factors of loadings on independent factors. The columns of ``axes`` are the new
factors in those, of length 1, so the new loadings are ``white @ inv(axes).T`` and the factors'
correlations ``axes.T @ axes``. Both are stacks, of starts, draws or small changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pmcore._guards import warn

# The values that GPArotation has by default, and so R mirt.
_GEOMIN_DELTA, _GRADIENT = 0.01, 1e-5
# An optimum that a tenth of all starts lead to is then missed once in 800 times.
_STARTS, _MOST_STEPS = 64, 5_000
# Optima count as one if their loadings are this close, and as rivals if their criteria are.
_SAME_LOADING, _RIVAL = 0.05, 0.001
# Differences with this step have seven digits, so a matrix with a condition of 1e6 is singular.
STEP, _SINGULAR = 1e-7, 1e6


class Criterion(NamedTuple):
    """A function from stacked loadings to their complexity and its gradient."""

    measure: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    oblique: bool


def _oblimin(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    squares = loadings**2
    others = squares @ (1 - np.eye(loadings.shape[-1]))
    return (squares * others).sum(axis=(1, 2)) / 4, loadings * others


def _varimax(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = loadings**2 - (loadings**2).mean(axis=1, keepdims=True)
    return -(centred**2).sum(axis=(1, 2)) / 4, -loadings * centred


def _geomin(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    squares = loadings**2 + _GEOMIN_DELTA
    means = np.exp(np.log(squares).mean(axis=2, keepdims=True))
    return means.sum(axis=(1, 2)), 2 / loadings.shape[-1] * loadings / squares * means


CRITERIA = {
    "oblimin": Criterion(_oblimin, oblique=True),
    "varimax": Criterion(_varimax, oblique=False),
    "geomin": Criterion(_geomin, oblique=True),
}


def towards(target: np.ndarray) -> Criterion:
    """Return the squared distance from the entries that are not NaN (Browne, 1972)."""
    given, values = ~np.isnan(target), np.nan_to_num(target)

    def measure(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = (loadings - values) * given
        return (gaps**2).sum(axis=(1, 2)), 2 * gaps

    return Criterion(measure, oblique=True)


def _t(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)


def loadings_on(white: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the loadings on the new factors."""
    return white @ _t(np.linalg.inv(axes))


def _nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _constrained(criterion: Criterion, products: np.ndarray) -> np.ndarray:
    """Return the part of products of axes that a rotation may not change."""
    if criterion.oblique:
        return products * np.eye(products.shape[-1])
    return (products + _t(products)) / 2


def _evaluate(
    criterion: Criterion, white: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the criterion, and its gradient along the rotations that are allowed."""
    inverse = _t(np.linalg.inv(axes))
    value, by_loadings = criterion.measure(loadings := white @ inverse)
    gradient = -inverse @ (_t(by_loadings) @ loadings)
    return value, gradient - axes @ _constrained(criterion, _t(axes) @ gradient)


def _descend(
    criterion: Criterion, white: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nearest optima, their values, and flags of those that were reached."""
    axes, steps = axes.copy(), np.ones(len(axes))
    value, gradient = _evaluate(criterion, white, axes)
    for _ in range(_MOST_STEPS):
        squares = (gradient**2).sum(axis=(1, 2))
        if not (at := np.flatnonzero(squares > _GRADIENT**2)).size:
            break
        trial = axes[at] - steps[at, None, None] * gradient[at]
        if criterion.oblique:
            trial /= np.linalg.norm(trial, axis=1, keepdims=True)
        else:
            trial = _nearest_orthogonal(trial)
        new, slope = _evaluate(criterion, white[at] if len(white) > 1 else white, trial)
        better = value[at] - new > 1e-4 * steps[at] * squares[at]
        # The step of Barzilai and Borwein (1988) needs a fraction of the trials of a doubled one.
        moved, change = trial - axes[at], slope - gradient[at]
        along, square = (moved * change).sum(axis=(1, 2)), (change**2).sum(axis=(1, 2))
        ahead = np.where(along > 0, along / np.maximum(square, 1e-300), 2 * steps[at])
        steps[at] = np.where(better, ahead, steps[at] / 2)
        for kept, found in ((axes, trial), (value, new), (gradient, slope)):
            kept[at[better]] = found[better]
    return axes, value, squares <= _GRADIENT**2


def _like(white: np.ndarray, axes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Give the factors the order and signs that bring their loadings closest to a reference."""
    aligned = np.empty_like(axes)
    for k, products in enumerate(reference.T @ loadings_on(white, axes)):
        rows, order = optimize.linear_sum_assignment(np.abs(products), maximize=True)
        aligned[k] = axes[k][:, order] * np.where(products[rows, order] < 0, -1, 1)
    return aligned


def best_axes(criterion: Criterion, white: np.ndarray) -> np.ndarray:
    """Return the best optimum for one matrix, from starts that the frame and order do not move."""
    size = white.shape[1]
    principal = np.linalg.svd(white, full_matrices=False)[2].T
    principal *= np.where(((white @ principal) ** 3).sum(axis=0) < 0, -1, 1)
    starts = _nearest_orthogonal(np.random.default_rng(0).standard_normal((_STARTS, size, size)))
    starts[0] = np.eye(size)
    axes, values, reached = _descend(criterion, white[None], principal @ starts)
    best = values.argmin()
    if not reached[best]:
        warn(
            f"The rotation did not converge in {_MOST_STEPS:,} steps, as happens when factors "
            "merge. Fit fewer factors, or use another method."
        )
    loadings = loadings_on(white, axes[best])
    gaps = np.abs(loadings_on(white, _like(white, axes, loadings)) - loadings).max(axis=(1, 2))
    rivals = reached & (gaps > _SAME_LOADING) & (values - values[best] < _RIVAL * abs(values[best]))
    if rivals.any():
        warn(
            f"Another rotation is as simple, with loadings up to {gaps[rivals].max():.2f} away, so "
            "the criterion does not decide what the factors are. Fit fewer, or use a fuller target."
        )
    return axes[best]


def in_usual_order(white: np.ndarray, axes: np.ndarray, target: np.ndarray | None) -> np.ndarray:
    """Put large factors first and point each as its large loadings do, unless a target says."""
    loadings = loadings_on(white, axes)
    signs = np.where((loadings**3).sum(axis=0) < 0, -1, 1)
    if target is not None:
        return axes * np.where(np.nan_to_num(target).any(axis=0), 1, signs)
    return (axes * signs)[:, np.argsort(-(loadings**2).sum(axis=0), kind="stable")]


def consensus(white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of draws that were each turned towards it, and the matrices that do that."""
    mean = white[0]
    for _ in range(2):
        turns = _nearest_orthogonal(_t(white) @ mean)
        mean = (white @ turns).mean(axis=0)
    return mean, turns


def axes_of_draws(
    criterion: Criterion, white: np.ndarray, starts: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """Return each draw's own optimum, with its factors matched to ``reference`` loadings."""
    axes, _, reached = _descend(criterion, white, starts)
    if not reached.all():
        warn(
            f"The rotation of {(~reached).sum():,} of {reached.size:,} draws did not converge, as "
            "happens when factors merge. Fit fewer factors, or use another method."
        )
    return _like(white, axes, reference)


def axes_nearby(
    criterion: Criterion, white: np.ndarray, axes: np.ndarray, changed: np.ndarray
) -> np.ndarray | None:
    """Return how an optimum follows slightly ``changed`` loadings, or None if it is not isolated.

    This is the implicit function theorem, on the conditions that define it (Jennrich, 1973).
    """
    unit = np.eye(len(axes))

    def conditions(white: np.ndarray, axes: np.ndarray) -> np.ndarray:
        stretch = axes @ _constrained(criterion, _t(axes) @ axes - unit)
        return (_evaluate(criterion, white, axes)[1] + stretch).reshape(-1, unit.size)

    now, moves = conditions(white, axes[None]), np.eye(unit.size).reshape(-1, *unit.shape)
    jacobian = (conditions(white, axes + STEP * moves) - now).T / STEP
    if np.linalg.cond(jacobian) > _SINGULAR:
        return None
    steps = np.linalg.solve(jacobian, (conditions(changed, axes[None]) - now).T)
    return axes - steps.T.reshape(-1, *unit.shape)
