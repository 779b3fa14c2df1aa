"""Item fit: observed against expected answers, over each person's posterior."""

import numpy as np

from pmcore._families.items import Items
from pmcore._kernels.residuals import fit_sums
from pmcore._passes.counts import Counts

# In SDs. The bins reach 3.2 either way, beyond which a normal holds one person in 700.
N_BINS, _BIN_WIDTH = 16, 0.4


def item_fit(items: Items, counted: Counts, centre: float, sd: float) -> dict[str, np.ndarray]:
    """Return infit, outfit, RMSD and MD, each item's trend with ability, and its answers in bins.

    Answers count as shares of the item's highest score. They must be counted by code. The bins are
    0.4 of the population's ``sd`` wide, around its ``centre``; the outer two are open.
    """
    itemset, counts = items.set, counted.at_nodes
    logp, axes = counted.curves(items, centre, sd)
    sums, binned = np.empty((7, itemset.size)), np.empty((4, itemset.size, N_BINS))
    for group, rows, nodes in axes:
        bins = np.floor((nodes - centre) / (sd * _BIN_WIDTH)) + N_BINS // 2
        bins = np.clip(bins, 0, N_BINS - 1).astype(np.int64)
        found = fit_sums(
            group.by_code(logp)[rows], group.by_code(counts)[rows], nodes, bins, N_BINS
        )
        sums[:, group.items[rows]], binned[:, group.items[rows]] = found
    squares, variances, standardised, theta, theta_squared, score_theta, score_squared = sums
    # Interpolation weights can leave a bin a sliver of negative mass.
    given = np.maximum(binned[0], 0.0)
    total, score = binned[0].sum(axis=1), binned[1].sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        observed, expected, ability = np.where(given > 1e-6, binned[1:] / given, np.nan)
        observed, expected = np.clip([observed, expected], 0, 1)
        variation = score_squared - score**2 / total
        product = (theta_squared - theta**2 / total) * variation
        # Rounding leaves a constant item a sliver of spread.
        product[variation < 1e-9 * total] = np.nan
        return {
            "infit": squares / variances,
            "outfit": standardised / total,
            "rmsd": np.sqrt(np.nansum(given * (observed - expected) ** 2, axis=1) / total),
            "md": (binned[1] - binned[2]).sum(axis=1) / total,
            "correlation": (score_theta - score * theta / total) / np.sqrt(product),
            "bin_weight": given.astype(np.float32),
            "bin_observed": observed.astype(np.float32),
            "bin_theta": ability.astype(np.float32),
        }
