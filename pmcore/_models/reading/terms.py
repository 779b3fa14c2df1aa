"""A model's log-densities entry by entry, and its variables' initial values and bounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import SpecifyShape

from pmcore._ops.graphs import depends_on, interpret, substitute, value_of


class Observation(NamedTuple):
    """An observed variable, whole even if PyMC has split it around missing values.

    ``value`` holds some real entry wherever ``present`` is False. ``variables`` are the model's own
    variables that it stands for.
    """

    name: str
    rv: TensorVariable
    value: TensorVariable
    present: np.ndarray | None
    variables: tuple[TensorVariable, ...]

    @classmethod
    def of(cls, model: pm.Model, rv: TensorVariable) -> "Observation":
        """Read a variable. Missing values that nothing else uses are left out, not estimated."""
        name, value = rv.name.removesuffix("_observed"), model.rvs_to_values[rv]
        whole, missing = (model.named_vars.get(key) for key in (name, f"{name}_unobserved"))
        others = [*model.potentials, *(v for other in model.basic_RVs for v in other.owner.inputs)]
        if whole is None or missing is None or depends_on(others, [missing]):
            return cls(rv.name, rv, value, None, (rv,))
        present, data = value_of(whole.owner.inputs[0].owner.inputs[-1]), value_of(value)
        # If nothing was observed, a half lies in most supports, and rounds to 0 for counts.
        filled = np.full(present.shape, data.flat[0] if data.size else 0.5, data.dtype)
        filled[present], unsplit = data, _unsplit(rv)
        if unsplit.owner.op.ndim_supp:
            present = present.any(axis=-1)
            if present.sum() * filled.shape[-1] != data.size:
                raise ValueError(
                    f"{name!r} is multivariate, and some of its rows are partly missing. Write it "
                    "as one variable for each column, given the columns before it."
                )
            filled[~present] = filled.reshape(present.size, -1)[present.argmax()]
        return cls(name, unsplit, pt.constant(filled), present, (rv, missing))

    def log_density(self, known: dict[Variable, Variable]) -> TensorVariable:
        """Return it for other values of the model's free variables."""
        found = log_density(self.rv, self.value, known)
        return found if self.present is None else pt.switch(self.present, found, 0.0)


def _unsplit(rv: TensorVariable) -> TensorVariable:
    """Undo PyMC's picking of the observed entries."""
    op, first = rv.owner.op, rv.owner.inputs[0]
    if isinstance(first, TensorVariable):  # It has wrapped the whole variable.
        return first

    def whole(parameter: TensorVariable) -> TensorVariable:
        inputs = getattr(parameter.owner, "inputs", [])
        masks = [v for v in ancestors(inputs[1:]) if getattr(v, "dtype", "") == "bool"]
        picks = "Subtensor" in type(getattr(parameter.owner, "op", None)).__name__
        return inputs[0] if masks and picks else parameter

    return op.make_node(first, None, *map(whole, op.dist_params(rv.owner))).default_output()


def log_density(
    rv: TensorVariable, value: TensorVariable, known: dict[Variable, Variable]
) -> TensorVariable:
    """Return a variable's logp at a value, and at ``known`` values of the other variables.

    PyMC's checks of parameters are left out, since each reads all persons at once. A parameter
    outside its range gives NaN instead, which counts as impossible.
    """
    (fresh,) = substitute([rv], {old: new for old, new in known.items() if old is not rv})
    # A custom logp may use free variables that are none of its inputs.
    (found,) = substitute([pm.logp(fresh, value, warn_rvs=False)], known)
    return substitute([found], {}, _unchecked)[0]


def _unchecked(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    return inputs[:1] if isinstance(node.op, CheckAndRaise) else None


def initial_values(model: pm.Model, parameters: list[TensorVariable]) -> list[np.ndarray]:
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


def summands(graph: TensorVariable, latents: Sequence[Variable]) -> list[TensorVariable]:
    """Return arrays whose entries add up to a potential, undoing any sum that the user took."""
    if graph.owner is None or not depends_on([graph], latents):
        return [graph]
    op, inputs = graph.owner.op, graph.owner.inputs
    kind = getattr(op, "scalar_op", None)
    varying = [k for k, v in enumerate(inputs) if depends_on([v], latents)]
    if isinstance(op, ViewOp | Sum) or (graph.ndim == 0 and isinstance(op, DimShuffle)):
        return summands(inputs[0], latents)
    if graph.ndim:
        return [graph]
    if isinstance(kind, scalar.Add | scalar.Sub):
        parts = [summands(v, latents) for v in inputs]
        return [*parts[0], *(-v if kind == scalar.sub else v for part in parts[1:] for v in part)]
    divides = isinstance(kind, scalar.TrueDiv) and varying == [0]
    if divides or (isinstance(kind, scalar.Mul | scalar.Neg) and len(varying) == 1):
        (k,) = varying
        return [op(*inputs[:k], v, *inputs[k + 1 :]) for v in summands(inputs[k], latents)]
    return [graph]


def affine(graph: TensorVariable, z: Variable) -> tuple[TensorVariable, TensorVariable] | None:
    """Return the intercept and the slope of a vector that is a straight line in ``z``."""
    zero = pt.zeros((), "float64")
    if graph is z:
        return zero, zero + 1
    if not depends_on([graph], [z]):
        return graph, zero
    op, inputs = graph.owner.op, graph.owner.inputs
    if isinstance(op, ViewOp | SpecifyShape):
        return affine(inputs[0], z)
    kind, varying = getattr(op, "scalar_op", None), [bool(depends_on([v], [z])) for v in inputs]
    adds = isinstance(kind, scalar.Add | scalar.Sub | scalar.Neg)
    divides = isinstance(kind, scalar.TrueDiv) and not varying[1]
    if not (adds or divides or (isinstance(kind, scalar.Mul) and sum(varying) == 1)):
        return None
    lines = [line for v in inputs if (line := affine(v, z)) is not None]
    if len(lines) < len(inputs):
        return None
    slopes = (line[adds or moves] for line, moves in zip(lines, varying, strict=True))
    return op(*(line[0] for line in lines)), op(*slopes)


def with_bounds(u: np.ndarray, natural: TensorVariable) -> np.ndarray:
    """Return a transform's ``natural`` values from low to high, for rows ``u`` from -inf to inf."""
    values = value_of(natural)
    # An open side of an interval transform comes out as NaN, and a lone upper bound comes first.
    return np.sort(np.where(np.isnan(values), u, values).reshape(len(u), -1), axis=0)
