"""Finding a model's variance components: the variables that set the variance of others.

They are found by what they do, so any distribution and any way of writing the model serves. So are
random effects on mean ability whose SD is fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmcore._models.building.metric import LEARNED
from pmcore._models.compiling.compiled import CompiledModel
from pmcore._models.reading.structure import Structure
from pmcore._ops.graphs import depends_on
from pmcore._passes.run import PerPerson

# Each entry costs passes at every step, so larger variables are left at their joint mode.
MOST_ENTRIES = 24
# An SD of fewer values than this is no variance component, as two give it one degree of freedom.
_FEWEST_EFFECTS = 3
# With a fixed SD, fewer are ordinary coefficients. A joint mode of k effects is off by about
# k / sqrt(2 n) standard errors for n persons, and they are integrated out from this much on.
_FEWEST_WITH_FIXED_SD, _MOST_BIAS = 10, 0.25
# More SDs of persons than this are left at their mode, since each component costs passes.
_MOST_SDS = 4
# A variable's effect is looked for in so many persons.
_ROWS = 20_000
# The mean and SD of a user's own population come from quadrature, whose error is far below this.
_MOMENTS = 1e-3


class Components(NamedTuple):
    """The names of the variance components, of their effects, and of those beyond the method."""

    names: tuple[str, ...] = ()
    effects: tuple[str, ...] = ()
    untreated: tuple[str, ...] = ()


def find_components(
    structure: Structure, compiled: CompiledModel, *, stretches: Callable[[], bool] = lambda: True
) -> Components:
    """Return the variables that scale a longer variable, or its prior.

    ``stretches`` tells whether the items can follow a change of the abilities' unit.
    """
    sizes = {name: where.stop - where.start for name, where in compiled.slices.items()}
    trial = _Trial(structure, compiled)
    governed: dict[str, list[str]] = {}
    for name in sorted(sizes.keys() - set(LEARNED), key=lambda name: (sizes[name], name)):
        longer = [k for k, size in sizes.items() if size > max(sizes[name], _FEWEST_EFFECTS - 1)]
        if longer and sizes[name] and trial.is_silent(name):
            found = [k for k in longer if trial.sets_variance(name, k) or trial.multiplies(name, k)]
            governed |= {name: found} if found else {}
    smooth = [name for name, found in governed.items() if all(map(trial.is_curved, found))]
    totals = np.cumsum([sizes[name] for name in smooth])
    kept = [name for name, total in zip(smooth, totals, strict=True) if total <= MOST_ENTRIES]
    effects = {effect for name in kept for effect in governed[name]} - set(kept)
    others = [name for name in sizes if sizes[name] >= _FEWEST_WITH_FIXED_SD]
    others = [name for name in others if not any(name in found for found in governed.values())]
    if others := list(filter(trial.is_group_effect, others)):
        # If the effects' fixed SD is all that sets the unit, the persons' SD is the component.
        sds = trial.free_sds() if stretches() else []
        least = 0 if sds else _MOST_BIAS * np.sqrt(2 * structure.store.shape[0])
        effects |= {name for name in others if sizes[name] > least}
        kept += sds if sum(sizes[name] for name in sds) <= _MOST_SDS else []
    return Components(
        tuple(name for name in sizes if name in kept),
        tuple(name for name in sizes if name in effects),
        tuple(name for name in governed if name not in kept),
    )


@dataclass(eq=False)
class _Trial:
    """Moves variables away from the initial point, where effects are at their priors' centres."""

    structure: Structure
    compiled: CompiledModel

    @cached_property
    def _steps(self) -> np.ndarray:
        start, (lower, upper) = self.compiled.start, self.compiled.box
        room = np.minimum(np.minimum(start - lower, upper - start), 1.0)
        return room * np.random.default_rng(0).uniform(0.1, 0.3, start.size)

    def _step(self, *names: str) -> np.ndarray:
        return self._steps * self.compiled.flags(names)

    def _moved(self, *names: str) -> np.ndarray:
        return self.compiled.start + self._step(*names)

    def _inputs(self, *moved: str) -> list[np.ndarray]:
        x, others = self._moved(*moved), self.compiled.person_terms
        rows = self._rows if self.compiled.population or others else np.arange(1)
        items, people = self.compiled.forward(x, rows)
        located = [items, *([others.entries(x, rows)] if others else [])]
        if self.structure.terms:
            return [np.concatenate([*located, *people.parameters], axis=None), np.zeros(0)]
        # An SD multiplies a correlation, which is no effect.
        return [np.concatenate([*located, people.mean], axis=None), np.ravel(people.sd)]

    def is_silent(self, name: str) -> bool:
        """Tell whether a variable moves no item and no mean, as long as effects are at rest."""
        return not _differ(self._inputs()[0], self._inputs(name)[0]).any()

    def is_group_effect(self, name: str) -> bool:
        """Tell whether each entry of a user's variable shifts the mean ability of a few persons."""
        compiled = self.compiled
        where, variable = compiled.slices[name], self.structure.model[name]
        if where not in compiled.population or hasattr(variable.tag, "is_default"):
            return False
        x = compiled.start.copy()
        # Several entries move, since the rows that are looked at may miss one group.
        x[where][::_FEWEST_WITH_FIXED_SD] += self._steps[where][::_FEWEST_WITH_FIXED_SD]
        (items, before), (moved, after) = (
            compiled.forward(v, self._rows) for v in (compiled.start, x)
        )
        alone = not (_differ(items, moved).any() or _differ(before.sd, after.sd, _MOMENTS).any())
        shifted = np.abs(after.mean - before.mean) > _MOMENTS * before.sd
        return alone and 0 < float(np.mean(shifted)) < 0.5 and self.is_curved(name)

    def free_sds(self) -> list[str]:
        """Return the variables that move the persons' SDs, if no person's SD is fixed."""
        compiled = self.compiled

        def sds(*moved: str) -> np.ndarray:
            return np.ravel(compiled.forward(self._moved(*moved), self._rows)[1].sd)

        names = [name for name, where in compiled.slices.items() if where in compiled.population]
        moves = {name: _differ(sds(), sds(name), _MOMENTS) for name in names}
        everybody = np.any([*moves.values()], axis=0).all()
        return [name for name, moved in moves.items() if everybody and moved.any()]

    @cached_property
    def _rows(self) -> np.ndarray:
        n = self.structure.store.shape[0]
        return np.arange(0, n, max(n // _ROWS, 1))

    def is_curved(self, effect: str) -> bool:
        """Tell whether a prior has the curvature that Laplace's method needs: a cusp has none."""
        compiled, step = self.compiled, self._step(effect)
        near, far = (compiled.prior_gradient(compiled.start + k * step) for k in (1, 2))
        return bool(_differ(near, far)[compiled.slices[effect]].any())

    def multiplies(self, name: str, effect: str) -> bool:
        """Tell whether a variable moves something only once the effect has moved."""
        others = ~self.compiled.flags([name, effect])

        def seen(*moved: str) -> np.ndarray:
            gradient = self.compiled.prior_gradient(self._moved(*moved))
            return np.concatenate([*self._inputs(*moved), gradient[others]])

        alone, together = _differ(seen(), seen(name)), _differ(seen(effect), seen(effect, name))
        return bool((together & ~alone).any())

    def sets_variance(self, name: str, effect: str) -> bool:
        """Tell whether a variable changes the curvature of the effect's prior."""
        model, compiled, parameters = self.structure.model, self.compiled, self.structure.parameters
        pair = {model[name], model[effect]}
        if model[name] not in depends_on(model[effect].owner.inputs, parameters) and not any(
            pair <= set(depends_on([potential], parameters)) for potential in model.potentials
        ):
            return False
        # Without constraints, a log-normal's location is a location too.
        centre, where = compiled.unconstrain(compiled.start)[0], compiled.slices[effect]

        def slope(u: np.ndarray) -> np.ndarray:
            x = compiled.constrain(u)
            return (compiled.prior_gradient(x) / compiled.unconstrain(x)[1])[where]

        by_name, by_effect = self._step(name), self._step(effect)
        above, below = (
            slope(u + by_effect) - slope(u - by_effect)
            for u in (centre + by_name, centre - by_name)
        )
        return bool(_differ(above, below).any())


def _differ(one: PerPerson, other: PerPerson, share: float = 1e-7) -> np.ndarray:
    return ~np.isclose(one, other, rtol=share, atol=1e-10, equal_nan=True)
