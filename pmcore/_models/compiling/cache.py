"""Compiled models, kept for the next fit of an equal model."""

from collections.abc import Hashable
from typing import NamedTuple

from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmcore._models.compiling.compiled import CompiledModel
from pmcore._models.reading.structure import Structure
from pmcore._ops.graphs import signature
from pmcore._ops.lock import graph_lock
from pmcore._ops.purity import is_transparent

# Together these bound the constants that kept models hold to 64 MB.
_CACHE_ENTRIES, _CACHE_BYTES = 16, 4 << 20


class _Entry(NamedTuple):
    key: tuple
    compiled: CompiledModel
    # A constant shares its memory with the user's array, which may since have been written to.
    constants: list[Variable]
    contents: Hashable


# Replaced whole and never changed, so threads need no lock: at worst an entry is lost.
_entries: tuple[_Entry, ...] = ()


def compile_model(structure: Structure, *, jacobian: bool) -> CompiledModel:
    """Return the compiled model, reusing that of an equal model: building it outlasts many fits.

    With ``jacobian`` the log-prior is a density of the unconstrained values that samplers use.
    A model with code of the user's own is built every time, since that code may read anything.
    """
    global _entries
    graphs = _graphs(structure)
    if graphs is None or (shape := signature(graphs, _CACHE_BYTES)) is None:
        return CompiledModel(structure, jacobian)
    key = (jacobian, _roles(structure), shape)
    for entry in _entries:
        if entry.key == key and signature(entry.constants, _CACHE_BYTES) == entry.contents:
            return entry.compiled
    constants = [variable for variable in ancestors(graphs) if isinstance(variable, Constant)]
    contents = signature(constants, _CACHE_BYTES)
    compiled = CompiledModel(structure, jacobian)
    # Another thread may have set the model's data meanwhile.
    if signature(graphs, _CACHE_BYTES) == shape:
        _entries = (_Entry(key, compiled, constants, contents), *_entries)[:_CACHE_ENTRIES]
    return compiled


def _named(structure: Structure) -> list[Variable]:
    return [*structure.parameters, *structure.other_observed, *structure.deterministics]


@graph_lock
def _graphs(structure: Structure) -> list[Variable] | None:
    """Return the graphs that determine the compiled model, or None if they do not."""
    model, parameters = structure.model, structure.parameters
    if structure.terms or any(model.rvs_to_initial_values.get(rv) is not None for rv in parameters):
        return None
    transforms = [model.rvs_to_transforms.get(rv) for rv in parameters]
    graphs = [
        *_named(structure),
        *structure.potentials,
        structure.items,
        structure.mu,
        structure.sigma,
        *(model.rvs_to_values[rv] for rv in structure.other_observed),
        *(
            transform.backward(model.rvs_to_values[rv], *rv.owner.inputs)
            for rv, transform in zip(parameters, transforms, strict=True)
            if transform is not None
        ),
    ]
    return graphs if is_transparent(ancestors(graphs), transforms) else None


def _roles(structure: Structure) -> tuple:
    """Return what the graphs stand for, and all else that `CompiledModel` reads."""
    model = structure.model
    counts = tuple(
        map(len, (structure.other_observed, structure.potentials, structure.person_terms))
    )
    names = tuple((v.name, structure.is_per_person(v)) for v in _named(structure))
    transforms = tuple(type(model.rvs_to_transforms.get(rv)) for rv in structure.parameters)
    return structure.marginal, structure.store.shape[1], counts, names, transforms
