"""Populations: the distribution of each person's ability before their answers are seen."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from operator import is_
from typing import Self

import numpy as np

from pmcore._data.stores import Rows
from pmcore._kernels.scales import packed_places
from pmcore._passes.run import ByPerson, PerPerson, cut
from pmcore._persons.posterior import Estimates

# However little a person's answers say, they count for this share of a known ability. That keeps
# the information positive definite, and only steers the optimiser.
_LEAST_KNOWN = 0.01


class Population(ByPerson, ABC):
    """A distribution whose ``parameters`` are each one for everybody, or have a row a person.

    A *column* is one number a person among them. Gradients and information go by column.
    """

    @property
    @abstractmethod
    def parameters(self) -> Sequence[PerPerson]:
        """The arrays that describe it."""

    @property
    @abstractmethod
    def mean(self) -> PerPerson:
        """The mean ability, with a column for each scale if there are several."""

    @property
    @abstractmethod
    def sd(self) -> PerPerson:
        """The SD of ability, shaped like the mean."""

    @abstractmethod
    def pooled(self, weights: PerPerson) -> "Population":
        """Return the one normal population with the mean and spread of all persons together."""

    @abstractmethod
    def on_scale(self, k: int) -> "Population":
        """Return one scale's population, whatever the other scales are."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw an ability for each of ``n`` persons."""

    def scores(self, found: Estimates) -> list[np.ndarray]:
        """Return the log-likelihoods' derivatives by each column."""
        raise NotImplementedError

    def information(self, found: Estimates, d: int, e: int) -> np.ndarray | None:
        """Return about what each person tells of two columns, or None if that is nothing."""
        return None

    def cotangents(
        self, found: Estimates, weights: PerPerson, total: Callable[[np.ndarray], np.ndarray]
    ) -> list[np.ndarray]:
        """Return the weighted gradients by the parameters, with a ``total`` by subpopulation."""
        return self.from_columns([total(weights * score) for score in self.scores(found)])

    def log_shapes(self, weights: PerPerson) -> np.ndarray | None:
        """Return the shape of a population that is not normal; see `Latent.log_shapes`."""
        return None

    def before_observations(self) -> Self:
        """Return the population without any outcomes that depend on ability."""
        return self

    @property
    def columns(self) -> list[PerPerson]:
        """The parameters, one number a person at a time."""
        return list(self.parameters)

    def from_columns(self, columns: list[np.ndarray]) -> list[np.ndarray]:
        """Arrange a value for each column like the parameters."""
        return columns

    def with_parameters(self, *parameters: PerPerson) -> Self:
        """Return a population of the same kind."""
        return type(self)(*parameters)

    def map(self, change: Callable[[PerPerson], PerPerson]) -> Self:
        """Return the population with a function applied to each parameter."""
        changed = [change(values) for values in self.parameters]
        # What has been worked out about an unchanged population is kept.
        return self if all(map(is_, changed, self.parameters)) else self.with_parameters(*changed)

    def take(self, rows: Rows) -> Self:
        """Return some persons' population."""
        return self.map(lambda values: cut(values, rows))

    @property
    def differs(self) -> bool:
        """Whether the persons have populations of their own."""
        return any(np.ndim(values) and np.shape(values)[0] > 1 for values in self.parameters)

    @property
    def is_proper(self) -> bool:
        """Whether this is a distribution, and not so wild that no grid could hold it."""
        with np.errstate(invalid="ignore"):
            size, sd = np.abs(self.mean), self.sd
        return bool(np.max(size + sd) < 1e50 and np.min(sd - 1e-9 * size) > 1e-50)

    def overall(self) -> tuple[float, float]:
        """Return one mean and SD that suit all scales of a `pooled` population."""
        variance = np.var(self.mean) + np.mean(np.square(self.sd))
        return float(np.mean(self.mean)), float(np.sqrt(variance))


def normal(mu: PerPerson, sigma: PerPerson) -> "Normal | MultiNormal":
    """Return the population of a likelihood's two arguments, on one scale or on several."""
    if isinstance(sigma, np.ndarray) and sigma.ndim == 2:
        return MultiNormal(np.asarray(mu), sigma)
    return Normal(mu, sigma)


def average(values: PerPerson, weights: PerPerson) -> PerPerson:
    """Return the weighted mean over persons of a value that all or each of them have."""
    if not np.ndim(values):
        return values
    n = np.shape(values)[0]
    shares = np.asarray(weights) if np.ndim(weights) and n > 1 else np.ones(n)
    return shares @ values / shares.sum()


@dataclass(frozen=True, eq=False)
class Normal(Population):
    """Normal abilities on one scale. Both parameters are numbers, or vectors by person."""

    mu: PerPerson
    sigma: PerPerson

    @property
    def parameters(self) -> tuple[PerPerson, PerPerson]:
        """The mean and the SD."""
        return self.mu, self.sigma

    @property
    def mean(self) -> PerPerson:
        """The mean ability."""
        return self.mu

    @property
    def sd(self) -> PerPerson:
        """The SD of ability."""
        return self.sigma

    def pooled(self, weights: PerPerson) -> "Normal":
        """Add the variance between persons' means to that around them."""
        mean = average(self.mu, weights)
        return Normal(mean, np.sqrt(average((self.mu - mean) ** 2 + self.sigma**2, weights)))

    def on_scale(self, k: int) -> "Normal":
        """Return the only scale's population."""
        return self

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw an ability for each person."""
        return rng.normal(self.mu, self.sigma, n)

    def scores(self, found: Estimates) -> list[np.ndarray]:
        """Return the derivatives by mu and sigma."""
        offset = found.theta - self.mu
        return self.scores_of(offset, offset**2 + found.variance)

    def scores_of(self, first: np.ndarray, second: np.ndarray, total: int = 1) -> list[np.ndarray]:
        """Return them for a mass with these sums of ``theta - mu``, of its square, and of 1."""
        return [first / self.sigma**2, second / self.sigma**3 - total / self.sigma]

    def information(self, found: Estimates, d: int, e: int) -> np.ndarray | None:
        """Scale the information of a known ability by each person's reliability."""
        if d != e:
            return None
        known = np.clip(1 - found.variance / self.sigma**2, _LEAST_KNOWN, 1.0)
        return (2 * known**2 if d else known) / self.sigma**2


