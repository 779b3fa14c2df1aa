"""Information matrices and their inverses, with no items x items matrix unless it is small."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from pmcore._fitting.elimination import Factor, eliminate
from pmcore._kernels.blocks import whiten_blocks

Matrix: TypeAlias = np.ndarray | sparse.csr_array

# Eigenvalues of a matrix with unit diagonal that fall below this mean "not identified".
_FLOOR = 1e-9
MOST_SHARED = 200
# Up to this size, a dense factorisation is quicker than finding a sparse one.
_SMALL = 300
# Up to this one, dense arithmetic takes less time than SciPy needs to set up a sparse product.
_TINY = 100


@dataclass(frozen=True, eq=False)
class Covariance:
    """``W (I + V diag(1 / stretch - 1) V') W'``, where ``V`` has orthonormal columns.

    It is the inverse of an information matrix if ``definite``, and otherwise of a repaired one.
    Unless it is ``whole``, that matrix was too tangled to keep all of its cross terms.
    """

    whitener: Matrix
    directions: np.ndarray
    stretch: np.ndarray
    definite: bool
    whole: bool = True

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the Newton step."""
        white = self.whitener.T @ gradient
        return self.whitener @ self._scaled(white, 1 / self.stretch)

    def root(self, normal: np.ndarray) -> np.ndarray:
        """Turn standard normal columns into draws with this covariance."""
        return self.whitener @ self._scaled(normal, self.stretch**-0.5)

    def whiten(self, gradients: np.ndarray) -> np.ndarray:
        """Return gradients in units where their length is their Newton step's."""
        return self._scaled(self.whitener.T @ gradients, self.stretch**-0.5)

    def _scaled(self, white: np.ndarray, factors: np.ndarray) -> np.ndarray:
        if not factors.size:
            return white
        return white + self.directions @ ((self.directions.T @ white).T * (factors - 1)).T

    def standard_errors(self, jacobian: Matrix | None = None) -> np.ndarray:
        """Return those of the parameters, or of functions with the given derivatives."""
        rows = self.whitener if jacobian is None else jacobian @ self.whitener
        extra = (rows @ self.directions) ** 2 @ (1 / self.stretch - 1)
        return np.sqrt(np.maximum((rows * rows).sum(axis=1) + extra, 0.0))

    def widened(self, index: np.ndarray, columns: np.ndarray) -> "Covariance":
        """Let parameters that were cut off vary, and move all others as ``columns`` say."""
        kept = np.ones(len(columns))
        kept[index] = 0.0
        placed = sparse.csr_array(columns) @ sparse.eye_array(kept.size, format="csr")[index]
        return replace(self, whitener=self.whitener @ sparse.diags_array(kept) + placed)

    @cached_property
    def scale(self) -> np.ndarray:
        """The parameters' standard errors."""
        return self.standard_errors()


@dataclass(frozen=True, eq=False)
class Information:
    """Minus the Hessian of a log-posterior: ``matrix + U C U'`` for a few columns ``U``.

    Each row of ``blocks`` lists the parameters that belong to one item alone, padded with -1.
    ``uncut`` is what this one was made from by `without`.
    """

    matrix: Matrix
    columns: np.ndarray
    core: np.ndarray
    blocks: np.ndarray
    uncut: "Information | None" = None
    _inverses: dict[bytes, Covariance] = field(default_factory=dict)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector."""
        if len(self.columns) <= _TINY:
            return self._whole @ vector
        return self.matrix @ vector + self.columns @ (self.core @ (self.columns.T @ vector))

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal, but for the low-rank term."""
        return self.matrix.diagonal()

    @cached_property
    def shared(self) -> np.ndarray:
        """The parameters that belong to no one item."""
        flags = np.ones(len(self.columns), bool)
        flags[self.blocks[self.blocks >= 0]] = False
        return np.flatnonzero(flags)

    def inverse(self, fixed: np.ndarray | None = None) -> Covariance:
        """Return the covariance, with the ``fixed`` parameters cut off from the others."""
        free = np.ones(len(self.columns)) if fixed is None else 1.0 - fixed
        key = np.packbits(free > 0).tobytes()
        if key not in self._inverses:
            if len(self._inverses) > 3:
                self._inverses.popitem()
            self._inverses[key] = self._inverse(free)
        return self._inverses[key]

    def _inverse(self, free: np.ndarray) -> Covariance:
        if free.size <= _TINY or self._is_dense:
            found = self._dense(free)
            # A repair by blocks leaves the items that need none as they are.
            if found.definite or self._is_dense:
                return found
        return self._eliminated(free) if self._tangled else self._by_blocks(free)

    @cached_property
    def _whole(self) -> np.ndarray:
        matrix = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()
        return matrix + self.columns @ self.core @ self.columns.T

    def without(self, cut: np.ndarray) -> "Information":
        """Return the information with some parameters known: theirs is the identity."""
        if not cut.any():
            return self
        matrix = cut_off(self.matrix, cut)
        return Information(matrix, self.columns * ~cut[:, None], self.core, self.blocks, self)

    def plus(self, extra: sparse.sparray) -> "Information":
        """Return the information with a matrix added."""
        if not extra.count_nonzero():
            return self
        return Information(
            self.matrix + sparse.csr_array(extra), self.columns, self.core, self.blocks
        )

    def log_determinant(self) -> float:
        """Return the logarithm of the determinant's size."""
        if self._is_dense:
            return np.linalg.slogdet(self._whole)[1]
        white = self._factor.whitener.T @ self.columns
        change = np.eye(len(self.core)) + self.core @ white.T @ white
        return self._factor.log_determinant + np.linalg.slogdet(change)[1]

    @property
    def _is_dense(self) -> bool:
        return isinstance(self.matrix, np.ndarray) or (
            len(self.columns) <= _SMALL and self._tangled
        )

    @cached_property
    def _factor(self) -> Factor:
        return eliminate(sparse.csr_array(self.matrix), whiten)

    @cached_property
    def _tangled(self) -> bool:
        """Whether there is more to the matrix than items' own blocks and a narrow border."""
        if self.shared.size > MOST_SHARED:
            return True
        owner, matrix = np.full(len(self.columns), -1), sparse.csr_array(self.matrix)
        owner[self.blocks[self.blocks >= 0]] = np.nonzero(self.blocks >= 0)[0]
        ours, theirs = np.repeat(owner, np.diff(matrix.indptr)), owner[matrix.indices]
        return bool(((ours != theirs) & (ours >= 0) & (theirs >= 0)).any())

    def _eliminated(self, free: np.ndarray) -> Covariance:
        if free.all():
            factor = self._factor
        else:
            factor = eliminate(cut_off(self.matrix, free == 0, np.abs(self.diagonal)), whiten)
        low_rank = self.columns * free[:, None]
        found = _updated(factor.whitener, low_rank, self.core, factor.definite)
        return replace(found, whole=factor.whole)

    def _dense(self, free: np.ndarray) -> Covariance:
        matrix = self._whole
        cut = matrix * np.outer(free, free)
        np.fill_diagonal(cut, np.where(free > 0, matrix.diagonal(), np.abs(matrix.diagonal())))
        nothing = (np.zeros((free.size, 0)), np.zeros(0))
        if not free.size:  # LAPACK would print a complaint.
            return Covariance(cut, *nothing, True)
        try:
            factor = linalg.cholesky(cut, check_finite=False)
            if (factor.diagonal() ** 2 > _FLOOR * cut.diagonal()).all():
                return Covariance(linalg.lapack.dtrtri(factor)[0], *nothing, True)
        except linalg.LinAlgError:
            pass
        return Covariance(whiten(cut[None])[0][0], *nothing, False)

    def _by_blocks(self, free: np.ndarray) -> Covariance:
        slots, blocks, order, pattern = self._own_blocks
        roots = np.empty(blocks.shape)
        if (failed := whiten_blocks(blocks, np.append(free, 1.0)[slots], _FLOOR, roots)).any():
            roots[failed] = whiten(roots[failed])[0]
        whitener = sparse.csr_array((roots.ravel()[order], *pattern), shape=(free.size, free.size))
        low_rank, core = self._with_border
        return _updated(whitener, low_rank * free[:, None], core, not failed.any())

    @cached_property
    def _own_blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """Each item's and shared parameter's slots and block, and their place in a CSR matrix."""
        singles = np.full((self.shared.size, self.blocks.shape[1]), -1)
        singles[:, 0] = self.shared
        slots = np.concatenate([self.blocks, singles])
        real, rows, columns = block_entries(slots)
        blocks = np.tile(np.eye(slots.shape[1]), (len(slots), 1, 1))
        if rows.size:
            blocks[real] = self.matrix[rows, columns]
        places = sparse.csr_array((np.flatnonzero(real), (rows, columns)), self.matrix.shape)
        return slots, blocks, places.data, (places.indices, places.indptr)

    @cached_property
    def _with_border(self) -> tuple[np.ndarray, np.ndarray]:
        size, diagonal, shared = len(self.columns), self.diagonal, self.shared
        low_rank, core = self.columns, self.core
        if shared.size:
            # The rows and columns of parameters that many items share are a low-rank border.
            border = sparse.csr_array(self.matrix)[:, shared].toarray()
            marks = np.zeros((size, shared.size))
            marks[shared, np.arange(shared.size)] = 1
            border[shared, np.arange(shared.size)] = 0
            border[shared] /= 2
            lengths = np.sqrt(np.abs(diagonal[shared])) + 1e-300
            low_rank = np.hstack([low_rank, marks * lengths, border / lengths])
            core = linalg.block_diag(core, np.kron([[0, 1], [1, 0]], np.eye(shared.size)))
        return low_rank, core


def _updated(whitener: Matrix, columns: np.ndarray, core: np.ndarray, definite: bool) -> Covariance:
    """Add a low-rank term to the information that ``whitener`` inverts."""
    basis, triangle = np.linalg.qr(whitener.T @ columns)
    change, rotation = np.linalg.eigh(triangle @ core @ triangle.T)
    definite = definite and bool((1 + change > _FLOOR).all())
    stretch = np.maximum(np.abs(1 + change), _FLOOR)
    return Covariance(whitener, basis @ rotation, stretch, definite)


def cut_off(matrix: Matrix, cut: np.ndarray, diagonal: np.ndarray | float = 1.0) -> Matrix:
    """Return a matrix with nothing but ``diagonal`` in the flagged rows and columns."""
    if not cut.any():
        return matrix
    kept = sparse.diags_array(1.0 - cut, format="csr")
    return kept @ matrix @ kept + sparse.diags_array(cut * diagonal, format="csr")


def block_entries(slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which entries of the slots' square blocks are real, and their rows and columns."""
    rows, columns = np.broadcast_arrays(slots[:, :, None], slots[:, None, :])
    real = (rows >= 0) & (columns >= 0)
    return real, rows[real], columns[real]


def whiten(blocks: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return ``W`` with ``W W'`` each block's inverse, and whether all were positive definite.

    Negative curvature counts by its size, so that a Newton step still goes uphill.
    """
    scale = np.maximum(np.abs(np.einsum("kii->ki", blocks)), 1e-12) ** -0.5
    values, vectors = np.linalg.eigh(blocks * scale[:, :, None] * scale[:, None, :])
    halves = vectors * np.maximum(np.abs(values), _FLOOR)[:, None, :] ** -0.5
    return scale[:, :, None] * (halves @ vectors.transpose(0, 2, 1)), bool((values > _FLOOR).all())
