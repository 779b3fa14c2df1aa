"""The observed margins of first and second order, in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from scipy import special

from pmcore._data.stores import MISSING, Block, MemoryStore, densify
from pmcore._families.items import Items
from pmcore._passes.run import Sums, pieces, run_pass
from pmcore._passes.scores import PIECE
from pmcore._persons.choice import integrator_for
from pmcore._persons.integrator import Integrator
from pmcore._persons.population import Population
from pmcore._scoring.item_pairs import pair_sums
from pmcore._scoring.join import Joined
from pmcore._scoring.moments import Moments


@dataclass(eq=False)
class Margins:
    """Weighted sums over some persons, with scores measured from the model's means.

    ``pairs`` is the scores' `pair_sums`, and ``variance`` is that of each pair's weight.
    """

    codes: np.ndarray
    pairs: np.ndarray
    variance: np.ndarray
    # Weight, the other answers' sum and its variance, x all persons and takers x items.
    selection: np.ndarray
    # Weights and variances x the squared products of residuals and their number.
    design: np.ndarray

    def __iadd__(self, other: "Margins") -> "Margins":
        for field in fields(self):
            getattr(self, field.name)[...] += getattr(other, field.name)
        return self

    @property
    def total(self) -> float:
        """The weight of all the persons."""
        return float(self.selection[0, 0, 0])

    @property
    def weight(self) -> np.ndarray:
        """Items x items: the weight of the persons who answered both."""
        return self.pairs[0]

    @property
    def design_effect(self) -> float:
        """How much more the weights cost than by Kish's rule, as they may follow the answers."""
        plain, variance = self.design
        return float(variance[0] / variance[1] * plain[1] / plain[0]) if self.design.all() else 1.0

    @property
    def selection_p_values(self) -> np.ndarray:
        """Test for each item whether those who took it answer the others like those who did not."""
        (weight, taken), (total, of_takers), (variance, among_takers) = self.selection
        share = taken / weight
        noise = (1 - share) ** 2 * among_takers + share**2 * (variance - among_takers)
        tested = (share > 1e-9) & (share < 1 - 1e-9) & (noise > 0)
        gap = (of_takers - share * total)[tested]
        return 2 * special.ndtr(-np.abs(gap) / np.sqrt(noise[tested]))


def margins(
    joined: Joined, stratum: np.ndarray, moments: Sequence[Moments], *, impute: bool = False
) -> list[Margins]:
    """Return each stratum's margins. With ``impute``, missing answers are drawn from the model."""
    (items, population), weights, n = joined.at(None), joined.weights, len(stratum)
    integrator = integrator_for(items, population).rough()
    work = partial(_block, integrator, moments, weights.are_counts, impute)
    by_person = population, stratum, np.broadcast_to(weights.values, n), np.arange(n)
    totals = run_pass(joined.store, work, *by_person).totals
    return [totals[k] for k in range(len(moments))]


def _block(
    integrator: Integrator,
    moments: Sequence[Moments],
    are_counts: bool,
    impute: bool,
    block: Block,
    population: Population,
    stratum: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,
) -> Sums:
    totals: dict[int, Margins] = {}
    rng, items = np.random.default_rng(numbers[0]), integrator.items
    # Each of the persons whom a row counts needs answers of their own.
    copies = np.ceil(weights).astype(int).clip(1) if impute and are_counts else 1
    order, weights = np.repeat(np.arange(len(weights)), copies), weights / copies
    for k in np.unique(stratum).tolist():
        members = order[stratum[order] == k]
        for rows in (
            members[some] for some in pieces(members.size, max(PIECE // block.shape[1], 256))
        ):
            answers, prior, residuals = densify(block[rows]), population.take(rows), None
            if impute:
                theta = integrator.draw(MemoryStore(answers), prior, rng.random((rows.size, 1)))
                answers = np.where(
                    answers == MISSING, drawn_answers(items, theta[:, 0], rng), answers
                )
            if not are_counts:
                theta = integrator.estimate(MemoryStore(answers), prior).theta
                residuals = answers - items.expected_scores(np.exp(items.at_abilities(theta))).T
            found = _sums(moments[k], answers, weights[rows], residuals)
            if k in totals:
                totals[k] += found
            else:
                totals[k] = found
    return Sums(totals, {})


def drawn_answers(items: Items, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw persons x items of answers at their abilities."""
    chances, found = np.exp(items.at_abilities(theta)), np.empty((items.set.size, len(theta)), "u1")
    for group in items.set.groups:
        below = group.by_code(chances).cumsum(axis=1)[:, :-1]
        found[group.items] = (below < rng.random((group.items.size, 1, len(theta)))).sum(axis=1)
    return found.T


def _sums(
    moments: Moments, answers: np.ndarray, weights: np.ndarray, residuals: np.ndarray | None
) -> Margins:
    """Add up some rows. Only sampling weights come with ``residuals``."""
    itemset, given = moments.itemset, answers != MISSING
    variances, design = weights if residuals is None else weights**2, np.zeros((2, 2))
    scores = (answers + moments.scores[itemset.first_code]) * given
    codes = np.zeros(itemset.n_codes)
    for category in range(itemset.n_categories.max()):
        has = category < itemset.n_categories
        codes[itemset.first_code[has] + category] = (weights @ (answers == category))[has]
    if residuals is not None:
        squares, count = residuals**2 * given, given.sum(axis=1)
        pairs = [squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1), count * (count - 1)]
        design = np.array([weights, variances]) @ np.transpose(pairs)
    others = scores.sum(axis=1, keepdims=True) - scores
    terms = (weights, np.ones_like(others)), (weights, others), (variances, others**2)
    selection = np.array([[by @ values, by @ (values * given)] for by, values in terms])
    sums = pair_sums(given, scores, weights)
    variance = sums[0].copy() if residuals is None else given.T @ (given * variances[:, None])
    return Margins(codes, sums, variance, selection, design)
