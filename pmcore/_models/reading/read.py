"""Reading a user's PyMC model: where the IRT likelihood sits and what feeds it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import sparse

from pmcore._data.labels import is_numbering
from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._data.stores import MemoryStore, Store
from pmcore._data.weights import check_weights
from pmcore._models.labels import labels_of
from pmcore._models.likelihoods.variables import ResponsesRV
from pmcore._models.reading.joint import integrated, with_abilities
from pmcore._models.reading.plain_tensors import with_plain_tensors
from pmcore._models.reading.stacking import stacked
from pmcore._models.reading.structure import Structure, is_by_person
from pmcore._ops.arguments import is_fixed, known_shape
from pmcore._ops.graphs import depends_on, value_of
from pmcore._ops.lock import graph_lock
from pmcore._ops.observed import store_of
from pmcore._ops.replacing import ResponsesData


@graph_lock
def read_model(
    model: pm.Model | None, *, integrate: bool = False, unanswered: bool = False
) -> Structure:
    """Take a model apart, refusing by name what pmcore cannot fit.

    A joint model's abilities are integrated out with ``integrate``, or if their prior is learned:
    a joint mode would shrink its SD to zero, and overstate the gaps between groups.
    With ``unanswered``, the responses need not be observed.
    """
    structure = _joined(_likelihoods(model, unanswered))
    if not structure.marginal:
        structure = with_abilities(structure)
        if integrate:
            structure = integrated(structure, "Item draws at fixed abilities are no posterior")
        elif depends_on([structure.mu, structure.sigma], structure.model.free_RVs):
            structure = integrated(structure, "The abilities' prior is learned")
    _check_links(structure)
    _check_parameters(structure)
    return structure


@graph_lock
def read_any(model: pm.Model | None) -> Structure:
    """Take apart a model that anything may have fitted, integrating abilities out if that can be.

    Otherwise ``mu`` is the abilities, which may be any expression.
    """
    structure = _joined(_likelihoods(model, unanswered=True))
    if structure.marginal:
        return structure
    try:
        found = integrated(with_abilities(structure), "")
        _check_links(found)
    except ValueError:
        is_free = structure.mu in structure.model.free_RVs
        return replace(structure, theta=structure.mu if is_free else None)
    return found


def _joined(parts: list[Structure]) -> Structure:
    if len(parts) == 1:
        return parts[0]
    reason = "The model has several IRT variables"
    return stacked([p if p.marginal else integrated(with_abilities(p), reason) for p in parts])


def _likelihoods(model: pm.Model | None, unanswered: bool) -> list[Structure]:
    model = pm.modelcontext(model)
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"model is a {type(model).__name__}. Build one first, as in pmcore.two_pl(responses)."
        )
    model = with_plain_tensors(model)
    found = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, ResponsesRV)]
    if unanswered and not found:
        found = [rv for rv in model.free_RVs if isinstance(rv.owner.op, ResponsesRV)]
    if not found:
        raise ValueError(
            "The model has 0 observed IRT or MarginalIRT variables, and pmcore needs one. Add one "
            "with observed=, or use a builder such as pmcore.irt_model."
        )
    return [_likelihood(model, rv, unanswered) for rv in found]


def _likelihood(model: pm.Model, rv: TensorVariable, unanswered: bool) -> Structure:
    op = rv.owner.op
    mu, sigma, items, weights, group = op.dist_params(rv.owner)
    if not is_fixed(weights):
        raise ValueError(f"The weights of {rv.name!r} are random. Give fixed numbers.")
    y, values = model.rvs_to_values[rv], value_of(weights)
    answered = rv in model.observed_RVs
    if answered and unanswered and not _own_labels(model, rv):
        # pm.set_data may have put other persons in the place of those who answered.
        answered = known_shape(rv)[0] in (None, known_shape(y)[0])
    store = store_of(y, op.pattern) if answered else _blank(rv)
    n, m = store.shape
    people = {"groups": group, "mu or theta": mu, "sigma": sigma, "weights": weights}
    for name, vector in people.items():
        if vector.ndim and (length := known_shape(vector)[0]) not in (None, 1, n):
            raise ValueError(
                f"{name} has {length:,} entries, but the responses have {n:,} persons. After "
                "pm.set_data, every piece of data by person must be of the same persons."
            )
    values = check_weights(values, n) if values.size > 1 else check_weights(values.ravel(), 1)[0]
    dims = tuple(model.named_vars_to_dims.get(rv.name) or ("person", "item"))
    differs = any(map(is_by_person, people.values()))
    labels = (_labels(model, rv, dims, store.shape, axis, differs) for axis in range(2))
    itemset = op.pattern.repeated(m)
    categories = op.categories if op.categories and len(op.categories) == m else None
    categories = categories or tuple(tuple(range(count)) for count in itemset.n_categories)
    return Structure(
        *(
            model,
            rv,
            Responses(store, next(labels), next(labels), tuple(categories)),
            itemset,
            dims,
        ),
        *(items, mu, sigma, values, op.marginal),
        answered=answered,
        versions=op.versions,
        group=np.broadcast_to(value_of(group), n) if op.versions else 0,
    )


def _labels(
    model: pm.Model,
    rv: TensorVariable,
    dims: tuple[str, ...],
    shape: tuple[int, int],
    axis: int,
    differs: bool,
) -> pd.Index:
    """Return the persons' or the items' labels. Order matters if the persons' data differs."""
    dim, size = dims[axis], shape[axis]
    known = labels_of(model, dim) if dim in model.coords else pd.RangeIndex(size)
    brought = _own_labels(model, rv)
    if brought and (len(known) != size or not is_numbering(brought[axis])):
        if axis == 0 and differs:
            check_order(known, brought[axis], f"The model's dimension {dim!r}")
        return brought[axis]
    if len(known) != size:
        raise ValueError(
            f"The model's dimension {dim!r} has length {len(known)}, but the responses have "
            f"shape {shape}. Change both at once, with pm.set_data on a pm.Data that has that "
            "dimension, or build a new model."
        )
    return known


