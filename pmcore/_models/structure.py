"""Reading a user's PyMC model: where the IRT likelihood sits and what feeds it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, TruncatedNormalRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import IntervalTransform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV, UniformRV
from scipy import sparse

from pmcore._data.labels import is_numbering
from pmcore._data.order import check_order
from pmcore._data.stores import MemoryStore, Store
from pmcore._data.weights import check_weights
from pmcore._families.itemset import ItemSet
from pmcore._models.labels import labels_of
from pmcore._models.plain_tensors import with_plain_tensors
from pmcore._models.variables import ResponsesRV
from pmcore._ops.arguments import is_fixed, known_shape
from pmcore._ops.graphs import depends_on, freeze, interpret, value_of
from pmcore._ops.observed import store_of
from pmcore._ops.replacing import ResponsesData

# A normal cut this many SDs out has lost under 1e-6 of its mass.
_HARMLESS_CUT = 5.0
_USE_MARGINAL = 'pmcore.MarginalIRT(mu=, sigma=), or a builder with abilities="marginal"'


@dataclass(frozen=True, eq=False)
class AbilityPrior:
    """The prior of a joint model's abilities, beyond the normal part in mu and sigma.

    A prior that is not ``normal`` is flat, or has the ``log_density`` given.
    """

    lower: float = -np.inf
    upper: float = np.inf
    normal: bool = True
    log_density: Callable[[np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    """The parts of a model that pmcore works on.

    ``items`` is the items' flat values, and ``theta`` a joint model's free abilities. Unless
    ``answered``, the model has no answers of its persons, and ``store`` is empty.
    """

    model: pm.Model
    rv: TensorVariable
    store: Store
    items: TensorVariable
    mu: TensorVariable
    sigma: TensorVariable
    weights: Any
    marginal: bool
    theta: TensorVariable | None = None
    prior: AbilityPrior = AbilityPrior()
    answered: bool = True

    @cached_property
    def itemset(self) -> ItemSet:
        """Which items there are."""
        return self.rv.owner.op.pattern.repeated(self.store.shape[1])

    @property
    def categories(self) -> Sequence[tuple[Any, ...]]:
        """Each item's codes or labels."""
        known = self.rv.owner.op.categories
        if known and len(known) == self.store.shape[1]:
            return known
        return [tuple(range(count)) for count in self.itemset.n_categories]

    @property
    def parameters(self) -> list[TensorVariable]:
        """The free variables but for the abilities."""
        return [rv for rv in self.model.free_RVs if rv is not self.theta and rv is not self.rv]

    @property
    def other_observed(self) -> list[TensorVariable]:
        """The likelihood terms beside ours."""
        return [rv for rv in self.model.observed_RVs if rv is not self.rv]

    @property
    def dims(self) -> tuple[str, ...]:
        """The model's names for the person and item dimensions."""
        return tuple(self.model.named_vars_to_dims.get(self.rv.name) or ("person", "item"))

    @cached_property
    def labels(self) -> dict[str, pd.Index]:
        """The labels of the persons and of the items."""
        return {"person": self._labels(0), "item": self._labels(1)}

    def _labels(self, axis: int) -> pd.Index:
        model, dim, size = self.model, self.dims[axis], self.store.shape[axis]
        known = labels_of(model, dim) if dim in model.coords else pd.RangeIndex(size)
        brought = _own_labels(model, self.rv)
        if brought and (len(known) != size or not is_numbering(brought[axis])):
            if axis == 0 and (self.mu.ndim or self.sigma.ndim or np.ndim(self.weights)):
                check_order(known, brought[axis], f"The model's dimension {dim!r}")
            return brought[axis]
        if len(known) != size:
            raise ValueError(
                f"The model's dimension {dim!r} has length {len(known)}, but the responses have "
                f"shape {self.store.shape}. Change both at once, with pm.set_data on a pm.Data "
                "that has that dimension, or build a new model."
            )
        return known

    @cached_property
    def deterministics(self) -> list[TensorVariable]:
        """The deterministics that need neither responses nor abilities that are integrated out."""
        unknown = [self.rv, *([self.theta] if self.marginal and self.theta is not None else [])]
        return [v for v in self.model.deterministics if not depends_on([v], unknown)]

    def is_per_person(self, variable: TensorVariable) -> bool:
        """Tell whether a named variable has the person dimension or uses the abilities."""
        if self.dims[0] in self.model.named_vars_to_dims.get(variable.name, ()):
            return True
        if variable.ndim and variable in (self.mu, self.sigma):
            return True
        return self.theta is not None and bool(depends_on([variable], [self.theta]))


