"""A classical factor analysis of the answers' correlations, which tells a fit where to start."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from pmcore._data.stores import MISSING, Store, densify
from pmcore._passes.run import PerPerson, cut, spaced_rows

# So many persons give a correlation a standard error of 0.007. Long tests get fewer.
_MOST_ROWS, _MOST_CELLS = 20_000, 10_000_000
# This only ends a slow search, whose result is a start and no estimate.
_STEPS = 300


class Correlations(NamedTuple):
    """Items x items of correlations, and of their relative precision: 0 on the diagonal."""

    values: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, store: Store, weights: PerPerson) -> "Correlations":
        """Take each pair from the persons who answered both, among evenly spaced ones."""
        n, m = store.shape
        rows = spaced_rows(n, min(n, _MOST_ROWS, _MOST_CELLS // m))
        answers = densify(store.take(rows))
        given = (answers != MISSING) * np.sqrt(np.reshape(cut(weights, rows), (-1, 1)))
        pairs = given.T @ given
        totals = np.maximum(pairs.diagonal(), 1e-300)
        scores = (answers - (answers * given**2).sum(axis=0) / totals) * given
        scores /= np.sqrt((scores**2).sum(axis=0) / totals) + 1e-6
        np.fill_diagonal(pairs, 0.0)
        return cls(
            scores.T @ scores / np.maximum(pairs, 1e-300) * (pairs > 0), pairs / (pairs.max() or 1)
        )

    def loadings(self, loads: np.ndarray) -> np.ndarray:
        """Fit independent factors by least squares, with loadings where ``loads`` allows."""
        found, shrunk = np.zeros(loads.shape), self.values * np.sqrt(self.precision)
        # Each factor begins as the first component of what the larger ones leave of its items.
        left = shrunk + np.diag(np.abs(shrunk).max(axis=1))
        for k in np.argsort(-loads.sum(axis=0), kind="stable"):
            if (items := np.flatnonzero(loads[:, k])).size:
                last = [items.size - 1] * 2
                value, vector = linalg.eigh(left[np.ix_(items, items)], subset_by_index=last)
                found[items, k] = np.sqrt(max(value[0], 0.01)) * vector[:, 0]
                left -= np.outer(found[:, k], found[:, k])

        def misfit(free: np.ndarray) -> tuple[float, np.ndarray]:
            found[loads] = free
            errors = found @ found.T - self.values
            weighted = errors * self.precision
            # A slight ridge keeps an item from taking a factor for itself.
            return (errors * weighted).sum() / 4 + 0.005 * free @ free, (
                (weighted @ found)[loads] + 0.01 * free
            )

        options = {"maxiter": _STEPS}
        best = optimize.minimize(misfit, found[loads], jac=True, method="L-BFGS-B", options=options)
        found[loads] = best.x
        return found

    def echelon(self, n_factors: int) -> np.ndarray:
        """Flag the slopes that are free once zeros fix an exploratory model's rotation.

        The first marker item measures the first factor alone, the second the first two, and so on.
        Each is the item that those before it explain least, so none is like another.
        """
        free = np.ones((len(self.values), n_factors), bool)
        markers = linalg.qr(self.loadings(free).T, mode="r", pivoting=True)[1][:n_factors]
        free[markers] = np.tri(n_factors, dtype=bool)
        return free
