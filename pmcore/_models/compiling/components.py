"""Finding a model's variance components: the variables that set the spread of others.

They are found by what they do, so any distribution and any way of writing the model serves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmcore._models.building.metric import LEARNED
from pmcore._models.compiling.compiled import CompiledModel
from pmcore._models.reading.structure import Structure
from pmcore._ops.graphs import depends_on

# Each entry costs passes at every step, so larger variables are left at their joint mode.
MOST_ENTRIES = 24
_FEWEST_EFFECTS, _ROWS = 3, 20_000


class Components(NamedTuple):
    """The names of the variance components, of their effects, and of those beyond the method."""

    names: tuple[str, ...] = ()
    effects: tuple[str, ...] = ()
    untreated: tuple[str, ...] = ()


def find_components(structure: Structure, compiled: CompiledModel) -> Components:
    """Return the variables that scale a longer variable, or its prior."""
    sizes = {name: where.stop - where.start for name, where in compiled.slices.items()}
    trial = _Trial(structure, compiled)
    governed: dict[str, list[str]] = {}
    for name in sorted(sizes.keys() - set(LEARNED), key=lambda name: (sizes[name], name)):
        longer = [k for k, size in sizes.items() if size > max(sizes[name], _FEWEST_EFFECTS - 1)]
        if longer and sizes[name] and trial.is_silent(name):
            found = [k for k in longer if trial.spreads(name, k) or trial.multiplies(name, k)]
            governed |= {name: found} if found else {}
    smooth = [name for name, found in governed.items() if all(map(trial.is_curved, found))]
    totals = np.cumsum([sizes[name] for name in smooth])
    kept = [name for name, total in zip(smooth, totals, strict=True) if total <= MOST_ENTRIES]
    effects = {effect for name in kept for effect in governed[name]} - set(kept)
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

    def _inputs(self, *moved: str) -> list[np.ndarray]:
        n = self.structure.store.shape[0]
        x, differs = (
            self.compiled.start + self._step(*moved),
            self.compiled.population or self.compiled.person_terms,
        )
        rows = np.arange(0, n, max(n // _ROWS, 1)) if differs else np.arange(1)
        items, people = self.compiled.forward(x, rows)
        others = self.compiled.person_terms
        located = [items, *([others.entries(x, rows)] if others else [])]
        if self.structure.terms:
            return [np.concatenate([*located, *people.parameters], axis=None), np.zeros(0)]
        # An SD multiplies a correlation, which is no effect.
        return [np.concatenate([*located, people.mean], axis=None), np.ravel(people.sd)]

    def is_silent(self, name: str) -> bool:
        """Tell whether a variable moves no item and no mean, as long as effects are at rest."""
        return not _differ(self._inputs()[0], self._inputs(name)[0]).any()

    def is_curved(self, effect: str) -> bool:
        """Tell whether a prior has the curvature that Laplace's method needs: a cusp has none."""
        compiled, step = self.compiled, self._step(effect)
        near, far = (compiled.prior_gradient(compiled.start + k * step) for k in (1, 2))
        return bool(_differ(near, far)[compiled.slices[effect]].any())

    def multiplies(self, name: str, effect: str) -> bool:
        """Tell whether a variable moves something only once the effect has moved."""
        others = ~self.compiled.flags([name, effect])

        def seen(*moved: str) -> np.ndarray:
            gradient = self.compiled.prior_gradient(self.compiled.start + self._step(*moved))
            return np.concatenate([*self._inputs(*moved), gradient[others]])

        alone, together = _differ(seen(), seen(name)), _differ(seen(effect), seen(effect, name))
        return bool((together & ~alone).any())

    def spreads(self, name: str, effect: str) -> bool:
        """Tell whether a variable changes the curvature of the effect's prior."""
        model, compiled, parameters = self.structure.model, self.compiled, self.structure.parameters
        pair = {model[name], model[effect]}
        if model[name] not in depends_on(model[effect].owner.inputs, parameters) and not any(
            pair <= set(depends_on([potential], parameters)) for potential in model.potentials
        ):
            return False
        # Without constraints, a log-normal's location is a location too.
        centre = compiled.unconstrain(compiled.start)[0].copy()

        def slope(u: np.ndarray) -> np.ndarray:
            x = compiled.constrain(u)
            return (compiled.prior_gradient(x) / compiled.unconstrain(x)[1])[
                compiled.slices[effect]
            ]

        ours, theirs = self._step(name), self._step(effect)
        above, below = (
            slope(u + theirs) - slope(u - theirs) for u in (centre + ours, centre - ours)
        )
        return bool(_differ(above, below).any())


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return ~np.isclose(one, other, rtol=1e-7, atol=1e-10, equal_nan=True)
