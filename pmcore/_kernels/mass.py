"""Statistics of persons' mass on the grid (see ``abilities.py``)."""

import numpy as np

from pmcore._data.stores import MISSING
from pmcore._kernels.rows import decode
from pmcore._kernels.simd import WIDTH, kernel, load, splat, store, total

# The most polynomials of a posterior, reached where its SD times the steepest slope is 2.
MAX_RANK = 10
# Items are counted this many at a time, so that their rows of counts stay in the processor's cache.
_SLAB = 128


@kernel
def moments(spans: np.ndarray, mass: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the sums of mass times theta and of mass times its square, in two rows."""
    found = np.empty((2, spans.shape[0]))
    for j in range(spans.shape[0]):
        first = second = splat(0.0)
        for q in range(0, spans[j, 1], WIDTH):
            theta = load(nodes, spans[j, 0] + q)
            part = load(mass, spans[j, 2] + q) * theta
            first, second = first + part, second + part * theta
        found[0, j], found[1, j] = total(first), total(second)
    return found


@kernel
def at_nodes(spans: np.ndarray, mass: np.ndarray, weights: np.ndarray, n_nodes: int) -> np.ndarray:
    """Return the rows' weighted mass at each node."""
    persons = np.zeros(n_nodes)
    for j in range(weights.size):
        if weights[j] != 0.0:
            for q in range(0, spans[j, 1], WIDTH):
                at, part = spans[j, 0] + q, splat(weights[j]) * load(mass, spans[j, 2] + q)
                store(persons, at, load(persons, at) + part)
    return persons


@kernel
def general_counts(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    spans: np.ndarray,
    mass: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add each row's weighted mass to the rows of ``counts`` for its codes: whole vectors long."""
    codes = np.empty(first.size + 1, np.uint32)
    stride, parts = counts.shape[1], np.empty(counts.shape[1] + 3 * WIDTH)
    for begin in range(0, max(dense.shape[1], 1), _SLAB):
        end = min(begin + _SLAB, dense.shape[1])
        for j in range(chosen.size):
            if not chosen[j]:
                continue
            if indptr.size:
                count = decode(dense, indptr, indices, answers, first, j, codes)
            else:
                count = 0
                for i in range(np.uint64(begin), np.uint64(end)):
                    codes[np.uint64(count)] = first[i] + dense[j, i]
                    count += dense[j, i] != MISSING
            # The window is widened to whole cache lines, since a store across two is slow.
            size, shift = spans[j, 1], spans[j, 0] % WIDTH
            store(parts, 0, splat(0.0))
            for q in range(0, size, WIDTH):
                store(parts, shift + q, splat(weights[j]) * load(mass, spans[j, 2] + q))
                store(parts, shift + q + WIDTH, splat(0.0))
            for q in range(0, shift + size, WIDTH):
                part, start = load(parts, q), spans[j, 0] - shift + q
                for k in range(count):
                    at = np.int64(codes[k]) * stride + start
                    store(counts, at, load(counts, at) + part)


@kernel
def answer_scores(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    first: np.ndarray,
    slots: np.ndarray,
    spans: np.ndarray,
    mass: np.ndarray,
    table: np.ndarray,
    scores: np.ndarray,
    columns: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Sum mass times the tabulated derivatives of each answer, into zeroed ``scores``.

    A code's row of ``slots`` holds its first row in the table, its item's first value and its
    number of values. A dense block fills persons x values. A sparse one fills a CSR matrix, with
    its ``columns`` and the ``ends`` of its rows.
    """
    stride, width, used = table.shape[1], scores.size // max(spans.shape[0], 1), 0
    codes = np.empty(first.size + 1, np.uint32)
    for j in range(spans.shape[0]):
        start, size, offset = spans[j, 0], spans[j, 1], spans[j, 2]
        for k in range(decode(dense, indptr, indices, answers, first, j, codes)):
            row, column, count = slots[codes[k], 0], slots[codes[k], 1], slots[codes[k], 2]
            out = used if indptr.size else j * width + column
            for p in range(0, count, 2):
                at, other = (row + p) * stride + start, min(p + 1, count - 1) - p
                one = two = splat(0.0)
                for q in range(0, size, WIDTH):
                    part = load(mass, offset + q)
                    one = one + part * load(table, at + q)
                    two = two + part * load(table, at + other * stride + q)
                scores[np.uint64(out + p)] = total(one)
                scores[np.uint64(out + p + other)] = total(two)
            if indptr.size:
                for p in range(count):
                    columns[used + p] = column + p
                used += count
        ends[j] = used


@kernel
def answer_totals(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    first: np.ndarray,
    starts: np.ndarray,
    table: np.ndarray,
) -> np.ndarray:
    """Add up each row's answers' table rows, on the eight nodes from its entry of ``starts``."""
    found, stride = np.empty((starts.size, WIDTH)), table.shape[1]
    codes = np.empty(first.size + 1, np.uint32)
    for j in range(starts.size):
        running = splat(0.0)
        for k in range(decode(dense, indptr, indices, answers, first, j, codes)):
            running = running + load(table, np.int64(codes[k]) * stride + starts[j])
        store(found, j * WIDTH, running)
    return found


@kernel
def contrasts(
    spans: np.ndarray, mass: np.ndarray, nodes: np.ndarray, steepest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return mass times each posterior's orthonormal polynomials, and how many each one needs.

    A function's posterior variance is the sum of its squared products with them. Item curves are
    nearly straight across a narrow posterior, so two or three suffice there.
    """
    used = 0
    for j in range(spans.shape[0]):
        used = max(used, spans[j, 2] + spans[j, 1] + WIDTH)
    found, ranks = np.zeros((MAX_RANK, used)), np.empty(spans.shape[0], np.int64)
    current, previous = np.empty(nodes.size), np.empty(nodes.size)
    for j in range(spans.shape[0]):
        start, size, offset = spans[j, 0], spans[j, 1], spans[j, 2]
        for q in range(size):
            current[q], previous[q] = 1.0, 0.0
        ranks[j], norm, wanted = 0, 0.0, 2
        while ranks[j] < wanted:
            centre = square = 0.0
            for q in range(size):
                centre += mass[offset + q] * current[q] ** 2 * nodes[start + q]
            for q in range(size):
                following = (nodes[start + q] - centre) * current[q] - norm * previous[q]
                previous[q], current[q] = current[q], following
                square += mass[offset + q] * following**2
            if not square > 0.0:
                break
            norm = np.sqrt(square)
            if ranks[j] == 0:
                wanted = min(int(2.0 + 4.0 * norm * steepest), MAX_RANK)
            for q in range(size):
                current[q] /= norm
                found[ranks[j], offset + q] = mass[offset + q] * current[q]
            ranks[j] += 1
    return found, ranks
