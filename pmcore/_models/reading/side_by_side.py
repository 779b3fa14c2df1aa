"""Several IRT variables of the same persons as one test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pmcore._data.order import check_order
from pmcore._data.stores import Block, MemoryStore, Rows, Store, densify
from pmcore._families.itemset import Scales
from pmcore._models.reading.stacking import joined_items, joined_responses
from pmcore._models.reading.structure import Structure


@dataclass(frozen=True, eq=False)
class _SideBySide(Store):
    """Stores of the same rows, whose columns are joined as they are read."""

    stores: tuple[Store, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.stores[0].shape[0], sum(store.shape[1] for store in self.stores)

    def take(self, rows: Rows) -> Block:
        return _joined([store.take(rows) for store in self.stores])


def _joined(blocks: list[Block]) -> Block:
    if all(map(sparse.issparse, blocks)):
        return sparse.hstack(blocks, format="csr")
    return np.hstack([densify(block) for block in blocks])


def side_by_side(parts: Sequence[Structure]) -> Structure:
    """Join `IRT` variables. Each distinct expression for ability becomes a scale."""
    first, names = parts[0], [part.rv.name for part in parts]
    _check(parts, names)
    abilities = list(dict.fromkeys(part.mu for part in parts))
    theta, scales = first.mu, None
    if len(abilities) > 1:
        numbers = [abilities.index(part.mu) for part in parts]
        labels = tuple(names[numbers.index(k)] for k in range(len(abilities)))
        of_item = np.repeat(numbers, [part.itemset.size for part in parts])
        theta, scales = pt.stack(abilities, axis=1), Scales(labels, tuple(of_item.tolist()))
    itemset, _, values = joined_items(parts, scales)
    store: Store = _SideBySide(tuple(part.store for part in parts))
    if all(isinstance(part.store, MemoryStore) for part in parts):
        store = MemoryStore(store.read(0, store.shape[0]))
    return replace(
        first,
        responses=joined_responses(parts, store, first.responses.persons),
        test=itemset,
        dims=(first.dims[0], "stacked_item"),
        items=values,
        mu=theta,
        answered=all(part.answered for part in parts),
        beside=tuple(part.rv for part in parts[1:]),
    )


def _check(parts: Sequence[Structure], names: list[str]) -> None:
    first = parts[0]
    for part in parts:
        if part.marginal or part.itemset.scales or part.store.shape[0] != first.store.shape[0]:
            raise ValueError(
                f"The variables {names} are linked through their abilities, so each must be a "
                "pmcore.IRT on one scale, with a row for every person. Give persons who lack a "
                "test a row of NaN, or put all answers side by side in one matrix."
            )
        check_order(part.labels["person"], first.labels["person"], f"The rows of {part.rv.name!r}")
        if np.any(part.weights != first.weights):
            raise ValueError(
                f"The variables {names} are of the same persons. Give all one weights=."
            )
