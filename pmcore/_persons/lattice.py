"""Importance sampling around each person's normal approximation, on a randomly shifted lattice.

The shift makes each person's error average out (Cranley and Patterson, 1976). It is a hash of their
answers, so that it does not depend on the rows' order, or on who else is in a coreset.

Where some *specific* scales are independent given the general ones, and no item loads on two of
them, the integral is a product of one-dimensional ones inside that over the general scales (Gibbons
and Hedeker, 1992; Cai, 2010). Each specific scale's items are then a *cluster*, and one set of
inner points serves all clusters at once.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pmcore._kernels import points
from pmcore._passes.predictors import NO_GRADIENT, Answers, PredictorTables
from pmcore._persons.posterior import Normals
from pmcore._persons.quadrature import normalised

# Coordinates are multiples of one over this, so that their normal quantiles come from a table.
_STEPS = 1 << 15
# The generators that are tried for each coordinate, which bounds the search's cost.
_CANDIDATES = 128


class Rule(NamedTuple):
    """The ``specific`` scales, and how many points go to the others and to each of those."""

    specific: np.ndarray
    n_outer: int
    n_inner: int = 1

    @classmethod
    def of(cls, specific: np.ndarray, wanted: int, n_inner: int = 1) -> "Rule":
        """Take the outer points that are wanted, or as many as give each scale its own generator.

        Half are mirrored, half of the generators are even, and half mirror others. Two scales with
        one generator would move together for some persons.
        """
        n_general = int((~specific).sum())
        fewest = 1 << (8 * n_general - 1).bit_length() if n_general else 1
        return cls(specific, max(wanted, fewest), n_inner)

    @property
    def size(self) -> int:
        """The number of a person's points."""
        return self.n_outer * self.n_inner


