"""Per-person gradients, and the information lost by not knowing the abilities."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, MemoryStore, Store
from pmcore._families.itemset import ItemSet
from pmcore._kernels import mass
from pmcore._kernels.rows import unpack
from pmcore._passes.abilities import estimate
from pmcore._passes.likelihood import population_scores
from pmcore._passes.run import Sums, cut, run_pass
from pmcore._passes.tables import Tables

# Score matrices are built this many numbers at a time.
_PIECE = 1 << 19


def _item_scores(
    itemset: ItemSet, block: Any, spans: np.ndarray, values: np.ndarray, table: np.ndarray
) -> Any:
    """Return persons x the items' values, as sparse as the block."""
    shape, dense = (block.shape[0], itemset.n_values), isinstance(block, np.ndarray)
    slots, first = itemset.slots, itemset.first_code
    size = shape[0] * shape[1] if dense else slots[first, 2][block.indices].sum()
    layout = (
        np.zeros(size),
        np.empty(0 if dense else size, np.int64),
        np.zeros(shape[0] + 1, np.int64),
    )
    mass.answer_scores(
        *unpack(block), first, slots, spans, values, table, *layout[:2], layout[2][1:]
    )
    return layout[0].reshape(shape) if dense else sparse.csr_array(layout, shape)


def _population(
    spans: np.ndarray, values: np.ndarray, nodes: np.ndarray, mu: Any, sigma: Any, total: float
) -> np.ndarray:
    first, second = mass.moments(spans, values, nodes)
    offset, square = first - mu * total, second - 2 * mu * first + mu**2 * total
    return np.column_stack(population_scores(offset, square, sigma, total))


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _scores(
    tables: Tables,
    marginal: bool,
    table: np.ndarray,
    chain: Any,
    out: np.ndarray,
    block: Block,
    mu: Any,
    sigma: Any,
    rows: np.ndarray,
) -> Sums:
    spans, values, _ = estimate(tables, marginal, block, mu, sigma)
    step = max(_PIECE // chain.shape[0], 1) if isinstance(block, np.ndarray) else 1024
    for start in range(0, len(rows), step):
        some = slice(start, start + step)
        scores = _item_scores(tables.items.set, block[some], spans[some], values, table)
        out[rows[some]] = _dense(scores @ chain)
    return Sums({}, {})


def person_scores(
    block: Block, tables: Tables, marginal: bool, mu: Any, sigma: Any, nodes: np.ndarray, chain: Any
) -> np.ndarray:
    """Return each person's gradient by the item parameters times ``chain``, at moved ``nodes``."""
    table = tables.items.derivatives(nodes)
    # This is a fit's largest array, so the blocks write into it and keep no copy.
    out = np.empty((block.shape[0], chain.shape[1]))
    work = partial(_scores, tables, marginal, table, chain, out)
    run_pass(MemoryStore(block), work, mu, sigma, np.arange(len(out)))
    return out


def _own_products(itemset: ItemSet, scores: Any) -> Iterator[np.ndarray]:
    """Yield each group's items' own blocks of ``scores.T @ scores``."""
    scores = scores.tocsc() if sparse.issparse(scores) else scores
    for group in itemset.groups:
        (start, stop), p = (group.values.start, group.values.stop), len(group.columns)
        columns = [scores[:, start + k : stop : p] for k in range(p)]
        yield np.array([[(u * v).sum(axis=0) for u in columns] for v in columns]).T


def _missing(
    tables: Tables,
    table: np.ndarray,
    whole: bool,
    block: Block,
    mu: Any,
    sigma: Any,
    weights: Any,
    by_mu: Any,
    by_sigma: Any,
) -> Sums:
    spans, values, _ = estimate(tables, True, block, mu, sigma)
    nodes, n, itemset = tables.grid.nodes, block.shape[0], tables.items.set
    contrasts, ranks = mass.contrasts(spans, values, nodes, tables.items.steepness.max())
    root = np.broadcast_to(np.sqrt(weights), n)
    width = itemset.n_values + (by_mu.shape[1] if np.ndim(by_mu) else 0)
    shapes = [(g.items.size, len(g.columns), len(g.columns)) for g in itemset.groups]
    totals = [np.zeros(shape) for shape in ([(width, width)] if whole else shapes)]
    dense = whole or isinstance(block, np.ndarray)
    step = max(_PIECE // width, 256 if whole else 1) if dense else n
    for rank, contrast in enumerate(contrasts[: ranks.max()]):
        wanted = np.flatnonzero(ranks > rank)
        for start in range(0, len(wanted), step):
            rows = wanted[start : start + step]
            factor = _item_scores(itemset, block[rows], spans[rows], contrast, table)
            factor = _dense(factor) if whole else factor
            if whole and np.ndim(by_mu):
                own = _population(spans[rows], contrast, nodes, cut(mu, rows), cut(sigma, rows), 0)
                extra = own[:, :1] * _dense(by_mu[rows]) + own[:, 1:] * _dense(by_sigma[rows])
                factor = np.hstack([factor, extra])
            factor = factor * root[rows, None]
            products = [factor.T @ factor] if whole else _own_products(itemset, factor)
            for total, product in zip(totals, products, strict=True):
                total += product
    return Sums({str(k): total for k, total in enumerate(totals)}, {})


def missing_information(
    store: Store,
    tables: Tables,
    mu: Any,
    sigma: Any,
    weights: Any,
    *,
    whole: bool,
    by_mu: Any = 0.0,
    by_sigma: Any = 0.0,
) -> list[np.ndarray]:
    """Return the summed posterior variance of the persons' gradients (Louis, 1982).

    With ``whole`` it is one square matrix over the items' values and then the population
    parameters, by which ``by_mu`` and ``by_sigma`` hold each person's derivatives. Otherwise it is
    each group's items' own blocks.
    """
    table = tables.items.derivatives(tables.grid.nodes)
    work = partial(_missing, tables, table, whole)
    return list(run_pass(store, work, mu, sigma, weights, by_mu, by_sigma).totals.values())