def read_model(
    model: pm.Model | None, *, integrate: bool = False, unanswered: bool = False
) -> Structure:
    """Take a model apart, refusing by name what pmcore cannot fit.

    A joint model's abilities are integrated out with ``integrate``, or if their prior is learned:
    a joint mode would shrink its SD to zero, and overstate the gaps between groups.
    With ``unanswered``, the responses need not be observed.
    """
    structure = _likelihood(model, unanswered)
    if not structure.marginal:
        structure = _with_abilities(structure)
        if integrate:
            structure = integrated(structure, "Item draws at fixed abilities are no posterior")
        elif depends_on([structure.mu, structure.sigma], structure.model.free_RVs):
            structure = integrated(structure, "The abilities' prior is learned")
    _check_links(structure)
    _check_parameters(structure)
    return structure


def read_any(model: pm.Model | None) -> Structure:
    """Take apart a model that anything may have fitted, integrating abilities out if that can be.

    Otherwise ``mu`` is the abilities, which may be any expression.
    """
    structure = _likelihood(model, unanswered=True)
    if structure.marginal:
        return structure
    try:
        found = integrated(_with_abilities(structure), "")
        _check_links(found)
    except ValueError:
        is_free = structure.mu in structure.model.free_RVs
        return replace(structure, theta=structure.mu if is_free else None)
    return found


def _likelihood(model: pm.Model | None, unanswered: bool) -> Structure:
    model = pm.modelcontext(model)
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"model is a {type(model).__name__}. Build one first, as in pmcore.two_pl(responses)."
        )
    model = with_plain_tensors(model)
    found = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, ResponsesRV)]
    if unanswered and not found:
        found = [rv for rv in model.free_RVs if isinstance(rv.owner.op, ResponsesRV)]
    if len(found) != 1:
        raise ValueError(
            f"The model has {len(found)} observed IRT or MarginalIRT variables {found}, and pmcore "
            "needs exactly one. Put all responses in one matrix, with NaN where an item was not "
            "given and with groups in mu and sigma."
        )
    (rv,) = found
    mu, sigma, items, weights = rv.owner.op.dist_params(rv.owner)
    if not is_fixed(weights):
        raise ValueError(f"The weights of {rv.name!r} are random. Give fixed numbers.")
    y, values = model.rvs_to_values[rv], value_of(weights)
    answered = rv in model.observed_RVs
    if answered and unanswered and not _own_labels(model, rv):
        # pm.set_data may have put other persons in the place of those who answered.
        answered = known_shape(rv)[0] in (None, known_shape(y)[0])
    store = store_of(y, rv.owner.op.pattern) if answered else _blank(rv)
    n = store.shape[0]
    for name, vector in (("mu or theta", mu), ("sigma", sigma), ("weights", weights)):
        if vector.ndim and (length := known_shape(vector)[0]) not in (None, 1, n):
            raise ValueError(
                f"{name} has {length:,} entries, but the responses have {n:,} persons. After "
                "pm.set_data, every piece of data by person must be of the same persons."
            )
    values = check_weights(values, n) if values.size > 1 else check_weights(values.ravel(), 1)[0]
    marginal = rv.owner.op.marginal
    structure = Structure(model, rv, store, items, mu, sigma, values, marginal, answered=answered)
    _ = structure.labels  # A clash is refused before the fit, and not after it.
    return structure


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


