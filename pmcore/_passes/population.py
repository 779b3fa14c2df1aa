"""The persons' normal priors, on one scale or on several.

On one scale, ``mu`` and ``sigma`` are a mean and an SD: scalars, or vectors by person. On several,
each has one row or a row a person: the means, and the packed covariance. A *coordinate* is one of
their columns, those of ``mu`` first.
"""

from dataclasses import dataclass
from functools import cache
from math import isqrt
from typing import Any

import numpy as np

from pmcore._kernels.scales import packed_places

# However little a person's answers say, they count for this share of a known ability.
_LEAST_KNOWN = 0.01


@cache
def pairs(n_scales: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two scales of each entry of a packed covariance."""
    one, other = np.triu_indices(n_scales, 1)
    return np.r_[np.arange(n_scales), one], np.r_[np.arange(n_scales), other]


def _n_scales(sigma: Any) -> int:
    return isqrt(2 * sigma.shape[1]) if np.ndim(sigma) == 2 else 1


def deviations(sigma: Any) -> Any:
    """Return the SDs, shaped like ``mu``."""
    return np.sqrt(sigma[:, : _n_scales(sigma)]) if np.ndim(sigma) == 2 else sigma


def unpacked(sigma: np.ndarray) -> np.ndarray:
    """Return rows x scales x scales."""
    return sigma[:, packed_places(_n_scales(sigma))]


def packed(sd: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return the ``sigma`` of rows of SDs, with one matrix of correlations or one a row."""
    one, other = pairs(sd.shape[-1])
    return sd[..., one] * sd[..., other] * correlation[..., one, other]


def correlations(sigma: np.ndarray) -> np.ndarray:
    """Return rows x scales x scales of correlations."""
    sd = deviations(sigma)
    return unpacked(sigma) / (sd[:, :, None] * sd[:, None])


def is_proper(mu: Any, sigma: Any) -> bool:
    """Tell whether the priors are distributions, and not so wild that no grid could hold them."""
    with np.errstate(invalid="ignore"):
        sd = deviations(sigma)
    if not (np.max(np.abs(mu) + sd) < 1e50 and np.min(sd - 1e-9 * np.abs(mu)) > 1e-50):
        return False
    if np.ndim(sigma) < 2:
        return True
    try:
        return bool(np.einsum("jkk->jk", np.linalg.cholesky(correlations(sigma))).min() > 1e-4)
    except np.linalg.LinAlgError:
        return False


def pooled(mu: Any, sigma: Any, weights: Any) -> tuple[Any, Any]:
    """Return the one population that has the mean and spread of all persons together."""

    def average(values: Any) -> Any:
        if not np.ndim(values):
            return values
        own = weights if np.ndim(weights) and len(values) > 1 else np.ones(len(values))
        return own @ values / own.sum()

    mean = average(mu)
    if np.ndim(sigma) < 2:
        return mean, np.sqrt(average((mu - mean) ** 2 + sigma**2))
    away, (one, other) = mu - mean, pairs(mean.size)
    return mean[None], (average(sigma) + average(away[:, one] * away[:, other]))[None]


def overall(mu: Any, sigma: Any) -> tuple[float, float]:
    """Return one mean and SD that suit all scales of a `pooled` population."""
    return float(np.mean(mu)), float(np.sqrt(np.var(mu) + np.mean(np.square(deviations(sigma)))))


def on_one_scale(mu: Any, sigma: Any, k: int) -> tuple[Any, Any]:
    """Return one scale's mean and SD, whatever the other scales are."""
    if np.ndim(sigma) < 2:
        return mu, sigma
    return mu[:, k].squeeze()[()], np.sqrt(sigma[:, k]).squeeze()[()]


def coordinates(mu: Any, sigma: Any) -> list[Any]:
    """Return the columns of both."""
    return [*mu.T, *sigma.T] if np.ndim(sigma) == 2 else [mu, sigma]


def from_coordinates(columns: list[np.ndarray]) -> list[np.ndarray]:
    """Undo `coordinates`."""
    n_scales = (isqrt(8 * len(columns) + 9) - 3) // 2
    if n_scales == 1:
        return columns
    return [np.column_stack(columns[:n_scales]), np.column_stack(columns[n_scales:])]


def stretched_by(n_scales: int) -> list[tuple[int, ...]]:
    """Return, for each coordinate, the scales to whose units it is proportional."""
    spreads = [(0,)] if n_scales == 1 else zip(*(v.tolist() for v in pairs(n_scales)), strict=True)
    return [*((k,) for k in range(n_scales)), *spreads]


@dataclass(frozen=True, eq=False)
class Persons:
    """The priors of some persons, and the ``rows`` that a pass found for them."""

    mu: Any
    sigma: Any
    rows: dict[str, np.ndarray]

    @staticmethod
    def of(mu: Any, sigma: Any, rows: dict[str, np.ndarray]) -> "Persons":
        """Return the kind that suits the number of scales."""
        return (_OnScales if np.ndim(sigma) == 2 else Persons)(mu, sigma, rows)

    def scores(self) -> list[np.ndarray]:
        """Return the log-likelihoods' derivatives by each coordinate."""
        offset = self.rows["theta"] - self.mu
        return list(normal_scores(offset, offset**2 + self.rows["variance"], self.sigma))

    def information(self, d: int, e: int) -> np.ndarray | None:
        """Return about what each person tells of two coordinates, or None if that is nothing."""
        if d != e:
            return None
        known = np.clip(1 - self.rows["variance"] / self.sigma**2, _LEAST_KNOWN, 1.0)
        return (2 * known**2 if d else known) / self.sigma**2


class _OnScales(Persons):
    """Its rows have each log-likelihood's gradient by mu, ``pull``, and packed ``bend``."""

    def scores(self) -> list[np.ndarray]:
        pull, bend = self.rows["pull"].T, self.rows["bend"].T
        spreads = zip(*pairs(len(pull)), bend, strict=True)
        return [*pull, *((pull[j] * pull[k] - own) / (1 + (j == k)) for j, k, own in spreads)]

    def _bend(self, j: int, k: int) -> np.ndarray:
        own = self.rows["bend"][:, packed_places(self.mu.shape[1])[j, k]]
        return np.maximum(own, _LEAST_KNOWN / self.sigma[:, j]) if j == k else own

    def information(self, d: int, e: int) -> np.ndarray | None:
        size, bend = self.mu.shape[1], self._bend
        if min(d, e) < size:
            return bend(d, e) if max(d, e) < size else None
        (j, h), (k, i) = (each[[d - size, e - size]] for each in pairs(size))
        return (bend(j, h) * bend(k, i) + bend(j, i) * bend(k, h)) / (
            (1 + (j == k)) * (1 + (h == i))
        )


def normal_scores(offset: Any, square: Any, sigma: Any, total: float = 1.0) -> tuple[Any, Any]:
    """Return the normal log-density's derivatives by mu and sigma, summed over a person's mass.

    ``offset``, ``square`` and ``total`` are the mass's sums of theta - mu, its square, and 1.
    """
    return offset / sigma**2, square / sigma**3 - total / sigma
