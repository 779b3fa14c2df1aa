"""The pass: apply one function to every block of rows, on threads or on a Dask cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from pmcore._data.storage.dask_store import DaskStore
from pmcore._data.storage.spread import Placement, Selection, SpreadStore
from pmcore._data.stores import Block, MemoryStore, Rows, Store
from pmcore._passes.threads import ordered_map

# A block has enough rows to repay a task's overhead, and few enough cells to stay in the cache.
_MIN_ROWS, _MAX_ROWS, _CELLS = 1024, 24576, 1 << 21
# Waking a second thread costs more than it saves on so little.
_FEW_ROWS, _FEW_CELLS = 4096, 1 << 19
# How many chunks' totals one task adds up.
_DASK_FAN_IN = 8


# A number for everybody, or an array with one row for everybody or a row for each person.
PerPerson: TypeAlias = np.ndarray | float
_Values = TypeVar("_Values")


class ByPerson(ABC):
    """Anything else that describes persons, and can be cut to some of them."""

    @abstractmethod
    def take(self, rows: Rows) -> Self:
        """Return what describes these rows."""


class Sums(NamedTuple):
    """What a block or a whole pass yields: totals are added up, rows are joined in order."""

    totals: dict[Any, Any]
    rows: dict[str, np.ndarray]


Work = Callable[..., Sums]


def run_pass(store: Store, work: Work, *per_person: object) -> Sums:
    """Call ``work(block, *per_person)`` on all rows.

    Each of ``per_person`` is cut to the block's rows, unless it is a scalar. The blocks depend on
    the data's shape alone and are added in order, so the thread count changes no digit.
    """
    if isinstance(store, SpreadStore):
        parts = (
            run_pass(
                part.store,
                partial(_placed, part.placement, work),
                part.form,
                *(cut(values, slice(*ends)) for values in per_person),
            )
            for part, ends in zip(store.parts, pairwise(store.edges), strict=True)
        )
        return next(parts) if len(store.parts) == 1 else _join(parts, store.shape[0])
    if isinstance(store, DaskStore):
        return _run_on_dask(store, work, per_person)
    return _run_here(store, work, per_person, ordered_map)


def cut(values: _Values, rows: Rows) -> _Values:
    """Return some persons' values, where a scalar or a single row stands for everybody's."""
    if isinstance(values, ByPerson):
        return values.take(rows)
    return values[rows] if np.ndim(values) and values.shape[0] > 1 else values  # type: ignore


def pieces(n: int, step: int) -> Iterator[slice]:
    """Yield ranges of ``n`` rows, so many at a time."""
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def spaced_rows(n: int, size: int, seed: int = 0) -> np.ndarray:
    """Return one of ``n`` rows from each of ``size`` equal stretches.

    Each is picked at random, so that a rotation of booklets cannot line up with the spacing.
    """
    edges = np.arange(size + 1) * n // size
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])


def _placed(
    placement: Placement | Selection,
    work: Work,
    block: Block,
    form: np.ndarray,
    *per_person: object,
) -> Sums:
    return work(placement.apply(block, form), *per_person)


def _block_rows(store: Store) -> int:
    n, width = store.shape
    if isinstance(store, MemoryStore) and not isinstance(store.block, np.ndarray):
        width = max(store.block.nnz // n, 1)
    if n <= _FEW_ROWS and n * width <= _FEW_CELLS:
        return n
    rows = min(max(min(_CELLS // max(width, 1), n // 2), _MIN_ROWS), _MAX_ROWS)
    n_blocks = -(-n // rows)
    return -(-n // (n_blocks + n_blocks % 2 if n_blocks > 1 else 1))


def _run_here(store: Store, work: Work, per_person: tuple, mapper: Callable) -> Sums:
    n, step = store.shape[0], _block_rows(store)
    joined: dict[str, np.ndarray] = {}

    def one_block(start: int) -> Sums:
        rows = slice(start, min(start + step, n))
        found = work(store.read(rows.start, rows.stop), *(cut(v, rows) for v in per_person))
        # Each thread places its own rows, since filling fresh memory is a good part of a pass.
        for name, values in found.rows.items():
            if name not in joined:
                joined.setdefault(name, np.empty((n, *values.shape[1:]), values.dtype))
            joined[name][rows] = values
        return Sums(found.totals, {})

    return Sums(_join(mapper(one_block, range(0, n, step)), n).totals, joined)


def _join(parts: Iterable[Sums], n: int) -> Sums:
    joined, start = Sums({}, {}), 0
    for part in parts:
        for name, value in part.totals.items():
            if name in joined.totals:
                joined.totals[name] += value
            else:
                joined.totals[name] = value
        size = 0
        for name, values in part.rows.items():
            size = len(values)
            if name not in joined.rows:
                joined.rows[name] = np.empty((n, *values.shape[1:]), values.dtype)
            joined.rows[name][start : start + size] = values
        start += size
    return joined


def _one_chunk(work: Work, chunk: np.ndarray, *per_person: object) -> Sums:
    # The cluster supplies the parallelism.
    return _run_here(MemoryStore(chunk), work, per_person, map)


def _join_chunks(n: int, *parts: Sums) -> Sums:
    # Dask may hand a task's inputs to it again, so they must not be added to in place.
    return _join((Sums(deepcopy(part.totals), part.rows) for part in parts), n)


def _run_on_dask(store: DaskStore, work: Work, per_person: tuple) -> Sums:
    from dask import delayed

    edges = np.cumsum((0, *store.array.chunks[0]))
    task = delayed(partial(_one_chunk, work), traverse=False)
    parts = [
        (stop - start, task(chunk, *(cut(v, slice(start, stop)) for v in per_person)))
        for chunk, (start, stop) in zip(
            store.array.to_delayed().ravel(), pairwise(edges), strict=True
        )
        if stop > start
    ]
    # A tree of sums keeps the totals on the workers: one set comes back.
    while len(parts) > 1:
        groups = [parts[k : k + _DASK_FAN_IN] for k in range(0, len(parts), _DASK_FAN_IN)]
        parts = []
        for group in groups:
            size = sum(rows for rows, _ in group)
            parts.append((size, delayed(_join_chunks)(size, *(part for _, part in group))))
    return parts[0][1].compute()
