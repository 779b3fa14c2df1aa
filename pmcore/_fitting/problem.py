"""A model and its data, ready to be optimised."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pmcore._families.items import Items
from pmcore._models.compiling.compiled import CompiledModel
from pmcore._models.compiling.components import Components, find_components
from pmcore._models.compiling.differences import Box
from pmcore._models.labels import labels_of
from pmcore._models.reading.structure import Structure
from pmcore._passes.run import PerPerson
from pmcore._passes.summary import Summary


class OutOfPasses(Exception):
    """The full data may not be read again."""


@dataclass(eq=False)
class Passes:
    """How often the full data has been read, and may be."""

    done: int = 1
    limit: float = np.inf

    def spend(self) -> None:
        """Count one more."""
        if self.done >= self.limit:
            raise OutOfPasses
        self.done += 1


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays the same during a fit."""

    structure: Structure
    compiled: CompiledModel
    summary: Summary
    passes: Passes = field(default_factory=Passes)

    @property
    def box(self) -> Box:
        """The bounds of the parameters."""
        return self.compiled.box

    @cached_property
    def components(self) -> Components:
        """The model's variance components and their effects."""
        return find_components(self.structure, self.compiled, stretches=lambda: self.follows[1])

    @cached_property
    def is_component(self) -> np.ndarray:
        """Flags of the variance components' entries of ``x``."""
        return self.compiled.flags(self.components.names)

    @cached_property
    def is_effect(self) -> np.ndarray:
        """Flags of the entries of ``x`` that are random effects."""
        return self.compiled.flags(self.components.effects)

    @cached_property
    def weights(self) -> PerPerson:
        """The persons' weights. Those with no data get none, so they cannot move the scale."""
        if self.structure.terms or self.structure.person_terms:
            return self.structure.weights
        answered = self.summary.person_given > 0
        return self.structure.weights if answered.all() else self.structure.weights * answered

    def item_values(self, x: np.ndarray) -> np.ndarray:
        """Return the items' flat values."""
        return self.compiled.item_values(x)

    def item_jacobian(self, x: np.ndarray) -> sparse.csr_array:
        """Return the derivatives of `item_values`."""
        return self.compiled.item_jacobian(x)

    @cached_property
    def is_free(self) -> np.ndarray:
        """Flags of the items' values that are estimated."""
        return abs(self.compiled.probed).sum(axis=1) > 0

    @cached_property
    def _is_answered(self) -> np.ndarray:
        return self.summary.item_given[self.structure.itemset.item_of_value] > 0

    @cached_property
    def n_free_slopes(self) -> int:
        """How many entries of ``x`` move the slopes of answered items."""
        slopes = self._is_answered & (self.structure.itemset.kinds == "slope")
        return np.unique(self.compiled.probed[slopes].nonzero()[1]).size

    @property
    def has_free_slopes(self) -> bool:
        """Whether any answered item's slope is estimated."""
        return self.n_free_slopes > 0

    @cached_property
    def follows(self) -> tuple[bool, bool]:
        """Whether the answered items can follow a shift of the abilities, and a stretch."""
        answered = self._is_answered
        if not self.is_free[answered].any():
            return False, False
        jacobian = self.compiled.probed[answered]
        items = Items(self.structure.itemset, self.item_values(self.compiled.probe))

        def can_make(move: np.ndarray) -> bool:
            step = linalg.lsqr(jacobian, move, atol=1e-9, btol=1e-9, iter_lim=1000)[0]
            return bool(np.abs(jacobian @ step - move).max() < 1e-4 * np.abs(move).max())

        shift, stretch = items.moves(0.0)[answered].T
        return can_make(shift), can_make(stretch)

    def forms(self, rows: np.ndarray) -> np.ndarray:
        """Return which of the sets of columns each row may answer: its group's, or its part's."""
        if self.structure.parts:
            sizes = [part.store.shape[0] for part in self.structure.parts]
            return np.searchsorted(np.cumsum(sizes), rows, "right")
        return self.structure.group[rows] if self.structure.versions else 0 * rows

    @cached_property
    def linked_sets(self) -> tuple[np.ndarray, np.ndarray]:
        """The linked set of each item, and of each form on each scale (see ``linking.py``)."""
        structure, itemset = self.structure, self.structure.itemset
        if structure.versions:
            forms = list(structure.versions.columns)
        else:
            sizes = [part.itemset.size for part in structure.parts]
            forms = np.split(np.arange(itemset.size), np.cumsum(sizes)[:-1].astype(int))
        if itemset.has_slope_vectors:
            # Such items tie the scales together, and their forms are taken as linked.
            return np.zeros(itemset.size, int), np.arange(itemset.n_scales)[None]
        if len(forms) == 1:
            return itemset.scale_of_item, np.arange(itemset.n_scales)[None]
        items, size = np.concatenate(forms), itemset.size + len(forms) * itemset.n_scales
        owners = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
        places = items, itemset.size + owners * itemset.n_scales + itemset.scale_of_item[items]
        links = sparse.csr_array((np.ones(items.size), places), (size, size))
        labels = sparse.csgraph.connected_components(links, directed=False)[1]
        return labels[: itemset.size], labels[itemset.size :].reshape(len(forms), -1)

    def names(self, chosen: np.ndarray) -> list[str]:
        """Return the names of the flagged entries of ``x``, with the model's labels."""
        model, names = self.structure.model, []
        for name, where in self.compiled.slices.items():
            shape, dims = self.compiled.shapes[name], model.named_vars_to_dims.get(name) or ()
            axes = [
                labels_of(model, dim) if dim else np.arange(size)
                for size, dim in zip(shape, (*dims, *[None] * len(shape)), strict=False)
            ]
            for at in np.argwhere(chosen[where].reshape(shape)):
                labels = ", ".join(str(axis[k]) for axis, k in zip(axes, at, strict=True))
                names.append(f"{name}[{labels}]" if shape else name)
        return names

    @cached_property
    def blocks(self) -> np.ndarray:
        """For each item, the entries of ``x`` that move it and no other, padded with -1."""
        rows, columns = self.compiled.probed.nonzero()
        m = self.structure.store.shape[1]
        first, last = np.full(self.compiled.size, m), np.full(self.compiled.size, -1)
        np.minimum.at(first, columns, self.structure.itemset.item_of_value[rows])
        np.maximum.at(last, columns, self.structure.itemset.item_of_value[rows])
        entries = np.flatnonzero(first == last)
        entries = entries[np.argsort(first[entries], kind="stable")]
        place = np.arange(entries.size) - np.searchsorted(first[entries], first[entries])
        blocks = np.full((m, place.max(initial=0) + 1), -1)
        blocks[first[entries], place] = entries
        return blocks

    @cached_property
    def is_of_one_item(self) -> np.ndarray:
        """Flags of the entries of ``x`` that are in `blocks`."""
        return np.isin(np.arange(self.compiled.size), self.blocks)

    def classical_items(self, least_correlation: float = 0.0) -> Items:
        """Guess the items from the counts of their answers and the variance of scores."""
        summary, itemset = self.summary, self.structure.itemset
        owner, given = itemset.item_of_code, np.maximum(summary.item_given, 1)
        squares = np.bincount(owner, summary.code_counts * itemset.category_of_code**2)
        noise = (squares - summary.item_score**2 / given).sum() / max(summary.n_answers, 1)
        # Pairs of one person's answers give the mean correlation between items.
        score, count = summary.person_score.astype(float), summary.person_given.astype(float)
        both = (score @ score - squares.sum()) / max(count @ count - count.sum(), 1.0)
        mean = score.sum() / max(summary.n_answers, 1)
        correlation = max((both - mean**2) / max(noise, 1e-3), least_correlation)
        correlation = np.clip(correlation, 0.05, 0.6)
        # Coarse answers correlate less than what underlies them.
        coarseness = 1 / (itemset.n_categories.mean() - 1)
        shared = coarseness * np.sin(np.pi / 2 * correlation) + (1 - coarseness) * 1.1 * correlation
        return Items.starting(itemset, summary.code_counts, 1.7 * np.sqrt(shared / (1 - shared)))
