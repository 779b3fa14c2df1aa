"""Independent proposals from the coordinates' standard normal, corrected by a Metropolis step.

A chain moves to a proposal with the ratio of their importance weights, so it has the coreset's
posterior exactly. Unlike resampling, that leaves its repeats side by side, where ArviZ's effective
sizes and R-hat see them.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from rich.progress import Progress
from scipy import special

from pmcore._fitting.fit import Fit
from pmcore._passes.threads import ordered_map
from pmcore._posterior.coordinates.mode import Coordinates, pullback
from pmcore._posterior.samplers.density import Density
from pmcore._posterior.samplers.proposal import Proposal
from pmcore._results.labels import SAMPLE_DIMS

# Below this share of effective proposals NUTS is quicker, and above this k weights are unreliable.
# k is given one standard error of room.
_LEAST_EFFICIENCY, _MOST_PARETO_K = 0.1, 0.8
# A weight under so many times the mean is harmless, whatever the shape of the tail.
_HARMLESS = 10.0
FEWEST_TUNING_PROPOSALS, _ROUNDS, _GOOD_ENOUGH = 50, 4, 0.85
_BURN_IN, _MOST_THINNED = 10, 6
# Proposals for one thread's task, and between looks at the weights.
_BATCH, _BLOCK = 25, 500
# Under these seconds an evaluation, threads lose more in handing over the GIL than they gain.
_TIMED, _WORTH_A_THREAD = 3, 0.0015


class PoorProposal(Exception):
    """The proposal is too unlike the posterior; the message says how."""


class Weights(NamedTuple):
    """What importance weights say of their proposal."""

    efficiency: float
    pareto_k: float = np.nan
    largest: float = np.nan

    @classmethod
    def of(cls, log_weights: np.ndarray) -> "Weights":
        """Measure the effective share, the tail's shape, and the largest over the mean."""
        from scipy import stats  # It takes a third of a second.

        weights = np.sort(special.softmax(log_weights.ravel())) * log_weights.size
        n_tail = int(min(weights.size / 5, 3 * np.sqrt(weights.size)))
        tail, shape = weights[-n_tail:] - weights[-n_tail - 1], np.nan
        if n_tail >= 10 and tail[0] > 0:
            with np.errstate(all="ignore"):
                shape = stats.genpareto.fit(tail / np.median(tail), 0.2, floc=0, scale=1.0)[0]
        return cls(_efficiency(log_weights), shape, weights[-1])

    def require_good(self) -> None:
        """Raise unless a chain on these weights would be reliable, and quicker than NUTS."""
        if self.efficiency < _LEAST_EFFICIENCY:
            raise PoorProposal(f"only {self.efficiency:.1%} of its proposals are effective")
        if self.pareto_k > _MOST_PARETO_K and self.largest > _HARMLESS:
            raise PoorProposal(f"its weights have a heavy tail (Pareto k {self.pareto_k:.2f})")