def specific_scales(loads: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Flag as many specific scales as a greedy search finds, or none if that is just one."""
    linked = (loads.T.astype(float) @ loads > 0) | (covariances != 0).any(axis=0)
    correlated = (covariances != 0).any(axis=0).sum(axis=0) > 1
    found = np.zeros(len(linked), bool)
    for k in np.argsort(linked.sum(axis=0), kind="stable"):
        found[k] = not (correlated[k] or linked[k, found].any())
    return found & (found.sum() > 1)


@cache
def _lattice(count: int, size: int) -> np.ndarray:
    """Return size x count of steps, with a generator built component by component (Sloan, 2002)."""
    multiples, odd = np.arange(count), np.arange(1, max(count // 2, 2), 2)
    candidates = np.random.default_rng(0).permutation(odd)[: max(_CANDIDATES, size)]
    candidates = candidates[:, None] * multiples % count
    fraction = candidates / count
    # The Korobov space's kernel, with weights under which pairs of coordinates matter most.
    factors = 1 + 2 * np.pi**2 * (fraction**2 - fraction + 1 / 6) / max(size, 2)
    product, chosen = np.ones(count), list[np.intp]()
    for _ in range(size):
        errors = factors @ product
        errors[chosen] = np.inf
        chosen.append(best := errors.argmin())
        product *= factors[best]
    return candidates[chosen] * (_STEPS // count)


@cache
def _quantiles(widening: float) -> np.ndarray:
    return widening * special.ndtri((np.arange(_STEPS) + 0.5) / _STEPS)


def _widening(count: int, size: int) -> float:
    """Return the proposal's SD. A wider one smooths the integrand, but needs more points."""
    return 1 + min(0.23 * np.log2(count) / size**1.2, 1.0)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """Scramble 64-bit numbers as SplitMix64 does."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def seeds_of(tables: PredictorTables, answers: Answers) -> np.ndarray:
    """Return a number for each person that depends on their answers alone."""
    # Counted down from the code for no answer, which then adds nothing.
    return _mixed((tables.items.set.n_codes - answers.codes).astype(np.uint64)).sum(axis=1)


def signs(seeds: np.ndarray, rank: int, count: int) -> np.ndarray:
    """Return persons x rank x count of random rows whose outer products add up to I on average.

    They are rows of a Hadamard matrix, with each person's own signs on its columns.
    """
    bits = _mixed(seeds[:, None] + np.arange(count, dtype=np.uint64)) >> np.uint64(63)
    return (1.0 - 2 * bits[:, None]) * linalg.hadamard(count)[:rank] / np.sqrt(rank)


def _standard(seeds: np.ndarray, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return persons x size x count of points, and the logs of their weights for a flat measure."""
    # Mirrored pairs cancel the skew, which in many dimensions is worth more than a finer lattice.
    mirrored, widening = size > 3, _widening(count, max(size, 1))
    shifts = _mixed(_mixed(seeds)[:, None] + np.arange(count, count + size, dtype=np.uint64))
    steps = (shifts % np.uint64(_STEPS)).astype(np.int64)[..., None]
    found = _quantiles(widening)[(steps + _lattice(count >> mirrored, size)) & (_STEPS - 1)]
    squares = np.einsum("jkq,jkq->jq", found, found)
    shares = normalised(squares * (widening**-2 - 1) / 2)[0]
    if mirrored:
        # With the normal's own second moments, the rule errs only by what is not normal.
        root = np.linalg.cholesky((found * shares[:, None]) @ found.swapaxes(1, 2))
        found = np.linalg.inv(root) @ found
        found, shares = np.concatenate([found, -found], axis=2), np.tile(shares / 2, 2)
    return found, np.log(shares) + np.einsum("jkq,jkq->jq", found, found) / 2


class Weighted(NamedTuple):
    """Persons x scales x points of ``theta``, and the posterior ``mass`` of each cluster there."""

    clusters: np.ndarray
    theta: np.ndarray
    mass: np.ndarray
    loglik: np.ndarray


def weigh(
    tables: PredictorTables,
    answers: Answers,
    prior: Normals,
    near: Normals,
    rule: Rule,
    seeds: np.ndarray,
    gradient: np.ndarray = NO_GRADIENT,
) -> Weighted:
    """Lay points around ``near``, and weigh them. The items' ``gradient`` there is added to."""
    (n, size), specific = near.mean.shape, np.flatnonzero(rule.specific)
    general = np.flatnonzero(~rule.specific)
    order = np.r_[general, specific]
    back, shape = np.argsort(order), (n, -1, rule.n_outer, rule.n_inner)
    root = np.linalg.cholesky(near.covariance[:, order[:, None], order])
    outer, logs = _standard(seeds, rule.n_outer, general.size)
    theta = near.mean[..., None] + root[:, back, : general.size] @ outer
    prior_root = np.linalg.cholesky(prior.covariance[:, general[:, None], general])
    white = np.linalg.inv(prior_root) @ (theta[:, general] - prior.mean[:, general, None])
    sds = np.einsum("jkk->jk", root)
    logs -= np.einsum("jkq,jkq->jq", white, white) / 2
    logs += np.log(sds[:, : general.size] / np.einsum("jkk->jk", prior_root)).sum(1)[:, None]
    clusters, inner_logs = tables.one_cluster, np.zeros((n, 1, rule.n_outer, 1))
    if specific.size:
        inner, weights = _standard(~seeds, rule.n_inner, 1)
        theta = theta[..., None].repeat(rule.n_inner, axis=3)
        theta[:, specific] += (sds[:, general.size :, None] * inner)[:, :, None]
        sd = np.sqrt(prior.covariance[:, specific, specific])
        white = (theta[:, specific] - prior.mean[:, specific, None, None]) / sd[..., None, None]
        heights = np.log(sds[:, general.size :] / sd)[..., None] + weights[:, None]
        inner_logs = np.zeros((n, specific.size + 1, rule.n_outer, rule.n_inner))
        # The first cluster has the items with no specific scale, which no inner point moves.
        inner_logs[:, 0] = -np.log(rule.n_inner)
        inner_logs[:, 1:] = heights[:, :, None] - white**2 / 2
        clusters[:-1] = tables.items.set.loads[:, specific] @ np.arange(1, specific.size + 1)
    theta = np.ascontiguousarray(theta).reshape(n, size, -1)
    found = inner_logs.reshape(n, -1, rule.size)
    points.loglik_at(*answers, tables.logs, clusters, theta, found, gradient)
    mass = np.ones(found.shape).reshape(shape)
    if specific.size:
        mass, found = normalised(found.reshape(shape))
    outer_mass, loglik = normalised(logs + found.sum(axis=1))
    mass *= outer_mass[:, None, :, None]
    return Weighted(clusters, theta, mass.reshape(n, -1, rule.size), loglik)


def moments(found: Weighted, rule: Rule) -> Normals:
    """Return the posteriors' means and covariances."""
    shape, specific = (len(found.theta), -1, rule.n_outer, rule.n_inner), rule.specific
    theta, mass = found.theta.reshape(shape), found.mass.reshape(shape)
    outer, given, squares = mass[:, 0].sum(axis=-1), theta[..., 0], 0.0
    if specific.any():
        # Given the general scales, each specific one has a mean and a variance of its own.
        given, weighted = given.copy(), mass[:, 1:] * theta[:, specific]
        given[:, specific] = weighted.sum(axis=-1) / np.maximum(outer[:, None], 1e-300)
        squares = np.einsum("jkqi,jkqi->jk", weighted, theta[:, specific])
        squares -= (given[:, specific] ** 2 @ outer[..., None])[..., 0]
    mean = given @ outer[..., None]
    away = given - mean
    covariance = (away * outer[:, None]) @ away.swapaxes(1, 2)
    covariance[:, specific, specific] += squares
    return Normals(mean[..., 0], covariance)
