"""A copy of a model on some weighted persons."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmcore import _compat
from pmcore._data.stores import MemoryStore, densify
from pmcore._models.labels import add_dim
from pmcore._models.likelihoods.variables import JointRV, MarginalRV
from pmcore._models.reading.structure import Structure
from pmcore._models.reading.terms import Observation
from pmcore._ops.arguments import is_fixed
from pmcore._ops.graphs import depends_on, take_rows, value_of
from pmcore._ops.lock import graph_lock
from pmcore._ops.observed import to_tensor
from pmcore._passes.run import PerPerson, cut
from pmcore._persons.scales import Accuracy

# Sparse rows are made dense up to this many cells, so that every backend can use them.
_MOST_DENSIFIED = 20_000_000


@graph_lock
def subset_model(
    structure: Structure, index: np.ndarray | None, weights: PerPerson, accuracy: Accuracy = "exact"
) -> pm.Model:
    """Return the model of the persons ``index``, or of all.

    Priors and other likelihood terms are the original's own variables, on all of their data. A
    term by person becomes a weighted potential if the calibration or the weights bear on it.
    """
    if structure.terms:
        raise NotImplementedError(
            "This model's abilities have a population or outcomes of their own, which pmcore "
            "integrates out but a plain PyMC model cannot. Use pmcore.sample."
        )
    old, (person, item) = structure.model, structure.dims
    dims = {name: tuple(names) for name, names in old.named_vars_to_dims.items()}
    new_dim = row_dim(structure, index)
    persons = structure.labels["person"] if index is None else structure.labels["person"][index]

    with pm.Model(model=None, check_bounds=old.check_bounds) as model:
        add_dim(model, new_dim, persons)
        for dim in (dim for dim in old.coords if dim != new_dim):
            model.add_coord(dim, old.coords[dim], length=old.dim_lengths[dim])
        if item not in model.coords:
            add_dim(model, item, structure.responses.items)
        for data in shared_data(structure):
            model.register_data_var(data, dims.get(data.name))
        for rv in structure.parameters:
            _register(structure, rv, rv, dims.get(rv.name))
        replaced: dict[Any, Any] = {}
        on_rows = _selector(structure, index, replaced)
        mu, sigma = on_rows(structure.mu), on_rows(structure.sigma)
        if not structure.marginal:
            theta = structure.theta
            mu = _register(structure, theta, _resized(theta, on_rows, len(persons)), (new_dim,))
            replaced[theta] = mu
        for variable in structure.deterministics:
            names = dims.get(variable.name, ())
            if not structure.is_per_person(variable):
                pm.Deterministic(variable.name, variable, dims=names or None)
            elif names[:1] in ((), (person,)) and variable.ndim and not structure.parts:
                lifted = on_rows(variable)
                if structure.theta is None or not depends_on([lifted], [structure.theta]):
                    pm.Deterministic(
                        variable.name, lifted, dims=(new_dim, *names[1:]) if names else None
                    )
        weighed = _weighed_terms(structure)
        for term in weighed:
            entries = on_rows(term.log_density({}))
            pm.Potential(
                term.name, weights * pt.flatten(entries[..., None], 2).sum(axis=1), dims=new_dim
            )
        for rv in structure.other_observed:
            if not any(rv in term.variables for term in weighed):
                data = old.rvs_to_values[rv]
                model.register_rv(rv, rv.name, observed=data, dims=dims.get(rv.name))
        for potential in structure.potentials:
            pm.Potential(potential.name, potential, dims=dims.get(potential.name))
        rv = (MarginalRV if structure.marginal else JointRV).rv_op(
            *(mu, sigma, structure.items, pt.constant(weights, dtype="float64")),
            structure.group if index is None else cut(structure.group, index),
            pattern=structure.test.pattern,
            categories=structure.responses.categories,
            items=structure.responses.items,
            versions=structure.versions,
            accuracy=accuracy,
            size=(len(persons),),
        )
        y = _observed(structure, index)
        model.register_rv(rv, structure.rv.name, observed=y, dims=(new_dim, item))
    return model


def _weighed_terms(structure: Structure) -> list[Observation]:
    """Return the terms by person that would give another answer on all rows, unweighted."""
    shared = depends_on([structure.items, structure.mu, structure.sigma], structure.parameters)
    return [
        term
        for term in structure.person_terms
        if np.any(structure.weights != 1)
        or term.present is not None
        or depends_on([term.rv], shared)
    ]


def row_dim(structure: Structure, index: np.ndarray | None) -> str:
    """Name the chosen rows' dimension: the persons', unless other terms keep all of those."""
    model, person = structure.model, structure.dims[0]
    kept = [*structure.parameters, *structure.other_observed, *structure.potentials]
    in_use = any(person in model.named_vars_to_dims.get(v.name, ()) for v in kept)
    return "coreset_row" if in_use and index is not None else person


def shared_data(structure: Structure) -> list[TensorVariable]:
    """Return the model's data containers that are not by person."""
    model = structure.model
    answers = [model.rvs_to_values[rv] for rv in structure.responses_rvs if rv.owner]
    return [
        data
        for data in model.data_vars
        if not structure.has_person_dim(data) and all(data is not each for each in answers)
    ]


def _register(structure: Structure, old: Any, new: TensorVariable, dims: Any) -> TensorVariable:
    model = structure.model
    initval = model.rvs_to_initial_values.get(old) if new is old else None
    transform = model.rvs_to_transforms.get(old)
    return pm.modelcontext(None).register_rv(
        new, old.name, dims=dims, default_transform=transform, initval=initval
    )


def _selector(
    structure: Structure, index: np.ndarray | None, replaced: dict[Any, Any]
) -> Callable[[TensorVariable], TensorVariable]:
    """Return a function that takes a per-person graph to the chosen rows."""
    rows = slice(None) if index is None else index

    def select(variable: TensorVariable) -> TensorVariable:
        if variable not in replaced and is_fixed(variable):
            name = f"{structure.rv.name}_rows_{len(replaced)}"
            replaced[variable] = pytensor.shared(
                value_of(variable)[rows], name=name, shape=(None, *variable.type.shape[1:])
            )
        return replaced[variable] if variable in replaced else variable[rows]

    return lambda graph: take_rows(graph, select, structure.model.free_RVs)


def _resized(theta: Any, on_rows: Callable, size: int) -> TensorVariable:
    op = theta.owner.op
    parameters = [on_rows(parameter) for parameter in op.dist_params(theta.owner)]
    if hasattr(op, "rv_op"):
        return op.rv_op(*parameters, size=(size,))
    return _compat.draw(
        op, *parameters, size=(size,), rng=pytensor.shared(np.random.default_rng())
    )[1]


def _observed(structure: Structure, index: np.ndarray | None) -> TensorVariable:
    store = structure.responses._store
    store = store if index is None else MemoryStore(store.take(index))
    n, m = store.shape
    if n * m <= _MOST_DENSIFIED:
        store = MemoryStore(densify(store.read(0, n)))
    return to_tensor(store, f"{structure.rv.name}_data")
