"""The uncertainty of items' curves."""

import numpy as np
from scipy import special

from pmcore._diagnostics.pair import INTERVAL
from pmcore._families.items import Items
from pmcore._results.fitted import evenly
from pmcore._results.format import Stored

_MOST_DRAWS, _SWEEPS = 400, 200


def shares(items: Items, nodes: np.ndarray) -> np.ndarray:
    """Return items x nodes of the expected share of the highest score."""
    expected = items.expected_scores(np.exp(items.log_probabilities(nodes)))
    return expected / (items.set.n_categories[:, None] - 1)


def bands(fit: Stored, chosen: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return (lower, upper) x items x nodes of pointwise intervals; NaN where none is known."""
    levels = np.array([1 - INTERVAL, 1 + INTERVAL]) / 2
    itemset, places = fit.items.set.subset(chosen)
    if fit.is_posterior:
        draws = fit.items.draws()[:, places]
        curves = [shares(Items(itemset, v), nodes) for v in draws[evenly(len(draws), _MOST_DRAWS)]]
        return np.quantile(curves, levels, axis=0)
    logit_errors = np.array([_logit_error(fit, item, nodes) for item in chosen])
    centre = special.logit(shares(fit.items.mean().subset(chosen), nodes))
    return special.expit(centre + special.ndtri(levels)[:, None, None] * logit_errors)


def _logit_error(fit: Stored, position: int, nodes: np.ndarray) -> np.ndarray:
    """Return the standard error of the logit of an item's curve at a mode, by the delta method."""
    statistics, index = fit.statistics, np.array([position])
    item, places = fit.items.mean().subset(index), fit.items.set.subset(index)[1]
    errors = fit.items.errors[places]
    theta, weight = (statistics[f"bin_{k}"].to_numpy()[position] for k in ("theta", "weight"))
    seen, free = np.isfinite(theta), errors > 0
    if not (seen.any() and np.isfinite(errors).all()):
        return np.full(nodes.size, np.nan)

    def chances_and_scores(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = item.derivatives(at).reshape(item.set.n_codes, -1, at.size)
        return np.exp(item.log_probabilities(at)), scores[:, free] * errors[free, None]

    # The bins may hold only a sample of the answers.
    mean_weight = float(fit.record["total_weight"]) / fit.n_persons
    weight = weight[seen] / weight.sum() * float(statistics["n_answers"][position]) * mean_weight
    chances, scores = chances_and_scores(theta[seen].astype(float))
    correlation = _correlation(np.einsum("kq,kpq,krq->pr", chances * weight, scores, scores))
    chances, scores = chances_and_scores(nodes)
    points = np.linspace(0, 1, len(chances))
    share, slopes = points @ chances, np.einsum("k,kq,kpq->pq", points, chances, scores)
    variance = np.einsum("pq,pr,rq->q", slopes, correlation, slopes)
    return np.sqrt(np.maximum(variance, 0)) / np.maximum(share * (1 - share), 1e-300)


def _correlation(information: np.ndarray) -> np.ndarray:
    """Return the correlations of parameters with unit variances and these cross terms of precision.

    A result keeps only standard errors. Priors and unknown abilities mostly move the diagonal of
    an item's information, so that is scaled until it gives those errors.
    """
    precision = information + np.eye(len(information))
    for k in np.tile(np.arange(len(precision)), _SWEEPS):
        precision[k, k] += 1 - 1 / np.linalg.inv(precision)[k, k]
    return np.linalg.inv(precision)
