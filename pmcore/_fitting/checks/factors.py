"""What goes wrong where items load on several scales: structures, factors and single slopes."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pmcore._data.cells import show_some
from pmcore._families.items import Items
from pmcore._fitting.checks import data
from pmcore._fitting.fit import Fit
from pmcore._persons.population import MultiNormal, Population, pairs

# An item whose abilities explain more of its latent response than this is a Heywood case.
# Slopes that run away stall the fit on their way there, so a stalled fit gets the lower limit.
_MOST_COMMUNALITY, _MOST_IF_STALLED = 0.96, 0.9
# Noise alone gives a factor squared loadings that add up to 2 sqrt(items / persons) (Paul, 2007),
# and a little more since answers are coarse.
_NOISE = 2.6
# Derivatives by differences have six digits, so an eigenvalue of their products has about ten.
_SINGULAR = 1e-9
# The check has a row for each pair of items, and decomposes a dense matrix of the parameters.
_MOST_ITEMS, _MOST_PARAMETERS = 500, 2_500


def of_factors(fit: Fit, items: Items, pooled: Population) -> Iterator[str]:
    """Name a structure that is not identified, factors that collapse and slopes that run away."""
    problem, itemset = fit.problem, items.set
    if not (itemset.has_slope_vectors and isinstance(pooled, MultiNormal) and itemset.scales):
        return
    if (loose := _unidentified(fit, items)).any():
        yield (
            f"the structure is not identified: {show_some(problem.names(loose))} can change "
            "without changing how any two items correlate, so priors or chance set them. Give "
            "each scale at least three items, some of which are on no other scale. Or fix more "
            "slopes or correlations, or use fewer factors"
        )
    loadings = items.loadings(pooled.covariance[0])
    free = itemset.any_by_item(problem.is_free & (itemset.kinds == "slope"))
    communality = (loadings @ pooled.correlation[0] * loadings).sum(axis=1)
    most = _MOST_IF_STALLED if fit.stop == "stalled" else _MOST_COMMUNALITY
    if (steep := free & (communality > most)).any():
        yield (
            f"the slopes of {data.items(problem, steep)} run away (a Heywood case): the factors "
            "explain nearly all of their answers, and only priors or bounds stop them. Drop one of "
            "two items that are nearly the same, or use fewer factors"
        )
    if itemset.loads.all():
        # Any rotation is as good, and that to the principal axes shows the weakest factor.
        loadings = loadings @ np.linalg.cholesky(pooled.correlation[0])
        loadings = loadings @ np.linalg.svd(loadings, full_matrices=False)[2].T
    # One item alone can take a factor for its own noise.
    strength = (loadings**2).sum(axis=0) - (loadings**2).max(axis=0)
    answers = (
        problem.summary.item_given * fit.everybody.total_weight / problem.summary.person_given.size
    )
    sizes = itemset.loads.sum(axis=0)
    weak = (strength < _NOISE * sizes / np.sqrt(answers @ itemset.loads + 1)) & (
        free @ itemset.loads
    )
    if weak.any() and itemset.loads.all():
        yield (
            f"{weak.sum()} of the {weak.size} factors collapse(s): beyond chance, at most one "
            "item loads on each. Use "
            f"{f'scales={left}' if (left := (~weak).sum()) > 1 else 'one scale'}"
        )
    elif weak.any():
        names = [name for name, flag in zip(itemset.scales.names, weak, strict=True) if flag]
        yield (
            f"the scale(s) {show_some(names)} collapse: on each, at most one item has a slope "
            "that is larger than chance would make it. Leave them out"
        )


def _unidentified(fit: Fit, items: Items) -> np.ndarray:
    """Flag the entries of ``x`` in directions that change no covariance of two predictors.

    Outcomes, and populations that differ, hold more information and are left to other checks.
    """
    problem, itemset, x = fit.problem, items.set, fit.answer
    flags = np.zeros(x.size, bool)
    population = fit.objective.parameters(x)[1]
    differs = problem.structure.populations_differ or problem.structure.versions
    if differs or not isinstance(population, MultiNormal) or itemset.size > _MOST_ITEMS:
        return flags
    slopes, by_values = items.slope_matrix, problem.item_jacobian(x)
    joint, (one, other) = slopes @ population.covariance[0], np.triu_indices(itemset.size, 1)
    changes = sparse.csr_array((one.size, x.size))
    for moved, partner in ((one, other), (other, one)):
        for places, scales in zip(itemset.slope_places.T, itemset.scale_of_slope.T, strict=True):
            changes += sparse.diags_array(joint[partner, scales[moved]]) @ by_values[places[moved]]
    jacobians = fit.objective.sample.population_jacobians(x)[itemset.n_scales :]
    for j, k, jacobian in zip(*pairs(itemset.n_scales), jacobians, strict=False):
        if jacobian.nnz:
            both = slopes[one, j] * slopes[other, k] + slopes[one, k] * slopes[other, j]
            changes += sparse.csr_array(both[:, None] / (1 + (j == k))) @ jacobian[[0]]
    if not 0 < (used := np.unique(changes.nonzero()[1])).size <= _MOST_PARAMETERS:
        return flags
    products = (changes[:, used].T @ changes[:, used]).toarray()
    lengths = np.sqrt(products.diagonal())
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    shares = (vectors[:, values < _SINGULAR] ** 2).sum(axis=1)
    flags[used] = shares > shares.max() / 10
    return flags
