"""Item fit: observed against expected answers, over each person's posterior."""

from typing import Any

import numpy as np

from pmcore._data.stores import Store
from pmcore._kernels.residuals import fit_sums
from pmcore._passes.likelihood import count_pass
from pmcore._passes.population import overall
from pmcore._passes.run import Sums
from pmcore._passes.tables import Tables

N_BINS = 16
_BIN_WIDTH = 0.4


def posterior_counts(store: Store, tables: Tables, mu: Any, sigma: Any, weights: Any) -> Sums:
    """Return the ``counts`` of each code at each node, and the persons' marginal abilities."""
    counts, rows = count_pass(store, tables, True, mu, sigma, weights, by_code=True)
    return Sums({"counts": counts.at_nodes}, rows)


def item_fit(
    tables: Tables, counts: np.ndarray, population: tuple[Any, Any]
) -> dict[str, np.ndarray]:
    """Return infit, outfit, RMSD and MD, each item's trend with ability, and its answers in bins.

    Answers count as shares of the item's highest score.
    The bins are 0.4 of the ``population``'s SD wide, around its mean; the outer two are open.
    """
    nodes, (centre, spread) = tables.grid.nodes, overall(*population)
    bins = np.floor((nodes - centre) / (spread * _BIN_WIDTH)) + N_BINS // 2
    bins = np.clip(bins, 0, N_BINS - 1).astype(np.int64)
    itemset, logp = tables.items.set, tables.items.log_probabilities(nodes)
    sums, binned = np.empty((7, itemset.size)), np.empty((4, itemset.size, N_BINS))
    for group in itemset.groups:
        found = fit_sums(group.by_code(logp), group.by_code(counts), nodes, bins, N_BINS)
        sums[:, group.items], binned[:, group.items] = found
    squares, variances, standardised, theta, theta_squared, score_theta, score_squared = sums
    # Interpolation weights can leave a bin a sliver of negative mass.
    given = np.maximum(binned[0], 0.0)
    total, score = binned[0].sum(axis=1), binned[1].sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        observed, expected, ability = np.where(given > 1e-6, binned[1:] / given, np.nan)
        observed, expected = np.clip([observed, expected], 0, 1)
        variation = score_squared - score**2 / total
        spreads = (theta_squared - theta**2 / total) * variation
        # Rounding leaves a constant item a sliver of spread.
        spreads[variation < 1e-9 * total] = np.nan
        return {
            "infit": squares / variances,
            "outfit": standardised / total,
            "rmsd": np.sqrt(np.nansum(given * (observed - expected) ** 2, axis=1) / total),
            "md": (binned[1] - binned[2]).sum(axis=1) / total,
            "correlation": (score_theta - score * theta / total) / np.sqrt(spreads),
            "bin_weight": given.astype(np.float32),
            "bin_observed": observed.astype(np.float32),
            "bin_theta": ability.astype(np.float32),
        }
