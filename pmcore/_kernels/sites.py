"""Expectation propagation with one site for each answer (Minka, 2001), eight persons at a time.

An item sees the abilities only through its linear predictor ``a . theta``. So a site's update is a
one-dimensional integral over a table of that predictor, and a rank-one change of the covariance.

The arguments that these kernels share with ``points.py``:

- ``codes`` is persons x slots, and ``items`` the same or one row for all. A slot with no answer has
  the last code, whose row of the table says nothing.
- ``scales`` and ``slopes`` have a row for each item, and a column for each of its slopes.
- ``grid`` is the first node of the tables, and the nodes to a unit of the predictor.
- ``places`` says where in a row of ``scores`` each item's slopes go, and then its other values,
  whose ``derivatives`` are codes x values x nodes.
"""

import numpy as np

from pmcore._kernels.cubic import deposit, read
from pmcore._kernels.simd import (
    WIDTH,
    Lanes,
    clip,
    helper,
    kernel,
    larger,
    largest,
    load,
    log,
    root,
    smaller,
    splat,
    store,
)

# Gauss-Hermite rules, one after the other. Each integrates a logistic curve to about 1e-4 against
# a normal up to its limit of SD, and eight persons share the first rule that suits them all.
_SIZES, _LIMITS = (4, 6, 10, 18, 32), np.array([0.6, 1.1, 1.7, 2.6])
_NODES, _WEIGHTS = np.hstack([np.polynomial.hermite_e.hermegauss(size) for size in _SIZES])
_WEIGHTS, _FIRST = _WEIGHTS / np.sqrt(2 * np.pi), np.cumsum((0, *_SIZES))
# With guessing a site's precision can be negative, and the others' cavities improper. So no normal
# gets over this multiple of the prior's variance, and no update changes one by more than these.
_WIDEST, _LEAST_RATIO, _MOST_RATIO = 1.5, 0.03, 2.0
# These keep divisions finite, for an item with no slope and for an answer that is impossible.
_LEAST_VARIANCE, _LEAST_CHANCE = 1e-8, 1e-40


@helper
def place(rows: Lanes, predictor: Lanes, grid: tuple[float, float], n_nodes: int) -> Lanes:
    """Return where predictors lie in the rows of a table that begin at these flat positions."""
    return rows + clip((predictor - splat(grid[0])) * splat(grid[1]), 1.0, n_nodes - 3.0)


@helper
def _tilted(
    table: np.ndarray,
    grid: tuple[float, float],
    rule: tuple[int, int],
    rows: Lanes,
    mean: Lanes,
    sd: Lanes,
    nodes: np.ndarray,
    masses: np.ndarray,
) -> tuple[Lanes, Lanes, Lanes]:
    """Return an answer's chance under a normal, and its first two derivatives by the mean over it.

    The second is the rule's own derivative by the variance, so that the fixed point is stationary.
    """
    chance = first = second = splat(0.0)
    # In one loop, each node would wait for its own place, and the processor would idle.
    for q in range(rule[0], rule[1]):
        store(nodes, q * WIDTH, place(rows, mean + sd * splat(_NODES[q]), grid, table.shape[1]))
    for q in range(rule[0], rule[1]):
        value, slope = read(table, load(nodes, q * WIDTH))
        store(masses, q * WIDTH, value * splat(_WEIGHTS[q]))
        chance = chance + value * splat(_WEIGHTS[q])
        first = first + slope * splat(_WEIGHTS[q])
        second = second + slope * splat(_WEIGHTS[q] * _NODES[q])
    chance = larger(chance, splat(_LEAST_CHANCE))
    share = splat(grid[1]) / (chance * sd)
    return chance, first * share * sd, second * share


