"""Sparse Jacobians and Hessians of a compiled model, by finite differences.

In most models each output depends on one entry of a variable. All of that variable's entries can
then move at once, so the cost is one evaluation a variable, however many items there are. Where
an output depends on a short run of entries, as ordered thresholds do, every so many move at once.
This is the grouping of columns of Curtis, Powell and Reid (1974).
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

Function = Callable[[np.ndarray], np.ndarray]
Box = tuple[np.ndarray, np.ndarray]
# Entries of ``x`` that move together, and their `_sources`; with None they move one by one.
Plan = list[tuple[np.ndarray, np.ndarray | None]]
_NONE, _MANY = -1, -2
# Every so many entries of a variable are tried as one step, from the fewest steps up.
_STRIDES = (2, 3, 4, 6, 10, 16)


def _steps(x: np.ndarray, box: Box, size: float) -> np.ndarray:
    """Return steps away from the nearer bound, and short beside it, where a prior may be steep."""
    below, above, scale = x - box[0], box[1] - x, np.maximum(np.abs(x), 1.0)
    room = np.maximum(1e3 * size * np.minimum(below, above), 1e-3 * size * scale)
    return (x + np.where(below < above, 1, -1) * np.minimum(size * scale, room)) - x


def generic_point(x: np.ndarray, box: Box) -> np.ndarray:
    """Return a nearby point at which no derivative vanishes by accident."""
    return x + _steps(x, box, 1e-4) * np.random.default_rng(0).uniform(1, 5, x.size)


def _sources(function: Function, x: np.ndarray, box: Box, entries: np.ndarray) -> np.ndarray:
    """Return the one of the ``entries`` on which each output depends, or _NONE or _MANY.

    Moving the entries with one bit of their number set, then those without, spells that number.
    """
    base, numbers = function(x), np.arange(entries.size)
    steps = (generic_point(x, box) - x)[entries]
    found, any_moved, many = np.zeros(base.size, int), np.zeros(base.size, bool), False
    for bit in range(max((entries.size - 1).bit_length(), 1)):
        moved = []
        for side in (0, 1):
            probe = x.copy()
            probe[entries] += steps * ((numbers >> bit) & 1 == side)
            moved.append(function(probe) != base)
        found |= moved[1].astype(int) << bit
        any_moved |= moved[0] | moved[1]
        many = many | (moved[0] & moved[1])
    return np.select([many, any_moved], [_MANY, entries.take(found, mode="clip")], _NONE)


def _column_groups(
    function: Function, x: np.ndarray, box: Box, variable: slice, outputs: slice
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split a variable into the fewest strided parts on which the ``outputs`` depend singly."""
    if not (entries := np.r_[variable]).size:
        return []
    whole = [(entries, _sources(function, x, box, entries))]
    if not (whole[0][1][outputs] == _MANY).any():
        return whole
    for stride in (stride for stride in _STRIDES if 2 * stride <= entries.size):
        parts = []
        for part in (entries[first::stride] for first in range(stride)):
            parts.append((part, _sources(function, x, box, part)))
            if (parts[-1][1][outputs] == _MANY).any():
                break
        else:
            return parts
    return whole


def jacobian_plan(function: Function, x: np.ndarray, box: Box, variables: Sequence[slice]) -> Plan:
    """Find which entries of each variable can move together."""
    found = [each for v in variables for each in _column_groups(function, x, box, v, slice(None))]
    return [(v, None if (s == _MANY).any() else s) for v, s in found if (s != _NONE).any()]


def hessian_plan(gradient: Function, x: np.ndarray, box: Box, variables: Sequence[slice]) -> Plan:
    """Like `jacobian_plan`, but an entry that symmetry supplies need not be measured."""
    parts = [each for v in variables for each in _column_groups(gradient, x, box, v, v)]
    plan: Plan = []
    for part, pattern in parts:
        is_dense = any(
            part.size <= other.size and _MANY in pattern[other] and _MANY in theirs[part]
            for other, theirs in parts
        )
        plan.append((part, None if is_dense else pattern))
    return plan


def jacobian(
    function: Function, x: np.ndarray, box: Box, plan: Plan, steps: np.ndarray | None = None
) -> sparse.csr_array:
    """Return the derivatives that ``plan`` covers, by default from tiny steps."""
    base, steps = function(x), _steps(x, box, 1e-6) if steps is None else steps
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for entries, found in plan:
        for moving in entries if found is None else [entries]:
            probe = x.copy()
            probe[moving] += steps[moving]
            change = function(probe) - base
            rows.append(np.flatnonzero(change if found is None else (change != 0) & (found >= 0)))
            columns.append(np.full(rows[-1].size, moving) if found is None else found[rows[-1]])
            values.append(change[rows[-1]] / steps[columns[-1]])
    where = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), where), shape=(base.size, x.size))


def secants(
    function: Function, x: np.ndarray, box: Box, plan: Plan, steps: np.ndarray
) -> sparse.csr_array:
    """Return the mean derivatives within ``steps`` of ``x``, which count jumps too."""
    tiny = _steps(x, box, 1e-6)
    sides = (np.where(steps > np.abs(tiny), side * steps, tiny) for side in (1, -1))
    return sum(jacobian(function, x, box, plan, each) for each in sides) / 2


def symmetrised(half: sparse.csr_array) -> sparse.csr_array:
    """Complete a Hessian: average what was measured twice, and mirror what was measured once."""
    if not half.nnz:
        return half
    rows, columns = np.repeat(np.arange(half.shape[0]), np.diff(half.indptr)), half.indices
    twice = half[columns, rows] != 0
    values = np.tile(np.where(twice, half.data / 2, half.data), 2)
    return sparse.csr_array((values, (np.r_[rows, columns], np.r_[columns, rows])), half.shape)
