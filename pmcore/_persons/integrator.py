"""What every integrator offers: passes over the persons' posteriors.

By Fisher's identity, the gradient of a marginal log-likelihood is the posterior mean of the
gradient at known abilities. So an integrator need only find each person's mass on its nodes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, MemoryStore, Store
from pmcore._families.items import Items
from pmcore._passes.counts import Counts, Tally
from pmcore._passes.run import PerPerson, Sums, pieces, run_pass
from pmcore._passes.scores import PIECE, dense, item_scores
from pmcore._passes.tables import Tables
from pmcore._persons import louis
from pmcore._persons.population import Population
from pmcore._persons.posterior import Estimates, Normals, Posterior

P = TypeVar("P", bound=Population)


@dataclass(frozen=True, eq=False)
class Integrator(ABC, Generic[P]):
    """Items tabulated on a grid, and a way to find posteriors under one kind of population."""

    tables: Tables
    # Whether it integrates, and does not put each person at their mode.
    marginal: ClassVar[bool] = True
    # Changes in the log-likelihood below this share of it may be the quadrature's error.
    noise: ClassVar[float] = 1e-8

    @abstractmethod
    def draw(self, store: Store, population: P, levels: np.ndarray) -> np.ndarray:
        """Return each person's posterior draws, one for each uniform number in ``levels``."""

    @abstractmethod
    def modes(self, store: Store, population: P) -> Estimates:
        """Return each person's mode, and the variance that the curvature there implies."""

    def normals(self, store: Store, population: P, *, at_modes: bool = False) -> Normals:
        """Return the posteriors' whole covariances, which items on several scales need."""
        raise NotImplementedError

    @property
    def items(self) -> Items:
        """The items."""
        return self.tables.items

    def rough(self) -> Self:
        """Return a quicker integrator, if there is one that will do for standard errors."""
        return self

    def without_tables(self) -> Self:
        """Return a copy that holds no items x nodes arrays until it is used again."""
        return replace(self, tables=replace(self.tables))

    @abstractmethod
    def tally(self, block: Block, population: P, weights: PerPerson | None, by_code: bool) -> Sums:
        """Return a block's `Estimates` and, if it has weights, the totals that `count` needs."""

    def estimate(self, store: Store, population: P) -> Estimates:
        """Return each person's ability and log-likelihood."""
        return Estimates.of(run_pass(store, self.tally, population, None, False).rows)

    @abstractmethod
    def count(
        self, store: Store, population: P, weights: PerPerson, *, by_code: bool = False
    ) -> tuple[Counts, Estimates]:
        """Return the answers counted at the persons' posteriors, and `estimate`.

        With ``by_code``, every answer is counted at its own code, and none through sums.
        """

    @abstractmethod
    def person_scores(
        self, block: Block, population: P, chain: sparse.csr_array, nodes: np.ndarray | None = None
    ) -> np.ndarray:
        """Return each person's gradient by the items' values, times ``chain``.

        A joint fit gives the ``nodes`` to which it has moved the grid.
        """

    @abstractmethod
    def lost_by_item(self, store: Store, population: P, weights: PerPerson) -> list[np.ndarray]:
        """Return the blocks of `lost` that are each item's own, by group of items."""

    @abstractmethod
    def lost(
        self, store: Store, population: P, weights: PerPerson, jacobians: list[sparse.csr_array]
    ) -> louis.Lost:
        """Return the information that is lost by not knowing the abilities.

        ``jacobians`` has rows x parameters for each of the population's columns, if any is free.
        """


