"""Observed variables that have a row for each person and do not involve ability.

They need no integral, so they are functions of ``x`` like the priors, but of some weighted rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore._compat import stabilised
from pmcore._models.compiling import differences
from pmcore._models.compiling.differences import Box, Plan
from pmcore._ops.graphs import interpret, take_rows
from pmcore._passes.run import PerPerson


@dataclass(frozen=True, eq=False)
class PersonTerms:
    """Their log-densities, as functions of ``x`` and of row numbers. ``variables`` move them."""

    _entries: Callable[..., list[np.ndarray]]
    _total: Callable[..., list[np.ndarray]]
    variables: list[slice]

    @classmethod
    def of(
        cls, graphs: list[TensorVariable], x: TensorVariable, variables: list[slice]
    ) -> "PersonTerms":
        """Take graphs of ``x`` with a first axis of all persons."""
        rows, weights = pt.lvector("rows"), pt.dvector("weights")
        parts = [take_rows(graph, lambda v: v[rows], [x]) for graph in graphs]
        entries = pt.concatenate([pt.flatten(part[..., None], 2) for part in parts], axis=1)
        total = stabilised((weights * entries.sum(axis=1)).sum())
        gradient = pytensor.grad(total, x, disconnected_inputs="ignore")
        return cls(
            interpret([x, rows], [entries]),
            interpret([x, rows, weights], [total, gradient]),
            variables,
        )

    def entries(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return rows x entries of log-densities."""
        return self._entries(x, rows)[0]

    def total(
        self, x: np.ndarray, rows: np.ndarray, weights: PerPerson
    ) -> tuple[float, np.ndarray]:
        """Return their weighted sum, and its gradient."""
        value, gradient = self._total(x, rows, np.broadcast_to(weights, rows.shape))
        return float(value), gradient

    def plans(self, rows: np.ndarray, x: np.ndarray, box: Box) -> tuple[Plan, Plan]:
        """Plan the differences of the flattened `entries`, and of the gradient."""
        weights, where = np.random.default_rng(0).uniform(1, 2, rows.size), (x, box, self.variables)
        return (
            differences.jacobian_plan(lambda at: self.entries(at, rows).ravel(), *where),
            differences.hessian_plan(lambda at: self.total(at, rows, weights)[1], *where),
        )
