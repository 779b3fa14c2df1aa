"""A model and its data, ready to be optimised."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse import linalg

from pmcore._fitting import differences
from pmcore._models.compiled import CompiledModel
from pmcore._models.structure import Structure
from pmcore._passes.summary import Summary

NO_ROWS = np.zeros(0, np.int64)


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
    def box(self) -> differences.Box:
        """The bounds of the parameters."""
        return self.compiled.lower, self.compiled.upper

    @property
    def n_item_parameters(self) -> int:
        """How many parameters an item has."""
        return 3 if self.structure.guessing else 2

    @cached_property
    def weights(self) -> Any:
        """The persons' weights. Those with no answers get none, so they cannot move the scale."""
        answered = self.summary.person_given > 0
        return self.structure.weights if answered.all() else self.structure.weights * answered

    @cached_property
    def probe(self) -> np.ndarray:
        """A point at which to learn what depends on what."""
        return differences.generic_point(self.compiled.start, self.box)

    def item_values(self, x: np.ndarray) -> np.ndarray:
        """Return the item parameters in the order (item, parameter)."""
        return self.compiled.forward(x, NO_ROWS)[0][: self.n_item_parameters].T.ravel()

    def item_jacobian(self, x: np.ndarray) -> sparse.csr_array:
        """Return the derivatives of `item_values`."""
        memo, variables = self.compiled.memo, list(self.compiled.slices.values())
        if "item_plan" not in memo:
            plan = differences.jacobian_plan(self.item_values, self.probe, self.box, variables)
            memo["item_plan"] = plan
        return differences.jacobian(self.item_values, x, self.box, memo["item_plan"])

    @property
    def _probed(self) -> sparse.csr_array:
        """The items' Jacobian at the probe: what each entry of ``x`` can move."""
        if "probed" not in self.compiled.memo:
            self.compiled.memo["probed"] = self.item_jacobian(self.probe)
        return self.compiled.memo["probed"]

    @cached_property
    def is_free(self) -> np.ndarray:
        """Flags of the item parameters that are estimated, as items x parameters."""
        return (abs(self._probed).sum(axis=1) > 0).reshape(-1, self.n_item_parameters)

    @cached_property
    def has_free_slopes(self) -> bool:
        """Whether any answered item's slope is estimated."""
        return bool(self.is_free[self.summary.item_given > 0, 0].any())

    @cached_property
    def follows(self) -> tuple[bool, bool]:
        """Whether the answered items can follow a shift of the abilities, and a stretch."""
        answered, p = self.summary.item_given > 0, self.n_item_parameters
        if not self.is_free[answered].any():
            return False, False
        jacobian = self._probed[np.repeat(answered, p)]
        slopes = self.item_values(self.probe)[::p][answered]

        def can_change(parameter: int) -> bool:
            move = np.outer(slopes, np.arange(p) == parameter).ravel()
            step = linalg.lsqr(jacobian, move, atol=1e-9, btol=1e-9, iter_lim=1000)[0]
            return bool(np.abs(jacobian @ step - move).max() <= 1e-4 * np.abs(move).max())

        return can_change(1), can_change(0)

    @cached_property
    def blocks(self) -> np.ndarray:
        """For each item, the entries of ``x`` that move it and no other, padded with -1."""
        rows, columns = self._probed.nonzero()
        m = self.structure.store.shape[1]
        first, last = np.full(self.compiled.size, m), np.full(self.compiled.size, -1)
        np.minimum.at(first, columns, rows // self.n_item_parameters)
        np.maximum.at(last, columns, rows // self.n_item_parameters)
        own = np.flatnonzero(first == last)
        own = own[np.argsort(first[own], kind="stable")]
        place = np.arange(own.size) - np.searchsorted(first[own], first[own])
        blocks = np.full((m, place.max(initial=0) + 1), -1)
        blocks[first[own], place] = own
        return blocks

    def classical_items(self) -> np.ndarray:
        """Guess the item parameters from proportions correct and the spread of scores."""
        summary, guess = self.summary, 0.1 * self.structure.guessing
        correct = (summary.item_right + 0.5) / (summary.item_given + 1.0)
        mean = (summary.item_right.sum() + 0.5) / (summary.n_answers + 1.0)
        # Pairs of one person's answers give the mean correlation between items.
        right, given = summary.person_right.astype(float), summary.person_given.astype(float)
        both = (right @ right - right.sum()) / max(given @ given - given.sum(), 1.0)
        noise = summary.item_given @ (correct * (1 - correct)) / max(summary.n_answers, 1)
        correlation = np.clip((both - mean**2) / max(noise, 1e-3) / (1 - 2 * guess), 0.05, 0.6)
        shared = np.sin(np.pi / 2 * correlation)
        # A logistic curve is close to a normal one with 1.7 times the scale.
        slope = 1.7 * np.sqrt(shared / (1 - shared))
        knowing = np.maximum(correct - guess, correct / 4) / (1 - guess)
        intercept = -special.ndtri(knowing) * np.hypot(1.7, slope)
        columns = np.broadcast_arrays(slope, intercept, guess)
        return np.column_stack(columns[: self.n_item_parameters])