def _efficiency(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return 1 / (log_weights.size * (special.softmax(log_weights) ** 2).sum())


@dataclass(frozen=True, eq=False)
class Target:
    """The coreset's density in standard coordinates. ``advance`` hears of each batch's size."""

    density: Density
    coordinates: Coordinates
    advance: Callable[[int], None]

    def values(self, standard: np.ndarray) -> np.ndarray:
        """Return the log-density of rows."""
        u, log_jacobian = self.coordinates.place(standard)
        found = np.array(self._each(self.density.value, u)) + log_jacobian
        return np.where(np.isfinite(found), found, -np.inf)

    def with_gradients(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-density of rows, and its gradient."""
        u, log_jacobian = self.coordinates.place(standard)
        values, by_u = zip(*self._each(self.density.with_gradient, u), strict=True)
        pull, found = pullback(self.coordinates, u.shape[1]), np.array(values) + log_jacobian
        gradients = np.array([sum(pull(*each)) for each in zip(standard, by_u, strict=True)])
        possible = np.isfinite(found + gradients.sum(axis=1))
        return np.where(possible, found, -np.inf), gradients

    def _each(self, function: Callable, u: np.ndarray) -> list:
        found, quickest = [], math.inf
        for row in u[:_TIMED]:
            start = time.perf_counter()
            found.append(function(row))
            quickest = min(quickest, time.perf_counter() - start)
        self.advance(len(found))
        batches = [u[k : k + _BATCH] for k in range(_TIMED, len(u), _BATCH)]
        mapped = ordered_map if quickest > _WORTH_A_THREAD else map
        for part in mapped(lambda rows: [*map(function, rows)], batches):
            found += part
            self.advance(len(part))
        return found


def tuned(target: Target, size: int, tune: int, rng: np.random.Generator) -> tuple[Proposal, float]:
    """Improve the proposal with up to ``tune`` draws. Return it, and its likely efficiency."""
    proposal, efficiency, points, slopes = Proposal(size), 1.0, [], []
    n_rounds = min(_ROUNDS, tune // FEWEST_TUNING_PROPOSALS)
    for _ in range(n_rounds):
        # Mirrored pairs keep a gradient's even and odd parts from being each other's noise.
        half = rng.standard_normal((tune // n_rounds // 2, size))
        standard, log_density = proposal.place(np.vstack([half, -half]))
        values, gradients = target.with_gradients(standard)
        efficiency = _efficiency(values - log_density)
        if efficiency >= _GOOD_ENOUGH or efficiency == 0:
            break
        points.append(standard[np.isfinite(values)])
        slopes.append(gradients[np.isfinite(values)])
        proposal = Proposal.fitted(np.vstack(points), np.vstack(slopes))
    return proposal, efficiency


def run_importance(
    fit: Fit,
    coordinates: Coordinates,
    shape: tuple[int, int],
    tune: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[np.ndarray, dict[str, xr.Dataset]]:
    """Return chains x draws of standard coordinates, and statistics. Ctrl-C keeps those so far."""
    (chains, draws), blocks, logs = shape, [], []
    with Progress(disable=not progressbar) as progress:
        task = progress.add_task("Importance sampling", total=None)
        target = Target(Density(fit.objective), coordinates, partial(progress.advance, task))
        proposal, efficiency = tuned(target, fit.x.size, tune, rng)
        Weights(efficiency).require_good()
        # Several proposals for each kept draw make the draws nearly independent again. The square
        # allows for the rare large weights that a short pilot misses.
        thin = min(math.ceil((_GOOD_ENOUGH / efficiency) ** 2), _MOST_THINNED)
        progress.update(task, completed=0, total=chains * (draws + _BURN_IN) * thin)
        walkers, at_once = Walkers(target, proposal, chains), max(_BLOCK // (chains * thin), 1)
        walkers.advance(_BURN_IN, thin, rng)
        try:
            for start in range(0, draws, at_once):
                block, log_weights = walkers.advance(min(at_once, draws - start), thin, rng)
                blocks.append(block)
                logs.append(log_weights.ravel())
                Weights(_efficiency(np.concatenate(logs))).require_good()
        except KeyboardInterrupt:
            if not logs:
                raise
    weights = Weights.of(np.concatenate(logs))
    weights.require_good()
    joined = {name: np.concatenate([b[name] for b in blocks], axis=1) for name in blocks[0]}
    standard = joined.pop("standard")
    statistics = xr.Dataset(
        {name: (SAMPLE_DIMS, values) for name, values in joined.items()},
        dict(zip(SAMPLE_DIMS, map(np.arange, standard.shape), strict=False)),
        {"efficiency": weights.efficiency, "pareto_k": weights.pareto_k, "proposals_a_draw": thin},
    )
    return standard, {"sample_stats": statistics}


class Walkers:
    """Metropolis chains side by side. Each takes the first possible proposal as its start."""

    def __init__(self, target: Target, proposal: Proposal, chains: int) -> None:
        self._target, self._proposal = target, proposal
        self._point = np.zeros((chains, proposal.size))
        self._value, self._log_weight = np.full((2, chains), -np.inf)

    def advance(
        self, draws: int, thin: int, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the kept draws and their statistics by chain, and every proposal's log-weight."""
        (chains, size), steps = self._point.shape, draws * thin
        points, log_density = self._proposal.place(rng.standard_normal((steps * chains, size)))
        values = self._target.values(points)
        # The present states come first, so that a state is a row number.
        log_weights = np.r_[self._log_weight, values - log_density]
        points, values = np.vstack([self._point, points]), np.r_[self._value, values]
        offers = np.arange(chains, len(values)).reshape(steps, chains)
        bars = log_weights[offers] + rng.standard_exponential((steps, chains))
        state, path = np.arange(chains), np.empty((steps, chains), int)
        for step in range(steps):
            state = path[step] = np.where(bars[step] > log_weights[state], offers[step], state)
        self._point, self._value, self._log_weight = (
            points[state],
            values[state],
            log_weights[state],
        )
        kept = path[thin - 1 :: thin].T
        block = {
            "standard": points[kept],
            "lp": values[kept],
            "log_weight": log_weights[kept],
            "acceptance_rate": (path == offers).reshape(draws, thin, chains).mean(axis=1).T,
        }
        return block, log_weights[chains:]
