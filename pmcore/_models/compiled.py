"""A model without its IRT likelihood, as functions of one flat parameter vector ``x``.

Variables between fixed bounds stay on their own scale in ``x``, so that a mode on a bound is
reached and recognised. Any other constraint is removed by the variable's PyMC transform.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob import conditional_logp
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.tensor import TensorVariable

from pmcore._models.structure import Structure
from pmcore._ops.graphs import depends_on, freeze, interpret, substitute, take_rows

_ELEMENTWISE = (IntervalTransform, LogTransform, LogOddsTransform)


class CompiledModel:
    """Priors, other likelihood terms, and the map from ``x`` to item and population parameters."""

    def __init__(self, structure: Structure, jacobian: bool) -> None:
        model, parameters = structure.model, structure.parameters
        self._x, self._u = pt.dvector("x"), pt.dvector("u")
        self._theta = pt.dvector("theta")
        self.slices: dict[str, slice] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.memo: dict[str, Any] = {}
        natural, log_jacobian = self._lay_out(structure)

        stand_ins = {rv: rv.type() for rv in parameters}
        data = {rv: model.rvs_to_values[rv] for rv in structure.other_observed}
        terms = conditional_logp(stand_ins | data, warn_rvs=False) if stand_ins or data else {}
        terms = substitute(terms.values(), {stand_ins[rv]: natural[rv] for rv in parameters})
        known = natural | data
        if structure.theta is not None:
            known[structure.theta] = pt.specify_shape(self._theta, structure.theta.type.shape)
        terms = [*terms, *substitute(model.potentials, known), *(log_jacobian if jacobian else ())]
        named = [*parameters, *structure.deterministics]
        graphs = freeze(substitute(named, known))
        self._named = {rv.name: graph for rv, graph in zip(named, graphs, strict=True)}
        self._of_persons = {rv.name for rv in named if structure.is_per_person(rv)}
        shape = (structure.store.shape[1],)
        items = pt.stack([pt.broadcast_to(v, shape) for v in structure.items]).astype("float64")
        self._items, mu, sigma = freeze(substitute([items, structure.mu, structure.sigma], known))
        (self._log_prior,) = freeze([pt.add(np.float64(0), 0, *(term.sum() for term in terms))])

        in_population = depends_on([structure.mu, structure.sigma], parameters)
        self.population = [self.slices[rv.name] for rv in in_population]
        self.per_person = bool(in_population or mu.ndim or sigma.ndim)
        self._rows = pt.lvector("rows")
        if self.per_person:
            mu, sigma = (
                pt.broadcast_to(take_rows(v, lambda t: t[self._rows], [self._x]), self._rows.shape)
                for v in (mu, sigma)
            )
        self._population = [mu.astype("float64"), sigma.astype("float64")]

    def _lay_out(self, structure: Structure) -> tuple[dict[Any, Any], list[TensorVariable]]:
        """Give each variable its slice of ``x``; return their values and log-Jacobians."""
        model, parameters = structure.model, structure.parameters
        transforms = {rv: model.rvs_to_transforms.get(rv) for rv in parameters}
        initial = make_initial_point_expression(
            free_rvs=parameters,
            rvs_to_transforms=transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        starts = interpret([], initial)() if parameters else []
        natural: dict[Any, Any] = {}
        log_jacobian, x_of_u, u_of_x, size = [], [pt.zeros(0)], [pt.zeros(0)], 0
        for rv, start in zip(parameters, starts, strict=True):
            where = self.slices[rv.name] = slice(size, size + start.size)
            size, self.shapes[rv.name] = where.stop, start.shape
            x, u = (v[where].reshape(start.shape) for v in (self._x, self._u))
            transform, inputs = transforms[rv], substitute(rv.owner.inputs, natural)
            value, to_x, to_u = x, u, x
            if transform is not None:
                boxed = isinstance(transform, _ELEMENTWISE)
                if boxed and not depends_on([transform.backward(u, *inputs)], [self._x]):
                    to_x, to_u = transform.backward(u, *inputs), transform.forward(x, *inputs)
                else:
                    value = transform.backward(x, *inputs)
                log_jacobian.append(transform.log_jac_det(to_u, *inputs))
            natural[rv] = rv.type.filter_variable(pt.specify_shape(value, rv.type.shape))
            x_of_u.append(to_x.ravel())
            u_of_x.append(to_u.ravel())
        self.size = size
        x_of_u, self._u_of_x = freeze([pt.concatenate(x_of_u), pt.concatenate(u_of_x)])
        self._constrain = interpret([self._u], [x_of_u])
        self.start = self.constrain(np.concatenate([np.zeros(0), *(s.ravel() for s in starts)]))
        ends = np.array([self.constrain(np.full(size, end)) for end in (-np.inf, np.inf)])
        # An open side of an interval transform comes out as NaN or infinite.
        ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
        self.lower, self.upper = ends.min(axis=0), ends.max(axis=0)
        return natural, log_jacobian

    def constrain(self, u: np.ndarray) -> np.ndarray:
        """Return ``x`` for PyMC's unconstrained values."""
        return self._constrain(u)[0].copy()

    @cached_property
    def _unconstrain(self) -> Callable:
        slopes = pytensor.grad(self._u_of_x.sum(), self._x, disconnected_inputs="ignore")
        return interpret([self._x], [self._u_of_x, slopes])

    def unconstrain(self, x: np.ndarray) -> list[np.ndarray]:
        """Return PyMC's unconstrained values, and their elementwise derivatives by ``x``."""
        return self._unconstrain(x)

    @cached_property
    def _forward(self) -> Callable:
        return interpret([self._x, self._rows], [self._items, *self._population])

    def forward(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        """Return the items' rows a, b and c, and mu and sigma for ``rows`` or for everybody."""
        items, mu, sigma = self._forward(x, rows)
        return np.array(items, order="C"), mu[()], sigma[()]

    @cached_property
    def _backward(self) -> Callable:
        outputs = [self._items, *(self._population if self.population else ())]
        pulls = [pt.tensor(dtype="float64", shape=(None,) * v.ndim) for v in outputs]
        linear = sum((v * pull).sum() for v, pull in zip(outputs, pulls, strict=True))
        gradient = pytensor.grad(self._log_prior + linear, self._x, disconnected_inputs="ignore")
        return interpret([self._x, self._rows, *pulls], [self._log_prior, gradient])

    def backward(self, x: np.ndarray, rows: np.ndarray, *pulls: Any) -> tuple[float, np.ndarray]:
        """Return the log-prior, and its gradient plus the likelihood's.

        ``pulls`` is the likelihood's gradient by the items, then by mu and sigma if those are free.
        """
        log_prior, gradient = self._backward(x, rows, *pulls)
        return float(log_prior), np.array(gradient)

    def values(
        self, x: np.ndarray, *, theta: np.ndarray | None = None, per_person: bool = False
    ) -> dict[str, np.ndarray]:
        """Return free variables and deterministics by name; those of persons only if asked."""
        names = [name for name in self._named if per_person or name not in self._of_persons]
        key = f"values_{per_person}"
        if key not in self.memo:
            self.memo[key] = interpret([self._x, self._theta], [self._named[k] for k in names])
        values = self.memo[key](x, np.zeros(0) if theta is None else theta) if names else ()
        return {name: np.array(value) for name, value in zip(names, values, strict=True)}
