"""A model without its IRT likelihood, as functions of one flat parameter vector ``x``.

Variables between fixed bounds stay on their own scale in ``x``, so that a mode on a bound is
reached and recognised. Any other constraint is removed by the variable's PyMC transform.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval, Transform, log, logodds
from pymc.logprob import conditional_logp
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy import sparse

from pmcore._kernels.transforms import constrained
from pmcore._models.building.student import PartlyPositive
from pmcore._models.compiling import differences
from pmcore._models.compiling.differences import Box, Plan
from pmcore._models.compiling.person_terms import PersonTerms
from pmcore._models.reading.structure import Structure
from pmcore._models.reading.terms import initial_values, with_bounds
from pmcore._ops.graphs import depends_on, freeze, interpret, substitute, value_of
from pmcore._ops.lock import graph_lock
from pmcore._persons.latent import Latent
from pmcore._persons.population import Population, normal

# The maps that follow from their bounds alone, as in `constrained`.
_TO_BOUNDS = [t.backward for t in (Interval, type(log), type(logodds), PartlyPositive)]

Jacobian = Callable[[np.ndarray], sparse.csr_array]
NO_ROWS = np.zeros(0, np.int64)


class CompiledModel:
    """Priors, other likelihood terms, and the map from ``x`` to item and population parameters."""

    @graph_lock
    def __init__(self, structure: Structure, jacobian: bool) -> None:
        parameters, data = structure.parameters, structure.observed
        self._theta, self._rows = pt.dvector("theta"), pt.lvector("rows")
        self.slices: dict[str, slice] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        natural, log_jacobian = self._lay_out(structure)

        known, by_person = natural | data, [each.variables[0] for each in structure.person_terms]
        if (theta := structure.theta) is not None:
            shape = (-1, structure.itemset.n_scales)[: theta.ndim]
            known[theta] = pt.specify_shape(self._theta.reshape(shape), theta.type.shape)

        def of_x(graphs: Iterable[Variable]) -> list[Variable]:
            return freeze(substitute(graphs, known))

        others = [rv for rv in structure.other_observed if rv not in by_person]
        terms = _log_densities(natural, others, data) + substitute(structure.potentials, known)
        terms += log_jacobian if jacobian else []
        (self._log_prior,) = freeze([pt.add(np.float64(0), 0, *(term.sum() for term in terms))])
        self.person_terms = None
        if by_person:
            graphs = freeze([each.log_density(known) for each in structure.person_terms])
            moving = [self.slices[rv.name] for rv in depends_on(by_person, parameters)]
            self.person_terms = PersonTerms.of(graphs, self._x, moving)
        self._latents = None
        if latents := structure.latents:
            besides = {rv.name: v for rv, v in latents.values.items() if rv is not structure.theta}
            named_graphs = dict(zip(besides, of_x(besides.values()), strict=True))
            self._latents = _by_name([self._x, latents.point], named_graphs)
        named = [*parameters, *structure.deterministics]
        self._named = {rv.name: graph for rv, graph in zip(named, of_x(named), strict=True)}
        self._of_persons = {rv.name for rv in named if structure.is_per_person(rv)}
        (self._items,) = of_x([structure.items])
        in_population = depends_on(structure.population_graphs, parameters)
        self.population = [self.slices[rv.name] for rv in in_population]
        self.in_population = self.flags(rv.name for rv in in_population)
        self.per_person = bool(in_population or structure.mu.ndim or structure.sigma.ndim)
        self._terms, selected = structure.terms, []

        def select(variable: TensorVariable) -> TensorVariable:
            selected.append(variable)
            return variable[self._rows]

        self._population = of_x(structure.population_on(select))
        self._by_person = None if self._terms else of_x(selected)
        if self._terms is None:
            self._population = self._normal(self._population, structure.itemset.n_scales)
        self._is_free = self._terms.free if self._terms else [bool(in_population)] * 2

    def _normal(self, graphs: list[TensorVariable], size: int) -> list[TensorVariable]:
        """Return mu and sigma, with a row for each chosen person unless they are fixed for all."""
        widths = [(size,), (size * (size + 1) // 2,)] if size > 1 else [(), ()]
        if self.per_person:
            shapes = ((self._rows.shape[0], *width) for width in widths)
            graphs = list(map(pt.broadcast_to, graphs, shapes))
        return [graph.astype("float64") for graph in graphs]

    @cached_property
    def person_data(self) -> list[np.ndarray] | None:
        """The data that decides each person's population, or None if more than data does."""
        if self._by_person is None or depends_on(self._by_person, [self._x]):
            return None
        return [value_of(variable) for variable in dict.fromkeys(self._by_person)]

    def _cotangent_shapes(self, rows: np.ndarray) -> list[tuple[int, ...]]:
        items, *population = self._forward(self.start, rows)
        return [values.shape for values in (items, *compress(population, self._is_free))]

    def _lay_out(self, structure: Structure) -> tuple[dict[Variable, Variable], list[Variable]]:
        """Give each variable its slice of ``x``; return their values and log-Jacobians."""
        model, parameters = structure.model, structure.parameters
        starts = initial_values(model, parameters) if parameters else []
        self.size = sum(start.size for start in starts)
        self._x = pt.tensor("x", dtype="float64", shape=(self.size,))
        self.lower, self.start, self.upper = (np.full(self.size, v) for v in (-np.inf, 0.0, np.inf))
        natural: dict[Variable, Variable] = {}
        log_jacobian, where = [], slice(0, 0)
        for rv, start in zip(parameters, starts, strict=True):
            where = self.slices[rv.name] = slice(where.stop, where.stop + start.size)
            self.shapes[rv.name], self.start[where] = start.shape, start.ravel()
            value = u = self._x[where] if start.ndim == 1 else self._x[where].reshape(start.shape)
            if (transform := model.rvs_to_transforms.get(rv)) is not None:
                inputs = substitute(rv.owner.inputs, natural | structure.observed)
                if (box := self._in_box(transform, inputs, start)) is None:
                    value = transform.backward(u, *inputs)
                else:
                    self.lower[where], self.start[where], self.upper[where] = box
                    u = transform.forward(value, *inputs)
                log_jacobian.append(transform.log_jac_det(u, *inputs))
            natural[rv] = rv.type.filter_variable(value)
        return natural, log_jacobian

    def _in_box(
        self, transform: Transform, inputs: list[Variable], start: np.ndarray
    ) -> np.ndarray | None:
        """Return rows of lower bounds, starts and upper bounds, if the bounds are fixed."""
        if type(transform).backward not in _TO_BOUNDS:
            return None
        u = np.array(np.broadcast_arrays(-np.inf, start, np.inf))
        graph = transform.backward(pt.constant(u), *inputs)
        return None if depends_on([graph], [self._x]) else with_bounds(u, graph)

    def constrain(self, u: np.ndarray) -> np.ndarray:
        """Return ``x`` for PyMC's unconstrained values."""
        return constrained(np.array([u], float), *self.box)[0, 0]

    def unconstrain(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return PyMC's unconstrained values, and their elementwise derivatives by ``x``."""
        (has_lower, has_upper), below, above = np.isfinite(self.box), x - self.lower, self.upper - x
        cases = [has_lower & has_upper, has_lower, has_upper]
        with np.errstate(all="ignore"):
            u = np.select(cases, [np.log(below / above), np.log(below), np.log(above)], x)
            return u, np.select(cases, [1 / below + 1 / above, 1 / below, -1 / above], 1.0)

    @cached_property
    def _forward(self) -> Callable:
        return interpret([self._x, self._rows], [self._items, *self._population])

    def forward(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Population]:
        """Return the items' flat values, and the population of ``rows`` or of everybody."""
        items, *inputs = self._forward(x, rows)
        if self._terms is not None:
            return items, Latent(self._terms, tuple(inputs))
        return items, normal(*(values[()] for values in inputs))

    @cached_property
    @graph_lock
    def _backward(self) -> Callable:
        outputs = [self._items, *compress(self._population, self._is_free)]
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
        return float(log_prior), gradient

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
        _ = self._forward, self._backward, self._prior
        return self

    @cached_property
    def _shared_values(self) -> Callable[..., dict[str, np.ndarray]]:
        shared = {k: graph for k, graph in self._named.items() if k not in self._of_persons}
        return _by_name([self._x], shared)

    @cached_property
    def _all_values(self) -> Callable[..., dict[str, np.ndarray]]:
        return _by_name([self._x, self._theta], self._named)

    def values(self, x: np.ndarray, *, theta: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Return free variables and deterministics by name; those of persons need ``theta``."""
        if theta is None or not self._of_persons:
            return self._shared_values(x)
        return self._all_values(x, theta.ravel())

    def latents(self, x: np.ndarray, point: np.ndarray) -> dict[str, np.ndarray]:
        """Return the latent variables but the abilities by name, at all persons' point."""
        assert self._latents is not None
        return self._latents(x, point)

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

    def _jacobian_of(self, function: differences.Function) -> Jacobian:
        plan = differences.jacobian_plan(function, self.probe, self.box, [*self.slices.values()])
        return partial(differences.jacobian, function, box=self.box, plan=plan)

    def item_values(self, x: np.ndarray) -> np.ndarray:
        """Return the items' flat values."""
        return self.forward(x, NO_ROWS)[0]

    @cached_property
    def item_jacobian(self) -> Jacobian:
        """The derivatives of `item_values`, as a function of ``x``."""
        return self._jacobian_of(self.item_values)

    @cached_property
    def probed(self) -> sparse.csr_array:
        """The items' Jacobian at the probe: what each entry of ``x`` can move."""
        return self.item_jacobian(self.probe)

    def _flat_values(self, x: np.ndarray) -> np.ndarray:
        flat = np.concatenate([np.zeros(0), *(value.ravel() for value in self.values(x).values())])
        return np.nan_to_num(flat)

    @cached_property
    def values_jacobian(self) -> Jacobian:
        """The derivatives of `values`, flattened and joined, as a function of ``x``."""
        return self._jacobian_of(self._flat_values)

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


def _log_densities(
    values: dict[Variable, Variable], observed: list[Variable], data: dict[Variable, Variable]
) -> list[Variable]:
    """Return the priors at the parameters' ``values``, and the logps of some observed variables."""
    stand_ins = {rv.type(): value for rv, value in values.items()}
    fixed = {rv: value for rv, value in data.items() if rv not in observed}
    variables = substitute([*values, *observed], fixed)
    given = dict(zip(variables, [*stand_ins, *map(data.get, observed)], strict=True))
    logps = conditional_logp(given, warn_rvs=False) if given else {}
    # A custom logp may use free variables that are none of its inputs.
    return substitute(logps.values(), stand_ins | values)


def _by_name(inputs: list[Variable], graphs: dict[str, Variable]) -> Callable[..., dict]:
    function = interpret(inputs, list(graphs.values()))
    return lambda *at: dict(zip(graphs, function(*at), strict=True))
