"""Compiled models, kept for the next fit of an equal model."""

from collections import OrderedDict
from collections.abc import Hashable

from pmcore._models.compiled import CompiledModel
from pmcore._models.structure import Structure
from pmcore._ops.graphs import signature

_CACHE_ENTRIES, _CACHE_BYTES = 16, 4 << 20
_cache: OrderedDict[Hashable, CompiledModel] = OrderedDict()


def compile_model(structure: Structure, *, jacobian: bool) -> CompiledModel:
    """Return the compiled model, reusing that of an equal model: building it outlasts many fits.

    With ``jacobian`` the log-prior is a density of the unconstrained values that samplers use.
    """
    key = _key(structure, jacobian)
    if key is None:
        return CompiledModel(structure, jacobian)
    if key not in _cache:
        _cache[key] = CompiledModel(structure, jacobian)
        if len(_cache) > _CACHE_ENTRIES:
            _cache.popitem(last=False)
    return _cache[key]


def _key(structure: Structure, jacobian: bool) -> Hashable | None:
    model, parameters = structure.model, structure.parameters
    if any(model.rvs_to_initial_values.get(rv) is not None for rv in parameters):
        return None
    transforms = [model.rvs_to_transforms.get(rv) for rv in parameters]
    named = [*parameters, *structure.other_observed, *structure.deterministics]
    graphs = [
        *named,
        *model.potentials,
        *structure.items,
        structure.mu,
        structure.sigma,
        *(model.rvs_to_values[rv] for rv in structure.other_observed),
        *(
            transform.backward(model.rvs_to_values[rv], *rv.owner.inputs)
            for rv, transform in zip(parameters, transforms, strict=True)
            if transform is not None
        ),
    ]
    shape = signature(graphs, _CACHE_BYTES)
    roles = (len(parameters), len(structure.other_observed), len(model.potentials))
    settings = (jacobian, structure.marginal, structure.store.shape[1], roles)
    names = tuple((v.name, structure.is_per_person(v)) for v in named)
    return shape and (shape, settings, names, tuple(map(type, transforms)))
