"""Which parameters a bound or a prior has decided."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmcore._data.cells import show_some
from pmcore._fitting.curvature import cut_off
from pmcore._fitting.fit import Fit
from pmcore._fitting.information import prior_information
from pmcore._models.building.metric import LEARNED
from pmcore._models.building.student import StudentRV
from pmcore._models.compiling.components import MOST_ENTRIES
from pmcore._ops.graphs import depends_on

# A half-normal's mean lies 1.32 SDs from its bound, and draws that pile up lie nearer.
_PILED = 1.4
# A prior decides a parameter by giving this share of its precision, or moving it by so many errors.
_MOST_SHARE, _MOST_SHIFT, _PROBES = 0.9, 3.0, 48


_REMEDIES = {
    "partial_correlation": "These data cannot tell those scales apart: merge them",
    "sigma": 'Too few persons differ to estimate that SD: merge groups, or use priors={"sigma": 1}',
}
_COLLAPSED = (
    "If that is the SD of other parameters, pmcore has not integrated them out, and a joint mode "
    "often collapses where the posterior would not: see the posterior from pm.sample"
)


class Decided(NamedTuple):
    """Flags of the entries of ``x``."""

    at_lower: np.ndarray
    at_upper: np.ndarray
    by_prior: np.ndarray


def decided(fit: Fit, x: np.ndarray, draws: np.ndarray | None) -> Decided:
    """Flag the entries of a mode ``x``, or of a posterior with these ``draws`` of it."""
    compiled, (lower, upper) = fit.problem.compiled, fit.problem.box
    if draws is not None and len(draws) > 1:
        mean, sd = draws.mean(axis=0), draws.std(axis=0)
        sides = [mean - lower < _PILED * sd, upper - mean < _PILED * sd]
    else:
        curvature, size = fit.solver.curvature, np.maximum(np.abs(x), 1.0)
        step = np.zeros(x.size)
        if fit.full is not None and curvature is not None:
            step = fit.full.gradient / np.maximum(np.abs(curvature.diagonal), 1e-300)
        # An SD's likelihood is flat at 0, so its mode there is no push against the bound.
        near = (
            1e-6 * size
            if fit.covariance is None
            else np.maximum(1e-6 * size, 0.05 * fit.covariance.scale)
        )
        sides = [
            (room < 0.02 * size) & ((room < near) | (side * step > room))
            for side, room in ((-1, x - lower), (1, upper - x))
        ]
    # A constraint that a transform removes is met where the transform goes flat.
    flat = abs(compiled.values_jacobian(x)).sum(axis=0) < 1e-4
    # `of_components` speaks for the variance components.
    others = ~fit.problem.held.flags
    return Decided((sides[0] | flat) & others, sides[1] & others, _by_prior(fit))


def _by_prior(fit: Fit) -> np.ndarray:
    structure, compiled, covariance = fit.problem.structure, fit.problem.compiled, fit.covariance
    flags = np.zeros(compiled.size, bool)
    if covariance is None or fit.state is None or not flags.size:
        return flags
    # Other terms are data too, and a prior that is learned is meant to shrink.
    informed = depends_on(
        [
            *(v for rv in structure.other_observed for v in rv.owner.inputs),
            *structure.model.potentials,
        ],
        structure.parameters,
    )
    learned = [rv for rv in structure.parameters if rv.name not in LEARNED]
    for rv in depends_on([structure.items, structure.mu, structure.sigma], structure.parameters):
        flags[compiled.slices[rv.name]] = not (
            rv in informed or depends_on(rv.owner.inputs, learned)
        )
    # The prior's part of the covariance C is C P C, and random probes give its diagonal.
    plain = ~(fit.problem.held.flags | fit.problem.is_effect)
    precision = cut_off(prior_information(fit.objective, fit.state, exact=False), ~plain, 0.0)
    probes = covariance.root(np.random.default_rng(0).choice([-1.0, 1.0], (flags.size, _PROBES)))
    share = (covariance.solve(precision @ probes) * probes).sum(axis=1) / (probes**2).sum(axis=1)
    shift = covariance.solve(compiled.prior_gradient(fit.state.x) * plain) / covariance.scale
    return flags & plain & ((share > _MOST_SHARE) | (np.abs(shift) > _MOST_SHIFT))


def has_default_prior(fit: Fit) -> np.ndarray:
    """Flag the entries whose prior a builder chose."""
    flags = np.zeros(fit.x.size, bool)
    for rv in fit.problem.structure.parameters:
        flags[fit.problem.compiled.slices[rv.name]] = isinstance(rv.owner.op, StudentRV)
    return flags


def slopes_are_pinned(fit: Fit) -> bool:
    """Tell whether the user's priors know the typical slope far better than the answers can."""
    if fit.covariance is None or fit.state is None or has_default_prior(fit).any():
        return False
    itemset = fit.problem.structure.itemset
    variance = fit.covariance.standard_errors(fit.problem.item_jacobian(fit.state.x)) ** 2
    shares = variance * itemset.block_diagonal(fit.state.item_terms.information).diagonal()
    shares = shares[(itemset.kinds == "slope") & fit.problem.is_free]
    return bool(shares.size and np.median(shares) < 1 - _MOST_SHARE)


