"""Rows that share a population and a set of items, so that priors are worked out once for each."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pmcore._families.itemset import block_diagonal
from pmcore._passes.run import PerPerson
from pmcore._persons.population import MultiNormal, Population
from pmcore._persons.posterior import Estimates


class Subpopulations(NamedTuple):
    """One of each subpopulation's ``rows``, and which of them each of ``size`` rows is in.

    That is None if there is one for all, or one for every row.
    """

    rows: np.ndarray
    of_row: np.ndarray | None
    size: int

    @classmethod
    def of(
        cls, index: np.ndarray | None, size: int, data: Sequence[np.ndarray] | None
    ) -> "Subpopulations":
        """Sort the rows ``index``, or all, by their data. None tells every row apart."""
        if data is not None and not data:
            return cls(np.zeros(1, np.int64), None, size)
        rows, codes = np.arange(size) if index is None else index, np.zeros(size, np.int64)
        for values in data or ():
            column = values if index is None else values[index]
            if column.ndim > 1:
                column = column.reshape(size, -1)
                column = column @ np.random.default_rng(0).uniform(1, 2, column.shape[1])
            numbers, distinct = pd.factorize(column, use_na_sentinel=False)
            codes = pd.factorize(codes * len(distinct) + numbers)[0]
        if data is None or 2 * codes.max() > size:
            return cls(rows, None, size)
        first = np.empty(codes.max() + 1, np.int64)
        first[codes] = rows
        return cls(first, codes if first.size > 1 else None, size)

    def total(self, values: PerPerson) -> np.ndarray:
        """Add up a value of each row, by subpopulation."""
        values = np.broadcast_to(values, self.size)
        if self.rows.size == 1:
            return values.sum(keepdims=True)
        return values if self.of_row is None else np.bincount(self.of_row, values, self.rows.size)

    def expand(self, values: PerPerson) -> PerPerson:
        """Turn a population's parameter by subpopulation into one for all rows, or for each."""
        if not isinstance(values, np.ndarray):
            return values
        if values.ndim == 1 == self.rows.size:
            return values[0]
        return values if self.of_row is None else values[self.of_row]

    def by_row(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Repeat a matrix's row for each row of its subpopulation."""
        if self.rows.size == self.size:
            return matrix
        return matrix[np.zeros(self.size, np.int64) if self.of_row is None else self.of_row]

    def information(
        self,
        population: Population,
        found: Estimates,
        weights: PerPerson,
        jacobians: list[sparse.csr_array],
    ) -> sparse.csr_array:
        """Return what persons tell of parameters, from each column's ``jacobians``."""
        total = sparse.csr_array((jacobians[0].shape[1],) * 2)
        moving = [d for d, jacobian in enumerate(jacobians) if jacobian.nnz]
        if isinstance(population, MultiNormal):
            # Pairs of columns grow with the fourth power of the scales, so all go at once.
            for columns in np.split(moving, [np.searchsorted(moving, population.n_scales)]):
                if columns.size:
                    joined = sparse.hstack([jacobians[d] for d in columns], format="csr")
                    total += self._of_columns(population, found, weights, columns, joined)
            return total
        for d, e in combinations_with_replacement(moving, 2):
            if (amount := population.information(found, d, e)) is not None:
                term = jacobians[d].T @ scaled_rows(jacobians[e], self.total(weights * amount))
                total += term if d == e else term + term.T
        return total

    def _of_columns(
        self,
        population: MultiNormal,
        found: Estimates,
        weights: PerPerson,
        columns: np.ndarray,
        joined: sparse.csr_array,
    ) -> sparse.csr_array:
        """Give the persons whose columns have the same derivatives their average information."""
        assert found.information is not None
        digests = joined @ np.random.default_rng(0).uniform(1, 2, joined.shape[1])
        _, first, alike = np.unique(digests, return_index=True, return_inverse=True)
        sets = np.broadcast_to(self.expand(alike), self.size)
        shares = sparse.csr_array(
            (np.full(self.size, weights, float), (sets, np.arange(self.size)))
        )
        totals = shares.sum(axis=1)
        shares = scaled_rows(shares, 1 / np.maximum(totals, 1e-300)).astype(found.information.dtype)
        typical = found._replace(information=(shares @ found.information).astype(float))
        theirs = population.take(np.unique(sets, return_index=True)[1])
        blocks = theirs.information(typical, columns[:, None], columns) * totals[:, None, None]
        stacked = sparse.csr_array(joined[first].reshape((first.size * columns.size, -1)))
        return stacked.T @ (block_diagonal(blocks) @ stacked)


def scaled_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """Multiply each row by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
