"""Some persons of a problem, and what is worked out about them whatever their weights are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcore._data.stores import Store
from pmcore._fitting.problem import Problem
from pmcore._fitting.subpopulations import Subpopulations
from pmcore._fitting.term_plans import TermPlans
from pmcore._models.compiling import differences
from pmcore._models.compiling.compiled import NO_ROWS


@dataclass(frozen=True, eq=False)
class Sample:
    """All rows, or those of ``index``, and what is learned about them whatever their weights."""

    problem: Problem
    store: Store
    index: np.ndarray | None  # type: ignore[assignment]

    @classmethod
    def whole(cls, problem: Problem) -> "Sample":
        """Return all rows."""
        return cls(problem, problem.structure.store, None)

    @cached_property
    def rows(self) -> np.ndarray:
        """The row numbers, if the population or other terms differ by person."""
        if not (self.problem.compiled.per_person or self.problem.compiled.person_terms):
            return NO_ROWS
        return np.arange(self.store.shape[0]) if self.index is None else self.index

    @cached_property
    def subpopulations(self) -> Subpopulations:
        """The rows by their population, and by the items that they may answer."""
        problem, data = self.problem, self.problem.compiled.person_data
        if data is not None and len(problem.linked_sets[1]) > 1:
            data = [*data, problem.forms(np.arange(problem.structure.store.shape[0]))]
        return Subpopulations.of(self.index, self.store.shape[0], data)

    @cached_property
    def hessian_plan(self) -> differences.Plan:
        """How to measure the curvature of the priors, and of the map to items and population."""
        compiled = self.problem.compiled
        return (
            compiled.hessian_plan(self.subpopulations.rows)
            if compiled.population
            else compiled.rowless_hessian_plan
        )

    @cached_property
    def term_plans(self) -> TermPlans:
        """How to measure the first and second derivatives of terms that involve ability."""
        return TermPlans(self.problem.compiled, self.rows)

    @cached_property
    def person_term_plans(self) -> tuple[differences.Plan, differences.Plan]:
        """The same for terms by person that do not."""
        compiled = self.problem.compiled
        assert compiled.person_terms is not None
        return compiled.person_terms.plans(self.rows, compiled.probe, compiled.box)

    def _population(self, x: np.ndarray) -> np.ndarray:
        columns = self.problem.compiled.forward(x, self.subpopulations.rows)[1].columns
        return np.concatenate([np.zeros(0), *columns])

    @cached_property
    def _population_plan(self) -> differences.Plan:
        compiled = self.problem.compiled
        return differences.jacobian_plan(
            self._population, compiled.probe, compiled.box, compiled.population
        )

    def population_jacobians(self, x: np.ndarray) -> list[sparse.csr_array]:
        """Return each column's derivatives by subpopulation, or nothing if all are fixed."""
        if not self.problem.compiled.population:
            return []
        both = differences.jacobian(self._population, x, self.problem.box, self._population_plan)
        size = self.subpopulations.rows.size
        return [both[start : start + size] for start in range(0, both.shape[0], size)]

    @cached_property
    def reach(self) -> sparse.csr_array:
        """Subpopulations x parameters: whose mean or covariance each moves.

        A further column for each variable flags those that it does not move, as a first group.
        """
        compiled, size = self.problem.compiled, self.subpopulations.rows.size
        parts = map(abs, self.population_jacobians(compiled.probe))
        moved = sum(parts, sparse.csr_array((size, compiled.size))) > 0
        rest = [moved[:, where].sum(axis=1)[:, None] == 0 for where in compiled.population]
        return sparse.hstack([moved, *map(sparse.csr_array, rest)], "csr", float)
