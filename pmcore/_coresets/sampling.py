"""Drawing a coreset: distinct rows, weighted by the inverse of their chance of being drawn."""

import math
from numbers import Integral

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._coresets.scores import Method, check_method, sampling_scores
from pmcore._data.weights import check_weights

# A row this likely is always taken, so that rounding in a running sum cannot draw it twice.
_CERTAIN = 1 - 1e-6
# The rounding error allowed in a sum of inclusion probabilities.
_ROUNDING = 1e-9
_MOST_SHUFFLED = 100_000


def build_coreset(
    theta: ArrayLike,
    size: int,
    *,
    method: Method = "leverage",
    weights: ArrayLike | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    r"""Choose weighted rows whose loss estimates the loss of all rows, for every item at once.

    With :math:`\ell_j` the leverage score of the row :math:`(\theta_j, -1)`, the default method
    [1]_ includes row :math:`j` with probability

    .. math:: \pi_j = \min\{1,\ t\,(\sqrt{\ell_j} + 1 / n)\},

    where :math:`t` makes the probabilities add up to `size`. A chosen row has the weight
    :math:`w_j / \pi_j`, so any weighted sum over the coreset is unbiased for the full sum.

    Parameters
    ----------
    theta : array of shape (n,) or (n, 2)
        Abilities, or a two-column design, such as the ``(a, b)`` pairs for a coreset of items.
    size : int
        The number of distinct rows. A size of n or more gives every row with its own weight.
        Below that, rows of weight zero are never chosen.
    method : str, array or callable
        "leverage", "uniform", "l1_leverage", "lewis" (l1 Lewis weights) or "distance" (k-means
        sensitivities). Or your own scores: n positive numbers, or a function from the n x 2
        design to them. They are multiplied by `weights`.
    weights : array of shape (n,), optional
        Non-negative row weights :math:`w_j`, such as survey weights.
    random_seed : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    xarray.Dataset
        ``index`` (increasing row positions) and ``weight``, along ``coreset_row``.

    References
    ----------
    .. [1] Frick, Krivošija and Munteanu (2024). Scalable Learning of Item Response Theory
       Models. AISTATS.

    Examples
    --------
    >>> coreset = build_coreset(np.linspace(-3, 3, 1_000), 50, method="uniform", random_seed=0)
    >>> coreset.sizes["coreset_row"], round(float(coreset["weight"].sum()))
    (50, 1000)
    """
    check_size(size, "size")
    design = _as_design(theta)
    n = len(design)
    check_method(method, n)
    row_weights = None if weights is None else check_weights(weights, n)
    rng = np.random.default_rng(random_seed)
    if size >= n:
        index, weight = np.arange(n), np.ones(n)
    else:
        scores = sampling_scores(design, method, weights=row_weights, rng=rng)
        index, weight = draw(scores, size, rng)
    if row_weights is not None:
        weight *= row_weights[index]
    return xr.Dataset({"index": ("coreset_row", index), "weight": ("coreset_row", weight)})


def draw(
    scores: np.ndarray, size: int, rng: np.random.Generator, *, floor: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Sample distinct rows with probability proportional to their scores.

    Parameters
    ----------
    scores : ndarray of shape (n,)
        Non-negative scores. A row with score zero is never drawn, whatever its floor.
    size : int
        The number of rows, unless fewer have a positive score or the floors need more.
    rng : numpy.random.Generator
        The source of randomness.
    floor : ndarray of shape (n,), optional
        Minimum inclusion probabilities; values above 1 count as 1. If they add up to more than
        half of `size`, the sample grows so that the other half still follows the scores.

    Returns
    -------
    index : ndarray
        The rows, in increasing order.
    weight : ndarray
        The inverse of their inclusion probabilities.
    """
    probability = inclusion_probabilities(scores, size, floor=floor)
    certain = np.flatnonzero(probability > _CERTAIN)
    probability[certain] = 0
    count = round(probability.sum())
    if count == 0:
        return certain, np.ones(len(certain))
    index = np.sort(np.concatenate([certain, _systematic(probability, count, rng)]))
    probability[certain] = 1
    return index, 1 / probability[index]


def inclusion_probabilities(
    scores: np.ndarray, size: int, *, floor: np.ndarray | None = None
) -> np.ndarray:
    """Return ``clip(t * scores, floor, 1)``, with t such that they add up to the sample's size."""
    scores = np.asarray(scores, dtype=np.float64)
    positive = scores > 0
    if floor is not None:
        floor = np.minimum(floor, positive, dtype=np.float64)
        size = max(size, math.ceil(floor.sum() + size / 2 - _ROUNDING))
    if size >= np.count_nonzero(positive):
        return positive.astype(np.float64)
    probability = scores * _scale(scores, size, floor)
    return np.clip(probability, floor, 1, out=probability)


def check_size(size: object, name: str = "coreset_size") -> None:
    """Refuse a coreset size that is not an integer of at least 2."""
    if isinstance(size, bool) or not isinstance(size, Integral):
        raise TypeError(
            f"{name} must be an integer, not {size!r}. Pass the number of rows to keep, "
            "such as 2_000."
        )
    if int(size) < 2:
        raise ValueError(
            f"{name} must be at least 2, not {size}. Pass the number of rows to keep, "
            "such as 2_000."
        )


def _scale(scores: np.ndarray, total: float, floor: np.ndarray | None) -> float:
    """Solve ``clip(t * scores, floor, 1).sum() == total`` for t.

    Solve without the bounds and see which of the two is violated by more. The true t lies further
    in that direction, so those rows stay at their bound, and the rest share what is left.
    """
    while True:
        scale = total / scores.sum()
        pinned = scores > 1 / scale
        pinned_total = float(np.count_nonzero(pinned))
        imbalance = scale * scores[pinned].sum() - pinned_total
        if floor is not None:
            shortfall = scores * -scale
            shortfall += floor
            imbalance -= np.maximum(shortfall, 0, out=shortfall).sum()
            if imbalance < 0:
                pinned = shortfall > 0
                pinned_total = floor @ pinned
        if abs(imbalance) <= _ROUNDING or pinned.all():
            return scale
        total -= pinned_total
        free = np.flatnonzero(~pinned)
        scores, floor = scores[free], None if floor is None else floor[free]


def _systematic(probability: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Lay the probabilities end to end, and take the rows under evenly spaced points."""
    # In the given order, a periodic file (booklets dealt in rotation) could match the spacing.
    order = _shuffled(len(probability), rng)
    ends = probability[order]
    np.cumsum(ends, out=ends)
    # The points lie in (0, total], so they never land on a row of probability zero.
    points = (np.arange(count) + (1 - rng.random())) / count * ends[-1]
    return order[np.searchsorted(ends, points)]


def _shuffled(n: int, rng: np.random.Generator) -> np.ndarray:
    """Return a random order. For very many rows, short runs stay together, which is far quicker."""
    if n <= _MOST_SHUFFLED:
        return rng.permutation(n)
    # Any order that does not depend on the answers keeps every row's probability.
    run = min(n // _MOST_SHUFFLED, 32)
    whole = (rng.permutation(n // run)[:, None] * run + np.arange(run)).ravel()
    return np.concatenate([whole, np.arange(whole.size, n)])


def _as_design(theta: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(theta, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"theta must be numbers ({error}). Pass an array of abilities.") from error
    if values.ndim == 0 or values.shape[1:] not in ((), (2,)) or values.size == 0:
        raise ValueError(
            f"theta has shape {values.shape}. Pass one ability for each person, with shape (n,), "
            "or a design such as the items' (a, b) pairs, with shape (n, 2)."
        )
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise ValueError(
            f"theta must be finite, but theta[{row}] is {values[row]}. "
            "Drop such rows, or replace them with bounded estimates."
        )
    return values if values.ndim == 2 else np.column_stack([values, np.full(len(values), -1.0)])
