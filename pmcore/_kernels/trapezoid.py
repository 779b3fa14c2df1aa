"""The trapezoid rule for every row on the same few nodes, in one sweep over the rows."""

import numpy as np

from pmcore._kernels.simd import (
    WIDTH,
    exp,
    kernel,
    largest,
    load,
    log,
    splat,
    store,
    total,
)


@kernel
def integrate(
    codes: np.ndarray,
    order: np.ndarray,
    table: np.ndarray,
    nodes: np.ndarray,
    parabolas: np.ndarray,
    weights: np.ndarray,
    depth: float,
    counts: np.ndarray,
) -> np.ndarray:
    """Return each row's log-sum over the nodes, its mean and variance, and its mass at the ends.

    A row's log-integrand is the sum of the ``table``'s rows that its ``codes`` name, plus theta
    and its square times its column of ``parabolas``. Nodes ``depth`` below its top are left out.
    Its weighted mass is added to the same rows of ``counts``, unless that is empty. The nodes fill
    whole vectors, and an ``order`` that keeps like rows together makes the branches predictable.
    """
    (n, width), size = codes.shape, nodes.size
    found, curve, tops = np.empty((4, n)), np.empty(size), np.empty(size // WIDTH)
    for j in order:
        linear, square, peak = splat(parabolas[0, j]), splat(parabolas[1, j]), -np.inf
        for q in range(0, size, 2 * WIDTH):
            r = min(q + WIDTH, size - WIDTH)
            left, right = load(nodes, q), load(nodes, r)
            left, right = left * (linear + left * square), right * (linear + right * square)
            for p in range(width):
                at = codes[j, p] * size
                left, right = left + load(table, at + q), right + load(table, at + r)
            store(curve, q, left)
            store(curve, r, right)
        for k in range(tops.size):
            tops[k] = largest(load(curve, k * WIDTH))
            peak = max(peak, tops[k])
        first, last = 0, tops.size - 1
        while first < last and tops[first] < peak - depth:
            first += 1
        while first < last and tops[last] < peak - depth:
            last -= 1
        begin, end = first * WIDTH, (last + 1) * WIDTH
        mass = moment = second = splat(0.0)
        for q in range(begin, end, WIDTH):
            part, theta = exp(load(curve, q) - splat(peak)), load(nodes, q)
            store(curve, q, part)
            mass, moment, second = mass + part, moment + part * theta, second + part * theta * theta
        share = 1.0 / total(mass)
        mean = total(moment) * share
        found[0, j], found[1, j] = peak - log(share), mean
        found[2, j] = total(second) * share - mean * mean
        found[3, j] = share * (curve[0] * (begin == 0) + curve[size - 1] * (end == size))
        if counts.size:
            factor = splat(weights[j] * share)
            for p in range(width):
                at = codes[j, p] * size
                for q in range(begin, end, WIDTH):
                    store(counts, at + q, load(counts, at + q) + factor * load(curve, q))
    return found
