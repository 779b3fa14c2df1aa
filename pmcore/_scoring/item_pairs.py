"""Correlations of two items over the persons who answered both, and Yen's Q3."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from pmcore._data.stores import MISSING, Block, MemoryStore, densify
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._kernels import mass
from pmcore._passes.run import PerPerson, Sums, pieces, run_pass
from pmcore._passes.scores import PIECE, dense, item_scores
from pmcore._persons.choice import has_grids, integrator_for
from pmcore._persons.integrator import ByScale, Integrator
from pmcore._persons.population import MultiNormal, Population
from pmcore._persons.posterior import ScaleMass
from pmcore._scoring.join import Joined

# These add about a twentieth to the variance of that mean.
_DRAWS = 4


def by_item(itemset: ItemSet, factors: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Return items x codes: the matrix that adds up each item's rows of a table, times factors."""
    codes = np.arange(itemset.n_codes)
    return sparse.csr_array((factors * np.ones(codes.size), (itemset.item_of_code, codes)))


def pair_sums(given: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return 4 x items x items of weighted sums over the persons who answered both.

    They are of 1, of the first item's values, of their squares, and of the two items' products.
    """
    # Without missing answers, one column stands for all.
    given = given[:, :1] if given.all() else given
    takers, root = given * weights[:, None], values * np.sqrt(weights)[:, None]
    sums = (each.T @ takers for each in (given, values, values**2))
    return np.array(np.broadcast_arrays(*sums, root.T @ root))


def correlations(sums: np.ndarray) -> np.ndarray:
    """Return those of `pair_sums`, with NaN where an item is constant."""
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, square, product = sums[1:] / sums[0]
        variance = np.where(mean**2 < (1 - 1e-12) * square, square - mean**2, np.nan)
        return (product - mean * mean.T) / np.sqrt(variance * variance.T)


def q3_tables(joined: Joined) -> Iterator[pd.DataFrame]:
    """Yield the pairs of each scale's items, or of all where the scales have no grids.

    Abilities are judged from the answers on all scales, since any of them may have chosen the form.
    ``z`` tests the posterior mean of the residuals' product, which is 0 on average under the model.
    """
    (items, population), weights = joined.at(None), joined.weights
    pooled, on_grids = population.pooled(weights.values), has_grids(items.set, population)
    work = partial(
        _on_grids if on_grids else _from_draws,
        integrator_for(items, population),
        _scores(items, pooled.overall()[0]),
    )
    totals = run_pass(joined.store, work, population, weights.values, weights.variances).totals
    # The bias has the other sign between items that pull apart, as a reverse-keyed and a plain one.
    keys = np.where(items.is_reversed, -1, 1)[:, None]
    slopes = items.slope_matrix if items.set.has_slope_vectors else items.set.loads * keys
    covariance = pooled.covariance[0] if isinstance(pooled, MultiNormal) else np.eye(1)
    signs = np.sign(slopes @ covariance @ slopes.T)
    for k, sums in totals.items():
        pairs = np.nonzero(np.triu(sums[0] > 0, 1))
        one, other = (items.set.by_scale[k].items[at] if on_grids else at for at in pairs)
        labels = [joined.labels[one], joined.labels[other]]
        index = pd.MultiIndex.from_arrays(labels, names=["item", "item_2"])
        q3, sign = pd.Series(correlations(sums[:4])[pairs], index), signs[one, other]
        product, noise, expected_noise = (each[pairs] for each in sums[4:])
        yield pd.DataFrame(
            {
                "n_answers": sums[0][pairs].round(),
                "q3": q3,
                "q3_adjusted": q3 - sign * (sign * q3).mean(),
                # Two rare answers that never came together would otherwise show next to no noise.
                "z": product / np.sqrt(np.maximum(noise, expected_noise / 2)),
            }
        )


def _scores(items: Items, ability: float) -> np.ndarray:
    """Return each code's score: its number, or its slope at an ability if answers have no order."""
    scored = np.array([family.scored for family in items.set.families])[items.set.item_of_code]
    on_one_axis = items.along_slopes if items.set.has_slope_vectors else items
    slopes = on_one_axis.by_ability(np.array([ability]))[:, 0]
    return np.where(scored, items.set.category_of_code, slopes)


def _residuals(
    items: Items, scores: np.ndarray, answers: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Return persons x items of scores less those expected at some abilities, and 0 if missing."""
    expected = by_item(items.set, scores) @ np.exp(items.at_abilities(theta))
    observed = scores.take(items.set.first_code + answers, mode="clip")
    return np.where(answers == MISSING, 0.0, observed - expected.T)


def _gram(factors: Iterable[np.ndarray], weights: np.ndarray) -> np.ndarray:
    roots = (each * np.sqrt(weights)[:, None] for each in factors)
    return np.sum([root.T @ root for root in roots], axis=0)


def _from_draws(
    integrator: Integrator,
    scores: np.ndarray,
    block: Block,
    population: Population,
    *weights: PerPerson,
) -> Sums:
    """Return the residuals' `pair_sums`, their posterior mean product and its noise, by draws."""
    n, size = block.shape
    sums, rng = np.zeros((7, size, size)), np.random.default_rng(n)
    for some in pieces(n, max(PIECE // size, 256)):
        answers, prior = densify(block[some]), population.take(some)
        weight, variance = (np.broadcast_to(each, n)[some] for each in weights)
        residuals = partial(_residuals, integrator.items, scores, answers)
        theta = integrator.estimate(MemoryStore(answers), prior).theta
        sums[:4] += pair_sums(answers != MISSING, residuals(theta), weight)
        draws = integrator.draw(MemoryStore(answers), prior, rng.random((len(answers), _DRAWS)))
        drawn = list(map(residuals, draws.swapaxes(0, 1)))
        across = [one * other for one, other in combinations(drawn, 2)]
        squares = _gram((each**2 for each in drawn), weight**2) / _DRAWS
        # The draws' own noise is not averaged out among the persons whom a row counts.
        of_draws = (squares - _gram(across, weight**2) / len(across)) / _DRAWS
        sums[4] += _gram(drawn, weight) / _DRAWS
        sums[5] += _gram(across, variance) / len(across) + of_draws
    return Sums({0: sums}, {})


def _on_grids(
    integrator: Integrator,
    scores: np.ndarray,
    block: Block,
    population: Population,
    *weights: PerPerson,
) -> Sums:
    """Return the same exactly, with the noise that the model expects, for each scale."""
    assert isinstance(integrator, ByScale)
    both = np.array([np.broadcast_to(each, block.shape[0]) for each in weights])
    scales, places = integrator.posterior(block, population).scales, integrator.items.set.by_scale
    return Sums({k: _products(v, scores[places[k].codes], both) for k, v in scales.items()}, {})


def _products(scale: ScaleMass, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    items, nodes, itemset = scale.tables.items, scale.tables.grid.nodes, scale.tables.items.set
    chances, owner = np.exp(items.log_probabilities(nodes)), itemset.item_of_code
    residuals = scores[:, None] - (by_item(itemset, scores) @ chances)[owner]
    variances = by_item(itemset) @ (chances * residuals**2)
    slots = np.column_stack([np.arange(owner.size), owner, np.ones_like(owner)])
    contrasts, ranks = mass.contrasts(scale.spans, scale.mass, nodes, items.steepness.max())
    sums = np.zeros((7, itemset.size, itemset.size))
    for some in pieces(len(ranks), max(PIECE // itemset.size, 256)):
        answers, (weight, variance) = densify(scale.block[some]), weights[:, some]
        read = partial(item_scores, itemset, answers, scale.spans[some], slots=slots)
        along = scale.mass, *contrasts[: ranks[some].max()]
        mean, *parts = (dense(read(each, residuals)) for each in along)
        at_means = _residuals(items, scores, answers, scale.theta[some])
        sums[:4] += pair_sums(answers != MISSING, at_means, weight)
        sums[4] += _gram([mean, *parts], weight)
        sums[5] += _gram([mean**2, np.sqrt(2) * mean * parts[0], parts[0] ** 2], variance)
        sums[6] += _gram([dense(read(scale.mass, variances[owner]))], variance)
    return sums