@dataclass(frozen=True, eq=False)
class MultiNormal(Population):
    """Correlated normal abilities: rows of means, and rows of `packed_places` covariances.

    Its estimates have each log-likelihood's gradient by the mean, and minus its Hessian, packed.
    """

    mu: np.ndarray
    packed: np.ndarray

    @classmethod
    def of(cls, mu: np.ndarray, sd: np.ndarray, correlation: np.ndarray) -> "MultiNormal":
        """Take rows of SDs, with one matrix of correlations or one a row."""
        one, other = pairs(sd.shape[-1])
        return cls(mu, sd[..., one] * sd[..., other] * correlation[..., one, other])

    @property
    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the packed covariances."""
        return self.mu, self.packed

    @property
    def n_scales(self) -> int:
        """How many abilities a person has."""
        return self.mu.shape[-1]

    @property
    def mean(self) -> np.ndarray:
        """Rows x scales of means."""
        return self.mu

    @property
    def sd(self) -> np.ndarray:
        """Rows x scales of SDs."""
        return np.sqrt(self.packed[..., : self.n_scales])

    @property
    def covariance(self) -> np.ndarray:
        """Rows x scales x scales of covariances."""
        return self.packed[..., packed_places(self.n_scales)]

    @property
    def correlation(self) -> np.ndarray:
        """Rows x scales x scales of correlations."""
        return self.covariance / (self.sd[..., None] * self.sd[..., None, :])

    @property
    def columns(self) -> list[PerPerson]:
        """The means, and then the entries of the covariance."""
        return [*self.mu.T, *self.packed.T]

    def from_columns(self, columns: list[np.ndarray]) -> list[np.ndarray]:
        """Undo `columns`."""
        size = self.n_scales
        return [np.column_stack(columns[:size]), np.column_stack(columns[size:])]

    @property
    def is_proper(self) -> bool:
        """Whether, besides, no scale follows from the others."""
        if not super().is_proper:
            return False
        try:
            return bool(np.einsum("jkk->jk", np.linalg.cholesky(self.correlation)).min() > 1e-4)
        except np.linalg.LinAlgError:
            return False

    def pooled(self, weights: PerPerson) -> "MultiNormal":
        """Add the covariance between persons' means to that around them."""
        mean = np.atleast_2d(average(self.mu, weights))
        away, (one, other) = self.mu - mean, pairs(self.n_scales)
        between = average(away[:, one] * away[:, other], weights)
        return MultiNormal(mean, np.atleast_2d(average(self.packed, weights) + between))

    def on_scale(self, k: int) -> Normal:
        """Return one scale's marginal distribution."""
        return Normal(self.mu[:, k].squeeze()[()], self.sd[:, k].squeeze()[()])

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw persons x scales."""
        standard = rng.standard_normal((n, self.n_scales, 1))
        return self.mu + (np.linalg.cholesky(self.covariance) @ standard)[..., 0]

    def scores(self, found: Estimates) -> list[np.ndarray]:
        """Use that a derivative by a covariance is a second derivative by the means."""
        assert found.gradient is not None and found.information is not None
        first = found.gradient.T
        entries = zip(*pairs(self.n_scales), found.information.T, strict=True)
        return [
            *first,
            *((first[j] * first[k] - curvature) / (1 + (j == k)) for j, k, curvature in entries),
        ]

    def information(self, found: Estimates, d: int | np.ndarray, e: int | np.ndarray) -> np.ndarray:
        """Return that of a normal observation which is as informative about the means.

        The columns may be arrays that broadcast together.
        """
        assert found.information is not None
        # A border of 0 with a corner of 1 lets the means follow the covariances' formula.
        size = self.n_scales
        known = np.zeros((len(found.information), size + 1, size + 1))
        known[:, :size, :size], known[:, size, size] = found.information[:, packed_places(size)], 1
        diagonal = np.einsum("jkk->jk", known)[:, :size]
        np.maximum(diagonal, _LEAST_KNOWN / self.packed[:, :size], out=diagonal)
        (j, k, half), (h, i, other_half) = (column_scales(size, each) for each in (d, e))
        products = known[:, j, h] * known[:, k, i] + known[:, j, i] * known[:, k, h]
        return products * half * other_half


def column_scales(n_scales: int, columns: int | np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the two scales of some columns of a `MultiNormal`, and a half for each variance.

    A mean's second scale is one past the last.
    """
    one = np.r_[np.arange(n_scales), pairs(n_scales)[0]][columns]
    other = np.r_[np.full(n_scales, n_scales), pairs(n_scales)[1]][columns]
    return one, other, np.where(one == other, 0.5, 1.0)


@cache
def pairs(n_scales: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two scales of each entry of a packed covariance."""
    one, other = np.triu_indices(n_scales, 1)
    return np.r_[np.arange(n_scales), one], np.r_[np.arange(n_scales), other]
