"""Information matrices and their inverses, with no items x items matrix unless it is small."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pmcore._fitting.elimination import FLOOR, SMALL_BLOCK, Elimination, inverse_roots

Matrix: TypeAlias = np.ndarray | sparse.csr_array

# Up to this size, dense arithmetic takes less time than SciPy needs to set up a sparse product.
_TINY = 100
# So many random probes estimate a share to within 0.07 at worst, and one near 0 or 1 far better,
# once the directions that move all items together are taken out. Each scale has two of those.
_PROBES, _DEFLATED = 48, 8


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

    @classmethod
    def of(cls, whitener: np.ndarray, definite: bool = True) -> "Covariance":
        """Return ``W W'``."""
        return cls(whitener, np.zeros((len(whitener), 0)), np.zeros(0), definite)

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

    def share_of(self, part: Matrix) -> np.ndarray:
        """Return the share of each variance that is due to one ``part`` of the information.

        For this covariance C, that is the diagonal of ``C part C`` over C's own. The directions
        that many parameters share are summed exactly, since they would give all of them the same
        error. Random probes estimate the rest, as in Hutch++ (Meyer and others, 2021).
        """
        variance, dot = self.scale**2, partial(np.einsum, "ik,ik->i")
        if self._is_block_diagonal:
            whole = self.whitener @ self.whitener.T
            return (whole @ part * whole).sum(axis=1) / variance
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (variance.size, _DEFLATED + _PROBES))
        basis, probes = np.hsplit(signs, [_DEFLATED])
        for _ in range(2):
            basis = np.linalg.qr(self.whiten(self.root(basis) / variance[:, None]))[0]
        common, others = self.root(basis), self.root(probes - basis @ (basis.T @ probes))
        of_common, of_others = self.whiten(part @ common), self.whiten(part @ others)
        exact = dot(self.root(2 * of_common - basis @ (basis.T @ of_common)), common)
        rest = dot(self.root(of_others - basis @ (basis.T @ of_others)), others)
        left = variance - dot(common, common)
        return (exact + left * rest / (dot(others, others) + 1e-300)) / variance

    @property
    def _is_block_diagonal(self) -> bool:
        """Whether it has only small blocks, so that products with it stay sparse."""
        if isinstance(self.whitener, np.ndarray) or self.stretch.size:
            return False
        return bool(np.bincount(sparse.csr_array(self.whitener).indices).max() <= SMALL_BLOCK)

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

    ``uncut`` is what this one was made from by `without`.
    """

    matrix: Matrix
    columns: np.ndarray
    core: np.ndarray
    uncut: "Information | None" = None
    _inverses: dict[bytes, Covariance] = field(default_factory=dict)

    @classmethod
    def of(cls, matrix: Matrix) -> "Information":
        """Return a matrix with no low-rank term."""
        return cls(matrix, np.zeros((matrix.shape[0], 0)), np.zeros((0, 0)))

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector."""
        if len(self.columns) <= _TINY:
            return self._whole @ vector
        return self.matrix @ vector + self.columns @ (self.core @ (self.columns.T @ vector))

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal, but for the low-rank term."""
        return self.matrix.diagonal()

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
        is_dense = isinstance(self.matrix, np.ndarray)
        if is_dense or free.size <= _TINY:
            (root,), definite = inverse_roots(self._whole[None], free[None])
            # A repair by blocks leaves the items that need none as they are.
            if definite or is_dense:
                return Covariance.of(root, definite)
        whitener, _, definite = self._parts.factor(free)
        basis, triangle = np.linalg.qr(whitener.T @ (self.columns * free[:, None]))
        change, rotation = np.linalg.eigh(triangle @ self.core @ triangle.T)
        definite &= bool((1 + change > FLOOR).all())
        stretch = np.maximum(np.abs(1 + change), FLOOR)
        return Covariance(whitener, basis @ rotation, stretch, definite, self._parts.whole)

    @cached_property
    def _whole(self) -> np.ndarray:
        matrix = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()
        return matrix + self.columns @ self.core @ self.columns.T

    def without(self, cut: np.ndarray) -> "Information":
        """Return the information with some parameters known: theirs is the identity."""
        if not cut.any():
            return self
        matrix = cut_off(self.matrix, cut)
        return Information(matrix, self.columns * ~cut[:, None], self.core, self)

    def plus(self, extra: sparse.sparray) -> "Information":
        """Return the information with a matrix added."""
        if not extra.count_nonzero():
            return self
        return Information(self.matrix + sparse.csr_array(extra), self.columns, self.core)

    def log_determinant(self) -> float:
        """Return the logarithm of the determinant's size."""
        if isinstance(self.matrix, np.ndarray):
            return np.linalg.slogdet(self._whole)[1]
        whitener, roots, _ = self._parts.factor(np.ones(len(self.columns)))
        white = whitener.T @ self.columns
        change = np.linalg.slogdet(np.eye(len(self.core)) + self.core @ white.T @ white)[1]
        return change - 2 * sum(np.linalg.slogdet(each)[1].sum() for each in roots)

    @cached_property
    def _parts(self) -> Elimination:
        return Elimination(sparse.csr_array(self.matrix))


def cut_off(matrix: Matrix, cut: np.ndarray, diagonal: np.ndarray | float = 1.0) -> Matrix:
    """Return a matrix with nothing but ``diagonal`` in the flagged rows and columns."""
    if not cut.any():
        return matrix
    kept = sparse.diags_array(1.0 - cut, format="csr")
    return kept @ matrix @ kept + sparse.diags_array(cut * diagonal, format="csr")