def of_shared(fit: Fit, found: Decided) -> Iterator[str]:
    """Name the parameters that belong to no one item."""
    problem = fit.problem
    shared = ~problem.is_own
    bounded = found.at_lower | found.at_upper
    yield from of_components(fit)
    if (chosen := shared & bounded).any():
        names = problem.names(chosen)
        variables = {name.partition("[")[0].removesuffix("_free") for name in names}
        remedy = (
            "Widen it with bounds= if that is not meant"
            if variables <= set(problem.structure.itemset.parameters)
            else _REMEDIES.get(variables.pop(), _COLLAPSED)
        )
        yield (
            f"{show_some(names)} ended on a bound, so the estimate and its standard error are the "
            f"bound's. {remedy}"
        )
    if (chosen := shared & found.by_prior & ~bounded).any():
        versions = problem.structure.versions
        cause = (
            "where every item differs by group, only the priors of those differences link the "
            "groups. If some items can be trusted, leave them out of dif="
            if versions and all(versions.varies)
            else "look for a group with no persons, effects that add up to another, or a prior "
            "that is too narrow"
        )
        yield f"the priors, and not the data, decide {show_some(problem.names(chosen))}: {cause}"


def of_components(fit: Fit) -> Iterator[str]:
    """Name the variance components that are on a bound, or were left at their joint mode."""
    problem = fit.problem
    if fit.integrated is not None and fit.integrated.on_bound.any():
        yield (
            f"{show_some(problem.names(fit.integrated.on_bound))} is estimated on its bound, with "
            "the effects integrated out: an SD is 0, or a correlation perfect, as far as these "
            "data tell. Its standard error is how far from there the log-posterior falls by a "
            "half, and the others' are taken at that distance; pmcore.sample gives an upper limit"
        )
    if names := problem.components.untreated:
        yield (
            f"{show_some(names)} sets the spread of other parameters, but pmcore integrates those "
            f"out only if their prior is smooth and curved, and for at most {MOST_ENTRIES} such "
            "values. The fit rests on a joint mode, which can be far from the posterior: use "
            "normal or Student t effects with fewer SDs, or pm.sample"
        )


def of_scale(fit: Fit) -> Iterator[str]:
    """Say if the items' priors have moved the abilities off their population."""
    full, everybody = fit.full, fit.everybody
    if full is None or not fit.problem.structure.marginal or not all(fit.problem.follows):
        return
    # At maximum likelihood, these standard scores have a mean of 0 and a mean square of 1.
    sd, n = full.population.sd, everybody.total_weight
    scores, errors = (full.theta - full.population.mean) / sd, full.variance / sd**2
    terms = (
        np.array([np.ravel(everybody.total(v)) for v in (scores, scores**2 + errors, errors)]) / n
    )
    mean, square, error = terms[:, np.argmax(np.abs(terms[0]) + np.abs(terms[1] - 1))]
    # Our own priors may move items by under their error, and a user's abilities by half of theirs.
    limit, blocks = max(np.sqrt(error) / 2, 1 / np.sqrt(n)), fit.problem.blocks
    if has_default_prior(fit)[blocks[blocks >= 0]].all():
        limit = min(limit, 2 / np.sqrt(n))
    if max(abs(mean), abs(np.sqrt(square) - 1)) > limit:
        yield (
            f"the items' priors or bounds outweigh the {n:,.0f} persons in setting the scale: "
            f"abilities have mean {mean:.2f} and SD {np.sqrt(square - mean**2):.2f} in units of "
            "their population. Use a marginal model's defaults if items have over 20 answers each, "
            'and otherwise abilities="joint", which standardises'
        )
