"""A fit that holds nothing for each person, by two-phase sampling.

A *first-phase sample* of evenly spaced persons stands for all of them wherever a fit needs single
persons: to draw the coreset, for the curvature and in the checks. Passes over everybody return only
totals, which correct the sample's log-likelihood and gradient. So the mode is the full data's.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from pmcore._data.stores import Block, MemoryStore, Store
from pmcore._families.itemset import ItemSet
from pmcore._fitting.objective import Objective
from pmcore._models.reading.structure import Structure
from pmcore._passes.run import Sums, run_pass, spaced_rows
from pmcore._passes.summary import summarise
from pmcore._persons.integrator import Integrator
from pmcore._persons.population import Population

# Standard errors from so many persons are typically within half a per cent of everybody's.
_FEWEST_ROWS = 200_000
# With so many of an item's rarest answer, its own are within about 1 / (2 sqrt(400)), or 2.5%.
_FEWEST_ANSWERS = 400


@dataclass(frozen=True, eq=False)
class FirstPhase:
    """The rows ``index`` of a model's ``whole`` data, and how often all rows gave each code."""

    whole: Structure
    index: np.ndarray  # type: ignore[assignment]
    code_counts: np.ndarray

    @classmethod
    def of(cls, structure: Structure) -> "FirstPhase | None":
        """Return the sample, or None if the persons are few or the model tells them apart."""
        n = structure.store.shape[0]
        if n < 2 * _FEWEST_ROWS or not _has_plain_persons(structure):
            return None
        counts = run_pass(structure.store, partial(_code_counts, structure.itemset)).totals["codes"]
        size = max(_FEWEST_ROWS, _FEWEST_ANSWERS * n // int(counts[counts > 0].min(initial=n)))
        return cls(structure, spaced_rows(n, size), counts) if 2 * size <= n else None

    def structure(self) -> Structure:
        """Return the model on the sample, in memory, with weights that stand for everybody."""
        whole, store = self.whole.responses, MemoryStore(self.whole.store.take(self.index))
        sample = replace(whole, _store=store, persons=whole.persons[self.index], _person_data=None)
        weight = self.whole.weights * whole.shape[0] / self.index.size
        return replace(self.whole, responses=sample, weights=weight)

    def corrected(self, sample: Objective) -> Objective:
        """Return the sample's objective with everybody's log-likelihood and gradient."""
        return replace(sample, correction=partial(self._lacking, sample))

    def _lacking(self, sample: Objective, x: np.ndarray) -> np.ndarray:
        compiled, point = sample.problem.compiled, sample.log_posterior.at(x)
        assert point is not None
        work = partial(_totals, point.integrator, point.population, bool(compiled.population))

        def total(store: Store, weight: float) -> np.ndarray:
            loglik, *cotangents = (weight * v for v in run_pass(store, work).totals.values())
            return np.r_[
                loglik, compiled.backward(x, sample.sample.subpopulations.rows, *cotangents)[1]
            ]

        of_sample = total(sample.store, float(sample.problem.structure.weights))
        return total(self.whole.store, float(self.whole.weights)) - of_sample

    def for_everybody(self, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """Put all persons' counts and row numbers in the place of the sample's."""
        itemset, items, coreset = self.whole.itemset, groups["item_statistics"], groups["coreset"]
        counts = {
            name: items[name].copy(data=np.bincount(itemset.item_of_code, each).astype(int))
            for name, each in (
                ("n_answers", self.code_counts),
                ("n_right", self.code_counts * itemset.category_of_code),
            )
        }
        index = coreset["index"].copy(data=self.index[coreset["index"].to_numpy()])
        return groups | {
            "item_statistics": items.assign(counts),
            "coreset": coreset.assign(index=index),
        }


def _has_plain_persons(structure: Structure) -> bool:
    """Tell whether the model knows nothing of a person but their answers on one scale."""
    return structure.marginal and not (
        np.ndim(structure.weights)
        or structure.populations_differ
        or structure.versions
        or structure.parts
        or structure.terms
        or structure.person_terms
        or structure.itemset.scales
    )


def _code_counts(itemset: ItemSet, block: Block) -> Sums:
    return Sums({"codes": summarise(MemoryStore(block), itemset).code_counts}, {})


def _totals(integrator: Integrator, population: Population, is_free: bool, block: Block) -> Sums:
    """Return the log-likelihood, and its gradients by the items and by a free population."""
    counts, found = integrator.count(MemoryStore(block), population, 1.0)
    totals = [found.rows["loglik"].sum(), counts.terms(integrator.items).gradient]
    if is_free:
        totals += population.cotangents(found, 1.0, lambda v: np.sum(v, keepdims=True))
    return Sums(dict(enumerate(totals)), {})
