"""The posterior along each variance component, in PyMC's unconstrained values, for samplers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcore._fitting.curvature import Information
from pmcore._fitting.hierarchy.profile import Point, Profile
from pmcore._models.compiling import differences

# Knots lie so many posterior SDs apart, and reach to where the log-density has fallen so far, which
# leaves a normal 0.03% of its mass on each side.
_SPACING, _DEPTH, _MOST_KNOTS = 1.3, 6.0, 5


class Knot(NamedTuple):
    """The log-density of the components in ``u``, the others' mode, and the effects' log SD."""

    log_density: float
    u: np.ndarray
    log_sd: np.ndarray


@dataclass(frozen=True, eq=False)
class Trace:
    """Starts from the ``mode``, where ``curvature`` is the information in the search's space."""

    profile: Profile
    mode: Point
    curvature: np.ndarray

    @property
    def index(self) -> np.ndarray:
        """The components' positions in ``x``."""
        return self.profile.space.index

    @cached_property
    def information(self) -> np.ndarray:
        """The information about the components' entries of ``u``."""
        problem = self.profile.objective.problem
        slopes = problem.compiled.unconstrain(self.mode.state.x)[1][self.index]
        slopes = slopes * self.profile.space.slopes(self.mode.s)
        return self.curvature / np.outer(slopes, slopes)

    @cached_property
    def levels(self) -> list[tuple[slice, np.ndarray]]:
        """Each variable of effects, in the model's order, with flags of it and the later ones."""
        problem = self.profile.objective.problem
        places = [problem.compiled.slices[name] for name in problem.components.effects]
        return [
            (at, problem.is_effect & (np.arange(problem.compiled.size) >= at.start))
            for at in places
        ]

    @cached_property
    def centre(self) -> Knot:
        """The knot at the mode."""
        return self._knot(self.mode)

    def _knot(self, point: Point) -> Knot:
        u, slopes = self.profile.objective.problem.compiled.unconstrain(point.state.x)
        log_sd = np.zeros(u.size)
        for at, flags in self.levels:
            log_sd[at] = np.log(point.curvature.without(~flags).inverse().scale * abs(slopes))[at]
        return Knot(point.value, u.copy(), log_sd)

    def along(self, k: int) -> list[Knot]:
        """Return knots in the order of the ``k``th component, with the others at their mode."""
        problem, knots = self.profile.objective.problem, [self.centre]
        entry, sd = self.index[k], self.information[k, k] ** -0.5
        for side in (-1, 1):
            point, u, score, length = self.mode, self.centre.u.copy(), 0.0, _SPACING * sd
            for _ in range(_MOST_KNOTS):
                u[entry] += side * length
                s = self.profile.space.forward(problem.compiled.constrain(u)[self.index])
                found = self.profile.near(point, s, slope=False)
                drop = np.nan if found is None else self.mode.value - found.value
                if found is None or not np.isfinite(drop):
                    break
                knots.append(self._knot(point := found))
                if drop > _DEPTH:
                    break
                before, score = score, np.sqrt(2 * max(drop, 0.0))
                length *= _SPACING / np.clip(score - before, _SPACING / 2, 2 * _SPACING)
        return sorted(knots, key=lambda knot: knot.u[entry])

    def prior_centres(self) -> list[tuple[np.ndarray, sparse.csr_array]]:
        """Return each level's prior mean, as an intercept and slopes on the earlier values."""
        problem = self.profile.objective.problem
        compiled, fixed = problem.compiled, problem.is_component

        def gradient(u: np.ndarray) -> np.ndarray:
            x = compiled.constrain(u)
            return compiled.prior_gradient(x) / compiled.unconstrain(x)[1]

        rest = np.where(fixed, self.centre.u, compiled.unconstrain(compiled.start)[0])
        box = np.full(rest.size, -np.inf), np.full(rest.size, np.inf)
        half = differences.jacobian(gradient, rest, box, compiled.rowless_hessian_plan)
        matrix, found = sparse.csr_array(-differences.symmetrised(half)), []
        whole = Information.of(matrix)
        for at, flags in self.levels:
            root = whole.without(~flags).inverse().whitener
            links = (
                sparse.diags_array(1.0 * flags)
                @ matrix
                @ sparse.diags_array(1.0 * ~(flags | fixed))
            )
            slopes = -sparse.csr_array(root[at] @ (root.T @ links))
            found.append((rest[at] - slopes @ rest, slopes))
        return found
