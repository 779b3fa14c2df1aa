"""What an item family provides, and all that follows from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import special

from pmcore._families.asymptotes import CurveCoordinates, Mode

Kind = Literal["slope", "intercept", "location", "other"]
Array = TypeVar("Array", np.ndarray, TensorVariable)
# A difference quotient's step changes log-probabilities by about this much.
_CHANGE = 1e-6


@dataclass(frozen=True)
class Parameter:
    """One named parameter of a `Family`.

    Parameters
    ----------
    name : str
        Its name in models and results.
    kind : {"slope", "intercept", "location", "other"}
        How it follows a change of scale. A slope multiplies ability, an intercept is subtracted
        from that product, a location is an ability, and any other stays as it is.
    prior : (float, float), default (0, 3)
        The centre and spread of the builders' default prior, for standard normal abilities.
    per_threshold : bool, default False
        Whether an item has one for each category but its first, and not just one.
    support : (float, float), default unbounded
        The values at which the formula is defined.
    bounds : (float, float), optional
        The builders' default bounds, if they are narrower than the support.
    ordered : bool, default False
        Whether an item's values must increase.
    shared : bool, default False
        Whether the builders give all items one value.
    zero_sum : bool, default False
        Whether the builders make the values of a shared parameter add up to 0 over the thresholds,
        which tells them apart from the items' own intercepts.
    """

    name: str
    kind: Kind
    prior: tuple[float, float] = (0.0, 3.0)
    per_threshold: bool = False
    support: tuple[float, float] = (-np.inf, np.inf)
    bounds: tuple[float, float] | None = None
    ordered: bool = False
    shared: bool = False
    zero_sum: bool = False


class Terms(NamedTuple):
    """For each of some items: its log-likelihood, gradient and information."""

    loglik: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class Family(ABC):
    """A kind of item: the probability of each answer, given ability and the item's parameters.

    A subclass sets ``name`` and ``parameters``, and writes `log_probabilities` and `symbolic`.
    An instance then works wherever a family's name does. Building a model checks the two formulas
    against each other, and against what the family declares of itself.

    Methods take the parameters by name, shaped (items, 1, 1), or (items, categories - 1, 1) if
    there is one per threshold. So ``a * theta - b`` broadcasts over a vector of abilities.

    Attributes
    ----------
    name : str
        Identifies the family in stored results, together with the instance's attributes.
    parameters : tuple of Family.Parameter
        See ``help(Family.Parameter)``.
    n_categories : int or None
        The number of categories, or None if the family takes any number.
    scored : bool
        Whether higher categories should go with higher ability. Items that break this are flagged.
    concave : bool
        Whether every log-probability is concave in ability. If not, fits look for second modes.
    linear : bool
        Whether ``log P(k) - log P(0)`` is linear in ability and in the parameters, which makes
        complete rows several times faster.

    Examples
    --------
    >>> class Cloglog(Family):
    ...     name, n_categories, concave = "cloglog", 2, True
    ...     parameters = Family.Parameter("a", "slope", (1, 1)), Family.Parameter("b", "intercept")
    ...
    ...     def log_probabilities(self, theta, a, b):
    ...         wrong = -np.exp(np.clip(a * theta - b, -300, 5))
    ...         return np.concatenate([wrong, np.log(-np.expm1(wrong))], axis=1)
    ...
    ...     def symbolic(self, theta, a, b):
    ...         wrong = -pt.exp(pt.clip(a * theta - b, -300, 5))
    ...         return pt.concatenate([wrong, pt.log1mexp(wrong)], axis=1)
    """

    Parameter = Parameter

    name: str
    parameters: tuple["_Parameter", ...]
    n_categories: int | None = None
    scored: bool = True
    concave: bool = False
    linear: bool = False

    # Type checkers let a subclass name its own parameters only where these take any arguments.

    @abstractmethod
    def log_probabilities(self, theta: np.ndarray, *args: Any, **parameters: Any) -> np.ndarray:
        """Return finite log-probabilities, as items x categories x abilities, in NumPy."""

    @abstractmethod
    def symbolic(self, theta: TensorVariable, *args: Any, **parameters: Any) -> TensorVariable:
        """Return the same in PyTensor, for predictive draws, JAX and second derivatives."""

    def derivatives(self, theta: np.ndarray, *args: Any, **parameters: Any) -> np.ndarray:
        """Return the log-probabilities' derivatives, as items x categories x values x abilities.

        An item's values are its parameters in their declared order, thresholds one by one. By
        default these are difference quotients.
        """
        found = []
        for parameter in self.parameters:
            value, (lower, upper) = parameters[parameter.name], parameter.support
            for k in range(value.shape[1]):
                size = 1e-5 / (1 + np.abs(theta).max() * (parameter.kind == "slope"))
                step = size * (np.arange(value.shape[1]) == k)[:, None]
                ends = np.maximum(value - step, lower), np.minimum(value + step, upper)
                low, high = (
                    self.log_probabilities(theta, **parameters | {parameter.name: end})
                    for end in ends
                )
                found.append((high - low) / (ends[1] - ends[0])[:, k : k + 1])
        return np.stack(found, axis=2)

    def steepness(self, *args: Any, **parameters: Any) -> np.ndarray:
        """Return, for each item, the slope of a logistic curve that bends as sharply.

        It sets the grid's spacing. The default is the largest slope times the number of thresholds.
        """
        slopes = [np.abs(parameters[p.name]) for p in self.parameters if p.kind == "slope"]
        some = np.concatenate(slopes or [np.ones_like(parameters[self.parameters[0].name])], axis=1)
        thresholds = max(value.shape[1] for value in parameters.values())
        return some.max(axis=(1, 2)) * thresholds

    def start(self, proportions: np.ndarray, slope: float) -> dict[str, ArrayLike]:
        """Return starting values for standard normal abilities, shaped like the parameters.

        ``proportions`` is items x categories x 1, and ``slope`` a typical logistic slope. What is
        left out starts at the centre of its prior.
        """
        return {}

    def derived(self, *args: Any, **parameters: Any) -> dict[str, np.ndarray]:
        """Return other values to report, shaped like parameters: by default the ``difficulty``."""
        slopes, intercepts = (
            [parameters[p.name] for p in self.parameters if p.kind == kind]
            for kind in ("slope", "intercept")
        )
        if len(slopes) != 1 or len(intercepts) != 1:
            return {}
        return {"difficulty": intercepts[0] / slopes[0]}

    def __repr__(self) -> str:
        settings = ", ".join(f"{k}={_in_full(value)!r}" for k, value in sorted(vars(self).items()))
        return f"{self.name}({settings})" if settings else self.name

    def __eq__(self, other: object) -> bool:
        # A subclass's own text may leave its settings out.
        return self is other or (
            type(other) is type(self) and Family.__repr__(self) == Family.__repr__(other)
        )

    def __hash__(self) -> int:
        return hash((type(self), self.name))

    # The rest works on an items x values array. Built-in families replace some with kernels.

    def _lowest(
        self, theta: np.ndarray, weights: np.ndarray, **parameters: np.ndarray
    ) -> np.ndarray:
        """Return the weighted log-likelihood of giving every item's first answer."""
        return weights @ self.log_probabilities(theta, **parameters)[:, 0]

    def _by_ability(self, theta: np.ndarray, **parameters: np.ndarray) -> np.ndarray:
        """Return the log-probabilities' derivatives by ability, from the formula alone."""
        step = 10 * _CHANGE / max(self.steepness(**parameters).max(), 1e-3)
        low, high = (self.log_probabilities(theta + h, **parameters) for h in (-step, step))
        return (high - low) / (2 * step)

    def _terms(
        self, theta: np.ndarray, counts: np.ndarray, observed: bool, **parameters: np.ndarray
    ) -> Terms:
        """Evaluate counts of items (or 1, for all) x categories x abilities.

        The information is Fisher's unless ``observed``.
        """
        used = counts.any(axis=(0, 1))
        used[0] |= not used.any()
        theta, counts = theta[used], counts[..., used]
        logp = self.log_probabilities(theta, **parameters)
        scores = self.derivatives(theta, **parameters)
        gradient = _contract(scores, counts)
        expected = np.exp(logp) * counts.sum(axis=1, keepdims=True)
        information = ((scores * expected[:, :, None]) @ scores.transpose(0, 1, 3, 2)).sum(axis=1)
        if observed:
            total = np.maximum(np.abs(counts).sum(axis=(1, 2)), 1e-300)
            sizes = np.sqrt(np.abs(np.einsum("ipp->ip", information)) / total[:, None])
            steps = _CHANGE / np.maximum(sizes, 0.1)
            information = self._observed(theta, counts, gradient, steps, parameters)
        return Terms((counts * logp).sum(axis=(1, 2)), gradient, information)

    def _observed(
        self,
        theta: np.ndarray,
        counts: np.ndarray,
        gradient: np.ndarray,
        steps: np.ndarray,
        parameters: dict[str, np.ndarray],
    ) -> np.ndarray:
        columns: list[np.ndarray] = []
        for parameter in self.parameters:
            value = parameters[parameter.name]
            for k in range(value.shape[1]):
                step, moved = steps[:, len(columns), None], value.copy()
                step = np.where(value[:, k] + step < parameter.support[1], step, -step)
                moved[:, k] += step
                scores = self.derivatives(theta, **parameters | {parameter.name: moved})
                columns.append((gradient - _contract(scores, counts)) / step)
        half = np.stack(columns, axis=1) / 2
        return half + half.transpose(0, 2, 1)

    def _trials(self) -> list[np.ndarray]:
        """Return a few kinds of trial items x values, if the likelihood can have several tops."""
        return []

    def _coordinates(self, entries: np.ndarray, mode: Mode) -> CurveCoordinates | None:
        """Return samplers' coordinates for items x values at these entries of the mode, or -1."""
        return None

    def _draw(
        self, theta: TensorVariable, uniform: TensorVariable, **named: TensorVariable
    ) -> TensorVariable:
        """Turn items x persons of uniform numbers into answers."""
        # PyMC draws an ordered variable from its prior unsorted.
        named |= {p.name: pt.sort(named[p.name], axis=1) for p in self.parameters if p.ordered}
        chances = pt.exp(self.symbolic(theta, **named))
        return (uniform[:, None] < 1 - chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


# Inside the class, the plain name means its attribute.
_Parameter = Parameter


def _in_full(setting: object) -> object:
    """Return a setting in Python's own types, which no print option rounds or shortens."""
    if isinstance(setting, np.ndarray | np.generic | pd.Series | pd.Index | pd.DataFrame):
        return np.asarray(setting).tolist()
    if isinstance(setting, dict):
        return {key: _in_full(value) for key, value in setting.items()}
    if isinstance(setting, list | tuple):
        return (list if isinstance(setting, list) else tuple)(map(_in_full, setting))
    return setting


def _contract(scores: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return (scores @ counts[..., None]).sum(axis=(1, 3))


def thresholds_of(above: np.ndarray, slope: float) -> np.ndarray:
    """Return the logistic intercepts at which these shares of a standard normal population pass."""
    # A logistic curve is close to a normal one with 1.7 times the scale.
    return -special.ndtri(above) * np.hypot(1.7, slope)


SLOPE = Parameter("a", "slope", (1.5, 1.5), bounds=(0.0, np.inf))
INTERCEPT = Parameter("b", "intercept")
