"""A model without its IRT likelihood, as functions of one flat parameter vector ``x``.

Variables between fixed bounds stay on their own scale in ``x``, so that a mode on a bound is
reached and recognised. Any other constraint is removed by the variable's PyMC transform.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob import conditional_logp
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.tensor import TensorVariable
from scipy import sparse

from pmcore._models.compiling import differences
from pmcore._models.compiling.differences import Box, Plan
from pmcore._models.compiling.person_terms import PersonTerms
from pmcore._models.reading.structure import Structure
from pmcore._ops.graphs import depends_on, freeze, interpret, substitute, take_rows, value_of
from pmcore._ops.lock import graph_lock
from pmcore._persons.latent import Latent
from pmcore._persons.population import Population, normal

_ELEMENTWISE = (IntervalTransform, LogTransform, LogOddsTransform)

NO_ROWS = np.zeros(0, np.int64)


class CompiledModel:
    """Priors, other likelihood terms, and the map from ``x`` to item and population parameters."""

    @graph_lock
    def __init__(self, structure: Structure, jacobian: bool) -> None:
        model, parameters = structure.model, structure.parameters
        self._x, self._u = pt.dvector("x"), pt.dvector("u")
        self._theta = pt.dvector("theta")
        self.slices: dict[str, slice] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        natural, log_jacobian = self._lay_out(structure)

        stand_ins = {rv: rv.type() for rv in parameters}
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        known, by_person = natural | data, [each.variables[0] for each in structure.person_terms]
        others = [rv for rv in structure.other_observed if rv not in by_person]
        fixed = {rv: value for rv, value in data.items() if rv not in others}
        variables = substitute([*parameters, *others], fixed)
        values = dict(zip(variables, [*stand_ins.values(), *map(data.get, others)], strict=True))
        logps = conditional_logp(values, warn_rvs=False) if values else {}
        # A custom logp may use free variables that are none of its inputs.
        terms = substitute(
            logps.values(), {stand_ins[rv]: natural[rv] for rv in parameters} | natural
        )
        if (theta := structure.theta) is not None:
            shape = (-1, structure.itemset.n_scales)[: theta.ndim]
            known[theta] = pt.specify_shape(self._theta.reshape(shape), theta.type.shape)
        terms += [*substitute(structure.potentials, known), *(log_jacobian if jacobian else ())]
        self.person_terms = None
        if by_person:
            graphs = freeze([each.log_density(known) for each in structure.person_terms])
            moving = [self.slices[rv.name] for rv in depends_on(by_person, parameters)]
            self.person_terms = PersonTerms.of(graphs, self._x, moving)
        self._latents = None
        if latents := structure.latents:
            besides = {rv.name: v for rv, v in latents.values.items() if rv is not structure.theta}
            graphs = freeze(substitute(besides.values(), natural | data))
            self._latents = list(besides), interpret([self._x, latents.point], graphs)
        named = [*parameters, *structure.deterministics]
        graphs = freeze(substitute(named, known))
        self._named = {rv.name: graph for rv, graph in zip(named, graphs, strict=True)}
        self._of_persons = {rv.name for rv in named if structure.is_per_person(rv)}
        (self._items,) = freeze(substitute([structure.items], known))
        (self._log_prior,) = freeze([pt.add(np.float64(0), 0, *(term.sum() for term in terms))])
        in_population = depends_on(structure.population_graphs, parameters)
        self.population = [self.slices[rv.name] for rv in in_population]
        self.in_population = self.flags(rv.name for rv in in_population)
        self._rows, self._terms = pt.lvector("rows"), structure.terms
        self._by_person: list[TensorVariable] = []
        self.per_person = bool(in_population or structure.mu.ndim or structure.sigma.ndim)
        if self._terms is None:
            population = freeze(substitute(structure.population_graphs, known))
            self._population = self._normal(population, structure.itemset.n_scales)
            self._free = self._population if in_population else []
        else:
            population = structure.population_on(lambda v: v[self._rows])
            self._population = freeze(substitute(population, known))
            self._free = list(compress(self._population, self._terms.free))

    def _normal(self, graphs: list[TensorVariable], size: int) -> list[TensorVariable]:
        """Return mu and sigma, with a row for each chosen person unless they are fixed for all."""
        widths = [(size,), (size * (size + 1) // 2,)] if size > 1 else [(), ()]
        if self.per_person:
            chosen = (take_rows(v, self._selected, [self._x]) for v in graphs)
            shapes = ((self._rows.shape[0], *width) for width in widths)
            graphs = list(map(pt.broadcast_to, chosen, shapes))
        return [graph.astype("float64") for graph in graphs]

    def _selected(self, variable: TensorVariable) -> TensorVariable:
        self._by_person.append(variable)
        return variable[self._rows]

    @cached_property
    def person_data(self) -> list[np.ndarray] | None:
        """The data that decides each person's population, or None if more than data does."""
        if self._terms or depends_on(self._by_person, [self._x]):
            return None
        return [value_of(variable) for variable in dict.fromkeys(self._by_person)]

    def _cotangent_shapes(self, rows: np.ndarray) -> list[tuple[int, ...]]:
        items, *population = self._forward(self.start, rows)
        free = [
            v for v, graph in zip(population, self._population, strict=True) if graph in self._free
        ]
        return [values.shape for values in (items, *free)]

    def _lay_out(self, structure: Structure) -> tuple[dict[Any, Any], list[TensorVariable]]:
        """Give each variable its slice of ``x``; return their values and log-Jacobians."""
        model, parameters = structure.model, structure.parameters
        transforms = {rv: model.rvs_to_transforms.get(rv) for rv in parameters}
        starts = _initial_values(model, parameters) if parameters else []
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
    @graph_lock
    def _unconstrain(self) -> Callable:
        slopes = pytensor.grad(self._u_of_x.sum(), self._x, disconnected_inputs="ignore")
        return interpret([self._x], [self._u_of_x, slopes])

    def unconstrain(self, x: np.ndarray) -> list[np.ndarray]:
        """Return PyMC's unconstrained values, and their elementwise derivatives by ``x``."""
        return self._unconstrain(x)

    @cached_property
    def _forward(self) -> Callable:
        return interpret([self._x, self._rows], [self._items, *self._population])

    def forward(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Population]:
        """Return the items' flat values, and the population of ``rows`` or of everybody."""
        items, *inputs = self._forward(x, rows)
        if self._terms is not None:
            return np.array(items, order="C"), Latent(self._terms, tuple(inputs))
        return np.array(items, order="C"), normal(*(values[()] for values in inputs))

    @cached_property
    @graph_lock
    def _backward(self) -> Callable:
        outputs = [self._items, *self._free]
        cotangents = [pt.tensor(dtype="float64", shape=(None,) * v.ndim) for v in outputs]
        linear = sum((v * weight).sum() for v, weight in zip(outputs, cotangents, strict=True))
        gradient = pytensor.grad(self._log_prior + linear, self._x, disconnected_inputs="ignore")
        return interpret([self._x, self._rows, *cotangents], [self._log_prior, gradient])

    def backward(
        self, x: np.ndarray, rows: np.ndarray, *cotangents: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return the log-prior, and its gradient plus the likelihood's.

        ``cotangents`` are the likelihood's gradients by the items and the free population.
        """
        log_prior, gradient = self._backward(x, rows, *cotangents)
        return float(log_prior), np.array(gradient)

    @cached_property
    def _no_cotangents(self) -> list[np.ndarray]:
        return [np.zeros(shape) for shape in self._cotangent_shapes(NO_ROWS)]

    def prior_gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of everything but the IRT likelihood."""
        return self.backward(x, NO_ROWS, *self._no_cotangents)[1]

    @cached_property
    def _prior(self) -> Callable:
        return interpret([self._x], [self._log_prior])

    def log_prior(self, x: np.ndarray) -> float:
        """Return the log-density of everything but the IRT likelihood."""
        return float(self._prior(x)[0])

    def with_functions(self) -> "CompiledModel":
        """Return this model, after building the functions that samplers' threads will call."""
        _ = self._unconstrain, self._forward, self._backward, self._prior
        return self

    def _evaluator(self, names: list[str]) -> Callable[..., dict[str, np.ndarray]]:
        function = interpret([self._x, self._theta], [self._named[name] for name in names])
        return lambda *at: dict(
            zip(names, map(np.array, function(*at) if names else ()), strict=True)
        )

    @cached_property
    def _shared_values(self) -> Callable[..., dict[str, np.ndarray]]:
        return self._evaluator([name for name in self._named if name not in self._of_persons])

    @cached_property
    def _all_values(self) -> Callable[..., dict[str, np.ndarray]]:
        return self._evaluator(list(self._named)) if self._of_persons else self._shared_values

    def values(self, x: np.ndarray, *, theta: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Return free variables and deterministics by name; those of persons need ``theta``."""
        return (
            self._shared_values(x, np.zeros(0))
            if theta is None
            else self._all_values(x, theta.ravel())
        )

    def latents(self, x: np.ndarray, point: np.ndarray) -> dict[str, np.ndarray]:
        """Return the latent variables but the abilities by name, at all persons' point."""
        assert self._latents is not None
        names, function = self._latents
        return dict(zip(names, function(x, point), strict=True))

    def flags(self, names: Iterable[str]) -> np.ndarray:
        """Flag the entries of ``x`` that belong to some variables."""
        flags = np.zeros(self.size, bool)
        for name in names:
            flags[self.slices[name]] = True
        return flags

    @property
    def box(self) -> Box:
        """The bounds of ``x``."""
        return self.lower, self.upper

    @cached_property
    def probe(self) -> np.ndarray:
        """A point at which to learn what depends on what."""
        return differences.generic_point(self.start, self.box)

    def _plan(self, function: differences.Function) -> Plan:
        return differences.jacobian_plan(function, self.probe, self.box, list(self.slices.values()))

    def item_values(self, x: np.ndarray) -> np.ndarray:
        """Return the items' flat values."""
        return self.forward(x, NO_ROWS)[0]

    @cached_property
    def _item_plan(self) -> Plan:
        return self._plan(self.item_values)

    def item_jacobian(self, x: np.ndarray) -> sparse.csr_array:
        """Return the derivatives of `item_values`."""
        return differences.jacobian(self.item_values, x, self.box, self._item_plan)

    @cached_property
    def probed(self) -> sparse.csr_array:
        """The items' Jacobian at the probe: what each entry of ``x`` can move."""
        return self.item_jacobian(self.probe)

    def _flat_values(self, x: np.ndarray) -> np.ndarray:
        flat = np.concatenate([np.zeros(0), *(value.ravel() for value in self.values(x).values())])
        return np.nan_to_num(flat)

    @cached_property
    def _values_plan(self) -> Plan:
        return self._plan(self._flat_values)

    def values_jacobian(self, x: np.ndarray) -> sparse.csr_array:
        """Return the derivatives of `values`, flattened and joined."""
        return differences.jacobian(self._flat_values, x, self.box, self._values_plan)

    def hessian_plan(self, rows: np.ndarray) -> Plan:
        """Plan the derivatives of `backward`, whose pattern can depend on the rows."""
        rng = np.random.default_rng(0)
        cotangents = [rng.uniform(1, 2, shape) for shape in self._cotangent_shapes(rows)]
        return differences.hessian_plan(
            lambda x: self.backward(x, rows, *cotangents)[1],
            *(self.probe, self.box, list(self.slices.values())),
        )

    @cached_property
    def rowless_hessian_plan(self) -> Plan:
        """`hessian_plan` where the population is fixed."""
        return self.hessian_plan(NO_ROWS)


def _initial_values(model: pm.Model, parameters: list[TensorVariable]) -> list[np.ndarray]:
    """Return PyMC's initial point of some variables, transformed."""
    try:
        from pymc.initial_point import make_initial_point_expression

        graphs = make_initial_point_expression(
            free_rvs=parameters,
            rvs_to_transforms={rv: model.rvs_to_transforms.get(rv) for rv in parameters},
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
    except (ImportError, TypeError):
        # That function is undocumented. This one builds the abilities' values too.
        point = model.initial_point()
        return [point[model.rvs_to_values[rv].name] for rv in parameters]
    return interpret([], graphs)()
