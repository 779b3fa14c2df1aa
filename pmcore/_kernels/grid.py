"""The ability grid, and the interpolation between its nodes.

A person's log-likelihood is as smooth as the steepest item curve, however long the test. So the
spacing follows the largest slope, and anything finer is read from the polynomial through the
eight nearest nodes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# The nodes on each side that interpolation reads, those of two vectors, and the most in one cell.
HALO, CHUNK, MAX_REFINEMENT = 4, 16, 1024

# Spacing x slope. At 0.4 an item's interpolated log-probability is off by under 1e-6.
_RESOLUTION = 0.4
# Samplers try wild values, for which a finer grid would only fill the memory.
_MAX_CELLS = 2048

# Row t holds the power series of node t's Lagrange polynomial, about the middle of the cell.
POWER_SERIES = np.ascontiguousarray(
    np.linalg.inv(np.vander(np.arange(2 * HALO) - HALO + 0.5, increasing=True)).T
)
POWERS_FIRST = np.ascontiguousarray(POWER_SERIES.T)
# Row k holds the eight nodes' weights at k / MAX_REFINEMENT of the way across the cell.
INTERPOLATION = (
    np.vander(np.arange(MAX_REFINEMENT) / MAX_REFINEMENT - 0.5, 2 * HALO, increasing=True)
    @ POWER_SERIES.T
)


@dataclass(frozen=True)
class Grid:
    """Equally spaced abilities from ``lower``, with spare nodes beyond both ends."""

    lower: float
    spacing: float
    n_cells: int

    @classmethod
    def between(
        cls, lower: float, upper: float, slopes: np.ndarray, *, exact: bool, coarser: float = 1.0
    ) -> "Grid":
        """Cover a range. With ``exact`` the ends are nodes, so that they act as bounds."""
        wanted = min(_RESOLUTION / max(np.abs(slopes).max(), 1e-12), (upper - lower) / 64)
        wanted *= coarser
        # A ladder of spacings keeps the nodes still while the parameters move a little.
        spacing = 2.0 ** (math.floor(4 * math.log2(wanted)) / 4)
        spacing = max(spacing, (upper - lower) / _MAX_CELLS)
        if not exact:
            lower = math.floor(lower / spacing) * spacing
        n_cells = math.ceil((upper - lower) / spacing)
        return cls(lower, (upper - lower) / n_cells if exact else spacing, n_cells)

    @property
    def last(self) -> int:
        """The index of the upper end; that of the lower end is ``HALO``."""
        return HALO + self.n_cells

    @property
    def ends(self) -> np.ndarray:
        """The lowest and the highest ability."""
        return self.lower + self.spacing * np.array([0.0, self.n_cells])

    @cached_property
    def nodes(self) -> np.ndarray:
        """All nodes, padded so that kernels may read and write whole vectors."""
        size = -(-(self.last + HALO + CHUNK // 2 + 1) // CHUNK) * CHUNK
        return self.lower + self.spacing * (np.arange(size) - HALO)
