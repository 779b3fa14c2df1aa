"""The model in plain NumPy, sharing no code with pmcore, and shorthand for its results."""

import warnings

import numpy as np
import pytest
from scipy.special import expit, logsumexp

import pmcore

NODES = np.linspace(-13, 13, 5201)


def responses(rng, n, a, b, c=0.0, *, theta=None, missing=0.0):
    theta = rng.normal(size=n) if theta is None else theta
    y = (rng.random((n, len(b))) < c + (1 - c) * expit(np.outer(theta, a) - b)).astype(float)
    y[rng.random(y.shape) < missing] = np.nan
    return y


def gentle(seed, n, m, *, guessing=False, **options):
    """Return responses to items with slopes near 1.2, and the items."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.8, 1.8, m), rng.normal(size=m)
    c = rng.uniform(0.1, 0.25, m) * guessing
    return responses(rng, n, a, b, c, **options), a, b, c


def log_probabilities(theta, a, b, c=0.0):
    logit = np.outer(theta, a) - b
    return np.log((1 - c) * expit(-logit)), np.log(c + (1 - c) * expit(logit))


def joint_rows(y, theta, a, b, c=0.0):
    wrong, right = log_probabilities(theta, a, b, c)
    return (wrong * (y == 0) + right * (y == 1)).sum(axis=1)


def curves(y, a, b, c=0.0, mu=0.0, sigma=1.0):
    """Return each person's log-likelihood plus log-prior on a very fine grid."""
    wrong, right = log_probabilities(NODES, a, b, c)
    mu, sigma = np.reshape(mu, (-1, 1)), np.reshape(sigma, (-1, 1))
    prior = -0.5 * ((NODES - mu) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
    return (y == 0) @ wrong.T + (y == 1) @ right.T + prior


def marginal_rows(y, *args, **kwargs):
    return logsumexp(curves(y, *args, **kwargs), axis=1) + np.log(NODES[1] - NODES[0])


def posterior_moments(y, *args, **kwargs):
    log_density = curves(y, *args, **kwargs)
    density = np.exp(log_density - logsumexp(log_density, axis=1, keepdims=True))
    mean = density @ NODES
    return mean, np.sqrt(density @ NODES**2 - mean**2)


def fit(model, *, expect=(), **options):
    """Run find_map quietly. Any warning but those that start as in ``expect`` is an error."""
    with warnings.catch_warnings():
        for message in expect:
            warnings.filterwarnings("ignore", message)
        return pmcore.find_map(model, **{"progressbar": False, "random_seed": 0, **options})


AWKWARD, SHORT = "All persons and items were kept", r"With \d+ answers a person"


def long_cases(both_stacks, newest):
    """Return a long test's parameters, of which CI runs only the first ones on PyMC 5 too."""
    return [
        pytest.param(case, marks=pytest.mark.long(both_stacks=case in both_stacks))
        for case in (*both_stacks, *newest)
    ]


def mode(result, name):
    return result["posterior"][name].to_numpy()[0, 0]


def se(result, name):
    return result["standard_errors"][name].to_numpy()


def record(result, name):
    return result["optimizer_result"][name].item()


def rms_shift(full, other, names=None):
    names = names or [name for name in "abc" if name in full["posterior"]]
    shifts = [np.ravel((mode(other, name) - mode(full, name)) / se(full, name)) for name in names]
    return np.sqrt(np.mean(np.concatenate(shifts) ** 2))


def pymc_map(model, **options):
    import pymc as pm

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        tight = {"ftol": 1e-14, "gtol": 1e-8, "maxfun": 20_000, "maxiter": 20_000, "maxcor": 50}
        # At so tight a tolerance the line search can end in rounding error. Callers check the mode.
        warnings.filterwarnings("ignore", "The optimizer did not converge: ABNORMAL")
        return pm.find_MAP(model=model, progressbar=False, maxeval=20_000, options=tight, **options)
