"""Reading a user's PyMC model: where the IRT likelihood sits and what feeds it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pmcore._data.labels import is_numbering
from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._data.stores import MemoryStore, Store
from pmcore._data.weights import check_weights
from pmcore._families.itemset import ItemSet, Scales
from pmcore._families.names import one_family
from pmcore._models.labels import first_dim, labels_of
from pmcore._models.likelihoods.variables import ResponsesRV
from pmcore._models.reading.joint import integrated, with_abilities
from pmcore._models.reading.latent import latent_variables, marginalised
from pmcore._models.reading.plain_tensors import with_plain_tensors
from pmcore._models.reading.side_by_side import side_by_side
from pmcore._models.reading.stacking import stacked
from pmcore._models.reading.structure import Structure, is_by_person
from pmcore._ops.arguments import is_fixed, known_shape
from pmcore._ops.graphs import depends_on, value_of
from pmcore._ops.lock import graph_lock
from pmcore._ops.observed import store_of
from pmcore._ops.replacing import holds_responses


@graph_lock
def read_model(
    model: pm.Model | None, *, integrate: bool | None = None, unanswered: bool = False
) -> Structure:
    """Take a model apart, refusing by name what pmcore cannot fit.

    The abilities of an `IRT` are integrated out if ``integrate`` says so. By default they are
    unless they are one free variable with a fixed prior that nothing else uses: a joint mode would
    shrink a learned SD to zero, and overstate the gaps between groups.
    With ``unanswered``, the responses need not be observed.
    """
    structure = _joined(_likelihoods(model, unanswered), integrate)
    if integrate is False and structure.marginal:
        raise ValueError(
            'abilities="joint" needs one pmcore.IRT whose abilities are one free variable with a '
            "fixed prior, which nothing else uses. Leave abilities= out to integrate them out."
        )
    _check_links(structure)
    _check_parameters(structure)
    return structure


@graph_lock
def read_any(model: pm.Model | None) -> Structure:
    """Take apart a model that anything may have fitted, integrating abilities out if that can be.

    Otherwise ``mu`` is the abilities, which may be any expression.
    """
    parts = _likelihoods(model, unanswered=True)
    first = parts[0]
    try:
        found = _joined(parts, True)
        if not first.marginal:
            _check_links(found)
    except ValueError:
        if len(parts) > 1 or not first.itemset.size:
            raise
        return as_written(model)
    return found


@graph_lock
def as_written(model: pm.Model | None) -> Structure:
    """Return the first IRT variable, with its abilities left as the model has them."""
    first = _likelihoods(model, unanswered=True)[0]
    return replace(first, theta=first.mu if first.mu in first.model.free_RVs else None)


def _joined(parts: list[Structure], integrate: bool | None) -> Structure:
    """Return one structure for all IRT variables, whose persons may be the same or others."""
    if len(parts) == 1:
        return _with_population(parts[0], integrate)
    free = parts[0].model.free_RVs
    latents = [[] if part.marginal else latent_variables(part, free, alone=False) for part in parts]
    linked = [
        rv
        for of_part in latents
        for rv in free
        if rv in of_part or depends_on(rv.owner.inputs, of_part)
    ]
    if len(set(linked)) < len(linked):
        return _with_population(side_by_side(parts), True)
    alone = [
        _with_population(part, True, latents=of_part)
        for part, of_part in zip(parts, latents, strict=True)
    ]
    return (
        marginalised(side_by_side(parts)) if any(part.terms for part in alone) else stacked(alone)
    )


def _with_population(
    structure: Structure, integrate: bool | None, latents: list[TensorVariable] | None = None
) -> Structure:
    """Find the abilities' prior. One of several structures is told its own ``latents``."""
    if structure.marginal:
        return structure
    try:
        joint = with_abilities(structure)
        _check_links(joint)
    except ValueError:
        return marginalised(structure, latents)
    is_learned = depends_on([joint.mu, joint.sigma], joint.model.free_RVs)
    return integrated(joint) if integrate or is_learned or not joint.itemset.size else joint


def _likelihoods(model: pm.Model | None, unanswered: bool) -> list[Structure]:
    model = pm.modelcontext(model)
    if not hasattr(model, "free_RVs"):  # A frozen model is no pm.Model.
        raise TypeError(
            f"model is a {type(model).__name__}. Build one first, as in pmcore.two_pl(responses)."
        )
    model = with_plain_tensors(model)
    found = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, ResponsesRV)]
    if unanswered and not found:
        found = [rv for rv in model.free_RVs if isinstance(rv.owner.op, ResponsesRV)]
    others = [(rv.name, rv.owner.inputs) for rv in model.basic_RVs]
    _refuse_links([*others, *((v.name, [v]) for v in model.potentials)], found)
    return [_likelihood(model, rv, unanswered) for rv in found] or [_without_items(model)]


