"""Items with vectors of slopes, at each person's own points. ``sites.py`` describes the arguments.

``points`` is persons x scales x points, whose number is a multiple of eight. Log-likelihoods and
masses are persons x clusters x points, where ``clusters`` gives each item's.
"""

import numpy as np

from pmcore._kernels.cubic import deposit, read
from pmcore._kernels.simd import WIDTH, helper, kernel, load, splat, store, total
from pmcore._kernels.sites import place


@helper
def _locate(
    points: np.ndarray,
    scales: np.ndarray,
    slopes: np.ndarray,
    j: int,
    item: int,
    grid: tuple[float, float],
    n_nodes: int,
    found: np.ndarray,
) -> None:
    """Find where an item's predictor lies in a row of a table, at each of a person's points."""
    size, count = points.shape[1:]
    for q in range(0, count, WIDTH):
        predictor = splat(0.0)
        for r in range(scales.shape[1]):
            theta = load(points, (j * size + scales[item, r]) * count + q)
            predictor = predictor + splat(slopes[item, r]) * theta
        store(found, q, place(splat(0.0), predictor, grid, n_nodes))


@helper
def _dot(left: np.ndarray, one: int, right: np.ndarray, other: int) -> float:
    """Multiply two rows, which are numbered through all axes but the last."""
    count, found = left.shape[-1], splat(0.0)
    for q in range(0, count, WIDTH):
        found = found + load(left, one * count + q) * load(right, other * count + q)
    return total(found)


@kernel
def loglik_at(
    items: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
    slopes: np.ndarray,
    grid: tuple[float, float],
    table: np.ndarray,
    clusters: np.ndarray,
    points: np.ndarray,
    loglik: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add the log-likelihoods, and unless ``gradient`` is empty, their gradients by the points."""
    (n, size, count), n_nodes = points.shape, table.shape[1]
    found = np.empty(count)
    for j in range(n):
        for t in range(codes.shape[1]):
            item, row = items[min(j, len(items) - 1), t], splat(codes[j, t] * n_nodes)
            if codes[j, t] == len(table) - 1:
                continue
            _locate(points, scales, slopes, j, item, grid, n_nodes, found)
            first = (j * loglik.shape[1] + clusters[item]) * count
            for q in range(0, count, WIDTH):
                value, slope = read(table, row + load(found, q))
                store(loglik, first + q, load(loglik, first + q) + value)
                for r in range(scales.shape[1] if gradient.size else 0):
                    at = (j * size + scales[item, r]) * count + q
                    added = slope * splat(slopes[item, r] * grid[1])
                    store(gradient, at, load(gradient, at) + added)


@kernel
def pull_back(
    items: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
    slopes: np.ndarray,
    grid: tuple[float, float],
    table: np.ndarray,
    clusters: np.ndarray,
    points: np.ndarray,
    mass: np.ndarray,
    cells: np.ndarray,
    derivatives: np.ndarray,
    places: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add the mass to ``cells`` unless that is empty, and the items' gradients to ``scores``."""
    (n, size, count), n_nodes, width = points.shape, table.shape[1], scales.shape[1]
    found, by_predictor = np.empty(count), np.empty(count)
    for j in range(n):
        target = min(j, len(scores) - 1)
        for t in range(codes.shape[1]):
            item, code = items[min(j, len(items) - 1), t], codes[j, t]
            if code == len(table) - 1:
                continue
            _locate(points, scales, slopes, j, item, grid, n_nodes, found)
            first = (j * mass.shape[1] + clusters[item]) * count
            for q in range(0, count, WIDTH):
                at, share = splat(code * n_nodes) + load(found, q), load(mass, first + q)
                store(by_predictor, q, read(table, at)[1] * share)
                if cells.size:
                    deposit(cells, at, share)
            for r in range(width):
                score = _dot(by_predictor, 0, points, j * size + scales[item, r])
                scores[target, places[item, r]] += score * grid[1]
            for v in range(derivatives.shape[1]):
                sums, row = splat(0.0), splat((code * derivatives.shape[1] + v) * n_nodes)
                for q in range(0, count, WIDTH):
                    sums = sums + read(derivatives, row + load(found, q))[0] * load(mass, first + q)
                scores[target, places[item, width + v]] += total(sums)


@kernel
def curvature_sums(
    items: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
    slopes: np.ndarray,
    grid: tuple[float, float],
    curves: np.ndarray,
    moves: np.ndarray,
    points: np.ndarray,
    masses: np.ndarray,
    weights: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    by_value: np.ndarray,
    by_item: np.ndarray,
    by_slopes: np.ndarray,
) -> None:
    """Sum what Louis's identity needs over ``masses``: the posterior's, and then some contrasts.

    ``curves`` is codes x values x nodes of derivatives, first that by the predictor, and ``moves``
    flags its rows that are not 0: a graded answer has only two thresholds. ``by_value`` gets,
    for each person, the posterior mean of every score's derivative by its predictor, and then
    the scores under each contrast. ``by_item`` gets the mean first and second derivatives by each
    predictor. ``by_slopes`` gets the weighted total of the scores' derivatives by their item's
    slopes, and ``cells`` that of the mass.
    """
    (n, size, count), (n_codes, n_curves, n_nodes) = points.shape, curves.shape
    width, n_masses = scales.shape[1], masses.shape[1]
    found, moments = np.empty(count), np.empty((size, count))
    # Each value's score and its derivative by the predictor; the last row is the predictor's own.
    last = width + n_curves - 1
    scores, trends = np.empty((last + 1, count)), np.empty((last + 1, count))
    for j in range(n):
        for k in range(size):
            for q in range(count):
                moments[k, q] = weights[j] * masses[j, 0, q] * points[j, k, q]
        for t in range(codes.shape[1]):
            item, code = items[min(j, len(items) - 1), t], codes[j, t]
            if code == n_codes - 1:
                continue
            _locate(points, scales, slopes, j, item, grid, n_nodes, found)
            for q in range(0, count, WIDTH):
                at, share = load(found, q), load(masses, j * n_masses * count + q)
                deposit(cells, splat(code * n_nodes) + at, share * splat(weights[j]))
                for v in range(n_curves):
                    if v and not moves[code, v]:
                        continue
                    curve, slope = read(curves, splat((code * n_curves + v) * n_nodes) + at)
                    row = width + v - 1 if v else last
                    store(scores, row * count + q, curve)
                    store(trends, row * count + q, slope * splat(grid[1]))
                for r in range(width):
                    theta = load(points, (j * size + scales[item, r]) * count + q)
                    store(scores, r * count + q, load(scores, last * count + q) * theta)
                    store(trends, r * count + q, load(trends, last * count + q) * theta)
            by_item[j, 0, item] = _dot(scores, last, masses, j * n_masses)
            by_item[j, 1, item] = _dot(trends, last, masses, j * n_masses)
            for v in range(last):
                if v >= width and not moves[code, v - width + 1]:
                    continue
                value = places[item, v]
                by_value[j, 0, value] = _dot(trends, v, masses, j * n_masses)
                for c in range(1, n_masses):
                    by_value[j, c, value] = _dot(scores, v, masses, j * n_masses + c)
                for r in range(min(v + 1, width)):
                    by_slopes[item, v, r] += _dot(trends, v, moments, scales[item, r])
