"""The scale of a joint fit, whose abilities are moved to ``shift + scale * theta``.

Left alone, a joint mode shrinks the abilities and inflates the free slopes without end. A few fixed
items are too weak to stop that, so the abilities are moved to where those items fit best.
"""

from typing import Any

import numpy as np

from pmcore._fitting.problem import Problem
from pmcore._passes.likelihood import ItemTerms, item_terms
from pmcore._passes.tables import Tables

_MOST_STEPS = 30
# Each person's pull towards no move, in case the fixed items say nothing, as constant ones do.
_RIDGE = 1e-4


def moment_terms(theta: np.ndarray, mu: Any, sigma: Any) -> tuple[Any, ...]:
    """Return the values whose weighted sums fix a joint fit's standardisation."""
    return 1.0, theta, theta**2, mu, mu**2 + sigma**2


def standardisation(
    problem: Problem, tables: Tables, totals: dict[str, Any], sums: np.ndarray, offset: Any
) -> tuple[float, float]:
    """Return the shift and scale: the prior's if no item is fixed, and else the fixed items'.

    ``sums`` are those of `moment_terms`. ``offset`` is what they, and then the `link_scores`, lack
    of the full data's.
    """
    offset = np.broadcast_to(offset, sums.size + 2)
    matched = sums + offset[:-2]
    mean, square, prior_mean, prior_square = matched[1:] / matched[0]
    fixed, variance = problem.fixed_items.any(axis=0), square - mean**2
    # The abilities' new mean, and the log of the scale.
    point, unmoved = np.array([mean if fixed[0] else prior_mean, 0.0]), np.array([mean, 0.0])
    if not fixed[1] and variance > 1e-12:
        point[1] = np.log(max(prior_square - prior_mean**2, 1e-12) / variance) / 2

    def as_map() -> tuple[float, float]:
        return point[0] - np.exp(point[1]) * mean, np.exp(point[1])

    linked, ridge = np.flatnonzero(problem.linking_items.any(axis=0)), _RIDGE * sums[0]
    for _ in range(_MOST_STEPS if linked.size else 0):
        terms = item_terms(tables, totals, *as_map())
        pull = link_scores(problem, tables, terms, sums) + offset[-2:]
        counted, moves = _linking_moves(problem, tables, sums), item_moves(tables, point[0])
        bend = np.einsum("ipk,ipq,iql->kl", counted, terms.information, moves)
        pull, bend = pull - ridge * (point - unmoved), bend + ridge * np.eye(2)
        step = np.linalg.lstsq(bend[np.ix_(linked, linked)], pull[linked], rcond=None)[0]
        point[linked] += np.clip(step, -0.5, 0.5)
        if np.abs(step).max() < 1e-10:
            break
    return as_map()


def link_scores(problem: Problem, tables: Tables, terms: ItemTerms, sums: np.ndarray) -> np.ndarray:
    """Return the linking items' gradient by a shift of the abilities, and by a stretch."""
    if not problem.linking_items.any():
        return np.zeros(2)
    return np.einsum("ip,ipk->k", terms.gradient, _linking_moves(problem, tables, sums))


def _linking_moves(problem: Problem, tables: Tables, sums: np.ndarray) -> np.ndarray:
    # A stretch about the mean is nearly independent of a shift.
    return item_moves(tables, sums[1] / sums[0]) * problem.linking_items[:, None, :]


def item_moves(tables: Tables, centre: float) -> np.ndarray:
    """Return the changes in each item that equal a shift, and a stretch about ``centre``."""
    a = tables.items[0]
    moves = np.zeros((a.size, tables.n_parameters, 2))
    moves[:, 1, 0], moves[:, 0, 1], moves[:, 1, 1] = -a, a, a * centre
    return moves
