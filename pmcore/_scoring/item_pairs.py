"""Sums over persons of the products of two items' residuals."""

from functools import partial
from typing import Any

import numpy as np

from pmcore._data.stores import MISSING, Block, Store, densify
from pmcore._kernels import mass
from pmcore._passes.run import Sums, pieces, run_pass
from pmcore._passes.scores import PIECE, item_scores
from pmcore._persons.integrator import Integrator
from pmcore._persons.population import Population

_NAMES = ("given", "sum", "square", "product", "excess", "noise", "expected_noise")


def _products(integrator: Integrator, block: Block, population: Population, weights: Any) -> Sums:
    items, nodes, itemset = integrator.items, integrator.tables.grid.nodes, integrator.items.set
    owner, category = itemset.item_of_code, itemset.category_of_code
    chances = np.exp(items.log_probabilities(nodes))
    residuals = category[:, None] - items.expected_scores(chances)[owner]
    variances = np.zeros((itemset.size, nodes.size))
    np.add.at(variances, owner, chances * residuals**2)
    slots = np.column_stack([np.arange(owner.size), owner, np.ones_like(owner)])
    scale = integrator.posterior(block, population).scales[0]
    spans, values = scale.spans, scale.mass
    contrasts, ranks = mass.contrasts(spans, values, nodes, items.steepness.max())
    n, step = block.shape[0], max(PIECE // itemset.size, 256)
    totals = dict(zip(_NAMES, np.zeros((len(_NAMES), itemset.size, itemset.size)), strict=True))
    for some in pieces(n, step):
        answers, root = densify(block[some]), np.sqrt(np.broadcast_to(weights, n)[some, None])
        read = partial(item_scores, itemset, answers, spans[some], slots=slots)
        given = (answers != MISSING) * root
        expected = items.expected_scores(np.exp(items.log_probabilities(scale.theta[some]))).T
        plain = answers - expected
        mean, *parts = (read(each, residuals) for each in (values, *contrasts[: ranks[some].max()]))
        factors = {
            "given": [given],
            "product": [plain * given],
            # The posterior mean of the residuals' product, which is 0 on average under the model.
            "excess": [each * root for each in (mean, *parts)],
            "noise": [
                each * root for each in (mean**2, np.sqrt(2) * mean * parts[0], parts[0] ** 2)
            ],
            "expected_noise": [read(values, variances[owner]) * root],
        }
        for name, own in factors.items():
            totals[name] += sum(each.T @ each for each in own)
        totals["sum"] += (plain * given).T @ given
        totals["square"] += (plain**2 * given).T @ given
    return Sums(totals, {})


def pair_sums(
    store: Store, integrator: Integrator, population: Population, weights: Any
) -> dict[str, Any]:
    """Return items x items of sums over the persons who answered both."""
    return run_pass(store, partial(_products, integrator), population, weights).totals
