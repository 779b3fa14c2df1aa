"""Measuring the Laplace term, by how the log-posterior changes as the effects vary.

Take the effects a step up and a step down, by their conditional SDs. The mean change in the
gradient is the term's gradient. The changes in the information give the term's own, as in Louis's
identity: the mean change, less the variance of the scores that the steps cause.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pmcore._fitting.curvature import Information
from pmcore._fitting.information import is_dense, whole_information
from pmcore._fitting.objective import Objective, State
from pmcore._models.compiling.differences import Box

# In conditional SDs: short enough for a second difference, and far above the quadrature's error.
_STEP = 0.1
# Effects that meet are moved in up to so many sets, and random signs cancel what is left.
_MOST_PROBES = 4
# A parameter this close to a bound is on it.
_ON_BOUND = 1e-4


def is_on_bound(x: np.ndarray, box: Box) -> np.ndarray:
    """Flag the parameters that lie on a bound."""
    return np.minimum(x - box[0], box[1] - x) < _ON_BOUND


@dataclass(frozen=True, eq=False)
class Expansion:
    """The surroundings of one ``state``. The ``objective`` has no Laplace term.

    For ``sampling``, the integral is over PyMC's unconstrained values.
    """

    objective: Objective
    state: State
    sampling: bool

    @cached_property
    def room(self) -> np.ndarray:
        """Each parameter's distance from its nearer bound."""
        x, (lower, upper) = self.state.x, self.objective.problem.box
        return np.minimum(x - lower, upper - x)

    @property
    def inside(self) -> np.ndarray:
        """Flags of the parameters that are on no bound."""
        return ~is_on_bound(self.state.x, self.objective.problem.box)

    @cached_property
    def curvature(self) -> Information:
        """The information of all parameters, which is exact between the effects."""
        # The cheap curvature is already exact between the effects on mean ability.
        if self._moves_items:
            return self.exact_curvature
        return whole_information(self.objective, self.state, exact=False, through_map=True)

    @cached_property
    def exact_curvature(self) -> Information:
        """The same, exact throughout. It costs a pass."""
        return whole_information(self.objective, self.state, exact=True)

    @cached_property
    def _moves_items(self) -> bool:
        problem = self.objective.problem
        return bool(abs(problem.compiled.probed)[:, np.flatnonzero(problem.is_effect)].sum() > 0)

    @property
    def has_information(self) -> bool:
        """Whether `information` is known and affordable."""
        return is_dense(self.objective) and not self._moves_items

    def log_determinant(self, fixed: np.ndarray) -> float:
        """Return that of the information of all but the flagged parameters."""
        change = np.log(np.abs(self._slopes(self.state.x)[~fixed])).sum()
        return self.curvature.without(fixed).log_determinant() - 2 * change

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives by ``x`` of the values over which the integral is taken."""
        compiled = self.objective.problem.compiled
        return compiled.unconstrain(x)[1].copy() if self.sampling else np.ones(x.size)

    @cached_property
    def _effects(self) -> np.ndarray:
        return self.objective.problem.is_effect & self.inside

    @cached_property
    def _conditional(self) -> Information:
        return self.curvature.without(~self._effects)

    def _steps(self) -> Iterator[np.ndarray]:
        """Yield steps whose outer products add up to the effects' conditional covariance."""
        effects, size = self._effects, self.state.x.size
        links = sparse.csr_array(self._conditional.matrix)
        labels = csgraph.connected_components(links, directed=False)[1]
        order, places = np.argsort(labels, kind="stable"), np.empty(size, int)
        places[order] = np.arange(size) - np.searchsorted(labels[order], labels[order])
        # Effects that never meet share a step exactly.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size) * effects
        for place in np.unique(places[effects] % _MOST_PROBES):
            step = self._conditional.inverse().root(signs * (places % _MOST_PROBES == place))
            yield step * (effects & (_STEP * np.abs(step) < self.room / 3))

    def _beside(self, step: np.ndarray) -> State | None:
        """Return the state after a step that is straight in the integral's values."""
        compiled, x = self.objective.problem.compiled, self.state.x
        if not self.sampling:
            return self.objective.evaluate(x + step)
        u, slopes = compiled.unconstrain(x)
        return self.objective.evaluate(compiled.constrain(u + slopes * step))

    @cached_property
    def _pairs(self) -> list[tuple[State, State]]:
        pairs = ((self._beside(_STEP * v), self._beside(-_STEP * v)) for v in self._steps())
        return [(above, below) for above, below in pairs if above and below]

    def gradient(self) -> np.ndarray:
        """Return the Laplace term's gradient."""
        slopes, found = self._slopes(self.state.x), np.zeros(self.state.x.size)
        for pair in self._pairs:
            beside = sum(each.plain_gradient * slopes / self._slopes(each.x) for each in pair)
            found += (beside - 2 * self.state.plain_gradient) / (2 * _STEP**2)
        return found

    def next_term(self) -> float:
        """Return the next term of Laplace's series.

        For one effect that is ``h4 / 8 + h3**2 / 12``, in its log-density's derivatives by standard
        scores. The effects stand at their means, which already adds the rest of ``5 h3**2 / 24``.
        """
        skew = self.gradient() * self._effects
        found = skew @ self._conditional.inverse().solve(skew) / 3
        for step in self._steps():
            # The secant's slope over t SDs each way is -1 + h4 t**2 / 6.
            for t, factor in ((1.0, 0.75), (_STEP, -0.75)):
                above, below = self._beside(t * step), self._beside(-t * step)
                if above is None or below is None:
                    return np.nan
                found += factor * (above.plain_gradient - below.plain_gradient) @ step / (2 * t)
        return float(found)

    def information(self) -> sparse.csr_array:
        """Return minus the Laplace term's Hessian."""

        def exact(state: State) -> sparse.csr_array:
            return sparse.csr_array(whole_information(self.objective, state, exact=True).matrix)

        effects = np.flatnonzero(self._effects)
        centre = sparse.csr_array(self.exact_curvature.matrix)
        root = sparse.csr_array(self._conditional.inverse().whitener)[effects]
        found = sparse.csr_array(centre.shape)
        for above, below in (map(exact, pair) for pair in self._pairs):
            scores = (above - below)[:, effects] @ root / (2 * _STEP)
            found += (above + below - 2 * centre) / (2 * _STEP**2) - scores @ scores.T / 2
        return found
