"""Right/wrong items: ``P(1) = c + (u - c) F(a theta - b)``, with c = 0 and u = 1 unless named."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmcore._families.asymptotes import CurveCoordinates, Mode, trial_items
from pmcore._families.base import INTERCEPT, SLOPE, Family, Parameter, Terms, thresholds_of
from pmcore._families.links import LINKS
from pmcore._kernels import logistic
from pmcore._kernels.cell import LINEAR_BEYOND

Asymptote = np.ndarray | float
# A curve needs room between its asymptotes, and c = 1 or u = 0 would make an answer impossible.
_GUESSING = Parameter("c", "other", (0.15, 0.15), support=(0.0, 1 - 1e-12), bounds=(0.0, 0.9))
_CEILING = Parameter("u", "other", (0.95, 0.15), support=(1e-12, 1.0), bounds=(0.1, 1.0))
_PARAMETERS = {
    "1pl": (replace(SLOPE, shared=True), INTERCEPT),
    "2pl": (SLOPE, INTERCEPT),
    "3pl": (SLOPE, INTERCEPT, _GUESSING),
    "4pl": (SLOPE, INTERCEPT, _GUESSING, _CEILING),
}
NAMES = tuple(_PARAMETERS)
_SIDES = np.array([-1.0, 1.0])[:, None]


class Binary(Family):
    """The 1PL to the 4PL, with either link."""

    n_categories = 2

    def __init__(self, name: str, link: str) -> None:
        self.name, self.link, self.parameters = name, link, _PARAMETERS[name]
        self.concave = len(self.parameters) == 2

    def __repr__(self) -> str:
        return self.name if self.link == "logit" else f"{self.name} {self.link}"

    def log_probabilities(
        self,
        theta: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        c: Asymptote = 0.0,
        u: Asymptote = 1.0,
    ) -> np.ndarray:
        """Mix the two asymptotes by the chances of knowing and of not knowing."""
        logs = LINKS[self.link].log_cdf((a * theta - b) * _SIDES)
        if self.concave:
            return logs
        with np.errstate(divide="ignore"):
            low, high = (np.log((1 - _SIDES) / 2 + _SIDES * end) for end in (c, u))
        return np.logaddexp(low + logs[:, :1], high + logs[:, 1:])

    def derivatives(
        self,
        theta: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        c: Asymptote = 0.0,
        u: Asymptote = 1.0,
    ) -> np.ndarray:
        """Divide the probabilities' derivatives by the probabilities, in logs."""
        z, link = a * theta - b, LINKS[self.link]
        logp = self.log_probabilities(theta, a, b, c, u)
        by_z = _SIDES * (u - c) * np.exp(np.minimum(link.log_density(z) - logp, LINEAR_BEYOND))
        by_ends = [
            _SIDES * np.exp(np.minimum(link.log_cdf(side * z) - logp, LINEAR_BEYOND))
            for side in (-1, 1)[: len(self.parameters) - 2]
        ]
        return np.stack([by_z * theta, -by_z, *by_ends], axis=2)

    def symbolic(
        self,
        theta: TensorVariable,
        a: TensorVariable,
        b: TensorVariable,
        c: TensorVariable | None = None,
        u: TensorVariable | None = None,
    ) -> TensorVariable:
        """Return the log-probabilities in PyTensor."""
        z, log_cdf = a * theta - b, LINKS[self.link].symbolic
        fails, knows = log_cdf(-z), log_cdf(z)
        if c is None:
            return pt.concatenate([fails, knows], axis=1)
        gap = (1 if u is None else u) - c
        wrong = pt.log1p(-c) + fails if u is None else _floored(1 - u, gap, fails)
        return pt.concatenate([wrong, _floored(c, gap, knows)], axis=1)

    def steepness(self, a: np.ndarray, **_: np.ndarray) -> np.ndarray:
        """Allow for a normal curve's sharp turn into a low asymptote."""
        unit = LINKS[self.link].unit
        return np.abs(a.ravel()) * (unit if self.concave else unit**2.5)

    def start(self, proportions: np.ndarray, slope: float) -> dict[str, ArrayLike]:
        """Match each item's proportion correct."""
        correct, guess = proportions[:, 1:], 0.0 if self.concave else 0.1
        slope *= 1 + 1.5 * guess
        knowing = np.maximum(correct - guess, correct / 4) / (1 - guess)
        unit = LINKS[self.link].unit
        return {"a": slope / unit, "b": thresholds_of(knowing, slope) / unit, "c": guess, "u": 0.97}

    def _trials(self) -> list[np.ndarray]:
        return [] if self.concave else trial_items(len(self.parameters) - 2, LINKS[self.link].unit)

    def _coordinates(self, entries: np.ndarray, mode: Mode) -> CurveCoordinates | None:
        # A curve of several slopes has no two heights that fix it.
        if self.concave or entries.shape[1] != len(self.parameters):
            return None
        return CurveCoordinates.of(entries, LINKS[self.link].unit, mode)

    def _draw(
        self, theta: TensorVariable, uniform: TensorVariable, **named: TensorVariable
    ) -> TensorVariable:
        knows = pt.exp(LINKS[self.link].symbolic(named["a"] * theta - named["b"]))
        c, u = named.get("c", 0), named.get("u", 1)
        return uniform < (c + (u - c) * knows)[:, 0]


def _floored(
    floor: TensorVariable, gap: TensorVariable, log_share: TensorVariable
) -> TensorVariable:
    """Return ``log(floor + gap * share)``, also where the floor is 0 and the share underflows."""
    safe = pt.switch(log_share < -LINEAR_BEYOND, -LINEAR_BEYOND, log_share)
    return pt.log(floor + gap * pt.exp(safe)) + pt.switch(pt.eq(floor, 0), log_share - safe, 0)


class Logistic(Binary):
    """The logistic 1PL, 2PL and 3PL, on kernels that suit tens of thousands of items."""

    def __init__(self, name: str) -> None:
        super().__init__(name, "logit")
        self.linear = self.concave

    def log_probabilities(
        self,
        theta: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        c: Asymptote = 0.0,
        u: Asymptote = 1.0,
    ) -> np.ndarray:
        """Tabulate the log-probabilities."""
        return logistic.log_probabilities(stacked(a, b, c), theta)

    def derivatives(
        self,
        theta: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        c: Asymptote = 0.0,
        u: Asymptote = 1.0,
    ) -> np.ndarray:
        """Tabulate their derivatives."""
        return logistic.derivatives(stacked(a, b, c), theta, len(self.parameters))

    def _lowest(self, theta: np.ndarray, weights: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return logistic.all_wrong(stacked(**named), theta, weights)

    def _terms(
        self, theta: np.ndarray, counts: np.ndarray, observed: bool, **named: np.ndarray
    ) -> Terms:
        found, p = logistic.from_counts(stacked(**named), theta, counts, observed), len(named)
        return Terms(found[0], found[1][:, :p], found[2][:, :p, :p])


def stacked(a: np.ndarray, b: np.ndarray, c: Asymptote = 0.0) -> np.ndarray:
    """Return the rows a, b and c that the logistic kernels take."""
    items = np.zeros((3, a.size))
    items[0], items[1], items[2] = a.ravel(), b.ravel(), np.ravel(c)
    return items
