"""Build a matrix from a list of person-item pairs: long tables and sparse matrices."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmcore._data.cells import show
from pmcore._data.coding import with_either_sign
from pmcore._data.labels import check_shape
from pmcore._data.options import Duplicates, Options
from pmcore._data.responses import Responses
from pmcore._data.stores import MISSING, Block, MemoryStore
from pmcore._guards import require_memory

_SPARSE_BELOW_SHARE = 0.1
_SPARSE_FROM_CELLS = 100_000


def from_pairs(
    rows: np.ndarray,
    columns: np.ndarray,
    values: pd.Series,
    persons: pd.Index,
    items: pd.Index,
    options: Options,
) -> Responses:
    """Place each raw value at its row and column."""
    shape = len(persons), len(items)
    check_shape(shape)
    codes = with_either_sign(
        lambda coding: coding.encode_pairs(values, persons, rows, columns), options.coding(items)
    )
    cells = rows.astype(np.int64) * shape[1] + columns
    answered = codes != MISSING
    unanswered = cells[~answered]
    if unanswered.size:
        cells, codes = cells[answered], codes[answered]
    cells, codes = _distinct(cells, codes, options.duplicates, persons, items)

    size = shape[0] * shape[1]
    block: Block
    few = size >= _SPARSE_FROM_CELLS and len(cells) < _SPARSE_BELOW_SHARE * size
    if few and options.absent != "wrong":
        block = _compress(cells, codes, shape)
    else:
        require_memory(
            size,
            f"A full matrix of {shape[0]:,} x {shape[1]:,} responses",
            "If absent pairs were never asked, pass absent='missing'. Otherwise write the matrix "
            "to Zarr in parts and read it with on_disk=True.",
        )
        flat = np.full(size, 0 if options.absent == "wrong" else MISSING, np.uint8)
        flat[unanswered] = MISSING
        flat[cells] = codes
        block = flat.reshape(shape)
    return Responses(MemoryStore(block), persons, items)


def from_sparse(matrix: Any, options: Options) -> Responses:
    """Read a SciPy sparse matrix, whose stored zeros are wrong answers."""
    options.allow("a sparse matrix", "missing", "key", "duplicates", "absent")
    check_shape(matrix.shape)
    # COO keeps stored zeros and repeated pairs, which a conversion to CSR would add up.
    entries = matrix.tocoo()
    undecided = options.absent is None and options.key is None
    if undecided and not _stores_wrong_answers(entries.data, options):
        raise ValueError(
            "The sparse matrix stores no zeros, so its wrong answers were probably dropped when "
            "it was built. Pass it through pmcore.as_responses with absent='wrong' if absent "
            "cells are wrong answers, or absent='missing' if they were not answered."
        )
    persons, items = map(pd.RangeIndex, matrix.shape)
    values = pd.Series(entries.data, copy=False)
    return from_pairs(entries.row, entries.col, values, persons, items, options)


def _stores_wrong_answers(values: np.ndarray, options: Options) -> bool:
    return any((values == code).any() for code in (0, -1) if code not in options.missing_codes)


def _distinct(
    cells: np.ndarray, codes: np.ndarray, rule: Duplicates, persons: pd.Index, items: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the answers by cell, and leave one for each."""
    if (cells[1:] > cells[:-1]).all():
        return cells, codes
    order = np.argsort(cells, kind="stable")
    cells, codes = cells[order], codes[order]
    starts = np.r_[True, cells[1:] != cells[:-1]]
    if starts.all():
        return cells, codes
    if rule == "error":
        row, column = divmod(int(cells[starts.argmin()]), len(items))
        raise ValueError(
            f"Some person-item pairs are repeated ({len(np.unique(cells[~starts])):,} in all), "
            f"such as person {show(persons[row])}, item {show(items[column])}. Tell "
            "pmcore.as_responses or pmcore.read_responses which answer counts: duplicates='first', "
            "'last', 'any' (right if any is right) or 'all' (right if all are)."
        )
    if rule in ("first", "last"):
        return cells[starts], codes[starts if rule == "first" else np.roll(starts, -1)]
    combine = np.maximum if rule == "any" else np.minimum
    return cells[starts], combine.reduceat(codes, np.flatnonzero(starts))


def _compress(cells: np.ndarray, codes: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    index = np.int32 if max(len(cells), *shape) < 2**31 else np.int64
    pointers = np.searchsorted(cells, np.arange(shape[0] + 1, dtype=np.int64) * shape[1])
    return sparse.csr_array(
        (codes, (cells % shape[1]).astype(index), pointers.astype(index)), shape=shape
    )
