"""Items on several scales in plain NumPy, integrated on a dense product grid."""

import numpy as np
from ordered import chances
from scipy import optimize, special, stats


def answer_logs(family, theta, a, b, link="logit", **others):
    """Return items x categories x points of log-probabilities, at points x scales."""
    rows = [
        chances(family, link, theta @ a[i], 1.0, b[i], **{k: v[i] for k, v in others.items()})
        for i in range(len(a))
    ]
    return np.log(np.maximum(rows, 1e-300)).swapaxes(1, 2)


def answers(rng, family, theta, a, b, missing=0.0, **options):
    below = np.exp(answer_logs(family, theta, a, b, **options)).cumsum(axis=1)[:, :-1]
    y = (rng.random((len(a), 1, len(theta))) > below).sum(axis=1).T
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def logs_of(y, logs):
    """Return persons x points of log-likelihoods."""
    flags = y[..., None] == np.arange(logs.shape[1])
    return flags.reshape(len(y), -1) @ logs.reshape(-1, logs.shape[2])


def posterior(y, family, a, b, covariance, mean=0.0, nodes=41, **options):
    """Return each person's log-likelihood, the grid's points, and persons x points of mass."""
    axis = np.linspace(-6, 6, nodes)
    standard = np.stack(np.meshgrid(*[axis] * a.shape[1]), axis=-1).reshape(-1, a.shape[1])
    theta = mean + standard @ np.linalg.cholesky(covariance).T
    prior = (stats.norm.logpdf(standard) + np.log(axis[1] - axis[0])).sum(axis=1)
    logs = logs_of(y, answer_logs(family, theta, a, b, **options)) + prior
    loglik = special.logsumexp(logs, axis=1)
    return loglik, theta, np.exp(logs - loglik[:, None])


def simple_structure(rng, m, size, cross=0.0):
    """Return slopes with each item mainly on one scale, in turn."""
    a = rng.normal(0, cross, (m, size))
    a[np.arange(m), np.arange(m) % size] = rng.uniform(1.2, 2.0, m)
    return a


def bifactor(rng, m, n_testlets):
    """Return slopes, and the scales' items."""
    a = np.c_[rng.uniform(1, 2, m), simple_structure(rng, m, n_testlets) * 0.7]
    return a, {k: np.flatnonzero(column).tolist() for k, column in enumerate(a.T)}


def thresholds(rng, m, n_categories):
    b = rng.normal(0, 0.7, (m, 1)) + 1.2 * (np.arange(n_categories - 1) - n_categories / 2 + 1)
    return b if n_categories > 2 else b[:, 0]


def matching(loadings, reference):
    """Return the signed permutation that takes the factors to those of a reference."""
    products = np.asarray(loadings).T @ reference
    at, matrix = optimize.linear_sum_assignment(-np.abs(products)), np.zeros(products.shape)
    matrix[at] = np.sign(products[at])
    return matrix