def _with_abilities(structure: Structure) -> Structure:
    model, theta = structure.model, structure.mu
    if theta not in model.free_RVs or theta.ndim != 1 or theta.owner.op.ndim_supp:
        raise ValueError(
            f"The abilities of {structure.rv.name!r} ({theta}) must be one free variable with an "
            "independent prior for each person, such as pm.Normal('theta', dims='person'). For "
            f"regressions and groups use {_USE_MARGINAL}; for fixed abilities, pm.find_MAP."
        )
    transform, op = model.rvs_to_transforms.get(theta), theta.owner.op
    given = list(op.dist_params(theta.owner))
    prior = AbilityPrior()
    if transform is not None:
        limits = transform.args_fn(*theta.owner.inputs) if _is_interval(transform) else None
        if limits is None or not all(limit is None or _is_number(limit) for limit in limits):
            raise ValueError(
                f"The abilities {theta.name!r} have the transform {transform.name!r}, which pmcore "
                "cannot follow. Use a prior on the real line, or between fixed bounds."
            )
        lower, upper = (
            end if limit is None else value_of(pt.as_tensor(limit)).item()
            for limit, end in zip(limits, (-np.inf, np.inf), strict=True)
        )
        prior = AbilityPrior(lower, upper)
    truncated = isinstance(op, TruncatedNormalRV) and transform is not None
    if isinstance(op, NormalRV) or (truncated and all(map(is_fixed, given))):
        mu, sigma = (v[0] if v.ndim and v.type.broadcastable[0] else v for v in given[:2])
        # Near bounds change a normal's mean and SD.
        if not (all(map(_is_number, given)) and _is_cut(prior, mu, sigma)):
            return replace(structure, theta=theta, mu=mu, sigma=sigma, prior=prior)
    if not all(map(_is_number, given)):
        raise ValueError(
            f"The prior of {theta.name!r} is a {op.name} that is learned or differs by person. "
            "pmcore can do that for pm.Normal alone: use it, or give this prior fixed numbers."
        )
    density = None if isinstance(op, FlatRV | UniformRV) else _log_density(theta)
    centre, spread = (0.0, 1.0) if density is None else _centre_and_spread(density, prior)
    if not prior.lower < centre - spread < centre + spread < prior.upper:
        raise ValueError(
            f"The prior of {theta.name!r} leaves no room for abilities of mean {centre:.3g} and SD "
            f"{spread:.3g}, to which they are standardised. Widen its bounds."
        )
    prior = replace(prior, normal=False, log_density=density)
    mu, sigma = pt.constant(np.float64(centre)), pt.constant(np.float64(spread))
    return replace(structure, theta=theta, mu=mu, sigma=sigma, prior=prior)


def _is_interval(transform: Any) -> bool:
    return isinstance(transform, IntervalTransform)


def _is_number(value: Any) -> bool:
    value = pt.as_tensor(value)
    return is_fixed(value) and value_of(value).size == 1


def _log_density(theta: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
    nodes = pt.dvector()
    resized = change_dist_size(theta, nodes.shape)
    function = interpret([nodes], freeze([pm.logp(resized, nodes, warn_rvs=False)]))
    return lambda values: function(values)[0]


def _centre_and_spread(density: Callable, prior: AbilityPrior) -> tuple[float, float]:
    """Return a prior's mean and SD, or if it has none, those of the normal with its quartiles."""
    nodes = np.sinh(np.linspace(-8, 8, 16_001))
    nodes = nodes[(nodes > prior.lower) & (nodes < prior.upper)]
    mass = np.exp(density(nodes)) * np.gradient(nodes)
    mass /= mass.sum()
    low, median, high = np.interp([0.25, 0.5, 0.75], mass.cumsum() - mass / 2, nodes)
    mean, spread = mass @ nodes, (high - low) / 1.349
    squares = mass * (nodes - mean) ** 2
    if squares[np.abs(nodes - median) > 50 * spread].sum() > 0.1 * squares.sum():
        return median, spread
    return mean, np.sqrt(squares.sum())


def can_integrate(structure: Structure) -> bool:
    """Tell whether a joint model's abilities have a normal prior, with no near bounds."""
    return structure.prior.normal and not _is_cut(structure.prior, structure.mu, structure.sigma)


def integrated(structure: Structure, reason: str) -> Structure:
    """Return a joint model with its abilities integrated out, as ``reason`` requires."""
    if not can_integrate(structure):
        raise ValueError(
            f"{reason}, so {structure.theta} must be integrated out. pmcore can do that only if "
            f"its prior is normal, with no near bounds. Use {_USE_MARGINAL}."
        )
    return replace(structure, marginal=True, prior=AbilityPrior())


def _is_cut(prior: AbilityPrior, mu: TensorVariable, sigma: TensorVariable) -> bool:
    mean, sd = (value_of(v) if is_fixed(v) else d for v, d in ((mu, 0.0), (sigma, 1.0)))
    return bool(np.min(np.minimum(mean - prior.lower, prior.upper - mean) / sd) < _HARMLESS_CUT)


def _check_links(structure: Structure) -> None:
    model, rv = structure.model, structure.rv
    hidden = [rv] if structure.theta is None else [rv, structure.theta]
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
