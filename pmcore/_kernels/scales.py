"""Several correlated abilities, each with a curve of its own (see ``curves.py``).

Expectation propagation replaces each curve by a normal factor, at a cost linear in the scales.
What that leaves out is then summed on a product of the nodes, or met by Metropolis steps.
``spans`` is scales x persons, and a covariance is packed as `packed_places` says.
"""

from functools import cache

import numpy as np

from pmcore._kernels.simd import (
    WIDTH,
    exp,
    helper,
    kernel,
    larger,
    largest,
    load,
    splat,
    store,
    total,
)

# Sweeps end once no mean moves by this many SDs. A draw is the end of so many Metropolis steps.
_MOST_SWEEPS, _SETTLED, _STEPS = 12, 0.01, 20
_NOTHING = -1e300


@cache
def packed_places(n_scales: int) -> np.ndarray:
    """Return where a covariance's entries lie when packed: the variances, then the upper rows."""
    places, upper = np.diag(np.arange(n_scales)), np.triu_indices(n_scales, 1)
    places[upper] = places[upper[::-1]] = n_scales + np.arange(upper[0].size)
    return places


@helper
def _cholesky(matrix: np.ndarray, lower: np.ndarray) -> None:
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]


@helper
def _invert(matrix: np.ndarray, inverse: np.ndarray) -> None:
    """Sweep a positive definite matrix."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            inverse[i, j] = -matrix[i, j]
    for k in range(size):
        pivot = 1.0 / inverse[k, k]
        for i in range(size):
            for j in range(size):
                if i != k and j != k:
                    inverse[i, j] -= inverse[i, k] * inverse[k, j] * pivot
        for i in range(size):
            inverse[i, k] = inverse[k, i] = inverse[i, k] * pivot
        inverse[k, k] = -pivot


@helper
def _tilt(
    values: np.ndarray,
    nodes: np.ndarray,
    span: tuple[int, int, int],
    normal: tuple[float, float, float],
    out: np.ndarray,
) -> tuple[float, float, float, float]:
    """Multiply a curve by ``exp(shift d - precision d**2 / 2)``, where ``d`` is from a centre.

    Return the top's logarithm, the area below that, and the mean and variance of ``d``.
    """
    (start, size, offset), (centre, shift, precision) = span, normal
    top = splat(_NOTHING)
    for q in range(0, size, WIDTH):
        d = load(nodes, start + q) - splat(centre)
        curve = load(values, offset + q) + d * (splat(shift) - d * splat(precision / 2))
        store(out, q, curve)
        top = larger(curve, top)
    peak = largest(top)
    area = first = second = splat(0.0)
    for q in range(0, size, WIDTH):
        d, density = load(nodes, start + q) - splat(centre), exp(load(out, q) - splat(peak))
        store(out, q, density)
        area, first, second = area + density, first + density * d, second + density * d * d
    inverse = 1.0 / total(area)
    mean = total(first) * inverse
    return peak, total(area), mean, total(second) * inverse - mean * mean


@kernel
def propagate(
    spans: np.ndarray,
    values: np.ndarray,
    nodes: np.ndarray,
    mu: np.ndarray,
    packed: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each person's log-likelihood, mean and covariance, and leave each scale's mass.

    A scale's curve includes the normal prior of that scale alone.
    """
    n_scales, n = spans.shape[0], spans.shape[1]
    loglik, means = np.empty(n), np.zeros((n, n_scales))
    covariances, spacing = np.empty((n, n_scales, n_scales)), nodes[1] - nodes[0]
    sites, column, work = np.empty((2, n_scales)), np.empty(n_scales), np.empty(nodes.size + WIDTH)
    for j in range(n):
        mean, covariance = means[j], covariances[j]
        for k in range(n_scales):
            sites[0, k] = sites[1, k] = 0.0
            for i in range(n_scales):
                covariance[k, i] = packed[j, places[k, i]]
            for q in range(spans[k, j, 1], -(-spans[k, j, 1] // WIDTH) * WIDTH):
                values[spans[k, j, 2] + q] = _NOTHING
        shrunk, change, logs = 1.0, np.inf, 0.0
        for sweep in range(_MOST_SWEEPS + 1):
            final, change = change < _SETTLED or sweep == _MOST_SWEEPS, 0.0
            for k in range(n_scales):
                span = (spans[k, j, 0], spans[k, j, 1], spans[k, j, 2])
                prior_precision, known = 1.0 / packed[j, k], 1.0 / covariance[k, k]
                shift, precision = mean[k] * known - sites[0, k], known - sites[1, k]
                peak, area, first, variance = _tilt(
                    values, nodes, span, (mu[j, k], shift, precision - prior_precision), work
                )
                if final:
                    shrunk *= (area * spacing) ** 2 * known / (2 * np.pi)
                    logs += peak + mean[k] * (sites[0, k] - mean[k] * known) / 2
                    for q in range(0, span[1], WIDTH):
                        store(values, span[2] + q, load(work, q) * splat(1.0 / area))
                    continue
                # Above this floor, every cavity is a proper distribution.
                gained = 1.0 / max(variance, spacing**2 / 12) - precision
                sites[1, k] = max(gained, -0.9 * prior_precision / n_scales)
                variance = 1.0 / (precision + sites[1, k])
                sites[0, k], moved = first / variance - shift, (first - mean[k]) * known
                kept = variance * known
                change = max(change, abs(moved) * np.sqrt(variance), abs(kept - 1.0))
                shrunk *= kept
                for i in range(n_scales):
                    column[i] = covariance[i, k]
                for i in range(n_scales):
                    mean[i] += column[i] * moved
                    for h in range(n_scales):
                        covariance[i, h] -= column[i] * column[h] * (1.0 - kept) * known
            if final:
                break
        loglik[j] = logs + np.log(shrunk) / 2
        for k in range(n_scales):
            mean[k] += mu[j, k]
    return loglik, means, covariances


@helper
def _excess(mass: np.ndarray, offset: int, size: int, spacing: float, variance: float) -> float:
    """Return how much more than its normal a scale's log-posterior curves, where it matters."""
    ratio = 1.0
    for q in range(offset + 1, offset + size - 1):
        if mass[q] > 1e-4 * spacing / np.sqrt(variance):
            ratio = max(ratio, mass[q] ** 2 / max(mass[q - 1] * mass[q + 1], 1e-300))
    return max(np.log(ratio) / spacing**2 - 1.0 / variance, 0.0)


@kernel
def refine(
    spans: np.ndarray,
    mass: np.ndarray,
    nodes: np.ndarray,
    loglik: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    slopes: np.ndarray,
    coarseness: float,
    depth: float,
) -> None:
    """Make what `propagate` found exact, in place, by the trapezoid rule in all scales at once.

    A scale's points are up to ``coarseness`` SDs apart, given the scales before it, and close
    enough for its steepest of ``slopes``. Branches that are ``depth`` below the top are left out,
    so the points fill an ellipsoid and not a box.
    """
    n_scales, last, spacing = spans.shape[0], spans.shape[0] - 1, nodes[1] - nodes[0]
    lower, excess = np.zeros((n_scales, n_scales)), np.empty(n_scales)
    width = nodes.size + 2 * WIDTH
    offsets, ratios = np.zeros((n_scales, width)), np.empty((n_scales, width))
    found, logs = np.empty((n_scales, width)), np.zeros(n_scales)
    first, stride = np.empty(n_scales, np.int64), np.empty(n_scales, np.int64)
    count, at = np.empty(n_scales, np.int64), np.empty(n_scales, np.int64)
    centres, cross = np.zeros((n_scales, n_scales)), np.empty((n_scales, n_scales))
    # A level's row has the moments of its scale and the later ones, and then their weight.
    sums, inverse = np.empty((n_scales, n_scales + 1)), np.empty(n_scales)
    for j in range(spans.shape[1]):
        covariance, cell = covariances[j], 1.0
        _cholesky(covariance, lower)
        for k in range(n_scales):
            excess[k] = _excess(mass, spans[k, j, 2], spans[k, j, 1], spacing, covariance[k, k])
        for k in range(n_scales):
            curvature, (start, size, offset) = 1.0, (spans[k, j, 0], spans[k, j, 1], spans[k, j, 2])
            for i in range(k, n_scales):
                curvature += excess[i] * lower[i, k] ** 2
            inverse[k] = 1.0 / lower[k, k]
            widest = coarseness * min(lower[k, k] / np.sqrt(curvature), 1.2 / slopes[k])
            stride[k] = step = max(int(widest / spacing), 1)
            cell *= step * spacing * inverse[k] / np.sqrt(2 * np.pi)
            # Points are multiples of their spacing, so their errors differ in sign between persons.
            q, least = -round(nodes[start] / spacing) % step, np.exp(-depth - 5.0)
            while q < size - step and mass[offset + q] < least:
                q += step
            first[k], count[k] = q, 0
            height = np.sqrt(2 * np.pi * covariance[k, k]) / spacing
            while size > q and mass[offset + size - 1] < least:
                size -= 1
            for node in range(q, size, step):
                offsets[k, count[k]] = e = nodes[start + node] - means[j, k]
                ratio = np.log(mass[offset + node] * height + 1e-300)
                ratios[k, count[k]] = ratio + e * e / (2 * covariance[k, k])
                found[k, count[k]] = 0.0
                count[k] += 1
            store(ratios, k * width + count[k], splat(_NOTHING))
            store(found, k * width + count[k], splat(0.0))
        cross[:], sums[0], level, at[0] = 0.0, 0.0, 0, -1
        while True:
            at[level] += 1
            if at[level] < count[level]:
                z = (offsets[level, at[level]] - centres[level, level]) * inverse[level]
                weight = logs[level] + ratios[level, at[level]] - z * z / 2
                if weight < -depth:
                    continue
                if level < last - 1:
                    for i in range(level + 1, n_scales):
                        centres[level + 1, i] = centres[level, i] + lower[i, level] * z
                    level += 1
                    logs[level], at[level] = weight, -1
                    for i in range(level, n_scales + 1):
                        sums[level, i] = 0.0
                    continue
                centre = splat(centres[level, last] + lower[last, level] * z)
                area = moment = splat(0.0)
                for q in range(last * width, last * width + count[last], WIDTH):
                    away = load(offsets, q)
                    gap = away - centre
                    fall = gap * gap * splat(inverse[last] ** 2 / 2)
                    density = exp(splat(weight) + load(ratios, q) - fall)
                    store(found, q, load(found, q) + density)
                    area, moment = area + density, moment + density * away
                sums[last, last], sums[last, n_scales] = total(moment), total(area)
            elif level == 0:
                break
            else:
                level -= 1
            e, below = offsets[level, at[level]], sums[level + 1, n_scales]
            found[level, at[level]] += below
            sums[level, level] += e * below
            sums[level, n_scales] += below
            for i in range(level + 1, n_scales):
                cross[level, i] += e * sums[level + 1, i]
                sums[level, i] += sums[level + 1, i]
        if not 1e-200 < sums[0, n_scales] < np.inf:
            continue
        loglik[j] += np.log(sums[0, n_scales] * cell)
        share = 1.0 / sums[0, n_scales]
        for k in range(n_scales):
            offset = spans[k, j, 2]
            mass[offset : offset + spans[k, j, 1]] = 0.0
            for q in range(count[k]):
                mass[offset + first[k] + q * stride[k]] = found[k, q] * share
                cross[k, k] += found[k, q] * offsets[k, q] ** 2
            means[j, k] += sums[0, k] * share
            for i in range(k, n_scales):
                both = (cross[k, i] - sums[0, k] * sums[0, i] * share) * share
                covariance[k, i] = covariance[i, k] = both


@kernel
def against_prior(
    means: np.ndarray,
    covariances: np.ndarray,
    mu: np.ndarray,
    packed: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each log-likelihood's gradient by mu, and minus its Hessian, packed."""
    n, size = means.shape
    gradient, information = np.zeros((n, size)), np.empty(packed.shape)
    prior, precision, half = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for j in range(n):
        changed = j == 0
        for k in range(size):
            for i in range(size):
                changed |= prior[k, i] != packed[j, places[k, i]]
                prior[k, i] = packed[j, places[k, i]]
        if changed:
            _invert(prior, precision)
        for k in range(size):
            for i in range(size):
                gradient[j, k] += precision[k, i] * (means[j, i] - mu[j, i])
                half[k, i] = 0.0
                for h in range(size):
                    half[k, i] += precision[k, h] * covariances[j, h, i]
            for i in range(k + 1):
                rest = precision[k, i]
                for h in range(size):
                    rest -= half[k, h] * precision[h, i]
                information[j, places[k, i]] = rest
    return gradient, information


@helper
def _uniform(state: np.ndarray) -> float:
    """Advance a SplitMix64 generator."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.float64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel
def draw(
    spans: np.ndarray,
    log_mass: np.ndarray,
    nodes: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    seeds: np.ndarray,
) -> np.ndarray:
    """Return persons x draws x scales, each the end of a chain of independent proposals.

    Proposals come from what `propagate` found; every third is wider, for one-sided posteriors.
    """
    size, spacing = spans.shape[0], nodes[1] - nodes[0]
    found, lower = np.empty((len(seeds), seeds.shape[1], size)), np.zeros((size, size))
    normal, point, state = np.empty(size + 1), np.empty(size), np.empty(1, np.uint64)
    for j in range(len(seeds)):
        _cholesky(covariances[j], lower)
        for d in range(seeds.shape[1]):
            state[0], current, length = np.uint64(seeds[j, d] * 2.0**53), -np.inf, 0.0
            found[j, d] = means[j]
            for step in range(_STEPS):
                wide = 1.5 if step % 3 == 1 else 1.0
                for k in range(0, size, 2):
                    radius = np.sqrt(-2 * np.log(_uniform(state)))
                    angle = 2 * np.pi * _uniform(state)
                    normal[k], normal[k + 1] = radius * np.cos(angle), radius * np.sin(angle)
                ratio = square = 0.0
                for k in range(size):
                    e = 0.0
                    for i in range(k + 1):
                        e += wide * lower[k, i] * normal[i]
                    point[k], square = means[j, k] + e, square + (wide * normal[k]) ** 2
                    place = (point[k] - nodes[spans[k, j, 0]]) / spacing
                    if not 1 <= place < spans[k, j, 1] - 2:
                        ratio = -np.inf
                        break
                    at, u = spans[k, j, 2] + int(place), place - int(place)
                    outer = (u + 1) * log_mass[at + 2] + (2 - u) * log_mass[at - 1]
                    inner = (1 - u) * log_mass[at] + u * log_mass[at + 1]
                    ratio += (u + 1) * (2 - u) * inner / 2 - u * (1 - u) * outer / 6
                    ratio += e * e / (2 * covariances[j, k, k])
                gain = ratio - current - (square - length) * (1 - 1 / wide**2) / 2
                if gain > np.log(_uniform(state)):
                    found[j, d], current, length = point, ratio, square
    return found
