"""Hierarchical models on seeded data."""

import numpy as np
import plain
import pymc as pm
import pytensor.tensor as pt

import pmcore


def items(m):
    return {"a": pm.LogNormal("a", 0, 0.5, shape=m), "b": pm.Normal("b", 0, 2, shape=m)}


def effects(name, sd, size, centred):
    if centred:
        return pm.Normal(name, 0, sd, shape=size)
    return pm.Deterministic(name, sd * pm.Normal(f"{name}_z", shape=size))


def schools(centred=True, *, n=1500, size=60, sd=0.4, m=8, seed=0):
    rng = np.random.default_rng(seed)
    school = rng.integers(0, size, n)
    theta = rng.normal(0, sd, size)[school] + rng.normal(size=n)
    y = plain.gentle(seed + 1, n, m, theta=theta)[0]
    with pm.Model() as model:
        u = effects("u", pm.HalfNormal("tau"), size, centred)
        pmcore.MarginalIRT("y", **items(m), mu=u[school], observed=y)
    return model


def item_hierarchy(centred=True, *, n=300, m=20, joint=False):
    rng = np.random.default_rng(2)
    y = plain.responses(rng, n, rng.lognormal(0.2, 0.3, m), rng.normal(0.3, 0.5, m))
    with pm.Model() as model:
        a_mean, a_sd = pm.Normal("a_mean"), pm.HalfNormal("a_sd")
        b_mean, b_sd = pm.Normal("b_mean"), pm.HalfNormal("b_sd")
        if centred:
            a, b = pm.LogNormal("a", a_mean, a_sd, shape=m), pm.Normal("b", b_mean, b_sd, shape=m)
        else:
            a = pm.Deterministic("a", pt.exp(a_mean + a_sd * pm.Normal("a_z", shape=m)))
            b = pm.Deterministic("b", b_mean + b_sd * pm.Normal("b_z", shape=m))
        if joint:
            pmcore.IRT("y", theta=pm.Normal("theta", shape=n), a=a, b=b, observed=y)
        else:
            pmcore.MarginalIRT("y", a=a, b=b, observed=y)
    return model


def waves(centred=True, *, n=2400, size=60, m=8, rho=0.6):
    rng = np.random.default_rng(3)
    school, wave = rng.integers(0, size, n), rng.integers(0, 2, n)
    true = rng.multivariate_normal([0, 0], 0.25 * np.array([[1, rho], [rho, 1]]), size)
    y = plain.gentle(4, n, m, theta=true[school, wave] + rng.normal(size=n))[0]
    with pm.Model() as model:
        prior = pm.HalfNormal.dist(1, shape=2)
        factor, corr, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=prior)
        pm.Deterministic("rho", corr[0, 1])
        if centred:
            u = pm.MvNormal("u", np.zeros(2), chol=factor, shape=(size, 2))
        else:
            u = pm.Deterministic("u", pm.Normal("z", shape=(size, 2)) @ factor.T)
        pmcore.MarginalIRT("y", **items(m), mu=u[school, wave], observed=y)
    return model


def two_factors(nested, *, n=3000, sizes=(150, 15), m=8):
    rng = np.random.default_rng(5)
    first = rng.integers(0, sizes[0], n)
    second = first % sizes[1] if nested else rng.integers(0, sizes[1], n)
    true = rng.normal(0, 0.4, sizes[0]), rng.normal(0, 0.5, sizes[1])
    mean = true[0][first] + true[1][second]
    y = plain.gentle(6, n, m, theta=mean + rng.normal(size=n))[0]
    with pm.Model() as model:
        u = effects("u", pm.HalfNormal("tau"), sizes[0], False)
        v = effects("v", pm.HalfNormal("omega"), sizes[1], True)
        pmcore.MarginalIRT("y", **items(m), mu=u[first] + v[second], observed=y)
    return model, {"tau": true[0].std(ddof=1), "omega": true[1].std(ddof=1)}


# Means and SDs of the first entries, from pm.sample(tune=500, draws=2000, chains=1, random_seed=0)
# on the models' defaults, with `waves` not centred. No transition diverged.
POSTERIORS = {
    schools: {
        "tau": ([0.3598], [0.0526]),
        "u": ([-0.1518, -0.0582], [0.1997, 0.2338]),
        "a": ([1.5492, 1.7528], [0.1177, 0.1365]),
        "b": ([0.4450, 0.5969], [0.1038, 0.1146]),
    },
    item_hierarchy: {
        "a_sd": ([0.3128], [0.0705]),
        "b_sd": ([0.4931], [0.0893]),
        "a_mean": ([0.2202], [0.0914]),
        "a": ([1.0629, 1.0217], [0.1615, 0.1566]),
        "b": ([0.7419, 0.5430], [0.1425, 0.1468]),
    },
    waves: {
        "rho": ([0.4049], [0.1449]),
        "chol_stds": ([0.5025, 0.5125], [0.0621, 0.0636]),
        "u": ([-0.1765, 0.4962], [0.2527, 0.2574]),
        "a": ([1.7635, 1.2046], [0.1178, 0.0761]),
        "b": ([-1.7552, 0.1346], [0.1318, 0.0838]),
    },
}
