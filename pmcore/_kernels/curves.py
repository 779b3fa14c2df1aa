"""Each person's log-posterior of ability, on the window of grid nodes where it matters.

Windows are ragged: row ``j`` of ``spans`` holds a person's first node, number of nodes and offset
into one flat array of values. A window has ``HALO`` spare nodes at each end for interpolation.
"""

import numpy as np

from pmcore._kernels.grid import CHUNK, HALO
from pmcore._kernels.rows import decode
from pmcore._kernels.simd import (
    WIDTH,
    helper,
    kernel,
    larger,
    largest,
    load,
    reaching,
    splat,
    store,
)

# A second mode is looked for wherever the coarse search comes this close to its best value.
_SEARCH_DEPTH = 18.0


@helper
def _quadratic(terms: tuple[float, float, float], theta: float) -> float:
    return terms[0] + theta * (terms[1] + theta * terms[2])


@helper
def _prior_terms(mu: float, precision: float) -> tuple[float, float, float]:
    return -0.5 * precision * mu * mu, precision * mu, -0.5 * precision


@kernel
def linear_curves(
    chosen: np.ndarray,
    sums: np.ndarray,
    base: np.ndarray,
    nodes: np.ndarray,
    last: int,
    mu: np.ndarray,
    precision: np.ndarray,
    depth: float,
    spans: np.ndarray,
    values: np.ndarray,
) -> int:
    """Fill the windows of complete rows of linear families, and return the space used.

    Their log-likelihood is one shared ``base`` curve plus a straight line, and it is concave.
    """
    used = 0
    for j in range(chosen.size):
        if not chosen[j]:
            continue
        prior = _prior_terms(mu[j], precision[j])
        terms = (prior[0] - sums[1, j], prior[1] + sums[0, j], prior[2])
        mode, width = HALO, last - HALO + 1
        while width > 1:
            half = width // 2
            q = np.uint64(mode + half)
            p = q - np.uint64(1)
            rise = base[q] - base[p] + _quadratic(terms, nodes[q]) - _quadratic(terms, nodes[p])
            mode += half * (rise > 0.0)
            width -= half
        floor = base[mode] + _quadratic(terms, nodes[mode]) - depth
        low, high = max(mode - 1, HALO), min(mode + 1, last)
        while low > HALO and base[low] + _quadratic(terms, nodes[low]) > floor:
            low -= 1
        while high < last and base[high] + _quadratic(terms, nodes[high]) > floor:
            high += 1
        start, size = low - HALO, high - low + 2 * HALO + 1
        spans[j, 0], spans[j, 1], spans[j, 2] = start, size, used
        for k in range(0, size, WIDTH):
            theta = load(nodes, start + k)
            line = splat(terms[0]) + theta * (splat(terms[1]) + theta * splat(terms[2]))
            store(values, used, load(base, start + k) + line)
            used += WIDTH
    return used


@helper
def _add_up(
    table: np.ndarray,
    extra: np.ndarray,
    nodes: np.ndarray,
    start: int,
    codes: np.ndarray,
    count: int,
    prior: tuple[float, float, float],
    out: np.ndarray,
) -> None:
    """Sum the answers' table rows, an ``extra`` row and the prior on one chunk of nodes."""
    stride = table.shape[1]
    left, right = load(extra, start), load(extra, start + WIDTH)
    for k in range(count):
        at = np.int64(codes[k]) * stride + start
        left, right = left + load(table, at), right + load(table, at + WIDTH)
    store(out, start, left)
    store(out, start + WIDTH, right)
    for at in range(start, start + CHUNK, WIDTH):
        theta = load(nodes, at)
        line = splat(prior[0]) + theta * (splat(prior[1]) + theta * splat(prior[2]))
        store(out, at, load(out, at) + line)


@helper
def _extent(
    curve: np.ndarray, inside: np.ndarray, begin: int, end: int, depth: float
) -> tuple[int, int]:
    """Return the first and last node within ``depth`` of a curve's top, among those ``inside``."""
    top = splat(-np.inf)
    for q in range(begin, end, WIDTH):
        top = larger(load(curve, q) + load(inside, q), top)
    floor, low, high = splat(largest(top) - depth), end, begin
    for q in range(begin, end, WIDTH):
        first, final = reaching(load(curve, q) + load(inside, q), floor)
        low, high = min(low, q + first if final >= 0 else end), q + final if final >= 0 else high
    return low, high


@kernel
def general_curves(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    first_code: np.ndarray,
    chosen: np.ndarray,
    sums: np.ndarray,
    table: np.ndarray,
    extra: np.ndarray,
    coarse_table: np.ndarray,
    coarse: np.ndarray,
    nodes: np.ndarray,
    last: int,
    mu: np.ndarray,
    precision: np.ndarray,
    depth: float,
    spans: np.ndarray,
    values: np.ndarray,
    used: int,
) -> None:
    """Fill the windows of any rows: search the ``coarse`` nodes, then grow until both ends fall.

    ``sums`` adds a straight line to each row, as in `linear_curves`.
    """
    codes = np.empty(first_code.size + 1, np.uint32)
    rough, curve, coarse_nodes = np.empty(CHUNK), np.empty(nodes.size + WIDTH), np.empty(CHUNK)
    coarse_extra = np.empty(CHUNK)
    for k in range(CHUNK):
        coarse_nodes[k], coarse_extra[k] = nodes[coarse[k]], extra[coarse[k]]
    everywhere, inside = np.zeros(CHUNK), np.full(nodes.size, -np.inf)
    inside[HALO : last + 1] = 0.0
    for j in range(chosen.size):
        if not chosen[j]:
            continue
        count = decode(dense, indptr, indices, answers, first_code, j, codes)
        normal = _prior_terms(mu[j], precision[j])
        prior = (normal[0] - sums[1, j], normal[1] + sums[0, j], normal[2])
        _add_up(coarse_table, coarse_extra, coarse_nodes, 0, codes, count, prior, rough)
        first, final = _extent(rough, everywhere, 0, CHUNK, _SEARCH_DEPTH)
        begin = end = coarse[first] // CHUNK * CHUNK
        while end <= coarse[final]:
            _add_up(table, extra, nodes, end, codes, count, prior, curve)
            end += CHUNK
        while True:
            low, high = _extent(curve, inside, begin, end, depth)
            low, high = max(min(low, last) - 1, HALO), min(max(high, HALO) + 1, last)
            if high + HALO >= end:
                start, end = end, end + CHUNK
            elif low - HALO < begin:
                start = begin = begin - CHUNK
            else:
                break
            _add_up(table, extra, nodes, start, codes, count, prior, curve)
        start, size = low - HALO, high - low + 2 * HALO + 1
        spans[j, 0], spans[j, 1], spans[j, 2] = start, size, used
        for k in range(0, size, WIDTH):
            store(values, used, load(curve, start + k))
            used += WIDTH
