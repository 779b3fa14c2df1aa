"""Per-person gradients, and the information lost by not knowing the abilities."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, MemoryStore, Store
from pmcore._kernels import items, mass
from pmcore._kernels.rows import unpack
from pmcore._passes.likelihood import estimate, population_scores
from pmcore._passes.run import Sums, cut, run_pass
from pmcore._passes.tables import Tables

# Score matrices are built this many numbers at a time.
_PIECE = 1 << 19


def _item_scores(block: Block, spans: np.ndarray, values: np.ndarray, table: np.ndarray) -> Any:
    """Return persons x (item, parameter), as sparse as the block."""
    scores = mass.answer_scores(*unpack(block), spans, values, table)
    n, m = block.shape
    if isinstance(block, np.ndarray):
        return scores.reshape(n, -1)
    layout = (scores[:, None, :], block.indices, block.indptr)
    return sparse.bsr_array(layout, shape=(n, m * table.shape[1])).tocsr()


def _population(
    spans: np.ndarray, values: np.ndarray, nodes: np.ndarray, mu: Any, sigma: Any, total: float
) -> np.ndarray:
    first, second = mass.moments(spans, values, nodes)
    offset, square = first - mu * total, second - 2 * mu * first + mu**2 * total
    return np.column_stack(population_scores(offset, square, sigma, total))


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _scores(
    tables: Tables, marginal: bool, table: np.ndarray, chain: Any, block: Block, mu: Any, sigma: Any
) -> Sums:
    spans, values, _ = estimate(tables, marginal, block, mu, sigma)
    return Sums({}, {"scores": _dense(_item_scores(block, spans, values, table) @ chain)})


def person_scores(
    block: Block, tables: Tables, marginal: bool, mu: Any, sigma: Any, nodes: np.ndarray, chain: Any
) -> np.ndarray:
    """Return each person's gradient by the item parameters times ``chain``, at moved ``nodes``."""
    table = items.derivatives(tables.items, nodes, tables.n_parameters)
    work = partial(_scores, tables, marginal, table, chain)
    return run_pass(MemoryStore(block), work, mu, sigma).rows["scores"]


def _own_products(scores: Any, p: int) -> np.ndarray:
    """Return each item's p x p block of ``scores.T @ scores``."""
    scores = scores.tocsc() if sparse.issparse(scores) else scores
    columns = [scores[:, k::p] for k in range(p)]
    return np.array([[(u * v).sum(axis=0) for u in columns] for v in columns]).T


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
    nodes, (n, m), p = tables.grid.nodes, block.shape, tables.n_parameters
    contrasts, ranks = mass.contrasts(spans, values, nodes, np.abs(tables.items[0]).max())
    root = np.broadcast_to(np.sqrt(weights), n)
    width = m * p + (by_mu.shape[1] if np.ndim(by_mu) else 0)
    total = np.zeros((width, width) if whole else (m, p, p))
    dense = whole or isinstance(block, np.ndarray)
    step = max(_PIECE // width, 256 if whole else 1) if dense else n
    for rank, contrast in enumerate(contrasts[: ranks.max()]):
        wanted = np.flatnonzero(ranks > rank)
        for start in range(0, len(wanted), step):
            rows = wanted[start : start + step]
            factor = _item_scores(block[rows], spans[rows], contrast, table)
            factor = _dense(factor) if whole else factor
            if whole and np.ndim(by_mu):
                own = _population(spans[rows], contrast, nodes, cut(mu, rows), cut(sigma, rows), 0)
                extra = own[:, :1] * _dense(by_mu[rows]) + own[:, 1:] * _dense(by_sigma[rows])
                factor = np.hstack([factor, extra])
            factor = factor * root[rows, None]
            total += factor.T @ factor if whole else _own_products(factor, p)
    return Sums({"missing": total}, {})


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
) -> np.ndarray:
    """Return the summed posterior variance of the persons' gradients (Louis, 1982).

    With ``whole`` it is a square matrix over the item parameters and then the population
    parameters, by which ``by_mu`` and ``by_sigma`` hold each person's derivatives. Otherwise it is
    each item's own block.
    """
    table = items.derivatives(tables.items, tables.grid.nodes, tables.n_parameters)
    work = partial(_missing, tables, table, whole)
    return run_pass(store, work, mu, sigma, weights, by_mu, by_sigma).totals["missing"]