def _without_items(model: pm.Model) -> Structure:
    """Return the structure of a model whose only answers are its own terms."""
    latents = [rv for rv in model.free_RVs if first_dim(model, rv.name) == "person"]
    if not latents:
        raise ValueError(
            "The model has 0 observed IRT or MarginalIRT variables, and no free variable with the "
            "dimension 'person'. Add one with observed=, or use a builder such as irt_model. "
            "For continuous answers alone, give the abilities dims='person'."
        )
    theta = model.named_vars.get("theta")
    theta = theta if theta is not None and depends_on([theta], latents) else latents[0]
    persons, scales = labels_of(model, "person"), None
    if theta.ndim > 1:
        dim = (model.named_vars_to_dims.get(theta.name) or (None, None))[1]
        names = labels_of(model, dim) if dim else pd.RangeIndex(known_shape(theta)[1])
        scales = Scales(tuple(names), ())
    store = MemoryStore(np.zeros((len(persons), 0), np.uint8))
    responses = Responses(store, persons, pd.RangeIndex(0))
    rv, values = pt.matrix("no_items", dtype="uint8"), pt.zeros(0)
    itemset, dims = ItemSet([one_family("2pl")], [], scales), ("person", "no_item")
    return Structure(model, rv, responses, itemset, dims, values, theta, pt.ones(()), 1.0, False)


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
    persons, columns = _labels(model, rv, dims, store.shape, differs)
    itemset = op.pattern.repeated(m)
    categories = op.categories if op.categories and len(op.categories) == m else None
    categories = categories or tuple(tuple(range(count)) for count in itemset.n_categories)
    responses = Responses(store, persons, columns, tuple(categories))
    return Structure(
        *(model, rv, responses, itemset, dims, items, mu, sigma, values, op.marginal),
        answered=answered,
        versions=op.versions,
        group=np.broadcast_to(value_of(group), n) if op.versions else 0,
    )


def _labels(
    model: pm.Model, rv: TensorVariable, dims: Sequence[str], shape: tuple[int, int], differs: bool
) -> Iterator[pd.Index]:
    """Yield the persons' and the items' labels. Order matters if the persons' data differs."""
    brought = _own_labels(model, rv)
    for axis, (dim, size) in enumerate(zip(dims, shape, strict=True)):
        known = labels_of(model, dim) if dim in model.coords else pd.RangeIndex(size)
        if brought and (len(known) != size or not is_numbering(brought[axis])):
            if axis == 0 and differs:
                check_order(known, brought[axis], f"The model's dimension {dim!r}")
            known = brought[axis]
        elif len(known) != size:
            raise ValueError(
                f"The model's dimension {dim!r} has length {len(known)}, but the responses have "
                f"shape {shape}. Change both at once, with pm.set_data on a pm.Data that has that "
                "dimension, or build a new model."
            )
        yield known


def _own_labels(model: pm.Model, rv: TensorVariable) -> Sequence[pd.Index]:
    """Return the labels of answers from ``pm.observe``, or in a ``pm.Data`` of other dims."""
    y, dims = model.rvs_to_values[rv], model.named_vars_to_dims
    for data in depends_on([y], model.data_vars):
        data_dims = dims.get(data.name, (None,))
        if holds_responses(data) and all(data_dims) and data_dims[0] not in dims.get(rv.name, ()):
            return [labels_of(model, dim) for dim in data_dims]
    return getattr(y.tag, "labels", ())


def _blank(rv: TensorVariable) -> Store:
    shape = known_shape(rv)
    if len(shape) != 2:
        raise ValueError(f"{rv.name!r} has shape {shape}. Give it dims for persons and items.")
    return MemoryStore(sparse.csr_array(shape, dtype=np.uint8))


def _check_links(structure: Structure) -> None:
    users = [
        *((v.name, v.owner.inputs) for v in (*structure.parameters, *structure.other_observed)),
        *((potential.name, [potential]) for potential in structure.potentials),
        ("An item parameter", [structure.items]),
    ]
    observed = structure.model.observed_RVs
    _refuse_links(users, [v for v in structure.hidden if v not in observed], observed)


def _refuse_links(
    users: Sequence[tuple[str, Sequence[TensorVariable]]],
    hidden: Sequence[TensorVariable],
    known: Sequence[TensorVariable] = (),
) -> None:
    for name, graphs in users:
        if used := [v for v in depends_on(graphs, [*hidden, *known]) if v in hidden]:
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
    for parameter in depends_on(structure.population_graphs, structure.parameters):
        if structure.is_per_person(parameter):
            raise ValueError(
                f"The free variable {parameter.name!r} has a value for each person, which a "
                "coreset of persons cannot estimate. Let sigma carry that spread, or use "
                "pmcore.IRT, whose variables by person are all integrated out."
            )
