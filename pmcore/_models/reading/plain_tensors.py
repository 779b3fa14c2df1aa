"""A model of ``pymc.dims`` variables or in single precision, as one of plain float64 tensors."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Cast
from pytensor.tensor.type import DenseTensorType

from pmcore._ops.arguments import has_dims
from pmcore._ops.graphs import substitute

_SIMPLE_TRANSFORMS = {"log": transforms.log, "logodds": transforms.logodds}


def with_plain_tensors(model: pm.Model) -> pm.Model:
    """Return the model itself if it is plain already, and otherwise a copy on the same data."""
    named = list(model.named_vars.values())
    labelled = any(map(has_dims, named))
    if not (labelled or any(map(_is_single, model.free_RVs))):
        return model
    old = [*named, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    with pytensor.config.change_flags(floatX="float64"), pm.Model(model=None) as plain:
        graphs = [v.values if has_dims(v) else v for v in old]
        if labelled:
            graphs = rewrite_graph(graphs, include=("lower_xtensor",), clone=True)
        new = dict(zip(old, _doubled(graphs), strict=True))
        plain.check_bounds = model.check_bounds
        for dim, labels in model.coords.items():
            plain.add_coord(dim, labels, length=model.dim_lengths[dim])
        for variable in named:
            _register(model, plain, variable, new)
    return plain


def _register(model: pm.Model, plain: pm.Model, old: Variable, new: dict[Any, Any]) -> None:
    name, dims, variable = old.name, model.named_vars_to_dims.get(old.name), new[old]
    if old in model.free_RVs:
        initval = model.rvs_to_initial_values.get(old)
        transform = model.rvs_to_transforms.get(old)
        if transform is not None and has_dims(old):
            transform = _plain_transform(name, transform, variable)
        plain.register_rv(variable, name, dims=dims, default_transform=transform, initval=initval)
    elif old in model.observed_RVs:
        plain.register_rv(variable, name, observed=new[model.rvs_to_values[old]], dims=dims)
    elif old in model.data_vars:
        variable.name = name
        plain.register_data_var(variable, dims)
    else:
        (pm.Potential if old in model.potentials else pm.Deterministic)(name, variable, dims=dims)


def _plain_transform(name: str, transform: Any, rv: Variable) -> Any:
    # Without this private name, only the simple transforms are followed.
    usual = getattr(transforms, "_default_transform", lambda *_: None)(rv.owner.op, rv)
    found = _SIMPLE_TRANSFORMS.get(transform.name, usual)
    if getattr(found, "name", None) != transform.name:
        raise ValueError(
            f"pmcore cannot follow the transform {transform.name!r} of {name!r}. Make that "
            "variable with the same distribution from pymc, and not from pymc.dims."
        )
    return found


def _is_single(variable: Variable) -> bool:
    return isinstance(variable.type, DenseTensorType) and variable.dtype == "float32"


def _doubled(graphs: Sequence[Variable]) -> list[Variable]:
    """Rebuild the graphs in float64: the fit's finite differences need all its digits."""
    new: dict[Variable, Variable] = {}
    for root in (v for v in ancestors(graphs) if v.owner is None and _is_single(v)):
        exact = isinstance(root, Constant)
        new[root] = pt.constant(root.data, dtype="float64") if exact else root.astype("float64")
    return substitute(graphs, new, _rebuilt)


def _rebuilt(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    op, single = node.op, any(map(_is_single, node.outputs))
    if not single and all(
        new.type == old.type for new, old in zip(inputs, node.inputs, strict=True)
    ):
        return node.clone_with_new_inputs(inputs).outputs if inputs else node.outputs
    if single and isinstance(getattr(op, "scalar_op", None), Cast):
        return [inputs[0].astype("float64")]
    if isinstance(op, SymbolicRandomVariable) and op.extended_signature:
        new = dict(zip(node.inputs, inputs, strict=True))
        parameters = (new[parameter] for parameter in op.dist_params(node))
        return op.rebuild_rv(*parameters, size=new[op.size_param(node)]).owner.outputs
    if isinstance(op, pm.Truncated.rv_type) and not isinstance(
        op.base_rv_op, SymbolicRandomVariable
    ):
        *leading, lower, upper = inputs
        base = _in_double(op.base_rv_op).make_node(*leading).default_output()
        return pm.Truncated.rv_op(base, lower, upper, op.max_n_steps, size=leading[1]).owner.outputs
    return _in_double(op).make_node(*inputs).outputs


def _in_double(op: Any) -> Any:
    if getattr(op, "dtype", None) == "float32":
        op = copy(op)
        op.dtype = "float64"
    return op
