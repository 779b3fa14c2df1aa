"""SciPy's sparse matrices."""

import numpy as np
import pandas as pd
from scipy import sparse

from pmcore._data.coding.encoder import Coding
from pmcore._data.labels import check_shape
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.storage.pairs import Pairs
from pmcore._data.stores import Store


def from_sparse(matrix: sparse.sparray | sparse.spmatrix, options: Options) -> Raw:
    """Lay out a sparse matrix, whose stored zeros are answers."""
    options.allow("a sparse matrix", "duplicates", "absent")
    check_shape(matrix.shape)
    # COO keeps stored zeros and repeated pairs, which a conversion to CSR would add up.
    entries = matrix.tocoo()
    persons, items = map(pd.RangeIndex, matrix.shape)
    values = pd.Series(entries.data, copy=False)
    pairs = Pairs(entries.row, entries.col, values, persons, options.duplicates, options.absent)

    def store(coding: Coding) -> Store:
        if options.absent is None and _lost_its_zeros(entries.data, coding):
            raise ValueError(
                "The sparse matrix stores no zeros, so its wrong answers were probably dropped "
                "when it was built. Pass it through pmcore.as_responses with absent='wrong' if "
                "absent cells are scores of 0, or absent='missing' if they were not answered."
            )
        return pairs.store(coding)

    return Raw(persons, items, store, unlabelled=True)


def _lost_its_zeros(values: np.ndarray, coding: Coding) -> bool:
    rules = [rule for rule in coding.rules if 0 in rule.positions()]
    lowest = {code for rule in rules for code in {0, -1} - rule.missing}
    return bool(rules) and not any((values == code).any() for code in lowest)
