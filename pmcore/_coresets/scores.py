"""Sampling scores: how much each row of a two-column design can matter to the loss.

Rows are (theta, -1) for persons and (a, b) for items. An answer only flips the sign of its row,
which changes neither leverage scores nor Lewis weights, so one coreset serves every column.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Method: TypeAlias = str | ArrayLike | Callable[[np.ndarray], ArrayLike]

_NAMES = ("leverage", "uniform", "l1_leverage", "lewis", "distance")
_N_CENTRES = 16
# Each Lewis iteration halves the error of the log weights, so this leaves about 1e-8.
_LEWIS_ITERATIONS = 30


def sampling_scores(
    design: np.ndarray,
    method: Method,
    *,
    weights: np.ndarray | None = None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Score every row for importance sampling.

    Parameters
    ----------
    design : ndarray of shape (n, 2)
        Finite rows. They may be collinear.
    method : str, array or callable
        A sampler's name, n positive scores, or a function from `design` to such scores. A user's
        scores describe unweighted rows, so they are multiplied by `weights`.
    weights : ndarray of shape (n,), optional
        Validated row weights.
    rng : numpy.random.Generator
        Used only by "distance".

    Returns
    -------
    ndarray of shape (n,)
        Scores on an arbitrary scale, which are zero exactly where the weight is zero.
    """
    design = np.asarray(design, dtype=np.float64)
    n = len(design)
    if not isinstance(method, str):
        scores = _check_scores(method(design) if callable(method) else method, n)
        return scores if weights is None else scores * weights
    if weights is not None and not weights.all():
        scores, kept = np.zeros(n), weights > 0
        scores[kept] = sampling_scores(design[kept], method, weights=weights[kept], rng=rng)
        return scores
    if method == "distance":
        return _distance(design, weights, rng)
    basis = [] if method == "uniform" else _orthonormal_basis(design, weights)
    scores = _FROM_BASIS[method](basis) if basis else np.zeros(n)
    # Each row also gets its share of the weight, since a logit near zero still costs log 2.
    scores += 1 / n if weights is None else weights / weights.sum()
    return scores


def check_method(method: Method, n: int) -> None:
    """Refuse a method that cannot score ``n`` rows. A function is checked once it has run."""
    if isinstance(method, str):
        if method not in _NAMES:
            raise ValueError(f"Unknown method {method!r}. {_choices()}")
    elif not callable(method):
        _check_scores(method, n)


def _choices() -> str:
    return (
        f"Use one of {', '.join(map(repr, _NAMES))}, an array with a positive score for each "
        "row, or a function from the n x 2 design to such an array."
    )


def _check_scores(scores: ArrayLike, n: int) -> np.ndarray:
    try:
        values = np.asarray(scores, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"method must give numeric scores ({error}). {_choices()}") from error
    if values.shape != (n,):
        found = f"shape {values.shape}" if values.ndim else repr(scores)
        raise ValueError(f"method must give {n:,} scores, but gave {found}. {_choices()}")
    bad = np.flatnonzero(~(np.isfinite(values) & (values > 0)))
    if bad.size:
        raise ValueError(
            f"method must give positive, finite scores, but row {bad[0]} has {values[bad[0]]}. "
            "A row that cannot be drawn biases the coreset: add a small constant to the scores, "
            "or leave the row out with a weight of 0."
        )
    return values


def _leverage(basis: list[np.ndarray]) -> np.ndarray:
    """Return the root of the leverage, sup (x_j . eta)^2 / |X eta|_2^2, in the basis's memory."""
    leverage, *squares = (np.square(unit, out=unit) for unit in basis)
    for square in squares:
        leverage += square
    return np.sqrt(leverage, out=leverage)


def _l1_leverage(basis: list[np.ndarray]) -> np.ndarray:
    """Return sup |x_j . eta| / |X eta|_1, which two dimensions give exactly."""
    return _zonotope_gauge(*basis) if len(basis) == 2 else np.abs(basis[0]) / np.abs(basis[0]).sum()


def _lewis(vectors: list[np.ndarray]) -> np.ndarray:
    """Return the l1 Lewis weights, t_j^2 = x_j' (X' diag(1 / t) X)^-1 x_j."""
    basis, lewis = np.array(vectors), np.ones(len(vectors[0]))
    for _step in range(_LEWIS_ITERATIONS):
        gram = (basis / np.where(lewis > 0, lewis, 1)) @ basis.T
        whitened = np.linalg.inv(np.linalg.cholesky(gram)) @ basis
        lewis = np.sqrt(np.einsum("ij,ij->j", whitened, whitened))
    return lewis


# These scores depend only on the column space, and its basis has no singular direction.
_FROM_BASIS = {"leverage": _leverage, "l1_leverage": _l1_leverage, "lewis": _lewis}


def _distance(
    design: np.ndarray, weights: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Score by k-means sensitivity: a row's share of the cost plus its share of its cluster."""
    n = len(design)
    mass = np.ones(n) if weights is None else weights
    x, y = np.ascontiguousarray(design.T)
    nearest, cluster, cost = np.full(n, np.inf), np.zeros(n, np.intp), mass
    for label in range(_N_CENTRES):  # k-means++ seeding; the bound needs only a rough solution.
        cumulative = np.cumsum(cost)
        centre = np.searchsorted(cumulative, (1 - rng.random()) * cumulative[-1])
        squared = (x - x[centre]) ** 2 + (y - y[centre]) ** 2
        np.putmask(cluster, squared < nearest, label)
        cost = mass * np.minimum(nearest, squared, out=nearest)
        if not cost.any():
            break
    cluster_mass = np.bincount(cluster, mass)
    share = mass / (len(cluster_mass) * cluster_mass[cluster])
    return share + cost / cost.sum() if cost.any() else share


def _orthonormal_basis(design: np.ndarray, weights: np.ndarray | None) -> list[np.ndarray]:
    """Return up to two orthonormal vectors that span the columns of diag(weights) @ design."""
    # Gram-Schmidt, since inverting X'X would square the condition number.
    rounding = max(len(design), 16) * np.finfo(np.float64).eps
    basis: list[np.ndarray] = []
    for column in design.T[::-1]:
        vector = column.copy() if weights is None else column * weights
        length = np.linalg.norm(vector)
        for unit in basis:
            vector -= (unit @ vector) * unit
        remainder = np.linalg.norm(vector)
        if remainder > rounding * length:
            vector /= remainder
            basis.append(vector)
    return basis


def _zonotope_gauge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the l1 leverage of the rows (x, y), which have rank two.

    The dual of the norm |X eta|_1 has as its unit ball the polygon that is the sum of the segments
    [-row, row], and its edges are the rows in order of angle. A row's l1 leverage is its length
    over the distance to that polygon's boundary in the same direction.
    """
    angle = np.arctan2(y, x) % np.pi
    order = np.argsort(angle)
    direction = np.exp(1j * angle[order])
    rows = np.hypot(x, y)[order] * direction
    # Half of the boundary is enough, by symmetry. Edge k starts at corners[k].
    corners = 2 * (np.cumsum(rows) - rows) - rows.sum()
    corner_angles = np.abs(np.angle(corners / corners[0]))
    edge = np.searchsorted(corner_angles[1:], np.angle(rows / corners[0]) % np.pi)
    gauge = np.empty(len(x))
    gauge[order] = np.abs((rows / direction[edge]).imag / (corners / direction).imag[edge])
    return gauge
