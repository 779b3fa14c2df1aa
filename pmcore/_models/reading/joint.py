"""A joint model's abilities: their prior, and whether they can be integrated out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV, UniformRV

from pmcore._models.building.labelled_model import LabelledModel
from pmcore._models.reading.latent import marginalised
from pmcore._models.reading.structure import Structure
from pmcore._models.reading.terms import with_bounds
from pmcore._ops.arguments import is_fixed
from pmcore._ops.graphs import freeze, interpret, value_of
from pmcore._ops.lock import graph_lock
from pmcore._persons.grid import JointPrior

# A normal cut this many SDs out has lost under 1e-6 of its mass.
_HARMLESS_CUT = 5.0

_REAL_LINE = np.array([[-np.inf], [np.inf]])


def with_abilities(structure: Structure) -> Structure:
    """Return the structure with the mean, SD and bounds of its abilities' prior.

    It raises a ValueError that says why if there can be no joint fit.
    """
    model, theta = structure.model, structure.mu
    if theta not in model.free_RVs or theta.ndim != 1 or theta.owner.op.ndim_supp:
        raise ValueError(
            f"The abilities of {structure.rv.name!r} ({theta}) must be one free variable with an "
            "independent prior for each person, such as pm.Normal('theta', dims='person')."
        )
    transform, op = model.rvs_to_transforms.get(theta), theta.owner.op
    given = list(op.dist_params(theta.owner))
    prior = JointPrior()
    if transform is not None:
        is_interval = type(transform).backward is Interval.backward
        ends = (
            transform.backward(pt.constant(_REAL_LINE), *theta.owner.inputs)
            if is_interval
            else None
        )
        if ends is None or not is_fixed(ends) or (limits := with_bounds(_REAL_LINE, ends)).size > 2:
            raise ValueError(
                f"The abilities {theta.name!r} have the transform {transform.name!r}, which is "
                "neither the real line nor a range between fixed bounds."
            )
        prior = JointPrior(*limits.ravel().tolist())
    truncated = isinstance(op, pm.TruncatedNormal.rv_type) and transform is not None
    if isinstance(op, NormalRV) or (truncated and all(map(is_fixed, given))):
        mu, sigma = (v[0] if v.ndim and v.type.broadcastable[0] else v for v in given[:2])
        # Near bounds change a normal's mean and SD.
        if not (all(map(_is_number, given)) and _is_cut(prior, mu, sigma)):
            return replace(structure, theta=theta, mu=mu, sigma=sigma, prior=prior)
    if not all(map(_is_number, given)):
        raise ValueError(
            f"The prior of {theta.name!r} is a {op.name} that is learned or differs by person."
        )
    density = None if isinstance(op, pm.Flat.rv_type | UniformRV) else _log_density(theta)
    centre, sd = (0.0, 1.0) if density is None else _mean_and_sd(density, prior)
    if not prior.lower < centre - sd < centre + sd < prior.upper:
        raise ValueError(
            f"The prior of {theta.name!r} leaves no room for abilities of mean {centre:.3g} and SD "
            f"{sd:.3g}, to which they are standardised. Widen its bounds."
        )
    prior = replace(prior, normal=False, log_density=density)
    mu, sigma = pt.constant(np.float64(centre)), pt.constant(np.float64(sd))
    return replace(structure, theta=theta, mu=mu, sigma=sigma, prior=prior)


def _is_number(value: object) -> bool:
    value = pt.as_tensor(value)
    return is_fixed(value) and value_of(value).size == 1


def _log_density(theta: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
    nodes = pt.dvector()
    resized = change_dist_size(theta, nodes.shape)
    function = interpret([nodes], freeze([pm.logp(resized, nodes, warn_rvs=False)]))
    return lambda values: function(values)[0]


def _mean_and_sd(density: Callable, prior: JointPrior) -> tuple[float, float]:
    """Return a prior's mean and SD, or if it has none, those of the normal with its quartiles."""
    nodes = np.sinh(np.linspace(-8, 8, 16_001))
    nodes = nodes[(nodes > prior.lower) & (nodes < prior.upper)]
    mass = np.exp(density(nodes)) * np.gradient(nodes)
    mass /= mass.sum()
    low, median, high = np.interp([0.25, 0.5, 0.75], mass.cumsum() - mass / 2, nodes)
    mean, sd = mass @ nodes, (high - low) / 1.349
    squares = mass * (nodes - mean) ** 2
    if squares[np.abs(nodes - median) > 50 * sd].sum() > 0.1 * squares.sum():
        return median, sd
    return mean, np.sqrt(squares.sum())


def can_integrate(structure: Structure) -> bool:
    """Tell whether a joint model's abilities have a normal prior, with no near bounds."""
    return structure.prior.normal and not _is_cut(structure.prior, structure.mu, structure.sigma)


@graph_lock
def integrated(structure: Structure) -> Structure:
    """Return a joint model with its abilities integrated out."""
    if can_integrate(structure):
        return replace(structure, marginal=True, prior=JointPrior())
    is_flat = not structure.prior.normal and structure.prior.log_density is None
    if is_flat and isinstance(structure.model, LabelledModel):
        raise ValueError(
            "The abilities must be integrated out here, but their flat prior describes no "
            'population. Build the model with abilities="marginal".'
        )
    return marginalised(replace(structure, mu=structure.theta))


def _is_cut(prior: JointPrior, mu: TensorVariable, sigma: TensorVariable) -> bool:
    mean, sd = (value_of(v) if is_fixed(v) else d for v, d in ((mu, 0.0), (sigma, 1.0)))
    return bool(np.min(np.minimum(mean - prior.lower, prior.upper - mean) / sd) < _HARMLESS_CUT)
