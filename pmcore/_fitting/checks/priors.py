"""Which parameters the priors decide, and why the data cannot."""

from collections.abc import Iterator

import numpy as np

from pmcore._data.cells import show, show_some
from pmcore._fitting.checks import data
from pmcore._fitting.curvature import cut_off
from pmcore._fitting.fit import Fit
from pmcore._fitting.information import prior_information
from pmcore._models.building.flexible import SHAPE
from pmcore._models.building.metric import LEARNED
from pmcore._models.building.student import StudentRV
from pmcore._ops.graphs import depends_on
from pmcore._passes.summary import summarise
from pmcore._persons.scales import scale_store

# A prior decides a parameter by giving this share of its precision, or moving it by so many errors.
_MOST_SHARE, _MOST_SHIFT = 0.9, 3.0
# Along a curved ridge the likelihood seems to give up to a quarter of the precision, though it
# gives none. So from this share on, the design is searched for a cause.
_SUSPECT_SHARE = 0.5
# Causes are sought for so many parameters, which is more than a message names.
_MOST_EXPLAINED = 12
# Under this many persons, an SD has a standard error of a quarter of its size or more.
_FEW_PERSONS = 10
# Two estimates that correlate so highly share four fifths of their variance.
_CONFOUNDED = 0.9
# Expectation propagation alone moves the mean and SD of abilities by some thousandths.
_PROPAGATION = 0.02


def decided_by_prior(fit: Fit) -> np.ndarray:
    """Flag the entries of ``x`` that their priors decide."""
    problem, covariance = fit.problem, fit.covariance
    if covariance is None or fit.state is None or not fit.x.size:
        return np.zeros(fit.x.size, bool)
    plain = ~(problem.is_component | problem.is_effect)
    precision = cut_off(prior_information(fit.objective, fit.state, exact=False), ~plain, 0.0)
    share = covariance.share_of(precision)
    shift = covariance.solve(problem.compiled.prior_gradient(fit.state.x) * plain)
    eligible = plain & _has_only_a_prior(fit)
    flags = eligible & ((share > _MOST_SHARE) | (np.abs(shift) > _MOST_SHIFT * covariance.scale))
    suspects = eligible & ~(flags | problem.is_of_one_item) & (share > _SUSPECT_SHARE)
    for entry, cause in _causes_in_design(fit, suspects).items():
        flags[entry] = bool(cause)
    return flags


def _has_only_a_prior(fit: Fit) -> np.ndarray:
    """Flag the entries of ``x`` that only the answers and a fixed prior speak of.

    Other likelihood terms are data too. A prior that is learned is meant to shrink, and that of a
    flexible population's shape to smooth it.
    """
    structure = fit.problem.structure
    others = [v for rv in structure.other_observed for v in rv.owner.inputs]
    informed = depends_on([*others, *structure.model.potentials], structure.parameters)
    learned = [rv for rv in structure.parameters if rv.name not in LEARNED]
    used = depends_on([structure.items, structure.mu, structure.sigma], structure.parameters)
    used = [rv for rv in used if rv.name != SHAPE]
    return fit.problem.compiled.flags(
        rv.name for rv in used if not (rv in informed or depends_on(rv.owner.inputs, learned))
    )


def of_shared(fit: Fit, chosen: np.ndarray) -> Iterator[str]:
    """Name the flagged parameters, which belong to no one item, in a line for each cause."""
    causes = _causes_in_design(fit, chosen)
    causes = {entry: cause or _cause_in_model(fit, entry) for entry, cause in causes.items()}
    by_cause = {cause: np.zeros(chosen.size, bool) for cause in causes.values()}
    for entry, cause in causes.items():
        by_cause[cause][entry] = True
    # The rest join the last that was explained if it is the only kind.
    unexplained = chosen & ~np.isin(np.arange(chosen.size), list(causes))
    if unexplained.any():
        cause = next(iter(by_cause)) if len(by_cause) == 1 else "they may have the same causes"
        by_cause[cause] = by_cause.get(cause, unexplained) | unexplained
    for cause, flags in by_cause.items():
        names = show_some(data.parameter_names(fit.problem, flags))
        yield f"the priors, and not the data, decide {names}: {cause}"


