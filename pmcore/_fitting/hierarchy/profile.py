"""The slope of the variance components' log-posterior, with all else integrated out.

By Laplace's method that is the log-posterior at the others' mode, less half the log-determinant of
their information. The determinant also depends on the others: ignoring that would overstate slopes
as maximum likelihood understates a variance, by as much however many small groups there are.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pmcore._fitting.curvature import Information
from pmcore._fitting.hierarchy.scale import Scale
from pmcore._fitting.information import whole_information
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.solver import Solver, distance, reachable

_TOLERANCE, _SETTLED = 2e-3, 0.2
_FIRST_STEPS, _MOST_STEPS, _MOST_TILTS = 5, 40, 8
_NUDGE, _PROBE, _MOST_PROBES = 3e-4, 0.1, 4


class Point(NamedTuple):
    """The others' mode at components ``s``. ``path`` is its derivatives by their entries of ``x``.

    ``remaining`` is how many standard errors short of that mode the search stopped.
    """

    s: np.ndarray
    value: float
    gradient: np.ndarray
    state: State
    curvature: Information
    path: np.ndarray
    tilt: np.ndarray
    remaining: float


@dataclass(eq=False)
class Profile:
    """Evaluates the components' log-posterior on some rows.

    For ``sampling`` it is a density of PyMC's unconstrained values, and so integrates over those.
    """

    objective: Objective
    scale: Scale
    sampling: bool
    solver: Solver = field(default_factory=lambda: Solver(lambda *_: None))

    def at(self, x: np.ndarray, *, slope: bool = True) -> Point | None:
        """Return the point at the components of ``x``, or None if the model is impossible there.

        Its gradient costs a pass for each component, and is NaN without ``slope``.
        """
        held = self.objective.problem.held
        if (state := self.objective.evaluate(x)) is None:
            return None
        self.solver.forget()
        for count in range(_MOST_TILTS):
            before = state
            # A tilt holds nearby only, so the first steps are few.
            limits = (_TOLERANCE, _MOST_STEPS) if count else (_SETTLED, _FIRST_STEPS)
            state, remaining = self.solver.solve(self.objective, state, *limits)
            assert self.solver.curvature is not None
            if count and distance(state.x - before.x, self.solver.curvature.inverse()) < _SETTLED:
                break
            if count < _MOST_TILTS - 1:
                state = self._tilted(state)
        curvature = self._curvature(state)
        path, cut = self.path(curvature, state.x), self._cut_off(state.x)
        gradient = path.T @ (state.gradient - held.gradient(state.x)) + state.pressure
        base = self._log_determinant(curvature, state.x, cut)
        steps, lengths = self.scale.nudged(state.x[held.index], _NUDGE)
        for k, (step, length) in enumerate(zip(steps, lengths, strict=True) if slope else ()):
            if (moved := self.objective.evaluate(state.x + step * path[:, k])) is None:
                return None
            change = self._log_determinant(self._curvature(moved), moved.x, cut) - base
            gradient[k] -= change / (2 * length)
        s = self.scale.forward(state.x[held.index])
        value = state.value - held.value(state.x) - base / 2
        gradient *= self.scale.slopes(s) if slope else np.nan
        return Point(s, value, gradient, state, curvature, path, held.tilt, remaining)

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives by ``x`` of the values over which the integral is taken."""
        compiled = self.objective.problem.compiled
        return compiled.unconstrain(x)[1].copy() if self.sampling else np.ones(x.size)

    def _log_determinant(self, curvature: Information, x: np.ndarray, cut: np.ndarray) -> float:
        change = np.log(np.abs(self._slopes(x)[~cut])).sum()
        return curvature.without(cut).log_determinant() - 2 * change

    def near(self, point: Point, s: np.ndarray, *, slope: bool = True) -> Point | None:
        """Return the point at ``s``, searching from a known one."""
        problem, x = self.objective.problem, point.state.x
        index, components = problem.held.index, self.scale.backward(s)
        # Of the guesses, that in logarithms suits effects that an SD multiplies.
        step, spread = components - x[index], self.scale.limits[0] == 0
        ratios = np.divide(x[index], components, out=np.ones(s.size), where=spread)
        guesses = [
            x + np.clip(point.path @ (step * share), *reachable(x, problem.box))
            for share in (ratios, 1.0, 0.0)
        ]
        problem.held.tilt = point.tilt
        for guess in guesses:
            guess[index] = components
        if np.abs(s - point.s).max() > 0.1 and problem.structure.marginal:
            states = [self.objective.evaluate(guess) for guess in guesses]
            guesses = [guesses[np.argmax([-np.inf if v is None else v.value for v in states])]]
        return self.at(guesses[0], slope=slope)

    def path(self, curvature: Information, x: np.ndarray) -> np.ndarray:
        """Return how the mode follows each component."""
        index, cut = self.objective.problem.held.index, self._cut_off(x)
        own = np.zeros((x.size, index.size))
        own[index, np.arange(index.size)] = 1.0
        return own - curvature.without(cut).inverse().solve(curvature.times(own) * ~cut[:, None])

    def _cut_off(self, x: np.ndarray) -> np.ndarray:
        """Flag the components, and what lies on a bound."""
        problem = self.objective.problem
        return problem.held.flags | (np.minimum(x - problem.box[0], problem.box[1] - x) < 1e-4)

    def _curvature(self, state: State) -> Information:
        # The cheap curvature is already exact between the effects on mean ability.
        problem = self.objective.problem
        exact = abs(problem.compiled.probed)[:, np.flatnonzero(problem.is_effect)].sum() > 0
        return whole_information(self.objective, state, exact=exact, bent=True)

    def _tilted(self, state: State) -> State:
        """Renew the determinant's gradient: the mean change in gradient as the effects vary."""
        problem, held, x = self.objective.problem, self.objective.problem.held, state.x
        plain = state.gradient - held.gradient(x)
        effects = problem.is_effect & ~self._cut_off(x)
        own = self._curvature(state).without(~effects)
        labels = csgraph.connected_components(sparse.csr_array(own.matrix), directed=False)[1]
        order, places = np.argsort(labels, kind="stable"), np.empty(x.size, int)
        places[order] = np.arange(x.size) - np.searchsorted(labels[order], labels[order])
        # Effects that never meet share a probe exactly, and random signs cancel the rest.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], x.size) * effects
        room, tilt = np.minimum(x - problem.box[0], problem.box[1] - x), np.zeros(x.size)
        for place in np.unique(places[effects] % _MOST_PROBES):
            step = _PROBE * own.inverse().root(signs * (places % _MOST_PROBES == place))
            step *= effects & (np.abs(step) < room / 3)
            above, below = (self._beside(x, side * step) for side in (1, -1))
            if above is not None and below is not None:
                tilt += (above + below - 2 * plain) / (2 * _PROBE**2)
        value, held.tilt = state.value - held.value(x), tilt / held.log_odds(x)[1]
        return replace(state, gradient=plain + held.gradient(x), value=value + held.value(x))

    def _beside(self, x: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        """Return the plain gradient after a step that is straight in the integral's values."""
        problem, slopes, point = self.objective.problem, self._slopes(x), x + step
        if self.sampling:
            point = problem.compiled.constrain(problem.compiled.unconstrain(x)[0] + slopes * step)
        if (state := self.objective.evaluate(point)) is None:
            return None
        return (state.gradient - problem.held.gradient(point)) * slopes / self._slopes(point)
