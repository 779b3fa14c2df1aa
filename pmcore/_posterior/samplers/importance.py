"""Independent proposals from the coordinates' standard normal, corrected by a Metropolis step.

A chain moves to a proposal with the ratio of their importance weights, so it has the coreset's
posterior exactly. Unlike resampling, that leaves its repeats side by side, where ArviZ's effective
sizes and R-hat see them.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from rich.progress import Progress
from scipy import special

from pmcore._passes.threads import thread_count
from pmcore._posterior.samplers.density import Target
from pmcore._posterior.samplers.proposal import Proposal, Tails
from pmcore._posterior.samplers.workers import Workers, started
from pmcore._results.labels import SAMPLE_DIMS

# Below this share of effective proposals NUTS is quicker. Weights are unreliable above a Pareto k
# of 0.7 (Vehtari et al. 2024, JMLR 25), which is given one standard error of room.
_LEAST_EFFICIENCY, _MOST_PARETO_K = 0.1, 0.8
# Above a k of 0.5 the weights have no variance. If few proposals are effective too, they miss a
# tail: along the curved ridge of a learned skew, SDs are 25% too small at 14% and a k of 0.7.
_LOW_EFFICIENCY, _NO_VARIANCE_K = 0.25, 0.5
# A weight under so many times the mean is harmless, whatever the shape of the tail.
_HARMLESS = 10.0
# A round fits four terms to each coordinate, and seldom gains beyond this efficiency.
FEWEST_TUNING_PROPOSALS, _ROUNDS, _GOOD_ENOUGH = 50, 4, 0.85
# Chains forget their start in a few steps. With more proposals a draw, NUTS would be as quick.
_BURN_IN, _MOST_THINNED = 10, 6
# Proposals between looks at the weights.
_BLOCK = 500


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
        limit = _NO_VARIANCE_K if self.efficiency < _LOW_EFFICIENCY else _MOST_PARETO_K
        if self.pareto_k > limit and self.largest > _HARMLESS:
            raise PoorProposal(f"its weights have a heavy tail (Pareto k {self.pareto_k:.2f})")


def _efficiency(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return 1 / (log_weights.size * (special.softmax(log_weights) ** 2).sum())


class Tuned(NamedTuple):
    """A proposal, its likely efficiency, and each gradient's mean square gap from a normal's."""

    proposal: Proposal
    efficiency: float
    gaps: np.ndarray


def tuned(target: Workers, size: int, tune: int, rng: np.random.Generator) -> Tuned:
    """Improve the proposal with up to ``tune`` draws."""
    proposal, efficiency, gaps, points, slopes = Proposal(size), 1.0, np.zeros(size), [], []
    n_rounds = min(_ROUNDS, tune // FEWEST_TUNING_PROPOSALS)
    for _ in range(n_rounds):
        # Mirrored pairs keep a gradient's even and odd parts from being each other's noise.
        half = rng.standard_normal((tune // n_rounds // 2, size))
        standard, log_density = proposal.place(np.vstack([half, -half]))
        values, gradients = target.divided(standard, True)
        if not (efficiency := _efficiency(values - log_density)):
            break
        points.append(standard[np.isfinite(values)])
        slopes.append(gradients[np.isfinite(values)])
        gaps = np.minimum((points[-1] + slopes[-1]) ** 2, 1.0).mean(axis=0)
        if efficiency >= _GOOD_ENOUGH:
            break
        proposal = Proposal.fitted(np.vstack(points), np.vstack(slopes))
    return Tuned(proposal, efficiency, gaps)


def run_importance(
    target: Target,
    blocks: np.ndarray,
    shape: tuple[int, int, int],
    tune: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[np.ndarray, dict[str, xr.Dataset]]:
    """Return chains x draws x standard coordinates, and statistics. Ctrl-C keeps those so far.

    ``blocks`` lists the coordinates of each item, as `Tails` takes them.
    """
    (chains, draws, size), parts, logs = shape, [], []
    # Forked processes then find the kernels loaded.
    target(np.zeros((1, size)), True)
    with started(target, thread_count()) as workers, Progress(disable=not progressbar) as progress:
        task = progress.add_task("Importance sampling", total=draws)
        proposal, efficiency, gaps = tuned(workers, size, tune, rng)
        Weights(efficiency).require_good()
        # Several proposals for each kept draw make the draws nearly independent again. The square
        # allows for the rare large weights that a short pilot misses.
        thin = min(math.ceil((_GOOD_ENOUGH / efficiency) ** 2), _MOST_THINNED)
        walkers = Walkers(workers, proposal, Tails.of(blocks, gaps), chains)
        walkers.advance(_BURN_IN, thin, rng)
        at_once = max(_BLOCK // (chains * thin), 1)
        try:
            for start in range(0, draws, at_once):
                part, log_weights = walkers.advance(min(at_once, draws - start), thin, rng)
                parts.append(part)
                logs.append(log_weights.ravel())
                progress.advance(task, at_once)
                # Fitting the tail takes a while, so it is judged whenever the proposals double.
                seen, doubled = np.concatenate(logs), len(logs).bit_count() == 1
                (Weights.of(seen) if doubled else Weights(_efficiency(seen))).require_good()
        except KeyboardInterrupt:
            if not logs:
                raise
    weights = Weights.of(np.concatenate(logs))
    weights.require_good()
    joined = {name: np.concatenate([b[name] for b in parts], axis=1) for name in parts[0]}
    standard = joined.pop("standard")
    statistics = xr.Dataset(
        {name: (SAMPLE_DIMS, values) for name, values in joined.items()},
        dict(zip(SAMPLE_DIMS, map(np.arange, standard.shape), strict=False)),
        {"efficiency": weights.efficiency, "pareto_k": weights.pareto_k, "proposals_a_draw": thin},
    )
    return standard, {"sample_stats": statistics}


class Walkers:
    """Metropolis chains side by side. Each takes the first possible proposal as its start."""

    def __init__(self, target: Workers, proposal: Proposal, tails: Tails, chains: int) -> None:
        self._target, self._proposal, self._tails = target, proposal, tails
        self._point = np.zeros((chains, proposal.size))
        self._value, self._log_weight = np.full((2, chains), -np.inf)

    def advance(
        self, draws: int, thin: int, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the kept draws and their statistics by chain, and every proposal's log-weight."""
        (chains, size), steps = self._point.shape, draws * thin
        normal, wider = self._tails.widen(rng.standard_normal((steps * chains, size)), rng)
        points, log_density = self._proposal.place(normal)
        values = self._target.divided(points, False)[0]
        # The present states come first, so that a state is a row number.
        log_weights = np.r_[self._log_weight, values - log_density - wider]
        points, values = np.vstack([self._point, points]), np.r_[self._value, values]
        offers = np.arange(chains, len(values)).reshape(steps, chains)
        bars = log_weights[offers] + rng.standard_exponential((steps, chains))
        state, path = np.arange(chains), np.empty((steps, chains), int)
        for step in range(steps):
            state = path[step] = np.where(bars[step] > log_weights[state], offers[step], state)
        self._point = points[state]
        self._value = values[state]
        self._log_weight = log_weights[state]
        kept = path[thin - 1 :: thin].T
        block = {
            "standard": points[kept],
            "lp": values[kept],
            "log_weight": log_weights[kept],
            "acceptance_rate": (path == offers).reshape(draws, thin, chains).mean(axis=1).T,
        }
        return block, log_weights[chains:]
