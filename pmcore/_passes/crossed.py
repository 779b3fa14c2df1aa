"""The information lost by not knowing the abilities, where the population has many parameters."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, Store
from pmcore._kernels import mass
from pmcore._passes.abilities import estimate
from pmcore._passes.run import Sums, cut, run_pass
from pmcore._passes.scores import _PIECE, _dense, _item_scores, _population
from pmcore._passes.tables import Tables


def _missing(
    tables: Tables,
    table: np.ndarray,
    block: Block,
    mu: Any,
    sigma: Any,
    weights: Any,
    by_mu: sparse.csr_array,
    by_sigma: sparse.csr_array,
) -> Sums:
    spans, values, _ = estimate(tables, True, block, mu, sigma)
    nodes, n, itemset = tables.grid.nodes, block.shape[0], tables.items.set
    contrasts, ranks = mass.contrasts(spans, values, nodes, tables.items.steepness.max())
    root, width = np.broadcast_to(np.sqrt(weights), n), itemset.n_values
    items, crossed, own = np.zeros((width, width)), np.zeros((2, n, width)), np.zeros((n, 2, 2))
    step = max(_PIECE // width, 256)
    for rank, contrast in enumerate(contrasts[: ranks.max()]):
        wanted = np.flatnonzero(ranks > rank)
        for some in np.split(wanted, np.arange(step, wanted.size, step)):
            # Every row has the first ranks, and adding to a slice needs no copy.
            rows: Any = slice(some[0], some[-1] + 1) if wanted.size == n else some
            of_items = _dense(_item_scores(itemset, block[rows], spans[rows], contrast, table))
            of_person = _population(
                spans[rows], contrast, nodes, cut(mu, rows), cut(sigma, rows), 0
            )
            of_items *= root[rows, None]
            of_person *= root[rows, None]
            items += of_items.T @ of_items
            own[rows] += of_person[:, :, None] * of_person[:, None]
            for k in np.flatnonzero([by_mu.nnz, by_sigma.nnz]):
                crossed[k, rows] += of_person[:, k, None] * of_items
    both = by_mu.T @ crossed[0] + by_sigma.T @ crossed[1]
    persons = {"mu": own[:, 0, 0], "both": own[:, 0, 1], "sigma": own[:, 1, 1]}
    return Sums({"items": items, "crossed": both}, persons)


def sparse_missing_information(
    store: Store,
    tables: Tables,
    mu: Any,
    sigma: Any,
    weights: Any,
    *,
    by_mu: sparse.csr_array,
    by_sigma: sparse.csr_array,
) -> sparse.csr_array:
    """Return the whole matrix of `missing_information`, at a cost linear in the parameters."""
    work = partial(_missing, tables, tables.items.derivatives(tables.grid.nodes))
    totals, rows = run_pass(store, work, mu, sigma, weights, by_mu, by_sigma)
    of_mu, of_both, of_sigma = (sparse.diags_array(rows[k]) for k in ("mu", "both", "sigma"))
    population = by_mu.T @ (of_mu @ by_mu + of_both @ by_sigma)
    population += by_sigma.T @ (of_both @ by_mu + of_sigma @ by_sigma)
    items, crossed = (sparse.csr_array(totals[k]) for k in ("items", "crossed"))
    return sparse.block_array([[items, crossed.T], [crossed, population]], format="csr")
