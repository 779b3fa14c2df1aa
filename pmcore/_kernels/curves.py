"""Each person's log-posterior of ability, on the window of grid nodes where it matters.

Windows are ragged: row ``j`` of ``spans`` holds a person's first node, number of nodes and offset
into one flat array of values. A window has ``HALO`` spare nodes at each end for interpolation.
"""

import numpy as np

from pmcore._kernels.grid import CHUNK, HALO
from pmcore._kernels.rows import decode
from pmcore._kernels.simd import WIDTH, helper, kernel, load, splat, store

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


@kernel
def general_curves(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    first_code: np.ndarray,
    chosen: np.ndarray,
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
    """Fill the windows of any rows: search the ``coarse`` nodes, then grow until both ends fall."""
    codes = np.empty(first_code.size + 1, np.uint32)
    rough, curve, coarse_nodes = np.empty(CHUNK), np.empty(nodes.size + WIDTH), np.empty(CHUNK)
    coarse_extra = np.empty(CHUNK)
    for k in range(CHUNK):
        coarse_nodes[k], coarse_extra[k] = nodes[coarse[k]], extra[coarse[k]]
    for j in range(chosen.size):
        if not chosen[j]:
            continue
        count = decode(dense, indptr, indices, answers, first_code, j, codes)
        prior = _prior_terms(mu[j], precision[j])
        _add_up(coarse_table, coarse_extra, coarse_nodes, 0, codes, count, prior, rough)
        floor = -np.inf
        for k in range(CHUNK):
            floor = max(floor, rough[k] - _SEARCH_DEPTH)
        first, final = 0, CHUNK - 1
        while first < final and rough[first] < floor:
            first += 1
        while final > first and rough[final] < floor:
            final -= 1
        begin = end = coarse[first] // CHUNK * CHUNK
        peak, low, high = -np.inf, 0, 0
        while True:
            if end <= coarse[final] or high + HALO >= end:
                start, end = end, end + CHUNK
            elif low - HALO < begin:
                start = begin = begin - CHUNK
            else:
                break
            _add_up(table, extra, nodes, start, codes, count, prior, curve)
            for q in range(max(start, HALO), min(start + CHUNK, last + 1)):
                peak = max(peak, curve[q])
            low, high = max(begin, HALO), min(end - 1, last)
            while low < high and curve[low] < peak - depth:
                low += 1
            while high > low and curve[high] < peak - depth:
                high -= 1
            low, high = max(low - 1, HALO), min(high + 1, last)
        start, size = low - HALO, high - low + 2 * HALO + 1
        spans[j, 0], spans[j, 1], spans[j, 2] = start, size, used
        for k in range(0, size, WIDTH):
            store(values, used, load(curve, start + k))
            used += WIDTH
