"""Any population of terms, under items that load on several scales.

The nodes are those of `OnNodes`. Only the items are read and counted otherwise: at ``a . theta``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, MemoryStore, Rows, Store
from pmcore._families.items import Items
from pmcore._passes.predictors import PredictorCounts, PredictorTables
from pmcore._passes.run import PerPerson, Sums, run_pass
from pmcore._persons.latent import USUAL_LEVEL, Latent
from pmcore._persons.nodes import Curves, Nodes, OnNodes
from pmcore._persons.posterior import Normals


class PredictorCurves(Curves):
    """Some persons' log-likelihoods of their answers, at any abilities."""

    def __init__(self, tables: PredictorTables, block: Block) -> None:
        self.predictors, self.block, self.grid = tables, block, tables.grid
        self.scales = tuple(range(tables.items.set.n_scales))

    def at(self, rows: Rows, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood at rows x nodes x scales, and its slopes."""
        return self.predictors.loglik_at(self.block[rows], theta)

    def scores(
        self, rows: np.ndarray, theta: np.ndarray, derivatives: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Return the gradient by the items' values, at one row of abilities for each row."""
        mass = np.ones((rows.size, 1))
        return self.predictors.scores_at(self.block[rows], theta[:, None], mass, by_person=True)


@dataclass(frozen=True, eq=False)
class OnPredictorNodes(OnNodes):
    """`OnNodes`, with the items tabulated by their predictors."""

    tables: PredictorTables

    @classmethod
    def tabulated(cls, items: Items, centre: np.ndarray, sd: np.ndarray) -> PredictorTables:
        """Cover the predictors, however the scales are correlated."""
        size = sd.shape[1]
        return PredictorTables.around(items, centre, size * sd[:, None] ** 2 * np.eye(size), 1 / 8)

    def curves(self, block: Block) -> PredictorCurves:
        """Return a block's log-likelihoods."""
        return PredictorCurves(self.tables, block)

    def derivative_tables(self, nodes: np.ndarray) -> dict[int, np.ndarray]:
        """Return none, since the tables keep their own."""
        return {}

    def item_totals(self, block: Block, nodes: Nodes, weights: PerPerson, by_code: bool) -> dict:
        """Return the counts, the slopes' gradient, and the abilities' moments with a leading 1."""
        mass = nodes.mass * np.reshape(weights, (-1, 1))
        counts, slopes = self.tables.counts_at(block, nodes.theta, mass)
        theta = np.insert(nodes.theta.reshape(mass.size, -1), 0, 1.0, axis=1)
        return {"counts": counts, "slopes": slopes, "moments": theta.T * mass.ravel() @ theta}

    def counts(self, tallies: dict) -> PredictorCounts:
        """Read the sums of `item_totals`."""
        grid, moments = self.tables.grid, tallies["moments"] / tallies["moments"][0, 0]
        mean = moments[0, 1:]
        return PredictorCounts(
            *(grid.nodes, grid.ends, tallies["counts"]),
            slope_gradient=tallies["slopes"],
            mean=mean,
            covariance=moments[1:, 1:] - np.outer(mean, mean),
        )

    def normals(self, store: Store, population: Latent, *, at_modes: bool = False) -> Normals:
        """Return the posteriors' means and covariances."""
        if at_modes:
            raise ValueError(
                'method="map" cannot use a model with terms around abilities on several scales. '
                'Use "eap", or leave out model= to take the population as normal.'
            )
        # A rule that suits the parameters can leave one person's variance off by several percent.
        fine = replace(self, level=max(self.level, USUAL_LEVEL))

        def of_block(block: Block, population: Latent) -> Sums:
            means, covariances = [], []
            for *_, found in fine.each(block, population):
                means.append(found.moments(found.theta)[0])
                away = found.theta - means[-1][:, None]
                covariances.append(np.einsum("jq,jqk,jqh->jkh", found.mass, away, away))
            return Sums({}, Normals(np.vstack(means), np.vstack(covariances))._asdict())

        return Normals(**run_pass(store, of_block, population).rows)

    def person_scores(
        self,
        block: Block,
        population: Latent,
        chain: sparse.csr_array,
        nodes: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return each person's gradient by the items' values, times ``chain``."""

        def of_block(block: Block, population: Latent) -> Sums:
            parts = [
                self.tables.scores_at(block[rows], found.theta, found.mass, by_person=True) @ chain
                for rows, _, found in self.each(block, population)
            ]
            return Sums({}, {"scores": np.concatenate(parts)})

        return run_pass(MemoryStore(block), of_block, population).rows["scores"]
