"""Surveys in which the items are sound, but the persons or their forms are not alike."""

import numpy as np

DESIGNS = (
    "booklets",
    "forms by group",
    "forms by covariate",
    "routed",
    "routed scales",
    "skewed group",
    "omitted",
    "two-phase weights",
)


def survey(design, seed, n=6000):
    """Return the responses, a group for each person, and the arguments of the model."""
    rng, m = np.random.default_rng(seed), 18
    group, x = rng.integers(2, size=n), rng.normal(size=n)
    theta = np.tile(rng.normal(-0.8 * group, 1 + 0.2 * group), (m, 1)).T
    options = {"groups": group}
    if design == "skewed group":
        theta[group == 1] = rng.gamma(2, size=(group.sum(), 1)) / 2**0.5 - 2.4
    if design == "forms by covariate":
        theta, options = theta + x[:, None], options | {"covariates": x}
    if design == "routed scales":
        second = 0.85 * (theta[:, 0] + 0.8 * group) + 0.53 * rng.normal(0, 1 + 0.2 * group)
        theta[:, 6:], options["scales"] = (second - 0.8 * group)[:, None], [0] * 6 + [1] * 12
    a, block = rng.uniform(0.9, 2.0, m), np.arange(m) // 6
    y = (rng.logistic(size=(n, m)) < a * (theta - rng.uniform(-1.4, 0.6, m))).astype(float)
    skipped = {
        "booklets": rng.integers(3, size=n),
        "forms by group": 1 + group,
        "forms by covariate": 1 + (x > group - 0.5),
        "routed": 1 + (y[:, :6] @ a[:6] > a[:6].sum() / 2),
        "routed scales": 1 + (y[:, :6].sum(axis=1) > 3),
    }.get(design, np.full(n, -1))
    y[skipped[:, None] == block] = np.nan
    if design == "omitted":
        y[rng.random(y.shape) < 0.3] = np.nan
    if design == "two-phase weights":
        chance = np.where(y[:, 0] == 1, 0.9, 0.3)
        kept = rng.random(n) < chance
        y, group = y[kept], group[kept]
        options = {"groups": group, "weights": 0.6 / chance[kept]}
    return y, group, options