@helper
def _lay_slopes(
    items: np.ndarray, scales: np.ndarray, slopes: np.ndarray, laid: np.ndarray, used: np.ndarray
) -> None:
    """Fill slots x scales x lanes of slopes, and list each slot's scales after their number."""
    laid[:] = 0.0
    for t in range(len(laid)):
        for lane in range(WIDTH):
            item = items[min(lane, len(items) - 1), t]
            for r in range(scales.shape[1]):
                laid[t, scales[item, r], lane] += slopes[item, r]
        used[t, 0] = 0
        for k in range(laid.shape[1]):
            is_used = False
            for lane in range(WIDTH):
                is_used |= laid[t, k, lane] != 0
            if is_used:
                used[t, 0] += 1
                used[t, used[t, 0]] = k


@kernel
def propagate(
    items: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
    slopes: np.ndarray,
    grid: tuple[float, float],
    table: np.ndarray,
    steepness: float,
    variances: np.ndarray,
    sweeps: int,
    means: np.ndarray,
    covariances: np.ndarray,
    weights: np.ndarray,
    cells: np.ndarray,
    derivatives: np.ndarray,
    places: np.ndarray,
    scores: np.ndarray,
) -> np.ndarray:
    """Turn the priors' means and covariances into the posteriors', and return the log-likelihoods.

    ``table`` holds probabilities, of curves up to this ``steepness``, and ``variances`` each
    item's predictor's under the prior. Unless they are empty, the weighted mass is added to
    ``cells``, and the weighted gradients to ``scores``, which has one row or a row a person.
    """
    (n, n_slots), size, n_nodes = codes.shape, means.shape[1], table.shape[1]
    laid, used = np.empty((n_slots, size, WIDTH)), np.empty((n_slots, size + 1), np.int64)
    prior, mean, column = np.empty((size, WIDTH)), np.empty((size, WIDTH)), np.empty((size, WIDTH))
    covariance = np.empty((size, size, WIDTH))
    nodes, masses = np.empty((len(_NODES), WIDTH)), np.empty((len(_NODES), WIDTH))
    rows, factors = np.empty((n_slots, WIDTH)), np.empty((n_slots, WIDTH))
    widest = np.empty((n_slots, WIDTH))
    # Each site's precision, and its precision times its mean, around the prior's mean.
    precisions, shifts = np.empty((n_slots, WIDTH)), np.empty((n_slots, WIDTH))
    weight, spare, loglik = np.empty(WIDTH), np.empty(WIDTH), np.empty(n)
    zero, one, whole = splat(0.0), splat(1.0), size * WIDTH
    for start in range(0, n, WIDTH):
        count = min(WIDTH, n - start)
        if start == 0 or len(items) > 1:
            _lay_slopes(items[start : start + WIDTH], scales, slopes, laid, used)
            for t in range(n_slots):
                for lane in range(WIDTH):
                    item = items[min(start + lane, len(items) - 1), t]
                    widest[t, lane] = _WIDEST * variances[item] + 2 * _LEAST_VARIANCE
        for lane in range(WIDTH):
            j = min(start + lane, n - 1)
            weight[lane] = weights[j] if lane < count else 0.0
            for t in range(n_slots):
                rows[t, lane] = codes[j, t] * n_nodes
            for k in range(size):
                prior[k, lane] = means[j, k]
                for h in range(size):
                    covariance[k, h, lane] = covariances[j, k, h]
        mean[:], precisions[:], shifts[:], factors[:], exponent = 0.0, 0.0, 0.0, 1.0, zero
        for sweep in range(sweeps + 1):
            for t in range(n_slots):
                slot, centre, at, variance = t * WIDTH, zero, zero, zero
                for k in range(0, whole, WIDTH):
                    store(column, k, zero)
                for u in range(1, used[t, 0] + 1):
                    h = used[t, u] * WIDTH
                    slope = load(laid, t * whole + h)
                    centre, at = centre + slope * load(prior, h), at + slope * load(mean, h)
                    # Only the lower triangle is kept up.
                    for k in range(0, h, WIDTH):
                        store(column, k, load(column, k) + slope * load(covariance, h * size + k))
                    for k in range(h, whole, WIDTH):
                        store(column, k, load(column, k) + slope * load(covariance, k * size + h))
                for k in range(0, whole, WIDTH):
                    variance = variance + load(column, k) * load(laid, t * whole + k)
                variance = larger(variance, splat(_LEAST_VARIANCE))
                # Only so much of the site is taken out as leaves the cavity within the limit.
                room = larger(one - variance / load(widest, slot), splat(_LEAST_VARIANCE))
                part = room / larger(load(precisions, slot) * variance, room)
                precision, shift = part * load(precisions, slot), part * load(shifts, slot)
                wider = one / (one - precision * variance)
                cavity, cavity_variance = (at - shift * variance) * wider, variance * wider
                row, middle, sd = load(rows, slot), centre + cavity, root(cavity_variance)
                # The first sweep only finds the neighbourhood, and may be coarser.
                width, level = largest(sd) * steepness * (1.0 if sweep else 0.6), 0
                for limit in _LIMITS:
                    level += width > limit
                rule = _FIRST[level], _FIRST[level + 1]
                chance, first, second = _tilted(table, grid, rule, row, middle, sd, nodes, masses)
                if sweep < sweeps:
                    ratio = clip(
                        one + (second - first * first) * cavity_variance, _LEAST_RATIO, _MOST_RATIO
                    )
                    ratio = smaller(ratio, load(widest, slot) / cavity_variance)
                    gained = (one - ratio) / (cavity_variance * ratio)
                    added, moved = gained - precision, first / ratio + gained * cavity - shift
                    store(precisions, slot, load(precisions, slot) + added)
                    store(shifts, slot, load(shifts, slot) + moved)
                    kept = ratio * wider
                    store(factors, slot, load(factors, slot) * kept)
                    step, fall = (moved - added * at) * kept, added * kept
                    for k in range(size):
                        entry = load(column, k * WIDTH)
                        store(mean, k * WIDTH, load(mean, k * WIDTH) + entry * step)
                        entry = entry * fall
                        for h in range(k + 1):
                            flat = (k * size + h) * WIDTH
                            lost = entry * load(column, h * WIDTH)
                            store(covariance, flat, load(covariance, flat) - lost)
                    continue
                store(factors, slot, load(factors, slot) * chance * chance * wider)
                excess = precision * at - shift
                exponent = (
                    exponent
                    + load(shifts, slot) * at
                    + (at * excess - shift * cavity / wider) * wider
                )
                weighted = load(weight, 0) / chance
                for q in range(rule[0], rule[1] if cells.size else 0):
                    deposit(cells, load(nodes, q * WIDTH), load(masses, q * WIDTH) * weighted)
                if not scores.size:
                    continue
                along = (first * excess + second) * wider
                for k in range(size):
                    theta = load(prior, k * WIDTH) + load(mean, k * WIDTH)
                    score = first * theta + along * load(column, k * WIDTH)
                    store(column, k * WIDTH, score * load(weight, 0))
                for lane in range(count):
                    item = items[min(start + lane, len(items) - 1), t]
                    target = min(start + lane, len(scores) - 1)
                    for r in range(scales.shape[1]):
                        scores[target, places[item, r]] += column[scales[item, r], lane]
                for v in range(derivatives.shape[1]):
                    score, line = zero, row * splat(derivatives.shape[1] - 1) + splat(v * n_nodes)
                    for q in range(rule[0], rule[1]):
                        node = line + load(nodes, q * WIDTH)
                        score = score + read(derivatives, node)[0] * load(masses, q * WIDTH)
                    store(spare, 0, score * weighted)
                    for lane in range(count):
                        item = items[min(start + lane, len(items) - 1), t]
                        target = min(start + lane, len(scores) - 1)
                        scores[target, places[item, scales.shape[1] + v]] += spare[lane]
        store(spare, 0, exponent)
        for t in range(n_slots):
            for lane in range(WIDTH):
                spare[lane] += log(factors[t, lane])
        for lane in range(count):
            loglik[start + lane] = spare[lane] / 2
            for k in range(size):
                means[start + lane, k] += mean[k, lane]
                for h in range(size):
                    covariances[start + lane, k, h] = covariance[max(k, h), min(k, h), lane]
    return loglik
