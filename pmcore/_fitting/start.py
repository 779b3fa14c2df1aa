"""Where a fit starts."""

import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pmcore._compat import Result
from pmcore._fitting.curvature import Information
from pmcore._fitting.factor_start import factored
from pmcore._fitting.keys import keyed
from pmcore._fitting.problem import Problem
from pmcore._fitting.solver import newton_step
from pmcore._fitting.unordered import by_reciprocal_averaging
from pmcore._models.building.metric import LEARNED
from pmcore._results.format import Stored

Start: TypeAlias = Result | Mapping[str, ArrayLike] | None
# Small beside any standard slope, and enough for the first step to see which way is up.
_OFF_ZERO = 0.1


def layout(problem: Problem) -> str:
    """Describe ``x``, so that a stored one is never read as another model's."""
    return ", ".join(f"{k}[{v.stop - v.start}]" for k, v in problem.compiled.slices.items())


def asked_for(text: str) -> list[str]:
    """Return a layout's variables, but for those by which default priors learn their scale."""
    return [part for part in text.split(", ") if part.partition("[")[0] not in LEARNED]


def first_point(problem: Problem, start: Start) -> np.ndarray:
    """Return the user's start, completed from classical item statistics."""
    compiled = problem.compiled
    if start is not None and not (isinstance(start, Mapping) and "posterior" not in start):
        return _resumed(problem, Stored.of(start, "start"))
    x = _near_classical(problem)
    for name, value in (start or {}).items():
        try:
            x, usable = _set_variable(problem, x, name, value) or _set_items(
                problem, x, name, value
            )
        except ValueError:
            usable = False
        if not (usable and (x > compiled.lower).all() and (x < compiled.upper).all()):
            raise ValueError(
                f"start has an unusable value for {name!r}. Give values of the right shape, inside "
                f"their bounds, for an item parameter or for any of {layout(problem)} that has no "
                "vector constraint."
            )
    return x


def _set_variable(
    problem: Problem, x: np.ndarray, name: str, value: ArrayLike
) -> tuple[np.ndarray, bool] | None:
    compiled, x = problem.compiled, x.copy()
    if name not in compiled.slices:
        return None
    x[compiled.slices[name]] = np.broadcast_to(value, compiled.shapes[name]).ravel()
    return (x, True) if np.allclose(compiled.values(x)[name], value) else None


def _set_items(
    problem: Problem, x: np.ndarray, name: str, value: ArrayLike
) -> tuple[np.ndarray, bool]:
    """Reach an item parameter through whatever transforms or anchors lie before it."""
    if (places := problem.structure.itemset.places.get(name)) is None:
        return x, False
    target, wanted = problem.item_values(x), np.broadcast_to(value, places.shape)[places >= 0]
    target[places[places >= 0]] = wanted
    x = nearest_point(problem, x, target, np.arange(x.size))
    return x, bool(np.allclose(problem.item_values(x)[places[places >= 0]], wanted, atol=0.1))


def _resumed(problem: Problem, stored: Stored) -> np.ndarray:
    compiled, theirs = problem.compiled, stored.record.attrs["layout"]
    if asked_for(layout(problem)) != asked_for(theirs):
        raise ValueError(
            f"start is a fit of the variables {theirs}, but this model has {layout(problem)}. "
            "Resume with the same model, or give a dict of values."
        )
    x, values = compiled.start.copy(), stored.record["x"].to_numpy()
    for name, size in re.findall(r"(?:^|, )(.+?)\[(\d+)\]", theirs):
        if name in compiled.slices:
            x[compiled.slices[name]] = values[: int(size)]
        values = values[int(size) :]
    margin = 1e-3 * np.minimum(compiled.upper - compiled.lower, 1.0)
    inside = (x > compiled.lower) & (x < compiled.upper)
    return np.where(inside, x, np.clip(x, compiled.lower + margin, compiled.upper - margin))


def _near_classical(problem: Problem) -> np.ndarray:
    """Move the model's own initial point until its items are near the classical guesses."""
    compiled, n = problem.compiled, problem.structure.store.shape[0]
    if not problem.structure.itemset.size:
        return _off_zero(problem, compiled.start)
    _, people = compiled.forward(compiled.start, np.arange(0, n, max(n // 1000, 1)))
    itemset = problem.structure.itemset
    means, sds = (
        np.reshape(v, (-1, itemset.n_scales)).mean(axis=0) for v in (people.mean, people.sd)
    )
    if itemset.has_slope_vectors:
        target = factored(problem, means, sds).values
    else:
        target = np.empty(itemset.n_values)
        guess = by_reciprocal_averaging(problem, keyed(problem))
        for k, items in guess.by_scale.items():
            target[itemset.by_scale[k].values] = items.rescaled(means[k], sds[k]).values
    return nearest_point(problem, compiled.start, target, np.arange(compiled.size), reach=0.98)


def _off_zero(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Start the terms' slopes above 0 where no items orient the abilities, since 0 is a saddle."""
    compiled = problem.compiled
    still = compiled.in_population & (x == 0) & np.isinf(compiled.upper) & ~problem.is_effect
    return np.where(still, _OFF_ZERO, x)


def nearest_point(
    problem: Problem, x: np.ndarray, target: np.ndarray, moving: np.ndarray, reach: float = 0.9999
) -> np.ndarray:
    """Move some entries of ``x`` until the items' values are near a target.

    An entry goes at most the share ``reach`` of the way to a bound.
    """
    allowed, (lower, upper) = np.isin(np.arange(x.size), moving), problem.box
    box = x + reach * (lower - x), x + reach * (upper - x)
    for _ in range(8):
        jacobian, now = problem.item_jacobian(x) * allowed, problem.item_values(x)
        matrix = sparse.csr_array(jacobian.T @ jacobian + 1e-5 * sparse.eye_array(x.size))
        limits = np.maximum(box[0] - x, -200), np.minimum(box[1] - x, 200)
        step = newton_step(Information.of(matrix), jacobian.T @ (target - now), limits).step
        if np.allclose(problem.item_values(x + step), now + jacobian @ step, atol=0.05):
            return x + step
        error = np.linalg.norm(now - target)
        for share in (1.0, 0.3, 0.1, 0.02):
            with np.errstate(over="ignore"):
                if np.linalg.norm(problem.item_values(x + share * step) - target) < error:
                    x = x + share * step
                    break
    return x.copy()