def _own_labels(model: pm.Model, rv: TensorVariable) -> Sequence[pd.Index]:
    """Return the labels of answers from ``pm.observe``, or in a ``pm.Data`` of other dims."""
    y, dims = model.rvs_to_values[rv], model.named_vars_to_dims
    for data in depends_on([y], model.data_vars):
        own = dims.get(data.name, (None,))
        if isinstance(data, ResponsesData) and all(own) and own[0] not in dims.get(rv.name, ()):
            return [labels_of(model, dim) for dim in own]
    return getattr(y.tag, "labels", ())


def _blank(rv: TensorVariable) -> Store:
    shape = known_shape(rv)
    if len(shape) != 2:
        raise ValueError(f"{rv.name!r} has shape {shape}. Give it dims for persons and items.")
    return MemoryStore(sparse.csr_array(shape, dtype=np.uint8))


def _check_links(structure: Structure) -> None:
    model, hidden = structure.model, structure.hidden
    users = [
        *((v.name, v.owner.inputs) for v in (*structure.parameters, *structure.other_observed)),
        *((potential.name, [potential]) for potential in model.potentials),
        ("An item parameter", [structure.items]),
    ]
    for name, graphs in users:
        if used := depends_on(graphs, hidden):
            raise ValueError(
                f"{name!r} depends on {used[0].name!r}, which pmcore handles person by person "
                "apart from the rest of the model. Remove that link, or use pm.sample."
            )


def _check_parameters(structure: Structure) -> None:
    for parameter in structure.parameters:
        if parameter.dtype == "float32":
            raise ValueError(
                f"The free variable {parameter.name!r} is float32, and pmcore cannot rebuild its "
                'kind. Build the model within pytensor.config.change_flags(floatX="float64").'
            )
        if parameter.dtype != "float64":
            raise ValueError(
                f"The free variable {parameter.name!r} is {parameter.dtype}, and pmcore needs "
                "continuous ones in float64. Marginalise or observe it, or use pm.sample."
            )
    for parameter in depends_on([structure.mu, structure.sigma], structure.parameters):
        if structure.is_per_person(parameter):
            raise ValueError(
                f"The free variable {parameter.name!r} has a value for each person, which a "
                "coreset of persons cannot estimate. Let sigma carry that spread."
            )