@dataclass(frozen=True, eq=False)
class ByScale(Integrator[P]):
    """An integrator that finds each person's mass on the grid, for every scale that has items."""

    @abstractmethod
    def posterior(self, block: Block, population: P) -> Posterior:
        """Return a block's posteriors."""

    def lost_parts(
        self, block: Block, population: P, root: np.ndarray, sums: louis.ItemSums
    ) -> louis.Parts:
        """Yield a block's share of `lost`. ``root`` is the square root of its weights."""
        raise NotImplementedError

    def count(
        self, store: Store, population: P, weights: PerPerson, *, by_code: bool = False
    ) -> tuple[Counts, Estimates]:
        """Return the answers counted at the persons' posteriors, and `estimate`."""
        tallies, rows = run_pass(store, self.tally, population, weights, by_code)
        return self.counts(tallies), Estimates.of(rows)

    def counts(self, tallies: dict[int, Tally]) -> Counts:
        """Join the scales' tallies."""
        itemset, grid = self.items.set, self.tables.grid
        if itemset.size and not itemset.scales:
            return tallies[0].counts(itemset, grid)
        at_nodes, sums = (np.zeros((itemset.n_codes, size)) for size in (grid.nodes.size, 2))
        for k, scale in itemset.by_scale.items():
            part = tallies[k].counts(scale.set, grid)
            codes = scale.codes if part.at_nodes.ndim == 2 else itemset.first_code[scale.items]
            at_nodes[codes] = part.at_nodes
            sums[scale.codes] = 0.0 if part.sums is None else part.sums
        return Counts(grid.nodes, grid.ends, at_nodes, sums if sums.any() else None)

    def tally(self, block: Block, population: P, weights: PerPerson | None, by_code: bool) -> Sums:
        """Return a block's estimates and, if it has weights, each scale's `Tally`."""
        estimates, scales = self.posterior(block, population)
        if weights is None:
            return Sums({}, estimates.rows)
        return Sums({k: v.tally(weights, by_code) for k, v in scales.items()}, estimates.rows)

    def derivative_tables(self, nodes: np.ndarray) -> dict[int, np.ndarray]:
        """Tabulate the derivatives of each scale's items."""
        return {k: scale.items.derivatives(nodes) for k, scale in self.tables.by_scale.items()}

    def person_scores(
        self, block: Block, population: P, chain: sparse.csr_array, nodes: np.ndarray | None = None
    ) -> np.ndarray:
        """Return each person's gradient by the items' values, times ``chain``."""
        # This is a fit's largest array, so the blocks write into it and keep no copy.
        out = np.zeros((block.shape[0], chain.shape[1]))
        derivatives = self.derivative_tables(self.tables.grid.nodes if nodes is None else nodes)

        def add(block: Block, population: P, rows: np.ndarray) -> Sums:
            step = (
                max(PIECE // max(chain.shape[0], 1), 1) if isinstance(block, np.ndarray) else 1024
            )
            target = out[rows[0] : rows[-1] + 1]
            for k, scale in self.posterior(block, population).scales.items():
                itemset, onward = scale.tables.items.set, chain[scale.values]
                for some in pieces(len(rows), step):
                    found = scale.block[some], scale.spans[some], scale.mass, derivatives[k]
                    target[some] += dense(item_scores(itemset, *found) @ onward)
            return Sums({}, {})

        run_pass(MemoryStore(block), add, population, np.arange(len(out)))
        return out

    def lost_by_item(self, store: Store, population: P, weights: PerPerson) -> list[np.ndarray]:
        """Return the blocks of `lost` that are each item's own, by group of items."""
        rough, itemset = self.rough(), self.items.set
        derivatives = rough.derivative_tables(self.tables.grid.nodes)
        work = partial(louis.by_item, itemset, rough.posterior, derivatives)
        total = run_pass(store, work, population, weights).totals["lost"]
        sizes = ((group.values, len(group.columns)) for group in itemset.groups)
        return [total[values, :p].reshape(-1, p, p) for values, p in sizes]

    def lost(
        self, store: Store, population: P, weights: PerPerson, jacobians: list[sparse.csr_array]
    ) -> louis.Lost:
        """Return the information that is lost by not knowing the abilities."""
        rough, width = self.rough(), jacobians[0].shape[1] if jacobians else 0
        derivatives = rough.derivative_tables(self.tables.grid.nodes)
        work = partial(louis.whole, self.items.set, rough.lost_parts, derivatives, width)
        joined = sparse.hstack(jacobians, format="csr") if jacobians else None
        totals = run_pass(store, work, population, weights, joined).totals
        return louis.Lost(totals["items"], totals["crossed"], totals["population"])
