"""Factorising a sparse information matrix: small blocks, and the Schur complement of a border.

Schools are blocks of one, and the items, which meet every school, are the border. Nested effects
make larger blocks, and the smaller of two crossed sets joins the border.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

MOST_DENSE = 2500
MOST_ENTRIES = 2e7
_SMALL_BLOCK, _THIN = 16, 8


class Factor(NamedTuple):
    """``W`` with ``W W'`` the inverse. Unless ``whole``, some cross terms were left out."""

    whitener: sparse.csr_array
    log_determinant: float
    definite: bool
    whole: bool


def eliminate(
    matrix: sparse.csr_array, whiten: Callable[[np.ndarray], tuple[np.ndarray, bool]]
) -> Factor:
    """Factorise a symmetric matrix; ``whiten`` does the same for a stack of dense ones."""
    border, labels, whole = _partition(matrix)
    inner, edge = np.flatnonzero(~border), np.flatnonzero(border)
    own, sizes = matrix[inner][:, inner], np.bincount(labels)[labels]
    order = np.argsort(labels, kind="stable")
    local, roots, definite = sparse.csr_array(own.shape), [], True
    for size in np.unique(sizes):
        slots = order[sizes[order] == size].reshape(-1, size)
        rows, columns = (v.ravel() for v in np.broadcast_arrays(slots[..., None], slots[:, None]))
        root, positive = whiten(own[rows, columns].reshape(-1, size, size))
        local += sparse.csr_array((root.ravel(), (rows, columns)), own.shape)
        roots.append(root)
        definite &= positive
    if edge.size:
        links = local.T @ matrix[inner][:, edge].toarray()
        # Some cross terms without the others need not be positive definite.
        links *= whole
        root, positive = whiten((matrix[edge][:, edge].toarray() - links.T @ links)[None])
        parts = [[local, -(local @ links) @ root[0]], [(edge.size, inner.size), root[0]]]
        back = np.argsort(np.r_[inner, edge])
        local = sparse.block_array([[sparse.csr_array(v) for v in row] for row in parts]).tocsr()
        local = local[back][:, back]
        roots.append(root)
        definite &= positive
    log_determinant = -2 * sum(np.linalg.slogdet(root)[1].sum() for root in roots)
    return Factor(local, float(log_determinant), definite, whole)


def _partition(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return flags of the border, the others' blocks, and whether no entry joins two blocks."""
    n = matrix.shape[0]
    border, best, least = np.zeros(n, bool), None, np.inf
    while True:
        inner, width = np.flatnonzero(~border), border.sum()
        rest = matrix[inner][:, inner]
        labels = csgraph.connected_components(rest, directed=False)[1]
        sizes = np.bincount(labels, minlength=1).astype(float)
        work = 10 * (sizes**3).sum() + n * (width + 100.0) * width
        if sizes.max() <= MOST_DENSE and sizes @ sizes + n * width <= MOST_ENTRIES and work < least:
            best, least = (border.copy(), labels, True), work
        degrees = np.diff(rest.indptr) * (sizes[labels] > _SMALL_BLOCK)
        if not degrees.any():
            break
        hubs = inner[2 * degrees >= degrees.max()]
        # A chain has no hubs, and falls apart when cut here and there.
        hubs = hubs[:: _SMALL_BLOCK if degrees.max() < _THIN else 1]
        if width + hubs.size > min(MOST_DENSE, MOST_ENTRIES / n):
            break
        border[hubs] = True
    return best or (border, np.arange(inner.size), False)
