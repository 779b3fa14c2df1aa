"""The slope of the variance components' log-posterior, with all else integrated out.

By Laplace's method that is the log-posterior at the others' mode, less half the log-determinant of
their information. The determinant also depends on the others: ignoring that would overstate slopes
as maximum likelihood understates a variance, by as much however many small groups there are.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pmcore._fitting.curvature import Information
from pmcore._fitting.hierarchy.determinant import LaplaceTerm
from pmcore._fitting.hierarchy.expansion import Expansion, is_on_bound
from pmcore._fitting.hierarchy.space import SearchSpace
from pmcore._fitting.objective import Objective, State
from pmcore._fitting.solver import Solver, distance, is_stale, reachable

# In standard errors: the others' tolerance, a fifth of a fit's, and the move under which a renewed
# Laplace term is as good as the last, since what a further renewal changes is far smaller again.
_TOLERANCE, _SETTLED = 2e-3, 0.2
# A term holds nearby only, so the first steps are few. The other two only end a failing search.
_FIRST_STEPS, _MOST_STEPS, _MOST_RENEWALS = 5, 40, 8
# The relative step of a component by which the log-determinant is differentiated.
_NUDGE = 3e-4
# A term that moves the other parameters by this share changes their errors by about as much, and
# gets its curvature. That is measured again when they have moved by the second share.
_STRONG, _STALE = 0.02, 0.1


class Point(NamedTuple):
    """The others' mode at components ``s``, under the Laplace ``term`` there.

    ``path`` is its derivatives by the components' entries of ``x``, and ``remaining`` is how many
    standard errors short of that mode the search stopped.
    """

    s: np.ndarray
    value: float
    gradient: np.ndarray
    state: State
    curvature: Information
    path: np.ndarray
    term: LaplaceTerm
    remaining: float


@dataclass(eq=False)
class Profile:
    """Evaluates the components' log-posterior on the rows of an objective with no Laplace term.

    For ``sampling`` it is a density of PyMC's unconstrained values, and so integrates over those.
    """

    objective: Objective
    space: SearchSpace
    sampling: bool
    solver: Solver = field(default_factory=Solver)

    def under(self, term: LaplaceTerm) -> Objective:
        """Return the objective of the other parameters."""
        return replace(self.objective, laplace=term)

    def at(self, x: np.ndarray, term: LaplaceTerm, *, slope: bool = True) -> Point | None:
        """Return the point at the components of ``x``, or None if the model is impossible there.

        Its gradient costs a pass for each component, and is NaN without ``slope``.
        """
        if (found := self._others_mode(x, term)) is None:
            return None
        (state, term, remaining), index = found, self.space.index
        here = Expansion(self.objective, state, self.sampling)
        fixed = self.objective.problem.is_component | ~here.inside
        # A strong term cancels much of the curvature, and what is left must then be exact.
        curvature = here.curvature if term.curvature is None else here.exact_curvature
        path = self.path(curvature.plus(term.information(state.x)), state.x)
        gradient, base = path.T @ state.plain_gradient, here.log_determinant(fixed)
        steps, lengths = self.space.nudged(state.x[index], _NUDGE)
        for k, (step, length) in enumerate(zip(steps, lengths, strict=True) if slope else ()):
            if (moved := self.objective.evaluate(state.x + step * path[:, k])) is None:
                return None
            change = Expansion(self.objective, moved, self.sampling).log_determinant(fixed) - base
            gradient[k] -= change / (2 * length)
        s = self.space.forward(state.x[index])
        value = state.value - term.value(state.x) - base / 2
        gradient *= self.space.slopes(s) if slope else np.nan
        return Point(s, value, gradient, state, here.curvature, path, term, remaining)

    def _others_mode(
        self, x: np.ndarray, term: LaplaceTerm
    ) -> tuple[State, LaplaceTerm, float] | None:
        """Alternate between the mode under a Laplace term and the term at that mode."""
        if (state := self.under(term).evaluate(x)) is None:
            return None
        solver = self.solver
        solver.forget()
        state, remaining = solver.solve(self.under(term), state, _SETTLED, _FIRST_STEPS)
        for _ in range(_MOST_RENEWALS):
            before, renewed = state, self._renewed(term, state)
            if renewed.curvature is not term.curvature:
                solver.forget()
            state = replace(
                state,
                value=state.value - term.value(state.x) + renewed.value(state.x),
                gradient=self.under(renewed).with_laplace(state.x, state.plain_gradient),
            )
            term = renewed
            state, remaining = solver.solve(self.under(term), state, _TOLERANCE, _MOST_STEPS)
            assert solver.curvature is not None
            if distance(state.x - before.x, solver.curvature.inverse()) < _SETTLED:
                break
        return state, term, remaining

    def _renewed(self, term: LaplaceTerm, state: State) -> LaplaceTerm:
        """Return the Laplace term at a state."""
        problem, x = self.objective.problem, state.x
        here, others = Expansion(self.objective, state, self.sampling), ~problem.is_effect
        term = term.with_gradient(x, gradient := here.gradient())
        if term.measured_at is not None:
            wanted = is_stale(x[others], term.measured_at[others], _STALE)
        else:
            assert self.solver.curvature is not None
            move = self.solver.curvature.inverse().solve(gradient * ~problem.is_component)
            wanted = here.has_information and is_stale(x[others], (x + move)[others], _STRONG)
        return term.with_information(x, here.information(), here.inside) if wanted else term

    def near(self, point: Point, s: np.ndarray, *, slope: bool = True) -> Point | None:
        """Return the point at ``s``, searching from a known one."""
        problem, x = self.objective.problem, point.state.x
        index, components = self.space.index, self.space.backward(s)
        # Of the guesses, that in logarithms suits effects that an SD multiplies.
        step, is_sd = components - x[index], self.space.limits[0] == 0
        ratios = np.divide(x[index], components, out=np.ones(s.size), where=is_sd)
        guesses = [
            x + np.clip(point.path @ (step * share), *reachable(x, problem.box))
            for share in (ratios, 1.0, 0.0)
        ]
        for guess in guesses:
            guess[index] = components
        if np.abs(s - point.s).max() > _STALE and problem.structure.marginal:
            states = [self.under(point.term).evaluate(guess) for guess in guesses]
            guesses = [guesses[np.argmax([-np.inf if v is None else v.value for v in states])]]
        return self.at(guesses[0], point.term, slope=slope)

    def path(self, curvature: Information, x: np.ndarray) -> np.ndarray:
        """Return how the mode follows each component."""
        problem, index = self.objective.problem, self.space.index
        fixed = problem.is_component | is_on_bound(x, problem.box)
        units = np.zeros((x.size, index.size))
        units[index, np.arange(index.size)] = 1.0
        pushes = curvature.times(units) * ~fixed[:, None]
        return units - curvature.without(fixed).inverse().solve(pushes)
