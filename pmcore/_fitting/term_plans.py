"""A model's terms as functions of ``x`` at fixed nodes, and plans for their finite differences."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from pmcore._models.compiling import differences
from pmcore._models.compiling.compiled import CompiledModel
from pmcore._models.compiling.differences import Plan
from pmcore._passes.run import PerPerson
from pmcore._persons.latent import Latent
from pmcore._persons.nodes import Nodes, pullback


def _population(compiled: CompiledModel, x: np.ndarray, rows: np.ndarray) -> Latent:
    found = compiled.forward(x, rows)[1]
    assert isinstance(found, Latent)
    return found


def entries_at(
    compiled: CompiledModel, rows: np.ndarray, points: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return each point's abilities and then every term's log-densities there, flattened."""

    def entries(x: np.ndarray) -> np.ndarray:
        population = _population(compiled, x, rows)
        found = np.hstack(population.terms.density(*population.at(points))).ravel()
        return np.where(np.isfinite(found), found, 0.0)

    return entries


def gradient_at(
    compiled: CompiledModel, x: np.ndarray, rows: np.ndarray, nodes: Nodes, weights: PerPerson
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the terms' gradient, through the map from ``x`` to their inputs as it is here."""
    no_items = np.zeros(compiled.probed.shape[0])

    def gradient(at: np.ndarray) -> np.ndarray:
        by_inputs = pullback(_population(compiled, at, rows), nodes, weights)
        return compiled.backward(x, rows, no_items, *by_inputs)[1]

    return gradient


class TermPlans:
    """Plans for the differences of both, made with one node for each person."""

    def __init__(self, compiled: CompiledModel, rows: np.ndarray) -> None:
        x, n, rng = compiled.probe, rows.size, np.random.default_rng(0)
        population = _population(compiled, x, rows)
        points = population.start.points(rng.normal(0, 0.5, (n, 1, population.terms.n_latents)))
        theta = population.log_density(points)[1]
        nodes = Nodes(points, np.ones((n, 1)), theta, rng.uniform(1, 2, theta.shape), np.zeros(n))
        self._entries = entries_at(compiled, rows, points)
        self._gradient = partial(gradient_at, compiled, x, rows, nodes)
        self._n, self._where = n, (x, compiled.box, compiled.population)
        self.entries = differences.jacobian_plan(self._entries, *self._where)
        self.gradient = differences.hessian_plan(self._gradient(1.0), *self._where)

    @cached_property
    def kinked_gradient(self) -> Plan:
        """Short steps miss a kink, so this links all parameters that move the same person."""

        def linked(x: np.ndarray) -> np.ndarray:
            return self._gradient(self._entries(x).reshape(self._n, -1).sum(axis=1))(x)

        return differences.hessian_plan(linked, *self._where)
