"""Each person's gradient by the items' values."""

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block
from pmcore._families.itemset import ItemSet
from pmcore._kernels import mass
from pmcore._kernels.rows import unpack

# Score matrices are built this many numbers at a time.
PIECE = 1 << 19


def item_scores(
    itemset: ItemSet,
    block: Block,
    spans: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    slots: np.ndarray | None = None,
) -> np.ndarray | sparse.csr_array:
    """Return persons x the items' values, as sparse as the block.

    Other ``slots`` than the item set's read another table than that of the derivatives.
    """
    slots, first = itemset.slots if slots is None else slots, itemset.first_code
    shape, is_dense = (block.shape[0], slots[first, 2].sum()), isinstance(block, np.ndarray)
    size = np.prod(shape) if isinstance(block, np.ndarray) else slots[first, 2][block.indices].sum()
    layout = (
        np.zeros(size),
        np.empty(0 if is_dense else size, np.int64),
        np.zeros(shape[0] + 1, np.int64),
    )
    mass.answer_scores(
        *unpack(block), first, slots, spans, values, table, *layout[:2], layout[2][1:]
    )
    return layout[0].reshape(shape) if is_dense else sparse.csr_array(layout, shape)


def dense(matrix: np.ndarray | sparse.csr_array) -> np.ndarray:
    """Return a matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