def _causes_in_design(fit: Fit, chosen: np.ndarray) -> dict[int, str]:
    """Return what the first flagged entries of ``x`` lack in persons or answers, or else ""."""
    problem, structure = fit.problem, fit.problem.structure
    causes = dict.fromkeys(np.flatnonzero(chosen)[:_MOST_EXPLAINED].tolist(), "")
    if not causes or not problem.compiled.population or structure.itemset.has_slope_vectors:
        return causes
    answered, scales = _answered_by_scale(fit), structure.itemset.scales
    weights = np.broadcast_to(problem.structure.weights, len(answered))
    for entry in causes:
        moved = _whose_population(fit, slice(entry, entry + 1))
        variable = next((v for v in problem.compiled.population if v.start <= entry < v.stop), None)
        if variable is None or not (described := _whose_population(fit, variable)).any():
            continue
        k = int(moved.sum(axis=0).argmax())
        items = f"any item of the scale {show(scales.names[k])}" if scales else "any item"
        reference = ~described[:, k]
        count = weights @ (moved & answered).any(axis=1)
        if not moved.any():
            causes[entry] = "that describes no person. Leave out groups and levels that are empty"
        elif not count:
            causes[entry] = f"none of the persons whom that describes answered {items}"
        elif reference.any() and not answered[reference, k].any():
            causes[entry] = (
                f"nobody in the reference group, whose mean and SD are fixed, answered {items}. "
                "Put a group that did first, with a pandas Categorical, or give anchors"
            )
        elif count < _FEW_PERSONS:
            causes[entry] = (
                f"that rests on only {count:.3g} person(s). Merge small groups, or fix it with "
                "priors=; pmcore.score scores persons by known items without a fit"
            )
    return causes


def _answered_by_scale(fit: Fit) -> np.ndarray:
    """Flag, as persons x scales, who counts and has answered an item."""
    problem, structure = fit.problem, fit.problem.structure
    itemset, given = structure.itemset, problem.summary.person_given[:, None]
    if itemset.scales:
        given = np.zeros((len(given), itemset.n_scales))
        for k, part in itemset.by_scale.items():
            given[:, k] = summarise(scale_store(structure.store, itemset, k), part.set).person_given
    return given * np.reshape(structure.weights, (-1, 1)) > 0


def _whose_population(fit: Fit, entries: slice) -> np.ndarray:
    """Flag, as persons x scales, whose mean or SD of ability some entries of ``x`` move."""
    compiled, structure = fit.problem.compiled, fit.problem.structure
    x = compiled.probe.copy()
    x[entries] += (compiled.probe - compiled.start)[entries]
    before, after = (fit.everybody.parameters(point)[1] for point in (compiled.probe, x))
    moved = (before.mean != after.mean) | (before.sd != after.sd)
    shape = structure.store.shape[0], structure.itemset.n_scales
    return np.broadcast_to(np.reshape(moved, (-1, shape[1])), shape)


def _cause_in_model(fit: Fit, entry: int) -> str:
    """Say what else an entry of ``x`` is confounded with."""
    problem, covariance, versions = fit.problem, fit.covariance, fit.problem.structure.versions
    assert covariance is not None
    if versions and all(versions.varies):
        return (
            "where every item differs by group, only the priors of those differences link the "
            "groups. If some items can be trusted, leave them out of dif="
        )
    unit = np.arange(fit.x.size) == entry
    correlation = covariance.solve(1.0 * unit) / (covariance.scale * covariance.scale[entry])
    partners = (np.abs(correlation) > _CONFOUNDED) & ~unit
    if (partners & problem.is_of_one_item).any():
        return (
            "that can change together with the items' parameters, and the answers stay as likely. "
            "Fix one group's mean and SD, and link all groups by common items or by anchors"
        )
    if partners.any():
        return "that can be traded against other effects, as when they add up to it. Leave one out"
    return "the prior is narrower than the data's evidence, or disagrees with it. Check that prior"


def has_default_prior(fit: Fit) -> np.ndarray:
    """Flag the entries of ``x`` that have the builders' Student t prior."""
    parameters = fit.problem.structure.parameters
    names = (rv.name for rv in parameters if isinstance(rv.owner.op, StudentRV))
    return fit.problem.compiled.flags(names)


def slopes_are_pinned(fit: Fit) -> bool:
    """Tell whether the user's priors know the typical slope far better than the answers can."""
    if fit.covariance is None or fit.state is None or has_default_prior(fit).any():
        return False
    itemset = fit.problem.structure.itemset
    variance = fit.covariance.standard_errors(fit.problem.item_jacobian(fit.state.x)) ** 2
    shares = variance * itemset.block_diagonal(fit.state.item_terms.information).diagonal()
    shares = shares[(itemset.kinds == "slope") & fit.problem.is_free]
    return bool(shares.size and np.median(shares) < 1 - _MOST_SHARE)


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
    # A user's priors may move abilities by half of their error. The builders' must also keep within
    # two standard errors of the population's mean.
    limit, blocks = max(np.sqrt(error) / 2, 1 / np.sqrt(n)), fit.problem.blocks
    if has_default_prior(fit)[blocks[blocks >= 0]].all():
        limit = min(limit, 2 / np.sqrt(n))
    if fit.problem.structure.itemset.scales:
        limit = max(limit, _PROPAGATION)
    if max(abs(mean), abs(np.sqrt(square) - 1)) > limit:
        yield (
            f"the items' priors or bounds outweigh the {n:,.0f} persons in setting the scale: "
            f"abilities have mean {mean:.2f} and SD {np.sqrt(square - mean**2):.2f} in units of "
            "their population, where they should have 0 and 1. Use the builders' default priors, "
            'or abilities="joint", which standardises the abilities'
        )
