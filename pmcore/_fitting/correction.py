"""A coreset's curvature, corrected by what a full pass tells of the full data's.

Calibration matches the gradient, and leaves each item's curvature a sample's estimate. The pass
also gives the information that the items and the population would have if abilities were known. As
in a survey's ratio estimator, the coreset's is rescaled until it agrees on that.
"""

import numpy as np
from scipy import sparse

from pmcore._fitting.curvature import Information
from pmcore._fitting.elimination import block_entries, whiten
from pmcore._fitting.information import known_information, prior_information
from pmcore._fitting.objective import Objective, State

# More parameters of no one item than this are effects, and are rescaled one by one.
_MOST_SHARED = 200


def corrected(
    curvature: Information, coreset: tuple[Objective, State], full: tuple[Objective, State]
) -> Information:
    """Return ``S curvature S'``, where ``S`` mixes one item's parameters, or the shared ones."""
    prior, size = prior_information(*coreset, exact=True), len(curvature.columns)
    matrices = [known_information(*each) + prior for each in (coreset, full)]
    problem = full[0].problem
    shared = np.flatnonzero(~problem.is_of_one_item)
    shared = shared[None] if shared.size <= _MOST_SHARED else shared[:, None]
    factor = sparse.csr_array((size, size))
    for slots in (slots for slots in (problem.blocks, shared) if (slots >= 0).any()):
        real, rows, columns = block_entries(slots)
        blocks = np.tile(np.eye(slots.shape[1]), (2, len(slots), 1, 1))
        for block, matrix in zip(blocks, matrices, strict=True):
            block[real] = matrix[rows, columns]
        ours, theirs = (whiten(block).transpose(0, 2, 1) for block in blocks)
        factor += sparse.csr_array(
            (np.linalg.solve(theirs, ours)[real], (rows, columns)), factor.shape
        )
    return Information(
        factor @ curvature.matrix @ factor.T, factor @ curvature.columns, curvature.core
    )
