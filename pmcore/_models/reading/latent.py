"""Reading a model in which each person has latent variables, so as to integrate them out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pmcore._compat import stabilised
from pmcore._models.labels import first_dim
from pmcore._models.likelihoods.variables import ResponsesRV
from pmcore._models.reading.lifting import Input, Lifter
from pmcore._models.reading.normal import normal_on_scales
from pmcore._models.reading.structure import Latents, Structure
from pmcore._models.reading.terms import Observation, affine, initial_values, log_density, summands
from pmcore._ops.arguments import known_shape
from pmcore._ops.graphs import depends_on, interpret, substitute
from pmcore._persons.grid import JointPrior
from pmcore._persons.latent import Latent, Terms

# A graph with a value for each person, and the name of the variable that it belongs to.
_Named = tuple[str, TensorVariable]
# Down to this log-density, a formula that cancels as log(1 + erf(x)) does still has five digits.
_TAIL = -25.0


def latent_variables(
    structure: Structure, among: Sequence[Variable], *, alone: bool = True
) -> list[TensorVariable]:
    """Return those of the free variables that have a row for each person.

    Unless the structure is ``alone`` in its model, they must be part of its abilities.
    """
    model, (n, m) = structure.model, structure.store.shape
    feeding = depends_on([structure.mu], among)
    dims = {v: first_dim(model, v.name) for v in among}
    sized = [v for v in among if v.ndim and known_shape(v)[0] == n and dims[v] != structure.dims[1]]
    sized = [v for v in sized if alone or v in feeding]
    ours = {structure.dims[0], *(dims[v] for v in sized if v in feeding)} - {None}
    imputed = [v for v in sized if v.name.endswith("_unobserved")]
    of_items = depends_on([structure.items], among)
    return [
        v
        for v in sized
        if v not in imputed
        and (dims[v] in ours or (v not in of_items and (v in feeding or (not dims[v] and n != m))))
    ]


def marginalised(structure: Structure, latents: list[TensorVariable] | None = None) -> Structure:
    """Return a structure whose ``mu`` is any expression for ability, with its latents integrated.

    Normal latents that only the items see become the items' own normal population.
    """
    model, theta, data = structure.model, structure.mu, structure.observed
    free = [rv for rv in model.free_RVs if not isinstance(rv.owner.op, ResponsesRV)]
    latents = latents or latent_variables(structure, free)
    if not depends_on([theta], latents):
        raise ValueError(
            f"The abilities of {structure.rv.name!r} ({theta}) use no free variable whose first "
            f"axis has its {structure.store.shape[0]:,} persons, as pm.Normal('theta', "
            "dims='person') has. Put that axis first, and give persons who took no test a row of "
            "NaN. For fixed abilities, or ones that persons share, use pm.find_MAP or pm.sample."
        )
    observations = [
        Observation.of(model, rv)
        for rv in model.observed_RVs
        if not isinstance(rv.owner.op, ResponsesRV)
        and depends_on(substitute(rv.owner.inputs, data), latents)
    ]
    potentials = [v for v in model.potentials if depends_on(substitute([v], data), latents)]
    taken = (*latents, *(v for each in observations for v in each.variables), *potentials)
    parameters = [rv for rv in free if rv not in taken]
    _check(structure, latents, parameters)
    named = theta if model.named_vars.get(theta.name) is theta else None
    structure = replace(structure, marginal=True, prior=JointPrior(), theta=named, taken=taken)
    z, point = latents[0], pt.tensor("point", dtype="float64", shape=(None, None))
    is_alone = len(latents) == z.ndim == 1 and model.rvs_to_transforms.get(z) is None
    line = affine(theta, z) if is_alone else None
    if line and isinstance(z.owner.op, NormalRV) and not observations and not potentials:
        (intercept, slope), (mean, sd) = line, z.owner.op.dist_params(z.owner)
        moments = substitute([intercept + slope * mean, abs(slope) * sd], data)
        mu, sigma = (v.squeeze() for v in moments)
        values = {z: ((column := point[:, 0]) - intercept) / slope}
        return replace(structure, mu=mu, sigma=sigma, latents=Latents(point, (column,), values))
    if structure.itemset.scales and not observations and not potentials:
        trial = {rv: value for rv, (_, value) in _trial_values(model, free).items()}
        is_plain = not any(map(model.rvs_to_transforms.get, latents))
        if is_plain and (normal := normal_on_scales(substitute([theta], data)[0], latents, trial)):
            return replace(structure, mu=normal[0], sigma=normal[1], latents=normal[2])
    reader = _Reader(structure, latents, parameters, line)
    observed = [(each.name, each.log_density(reader.known)) for each in observations]
    for potential in potentials:
        parts = summands(reader.at_point(potential), [reader.point])
        observed += [(potential.name, reader.shared_out(part)) for part in parts]
    return replace(structure, latents=reader.latents(observed), observations=tuple(observations))


def _check(
    structure: Structure, latents: list[TensorVariable], parameters: list[TensorVariable]
) -> None:
    users = [(repr(rv.name), rv.owner.inputs) for rv in parameters]
    for name, graphs in (*users, ("An item parameter", [structure.items])):
        if used := depends_on(graphs, latents):
            raise ValueError(
                f"{name} depends on {used[0].name!r} and belongs to no one person, so it ties the "
                "persons together and they cannot be integrated out one by one. Remove that link, "
                "or use pm.sample."
            )
    for rv in latents:
        if rv.dtype != "float64":
            raise ValueError(
                f"{rv.name!r} has a value of type {rv.dtype} for each person, and pmcore "
                "integrates only continuous ones. Sum it out, as pm.Mixture does."
            )
        if isinstance(rv.owner.op, pm.Flat.rv_type | pm.HalfFlat.rv_type):
            raise ValueError(
                f"{rv.name!r} must be integrated out, but its flat prior is improper, and fixes "
                "neither its origin nor its unit. Give it a proper prior, such as pm.Normal "
                "or a pm.CustomDist. A potential cannot stand in for that."
            )


class _Reader:
    """Writes the latents as graphs of a ``point``, and the parameters as plain variables.

    The point is PyMC's unconstrained values. If ability is a straight ``line`` in the only latent,
    it is the ability, so that no parameter moves the items' curves.
    """

    def __init__(
        self,
        structure: Structure,
        latents: list[TensorVariable],
        parameters: list[TensorVariable],
        line: tuple[TensorVariable, TensorVariable] | None,
    ) -> None:
        self.model, self.n = structure.model, structure.store.shape[0]
        self.stand_ins = {rv: rv.type(rv.name) for rv in parameters}
        self.known: dict[Variable, Variable] = self.stand_ins | structure.observed
        trial = _trial_values(self.model, [*parameters, *latents])
        shapes = [trial[rv][0].shape for rv in latents]
        ends = np.cumsum([0, *(np.prod(shape[1:], dtype=int) for shape in shapes)]).tolist()
        self.point = pt.tensor("point", dtype="float64", shape=(None, ends[-1]))
        self.priors: list[_Named] = []
        self.columns: list[TensorVariable] = []
        for rv, shape, start, stop in zip(latents, shapes, ends, ends[1:], strict=False):
            if shape[0] != self.n:
                raise _tied(rv.name)
            u = self.point[:, start:stop] if len(shape) > 1 else self.point[:, start]
            u = u.reshape((u.shape[0], *shape[1:])) if len(shape) > 2 else u
            value, log_jacobian = u, 0.0
            self.columns.append(u)
            if (transform := self.model.rvs_to_transforms.get(rv)) is not None:
                inputs = substitute(rv.owner.inputs, self.known)
                value = transform.backward(u, *inputs)
                log_jacobian = transform.log_jac_det(u, *inputs)
                self.priors.append((rv.name, log_jacobian))
            elif line:
                intercept, slope = map(self.at_point, line)
                value, log_jacobian = (u - intercept) / slope, -pt.log(abs(slope))
            self.known[rv] = value
            density = log_density(rv, value, self.known)
            self.priors.append((rv.name, density + log_jacobian if line else density))
        theta = self.point if line else self.at_point(structure.mu)
        self.theta = structure.mu.name or "theta", theta
        self.values = {rv: self.known[rv] for rv in latents}
        self.trial = [trial[rv][1] for rv in parameters]
        self.trial.append(np.random.default_rng(0).normal(0, 0.5, (self.n, ends[-1])))

    def at_point(self, graph: TensorVariable) -> TensorVariable:
        """Return one of the model's graphs in those terms."""
        return substitute([graph], self.known)[0]

    def shared_out(self, part: TensorVariable) -> TensorVariable:
        """Return a part of a potential, giving each person a share of it if it is nobody's."""
        if depends_on([part], [self.point]):
            return part
        return pt.zeros_like(self.point[:, 0]) + part.sum() / self.n

    def _evaluate(self, graphs: list[Variable]) -> list[np.ndarray]:
        return interpret([*self.stand_ins.values(), self.point], graphs)(*self.trial)

    def latents(self, observed: list[_Named]) -> Latents:
        """Return the terms as functions, or name one that cannot be taken person by person."""
        named = [self.theta, *self.priors, *observed]
        if (found := self._lifted(named)) is None:
            raise _tied(next((v[0] for v in named if not self._lifted([v])), self.theta[0]))
        inputs, outputs, terms = found
        arguments = [self.point, *(each.stand_in for each in inputs)]
        mass, by_theta = pt.dvector(), pt.dmatrix()
        parts = stabilised(outputs)
        total = (by_theta * parts[0]).sum() + sum((mass[:, None] * v).sum() for v in parts[1:])
        wanted = list(compress(arguments[1:], terms.free))
        gradients = pytensor.grad(total, wanted, disconnected_inputs="ignore")
        priors = outputs[: 1 + len(self.priors)]
        n_used = max(map(arguments.index, depends_on(priors, arguments)))
        terms = terms._replace(
            prior=interpret(arguments[: 1 + n_used], priors),
            n_prior_inputs=n_used,
            pullback=interpret([self.point, mass, by_theta, *arguments[1:]], gradients),
        )
        back = {stand_in: rv for rv, stand_in in self.stand_ins.items()}
        values = dict(zip(self.values, substitute(self.values.values(), back), strict=True))
        inputs = [each._replace(graph=substitute([each.graph], back)[0]) for each in inputs]
        return Latents(self.point, tuple(self.columns), values, terms, tuple(inputs))

    def _lifted(
        self, named: list[_Named]
    ) -> tuple[list[Input], list[TensorVariable], Terms] | None:
        """Lift the graphs, unless that changes their totals or some persons' rows need others'."""
        lifter, graphs = Lifter(self.point, self.n, self._evaluate), [graph for _, graph in named]
        parameters, rows = list(self.stand_ins.values()), np.arange(self.n)[:0:-3][:5].repeat(2)
        try:
            outputs = [lifter.lift(graph).astype("float64") for graph in graphs]
            inputs = list(lifter.inputs.values())
            density = interpret([self.point, *(each.stand_in for each in inputs)], outputs)
            free = tuple(
                bool(depends_on([v.graph], parameters)) and v.graph.dtype == "float64"
                for v in inputs
            )
            terms = Terms(
                self.trial[-1].shape[1], tuple(v.by_row for v in inputs), free, 1, density, density
            )
            everybody = Latent(
                terms, tuple(self._evaluate([v.on(lambda v: v, parameters) for v in inputs]))
            )
            points = self.trial[-1][:, None]
            whole = density(*everybody.at(points))
            some = density(*everybody.take(rows).at(points[rows]))
        except (ValueError, TypeError, IndexError, AssertionError, NotImplementedError):
            return None
        expected = self._evaluate(graphs)
        # Any other term may come in any order, but an ability must stay beside its answers.
        lifted, written = whole[0].ravel(), expected[0].ravel()
        in_order = lifted.size == written.size and np.allclose(lifted, written)
        if named[0] is self.theta and not in_order:
            raise ValueError(
                "The abilities take the rows of their latent variable in another order, as "
                "theta[index] does. Give the responses one row a person, in that variable's order."
            )
        for ours, part, theirs in zip(whole, some, expected, strict=True):
            if not (_same_total(ours, theirs) and np.allclose(ours[rows], part, equal_nan=True)):
                return None
        return inputs, outputs, terms._replace(width=max(sum(v.shape[1] for v in whole[1:]), 1))


