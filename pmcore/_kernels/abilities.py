"""What becomes of a person's curve: its integral, its mode or draws from it.

Integral and mode both replace the curve, in place, by *mass*: weights on the window's nodes such
that ``sum(mass * f(node))`` is the posterior mean of a smooth ``f``, or its value at the mode.
From there on, marginal and joint fits share all their code. Mass is zero up to a whole vector
past a window's end.
"""

import numpy as np

from pmcore._kernels.grid import HALO, INTERPOLATION, MAX_REFINEMENT, POWER_SERIES, POWERS_FIRST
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

# The trapezoid rule is off by 2e-7 on a normal curve when the spacing is 1 / 0.9 of its SD.
_NODES_PER_SD = 0.9
# The size of the buffer that holds one refined curve.
_MAX_POINTS = 1 << 14
# A vector loaded from these blanks out the lanes past the end of a window.
_ENDS = np.concatenate([np.zeros(WIDTH), np.full(WIDTH, np.nan)])
_BLANK = np.concatenate([np.zeros(WIDTH), np.full(WIDTH, -1e300)])


@helper
def _peak_and_refinement(
    values: np.ndarray, offset: int, cells: int, nodes_per_sd: float
) -> tuple[float, int]:
    """Return a curve's top, and the points that a cell needs where it curves most: a power of 2."""
    top = sharpest = splat(-np.inf)
    for q in range(0, cells + 1, WIDTH):
        at, blank = offset + HALO + q, load(_ENDS, max(WIDTH + q - cells - 1, 0))
        here = load(values, at)
        # Lanes past the window become NaN, which `larger` passes over.
        top = larger(here + blank, top)
        sharpest = larger(
            here + here - load(values, at - 1) - load(values, at + 1) + blank, sharpest
        )
    peak, curvature = largest(top), largest(sharpest)
    points = 1
    while (
        points * points < curvature * nodes_per_sd**2
        and points < MAX_REFINEMENT
        and 2 * points * (cells + WIDTH) <= _MAX_POINTS
    ):
        points *= 2
    return peak, points


