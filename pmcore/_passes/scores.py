"""Each person's gradient by the items' values."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, MemoryStore
from pmcore._families.itemset import ItemSet
from pmcore._kernels import mass
from pmcore._kernels.rows import unpack
from pmcore._passes.run import Sums, run_pass
from pmcore._passes.scales import each_scale
from pmcore._passes.tables import Tables

# Score matrices are built this many numbers at a time.
PIECE = 1 << 19


def item_scores(
    itemset: ItemSet,
    block: Any,
    spans: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    slots: np.ndarray | None = None,
) -> Any:
    """Return persons x the items' values, as sparse as the block.

    Other ``slots`` than the item set's read another table than that of the derivatives.
    """
    slots, first = itemset.slots if slots is None else slots, itemset.first_code
    shape, is_dense = (block.shape[0], slots[first, 2].sum()), isinstance(block, np.ndarray)
    size = shape[0] * shape[1] if is_dense else slots[first, 2][block.indices].sum()
    layout = (
        np.zeros(size),
        np.empty(0 if is_dense else size, np.int64),
        np.zeros(shape[0] + 1, np.int64),
    )
    mass.answer_scores(
        *unpack(block), first, slots, spans, values, table, *layout[:2], layout[2][1:]
    )
    return layout[0].reshape(shape) if is_dense else sparse.csr_array(layout, shape)


def dense(matrix: Any) -> np.ndarray:
    """Return a matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def derivative_tables(tables: Tables, nodes: np.ndarray) -> dict[int, np.ndarray]:
    """Tabulate the derivatives of each scale's items."""
    return {k: own.items.derivatives(nodes) for k, own in tables.by_scale.items()}


def _scores(
    tables: Tables,
    marginal: bool,
    derivatives: dict[int, np.ndarray],
    chain: Any,
    out: np.ndarray,
    block: Block,
    mu: Any,
    sigma: Any,
    rows: np.ndarray,
) -> Sums:
    step = max(PIECE // chain.shape[0], 1) if isinstance(block, np.ndarray) else 1024
    for k, scale in each_scale(tables, marginal, block, mu, sigma).items():
        (spans, values, _), own = scale.found, chain[scale.values]
        for start in range(0, len(rows), step):
            some, itemset = slice(start, start + step), scale.tables.items.set
            scores = item_scores(itemset, scale.block[some], spans[some], values, derivatives[k])
            out[rows[some][0] : rows[some][-1] + 1] += dense(scores @ own)
    return Sums({}, {})


def person_scores(
    block: Block, tables: Tables, marginal: bool, mu: Any, sigma: Any, nodes: np.ndarray, chain: Any
) -> np.ndarray:
    """Return each person's gradient by the item parameters times ``chain``, at moved ``nodes``."""
    # This is a fit's largest array, so the blocks write into it and keep no copy.
    out = np.zeros((block.shape[0], chain.shape[1]))
    work = partial(_scores, tables, marginal, derivative_tables(tables, nodes), chain, out)
    run_pass(MemoryStore(block), work, mu, sigma, np.arange(len(out)))
    return out