def _same_total(one: np.ndarray, other: np.ndarray) -> bool:
    """Compare two forms of some log-densities, of which one may underflow far out in a tail."""
    if np.isneginf(one).sum() != np.isneginf(other).sum():
        one, other = np.fmax(one, _TAIL), np.fmax(other, _TAIL)
    return bool(np.isclose(*(np.sum(v, where=np.isfinite(v)) for v in (one, other))))


def _tied(name: str) -> ValueError:
    return ValueError(
        f"{name!r} cannot be taken person by person: it ties persons together, as a mean over "
        "persons or a comparison of two does, or uses an operation that pmcore cannot follow. "
        "Give it a value or a row for each person, or long rows indexed as theta[person]; "
        "otherwise use pm.sample. pmcore also cannot follow a term with a second axis that is "
        "exactly as long as the persons'."
    )


def _trial_values(
    model: pm.Model, variables: list[TensorVariable]
) -> dict[TensorVariable, tuple[np.ndarray, np.ndarray]]:
    """Return unconstrained and natural values near the initial ones, at which nothing vanishes."""
    variables = [rv for rv in model.free_RVs if rv in variables]
    rng, starts = np.random.default_rng(0), initial_values(model, variables)
    natural: dict[Variable, Variable] = {}
    for rv, start in zip(variables, starts, strict=True):
        u = pt.constant(start + rng.uniform(0.01, 0.02, start.shape))
        transform = model.rvs_to_transforms.get(rv)
        value = transform.backward(u, *substitute(rv.owner.inputs, natural)) if transform else u
        natural[rv] = value.astype(rv.dtype)
    values = interpret([], list(natural.values()))()
    return dict(zip(variables, zip(starts, values, strict=True), strict=True))
