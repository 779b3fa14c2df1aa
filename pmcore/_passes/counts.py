"""Answers counted at the grid's nodes, and the items' likelihood and gradient from those counts."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pmcore._families.items import Items
from pmcore._families.itemset import Group, ItemSet
from pmcore._kernels.grid import Grid
from pmcore._passes.packing import Packing
from pmcore._passes.threads import ordered_map

# Some rows of a group of items, and the ability at each node for them.
Axes = list[tuple[Group, slice, np.ndarray]]


class ItemTerms(NamedTuple):
    """The items' log-likelihood given the abilities, its gradient, and each group's information."""

    loglik: float
    gradient: np.ndarray
    information: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Counts:
    """The persons' weight at each node, for each code or as one row for every item's first code.

    Complete rows of linear families are all counted at the first codes. What their answers add is
    in ``sums``: each code's total of weight, and of weight times ability. ``ends`` are two
    abilities well apart.
    """

    nodes: np.ndarray
    ends: np.ndarray
    at_nodes: np.ndarray
    sums: np.ndarray | None = None

    def moved(self, shift: float, scale: float) -> "Counts":
        """Return the same answers at the abilities ``shift + scale * theta``."""
        sums = None if self.sums is None else self.sums @ [[1.0, shift], [0.0, scale]]
        return Counts(shift + scale * self.nodes, shift + scale * self.ends, self.at_nodes, sums)

    def curves(self, items: Items, centre: float, sd: float) -> tuple[np.ndarray, Axes]:
        """Return the codes' log-probabilities at the nodes, and the abilities that those are."""
        axes = [(group, slice(None), self.nodes) for group in items.set.groups]
        return items.log_probabilities(self.nodes), axes

    def terms(self, items: Items, *, observed: bool = False) -> ItemTerms:
        """Evaluate the items. The information is Fisher's unless ``observed``."""
        nodes, ends, at_nodes = self.nodes, self.ends, self.at_nodes
        if at_nodes.ndim == 1:
            used = (at_nodes != 0) | ~at_nodes.any()
            nodes, at_nodes = nodes[used], at_nodes[used]
        parts = [items.terms(nodes, at_nodes, observed, ordered_map)]
        if self.sums is not None:
            # An answer adds a straight line to its item's first, so two abilities carry its sums.
            weight, moment = self.sums.T
            upper = (moment - ends[0] * weight) / (ends[1] - ends[0])
            at_ends = np.column_stack([weight - upper, upper])
            for group in items.set.groups:
                by_code = group.by_code(at_ends)
                by_code[:, 0] = -by_code[:, 1:].sum(axis=1)
            parts.append(items.terms(ends, at_ends, False))
        gradients = [np.concatenate([terms.gradient.ravel() for terms in part]) for part in parts]
        loglik = sum(terms.loglik.sum() for part in parts for terms in part)
        information = [terms.information for terms in parts[0]]
        return ItemTerms(loglik, np.sum(gradients, axis=0), information)


@dataclass(eq=False)
class Tally:
    """What blocks have counted on one scale, by whichever way was quickest for each row.

    Rows of linear families leave their weight at each node in ``persons`` or at each score in
    ``scores``, their answers in ``sums``, and their missing items in ``gaps``. Other rows are in
    ``packed``, by the radix and size of their `Packing`. What no row has used is 0.
    """

    persons: np.ndarray | int = 0
    scores: np.ndarray | int = 0
    sums: np.ndarray | int = 0
    gaps: np.ndarray | int = 0
    packed: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def __iadd__(self, other: "Tally") -> "Tally":
        self.persons += other.persons
        self.scores += other.scores
        self.sums += other.sums
        self.gaps += other.gaps
        for packing, counts in other.packed.items():
            if packing in self.packed:
                self.packed[packing] += counts
            else:
                self.packed[packing] = counts
        return self

    def counts(self, itemset: ItemSet, grid: Grid) -> Counts:
        """Join the several ways, using the tally up. Its ``scores`` must be among ``persons``."""
        sums = self.sums if isinstance(self.sums, np.ndarray) else None
        at_first_codes = np.subtract(self.persons, self.gaps)
        if not self.packed and at_first_codes.ndim == 1:
            return Counts(grid.nodes, grid.ends, at_first_codes, sums)
        parts = [Packing(itemset, *key).by_code(counts) for key, counts in self.packed.items()]
        total = parts.pop() if parts else np.zeros((itemset.n_codes, grid.nodes.size))
        for part in parts:
            total += part
        if sums is not None:
            total[itemset.first_code] += at_first_codes
        return Counts(grid.nodes, grid.ends, total, sums)
