"""Statistics of persons' mass on the grid (see ``abilities.py``)."""

import numpy as np

from pmcore._kernels.rows import decode
from pmcore._kernels.simd import WIDTH, kernel, load, splat, store, total

MAX_RANK = 10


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
def linear_counts(
    dense: np.ndarray,
    chosen: np.ndarray,
    spans: np.ndarray,
    mass: np.ndarray,
    theta: np.ndarray,
    weights: np.ndarray,
    n_nodes: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return all that complete rows without guessing say about the items.

    That is their weight at each node, and each item's sums of weight and of weight times theta
    over its right answers.
    """
    persons = np.zeros(n_nodes)
    right = np.zeros((2, dense.shape[1]))
    for j in range(chosen.size):
        if not chosen[j]:
            continue
        weight, moment = weights[j], weights[j] * theta[j]
        for q in range(0, spans[j, 1], WIDTH):
            at = spans[j, 0] + q
            store(persons, at, load(persons, at) + splat(weight) * load(mass, spans[j, 2] + q))
        for i in range(dense.shape[1]):
            answer = np.float64(np.int32(dense[j, i]))
            right[0, i] += answer * weight
            right[1, i] += answer * moment
    return persons, right


@kernel
def general_counts(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    chosen: np.ndarray,
    spans: np.ndarray,
    mass: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add each row's weighted mass to ``counts[2 * item + answer]``."""
    codes = np.empty(counts.shape[0] // 2 + 1, np.uint32)
    stride = counts.shape[1]
    for j in range(chosen.size):
        if not chosen[j]:
            continue
        count = decode(dense, indptr, indices, answers, j, codes)
        for q in range(0, spans[j, 1], WIDTH):
            part, start = splat(weights[j]) * load(mass, spans[j, 2] + q), spans[j, 0] + q
            for k in range(count):
                at = np.int64(codes[k]) * stride + start
                store(counts, at, load(counts, at) + part)


@kernel
def answer_scores(
    dense: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    answers: np.ndarray,
    spans: np.ndarray,
    mass: np.ndarray,
    table: np.ndarray,
) -> np.ndarray:
    """Sum mass times the tabulated derivatives: one row for each cell, or each stored answer."""
    _, n_parameters, stride = table.shape
    scores = np.zeros((answers.size if indptr.size else dense.size, n_parameters))
    codes = np.empty(table.shape[0] // 2 + 1, np.uint32)
    for j in range(spans.shape[0]):
        start, size, offset = spans[j, 0], spans[j, 1], spans[j, 2]
        for k in range(decode(dense, indptr, indices, answers, j, codes)):
            code = np.int64(codes[k])
            row = indptr[j] + k if indptr.size else j * dense.shape[1] + code // 2
            at = code * n_parameters * stride + start
            by_a = by_b = by_c = splat(0.0)
            for q in range(0, size, WIDTH):
                part = load(mass, offset + q)
                by_a = by_a + part * load(table, at + q)
                by_b = by_b + part * load(table, at + stride + q)
                if n_parameters == 3:
                    by_c = by_c + part * load(table, at + 2 * stride + q)
            scores[np.uint64(row), 0], scores[np.uint64(row), 1] = total(by_a), total(by_b)
            if n_parameters == 3:
                scores[np.uint64(row), 2] = total(by_c)
    return scores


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
    found, ranks = np.zeros((MAX_RANK, used)), np.zeros(spans.shape[0], np.int64)
    current, previous = np.empty(nodes.size), np.empty(nodes.size)
    for j in range(spans.shape[0]):
        start, size, offset = spans[j, 0], spans[j, 1], spans[j, 2]
        for q in range(size):
            current[q], previous[q] = 1.0, 0.0
        norm, wanted = 0.0, 2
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
