"""Factorising a sparse information matrix: small blocks, and the Schur complement of a border.

Schools are blocks of one, and the items, which meet every school, are the border. Nested effects
make larger blocks, and the smaller of two crossed sets joins the border.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from pmcore._kernels.blocks import whiten_blocks

# The largest dense matrix, which takes seconds to factorise, and the most entries: 160 MB.
MOST_DENSE, MOST_ENTRIES = 2500, 2e7
# Eigenvalues of a matrix with unit diagonal that fall below this mean "not identified".
FLOOR = 1e-9
# Up to this size, LAPACK's overhead is most of a block's cost, and splitting it saves nothing.
SMALL_BLOCK = 16
# A block in which nothing has this many neighbours is taken for a chain.
_THIN = 8


class Factor(NamedTuple):
    """``W`` with ``W W'`` the inverse, and the stacks of blocks on its diagonal."""

    whitener: sparse.csr_array
    roots: list[np.ndarray]
    definite: bool


class Elimination:
    """A symmetric matrix, taken apart once for all the factorisations that a step needs.

    Unless it is ``whole``, some cross terms were left out.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        border, labels, self.whole = _partition(matrix)
        order = np.argsort(labels, kind="stable")
        inner, sizes = np.flatnonzero(~border)[order], np.bincount(labels)[labels[order]]
        self.slots = [inner[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
        entries = [block_entries(slots)[1:] for slots in self.slots]
        self.blocks = [matrix[each] for each in entries]
        rows, columns = np.hstack([np.zeros((2, 0), int), *entries])
        self.places = sparse.csr_array((np.arange(rows.size), (rows, columns)), matrix.shape)
        self.edge = np.flatnonzero(border)
        self.border = matrix[self.edge].toarray().T

    def factor(self, free: np.ndarray) -> Factor:
        """Factorise it, with the parameters that are not ``free`` cut off from the others."""
        found = [
            inverse_roots(blocks.reshape(*slots.shape, -1), free[slots])
            for blocks, slots in zip(self.blocks, self.slots, strict=True)
        ]
        places, edge = self.places, self.edge
        values = np.concatenate([np.zeros(0), *(roots.ravel() for roots, _ in found)])
        whitener = sparse.csr_array(
            (values[places.data], places.indices, places.indptr), places.shape
        )
        if edge.size:
            # Some cross terms without the others need not be positive definite.
            links = whitener.T @ (self.border * np.outer(free, free[edge] * self.whole))
            schur = self.border[edge] - links.T @ links
            found.append(inverse_roots(schur[None], free[None, edge]))
            columns = -(whitener @ links) @ (root := found[-1][0][0])
            columns[edge] = root
            pattern = np.tile(edge, free.size), edge.size * np.arange(free.size + 1)
            whitener += sparse.csr_array((columns.ravel(), *pattern), places.shape)
        return Factor(whitener, [roots for roots, _ in found], all(each for _, each in found))


def inverse_roots(blocks: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, bool]:
    """Do `whiten` with all but the ``free`` entries cut off, and tell if all were definite."""
    roots = np.empty(blocks.shape)
    if blocks.shape[1] <= SMALL_BLOCK < len(blocks):
        failed = whiten_blocks(blocks, free, FLOOR, roots)
    else:
        failed = ~np.array([_whiten_one(*each) for each in zip(blocks, free, roots, strict=True)])
    if failed.any():
        roots[failed] = whiten(roots[failed])
    return roots, not failed.any()


def _whiten_one(block: np.ndarray, free: np.ndarray, root: np.ndarray) -> bool:
    """Do the work of `whiten_blocks` by LAPACK, and return whether that succeeded."""
    np.multiply(block, np.outer(free, free), out=root)
    np.fill_diagonal(root, np.where(free > 0, block.diagonal(), np.abs(block.diagonal())))
    factor, failed = linalg.lapack.dpotrf(root)
    if failed or not (factor.diagonal() ** 2 > FLOOR * root.diagonal()).all():
        return False
    if root.size:  # LAPACK would print a complaint.
        root[:] = linalg.lapack.dtrtri(factor)[0]
    return True


def whiten(blocks: np.ndarray) -> np.ndarray:
    """Return ``W`` with ``W W'`` each block's inverse.

    Negative curvature counts by its size, so that a Newton step still goes uphill.
    """
    scale = np.maximum(np.abs(np.einsum("kii->ki", blocks)), 1e-12) ** -0.5
    values, vectors = np.linalg.eigh(blocks * scale[:, :, None] * scale[:, None, :])
    halves = vectors * np.maximum(np.abs(values), FLOOR)[:, None, :] ** -0.5
    return scale[:, :, None] * (halves @ vectors.transpose(0, 2, 1))


def block_entries(slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which entries of the slots' square blocks are real, and their rows and columns."""
    rows, columns = np.broadcast_arrays(slots[:, :, None], slots[:, None, :])
    real = (rows >= 0) & (columns >= 0)
    return real, rows[real], columns[real]


def _partition(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return flags of the border, the others' blocks, and whether no entry joins two blocks."""
    n = matrix.shape[0]
    border, best, least = np.zeros(n, bool), None, np.inf
    while True:
        inner, width = np.flatnonzero(~border), border.sum()
        rest = matrix[inner][:, inner] if width else matrix
        labels = csgraph.connected_components(rest, directed=False)[1]
        sizes = np.bincount(labels, minlength=1).astype(float)
        work = 10 * (sizes**3).sum() + n * (width + 100.0) * width
        if sizes.max() <= MOST_DENSE and sizes @ sizes + n * width <= MOST_ENTRIES and work < least:
            best, least = (border.copy(), labels, True), work
        degrees = np.diff(rest.indptr) * (sizes[labels] > SMALL_BLOCK)
        if not degrees.any():
            break
        hubs = inner[2 * degrees >= degrees.max()]
        # A chain has no hubs, and falls apart when cut here and there.
        hubs = hubs[:: SMALL_BLOCK if degrees.max() < _THIN else 1]
        if width + hubs.size > min(MOST_DENSE, MOST_ENTRIES / n):
            break
        border[hubs] = True
    return best or (border, np.arange(inner.size), False)
