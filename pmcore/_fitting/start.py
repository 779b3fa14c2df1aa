"""Where a fit starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pmcore._fitting.curvature import Information
from pmcore._fitting.problem import Problem
from pmcore._fitting.solver import newton_step
from pmcore._results.format import Stored


def layout(problem: Problem) -> str:
    """Describe ``x``, so that a stored one is never read as another model's."""
    return ", ".join(f"{k}[{v.stop - v.start}]" for k, v in problem.compiled.slices.items())


def first_point(problem: Problem, start: Any) -> np.ndarray:
    """Return the user's start, completed from classical item statistics."""
    compiled = problem.compiled
    if start is not None and not (isinstance(start, Mapping) and "posterior" not in start):
        record = Stored.of(start, "start").record
        if record.attrs["layout"] != layout(problem):
            raise ValueError(
                f"start is a fit of the variables {record.attrs['layout']}, but this model has "
                f"{layout(problem)}. Resume with the same model, or give a dict of values."
            )
        return record["x"].to_numpy().copy()
    x = _near_classical(problem)
    for name, value in (start or {}).items():
        where = compiled.slices.get(name, slice(0, 0))
        shape = compiled.shapes.get(name, ())
        try:
            x[where] = np.broadcast_to(value, shape).ravel()
            usable = name in compiled.slices and np.allclose(compiled.values(x)[name], value)
        except ValueError:
            usable = False
        if not (usable and (x > compiled.lower).all() and (x < compiled.upper).all()):
            raise ValueError(
                f"start has an unusable value for {name!r}. Give values of the right shape, inside "
                f"their bounds, for any of {layout(problem)} that has no vector constraint."
            )
    return x


def _near_classical(problem: Problem) -> np.ndarray:
    """Move the model's own initial point until its items are near the classical guesses."""
    compiled, x = problem.compiled, problem.compiled.start.copy()
    n = problem.structure.store.shape[0]
    _, mu, sigma = compiled.forward(x, np.arange(0, n, max(n // 1000, 1)))
    target = problem.classical_items()
    target[:, 0] /= np.mean(sigma)
    target[:, 1] += target[:, 0] * np.mean(mu)
    for _ in range(5):
        jacobian, now = problem.item_jacobian(x), problem.item_values(x)
        matrix = sparse.csr_array(jacobian.T @ jacobian + 1e-3 * sparse.eye_array(x.size))
        curvature = Information(matrix, np.zeros((x.size, 0)), np.zeros((0, 0)), problem.blocks)
        limits = (
            np.maximum(0.8 * (compiled.lower - x), -5),
            np.minimum(0.8 * (compiled.upper - x), 5),
        )
        step = newton_step(curvature, jacobian.T @ (target.ravel() - now), limits).step
        reached = problem.item_values(x + step)
        if np.allclose(reached, now + jacobian @ step, atol=0.05):
            return x + step
        error = np.linalg.norm(now - target.ravel())
        for share in (1.0, 0.3, 0.1):
            if np.linalg.norm(problem.item_values(x + share * step) - target.ravel()) < error:
                x = x + share * step
                break
    return x