@helper
def _refine(values: np.ndarray, offset: int, cells: int, points: int, fine: np.ndarray) -> int:
    """Write the curve at ``points`` places in every cell, a run of cells for each place."""
    run = -(-cells // WIDTH) * WIDTH
    for k in range(points):
        weights = k * (MAX_REFINEMENT // points)
        for cell in range(0, run, WIDTH):
            curve = load(values, offset + HALO + cell)
            if k:
                curve = splat(0.0)
                for t in range(2 * HALO):
                    near = load(values, offset + cell + 1 + t)
                    curve = curve + splat(INTERPOLATION[weights, t]) * near
            store(fine, k * run + cell, curve)
        store(fine, k * run + cells, load(_BLANK, WIDTH))
    return run


@kernel
def integrate(spans: np.ndarray, values: np.ndarray, n_nodes: int) -> np.ndarray:
    """Return the log of each curve's integral, in units of the spacing, and leave its mass."""
    log_integral = np.empty(spans.shape[0])
    fine = np.empty(_MAX_POINTS + WIDTH)
    padded = np.zeros(n_nodes + 4 * WIDTH)
    for j in range(spans.shape[0]):
        size, offset = spans[j, 1], spans[j, 2]
        cells = size - 2 * HALO - 1
        peak, points = _peak_and_refinement(values, offset, cells, _NODES_PER_SD)
        run = _refine(values, offset, cells, points, fine)
        if points > 8:
            # The top of so sharp a curve may lie far above the nearest node.
            for q in range(points * run):
                peak = max(peak, fine[q])
        running = splat(0.0)
        for q in range(0, points * run, WIDTH):
            density = exp(load(fine, q) - splat(peak))
            store(fine, q, density)
            running = running + density
        area = total(running)
        log_integral[j] = peak + np.log(area / points)
        scale = splat(1.0 / area)
        if points == 1:
            spans[j, 0] += HALO
            spans[j, 1] = cells
            for q in range(0, run, WIDTH):
                store(values, offset + q, load(fine, q) * scale)
            continue
        for k in range(points):
            weights = k * (MAX_REFINEMENT // points)
            for q in range(0, run, WIDTH):
                store(padded, WIDTH + q, load(fine, k * run + q) * scale)
            store(padded, WIDTH + run, splat(0.0))
            store(padded, 2 * WIDTH + run, splat(0.0))
            for q in range(0, size, WIDTH):
                mass = load(padded, WIDTH + q - HALO)
                if k:
                    mass = load(values, offset + q)
                    for t in range(2 * HALO):
                        near = load(padded, WIDTH + q - 1 - t)
                        mass = mass + splat(INTERPOLATION[weights, t]) * near
                store(values, offset + q, mass)
    return log_integral


@kernel
def maximise(spans: np.ndarray, values: np.ndarray, last: int) -> np.ndarray:
    """Return minus each curve's second derivative at its mode, per cell, and leave its mass."""
    curvatures = np.empty(spans.shape[0])
    series = np.empty(WIDTH)
    for j in range(spans.shape[0]):
        start, size, offset = spans[j, 0], spans[j, 1], spans[j, 2]
        low, high = offset + HALO, offset + size - HALO - 1
        best, best_cell, best_u = -np.inf, low, 0.0
        curvatures[j] = 0.0
        for q in range(low, high + 1):
            before, here, after = values[q - 1], values[q], values[q + 1]
            if (q > low and before >= here) or (q < high and after > here):
                continue
            cell = min(max(q if after > before else q - 1, low), high - 1)
            lanes = splat(0.0)
            for t in range(2 * HALO):
                height = values[cell - HALO + 1 + t] - here
                lanes = lanes + splat(height) * load(POWER_SERIES, t * WIDTH)
            store(series, 0, lanes)
            # The mode may stray into the next cell, but never past an end of the grid.
            u_min = -0.5 if start + cell - offset == HALO else -1.0
            u_max = 0.5 if start + cell - offset == last - 1 else 1.0
            u, value, curvature = q - cell - 0.5, 0.0, 0.0
            for _ in range(3):
                value, slope, curvature = series[WIDTH - 1], 0.0, 0.0
                for t in range(WIDTH - 2, -1, -1):
                    curvature = curvature * u - 2.0 * slope
                    slope = slope * u + value
                    value = value * u + series[t]
                u = min(max(u + slope / max(curvature, 1e-300), u_min), u_max)
            if here + value > best:
                best, best_cell, best_u = here + value, cell, u
                curvatures[j] = curvature
        mass = splat(0.0)
        for t in range(WIDTH - 1, -1, -1):
            mass = mass * splat(best_u) + load(POWERS_FIRST, t * WIDTH)
        spans[j, 0], spans[j, 1] = start + best_cell - offset - HALO + 1, WIDTH
        store(values, offset, mass)
    return curvatures


@kernel
def quantiles(spans: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return each curve's quantiles at its row of ``levels``, as fractional node numbers."""
    found = np.empty(levels.shape)
    fine, cumulative = np.empty(_MAX_POINTS + WIDTH), np.zeros(_MAX_POINTS + 1)
    for j in range(spans.shape[0]):
        offset, cells = spans[j, 2], spans[j, 1] - 2 * HALO - 1
        # Spreading each point evenly over an eighth of an SD adds 0.1% to the variance.
        _, points = _peak_and_refinement(values, offset, cells, 8.0)
        run = _refine(values, offset, cells, points, fine)
        peak, count = -np.inf, points * cells
        for q in range(points * run):
            peak = max(peak, fine[q])
        for q in range(count):
            cumulative[q + 1] = cumulative[q] + exp(fine[q % points * run + q // points] - peak)
        for d in range(levels.shape[1]):
            target = levels[j, d] * cumulative[count]
            # A bisection: np.searchsorted would take seconds to compile.
            q, width = 0, count
            while width > 1:
                half = width // 2
                q, width = q + half * (cumulative[q + half] < target), width - half
            within = (target - cumulative[q]) / max(cumulative[q + 1] - cumulative[q], 1e-300)
            found[j, d] = spans[j, 0] + HALO + (q + within - 0.5) / points
    return found
