"""Sums over persons of the products of two items' residuals."""

from collections.abc import Iterable
from functools import partial
from itertools import combinations

import numpy as np

from pmcore._data.stores import MISSING, Block, MemoryStore, densify
from pmcore._families.items import Items
from pmcore._kernels import mass
from pmcore._passes.run import PerPerson, Sums, pieces, run_pass
from pmcore._passes.scores import PIECE, dense, item_scores
from pmcore._persons.choice import integrator_for
from pmcore._persons.integrator import ByScale, Integrator
from pmcore._persons.population import Population
from pmcore._persons.posterior import ScaleMass
from pmcore._scoring.join import Joined

# "excess" is the posterior mean of the residuals' product, which is 0 on average under the model.
_NAMES = ("given", "sum", "square", "product", "excess", "noise", "expected_noise")
# These add about a twentieth to the variance of that mean.
_DRAWS = 4


def pair_sums(joined: Joined) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Return each scale's columns, with items x items of sums over the persons who answered both.

    Abilities are judged from the answers on all scales, since any of them may have chosen the form.
    """
    (items, population), weights = joined.at(None), joined.weights
    integrator = integrator_for(items, population)
    by_scale = isinstance(integrator, ByScale) and not items.set.has_slope_vectors
    work = partial(_by_scale if by_scale else _from_draws, integrator)
    totals = run_pass(joined.store, work, population, weights.values, weights.variances).totals
    columns = [
        items.set.by_scale[k].items if by_scale else np.arange(items.set.size) for k in totals
    ]
    named = (dict(zip(_NAMES, sums, strict=True)) for sums in totals.values())
    return list(zip(columns, named, strict=True))


def _residuals(items: Items, answers: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return persons x items of scores less those expected at some abilities, and 0 if missing."""
    expected = items.expected_scores(np.exp(items.at_abilities(theta))).T
    return np.where(answers == MISSING, 0.0, answers - expected)


def _for_q3(answers: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the first four of the sums, for a column of weights."""
    given = answers != MISSING
    takers = given * weights
    moments = (values.T @ takers for values in (given, residuals, residuals**2))
    return np.array([*moments, residuals.T @ (residuals * weights)])


def _gram(factors: Iterable[np.ndarray], weights: np.ndarray) -> np.ndarray:
    roots = (each * np.sqrt(weights) for each in factors)
    return np.sum([root.T @ root for root in roots], axis=0)


def _from_draws(
    integrator: Integrator, block: Block, population: Population, *weights: PerPerson
) -> Sums:
    """Average over draws, where scales are many or share items, and so have no grids."""
    n, items = block.shape[0], integrator.items
    sums, rng = np.zeros((len(_NAMES), *[items.set.size] * 2)), np.random.default_rng(n)
    for some in pieces(n, max(PIECE // items.set.size, 256)):
        answers, prior = densify(block[some]), population.take(some)
        weight, variance = (np.broadcast_to(each, n)[some, None] for each in weights)
        theta = integrator.estimate(MemoryStore(answers), prior).theta
        sums[:4] += _for_q3(answers, _residuals(items, answers, theta), weight)
        draws = integrator.draw(MemoryStore(answers), prior, rng.random((len(answers), _DRAWS)))
        drawn = [_residuals(items, answers, theta) for theta in draws.swapaxes(0, 1)]
        across = [one * other for one, other in combinations(drawn, 2)]
        squares = _gram((each**2 for each in drawn), weight**2) / _DRAWS
        # The draws' own noise is not averaged out among the persons whom a row counts.
        of_draws = (squares - _gram(across, weight**2) / len(across)) / _DRAWS
        sums[4] += _gram(drawn, weight) / _DRAWS
        sums[5] += _gram(across, variance) / len(across) + of_draws
    return Sums({0: sums}, {})


def _by_scale(
    integrator: Integrator, block: Block, population: Population, *weights: PerPerson
) -> Sums:
    assert isinstance(integrator, ByScale)
    both = np.array([np.broadcast_to(each, block.shape[0]) for each in weights])[..., None]
    scales = integrator.posterior(block, population).scales
    return Sums({k: _products(scale, both) for k, scale in scales.items()}, {})


def _products(scale: ScaleMass, weights: np.ndarray) -> np.ndarray:
    items, nodes, itemset = scale.tables.items, scale.tables.grid.nodes, scale.tables.items.set
    owner, category = itemset.item_of_code, itemset.category_of_code
    chances = np.exp(items.log_probabilities(nodes))
    residuals = category[:, None] - items.expected_scores(chances)[owner]
    variances = np.zeros((itemset.size, nodes.size))
    np.add.at(variances, owner, chances * residuals**2)
    slots = np.column_stack([np.arange(owner.size), owner, np.ones_like(owner)])
    contrasts, ranks = mass.contrasts(scale.spans, scale.mass, nodes, items.steepness.max())
    sums = np.zeros((len(_NAMES), itemset.size, itemset.size))
    for some in pieces(len(ranks), max(PIECE // itemset.size, 256)):
        answers, (weight, variance) = densify(scale.block[some]), weights[:, some]
        read = partial(item_scores, itemset, answers, scale.spans[some], slots=slots)
        along = scale.mass, *contrasts[: ranks[some].max()]
        mean, *parts = (dense(read(each, residuals)) for each in along)
        sums[:4] += _for_q3(answers, _residuals(items, answers, scale.theta[some]), weight)
        sums[4] += _gram([mean, *parts], weight)
        sums[5] += _gram([mean**2, np.sqrt(2) * mean * parts[0], parts[0] ** 2], variance)
        sums[6] += _gram([dense(read(scale.mass, variances[owner]))], variance)
    return sums
