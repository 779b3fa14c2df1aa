"""Models with terms around ability, each written once in PyMC and once in plain NumPy."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
from plain import fit
from scipy import sparse, stats
from scipy.special import expit, log_expit, logsumexp

import pmcore

GRID = np.linspace(-7, 7, 113)
M = 5


class Case(NamedTuple):
    """``terms`` gives persons x `GRID` of log-densities, without the answers."""

    model: pm.Model
    y: np.ndarray | None
    terms: Callable
    theta: np.ndarray

    def log_joint(self, p):
        found = self.terms(p, GRID)
        if self.y is not None:
            logit = np.outer(p["a"], GRID) - p["b"][:, None]
            found = found + self.y @ log_expit(logit) + (1 - self.y) @ log_expit(-logit)
        return found

    def loglik(self, p):
        return logsumexp(self.log_joint(p), axis=1) + np.log(GRID[1] - GRID[0])

    def log_posterior(self, p):
        centres = {name: 1.0 if name in POSITIVE else 0.0 for name in p}
        return self.loglik(p).sum() - sum(np.sum((p[k] - centres[k]) ** 2) / 2 for k in p)


# Every prior is a normal with an SD of 1, which for these is centred on 1 and cut off at 0.
POSITIVE = ("a", "noise", "gap", "loading", "precision")


def free(name, **options):
    if name in POSITIVE:
        return pm.TruncatedNormal(name, 1, 1, lower=0, **options)
    return pm.Normal(name, **options)


def normal(value, mean=0.0, sd=1.0):
    return -(((value - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def bernoulli(value, logit):
    return log_expit((2 * value[:, None] - 1) * logit)


def _outcomes(rng, n):
    x = rng.normal(size=n)
    true = 0.5 * x + rng.normal(size=n)
    passed = (rng.logistic(size=n) < 0.3 + true).astype(int)
    income = np.ma.masked_array(0.6 * true + rng.normal(0, 0.8, n), rng.random(n) < 0.2)
    theta = pm.Deterministic("theta", free("beta") * x + pm.Normal("z", dims="person"))
    pm.Bernoulli("passed", logit_p=free("g0") + free("g1") * theta, observed=passed, dims="person")
    pm.Normal("income", free("h") * theta, free("noise"), observed=income, dims="person")

    def terms(p, t):
        own = normal(income.data[:, None], p["h"] * t, p["noise"]) * ~income.mask[:, None]
        return normal(t, p["beta"] * x[:, None]) + bernoulli(passed, p["g0"] + p["g1"] * t) + own

    return true, theta, terms


def _skewed(rng, n):
    theta = pm.SkewNormal("theta", alpha=free("skew"), mu=0, sigma=1, dims="person")
    true = stats.skewnorm(3).rvs(n, rng)
    grade = true + rng.normal(0, 0.5, n)
    pm.Normal("grade", theta, 0.5, observed=grade, dims="person")
    return (
        true,
        theta,
        lambda p, t: stats.skewnorm.logpdf(t, p["skew"]) + normal(grade[:, None], t, 0.5),
    )


def _mixture(rng, n):
    share, gap = pm.math.sigmoid(free("odds")), free("gap")
    means = pm.math.stack([0.0, gap])
    theta = pm.NormalMixture("theta", pm.math.stack([1 - share, share]), means, 0.6, dims="person")
    true = 2.0 * (rng.random(n) < 0.4) + rng.normal(0, 0.6, n)
    grade = true + rng.standard_t(4, n) * 0.5
    pm.StudentT("grade", nu=4, mu=theta, sigma=0.5, observed=grade, dims="person")

    def terms(p, t):
        low, high = log_expit(-p["odds"]), log_expit(p["odds"])
        prior = np.logaddexp(low + normal(t, 0, 0.6), high + normal(t, p["gap"], 0.6))
        return prior - 2.5 * np.log1p((grade[:, None] - t) ** 2) + stats.t.logpdf(0, 4, 0, 0.5)

    return true, theta, terms


def _long_rows(rng, n):
    true, person = rng.normal(size=n), rng.integers(n, size=2 * n)
    dose = rng.normal(size=person.size)
    visits = rng.poisson(np.exp(0.3 * dose + 0.8 * np.tanh(true[person])))
    theta = pm.Normal("theta", dims="person")
    rate = pm.math.exp(free("effect") * dose + free("g1") * pm.math.tanh(theta[person]))
    pm.Poisson("visits", rate, observed=visits)
    pm.Potential("fewer_extremes", -0.02 * (theta**4).sum())
    owns = sparse.csr_array((np.ones(person.size), (person, np.arange(person.size))), (n, 2 * n))
    constant = stats.poisson.logpmf(visits, 1)[:, None] + 1

    def terms(p, t):
        log_rate = p["effect"] * dose[:, None] + p["g1"] * np.tanh(t)
        own = visits[:, None] * log_rate - np.exp(log_rate) + constant
        return normal(t) + owns @ own - 0.02 * t**4

    return true, theta, terms


def _partial_scores(rng, n):
    true, level = rng.normal(size=n), np.array([-0.5, 0.0, 0.7])
    mean = expit(0.9 * true[:, None] - level)
    scores = rng.beta(10 * mean, 10 * (1 - mean)).clip(1e-6, 1 - 1e-6)
    theta, nu = pm.Normal("theta", dims="person"), 10 * free("precision")
    logit = free("loading") * theta[:, None] - free("level", shape=3)
    pm.Beta("scores", mu=pm.math.sigmoid(logit), nu=nu, observed=scores)

    def terms(p, t):
        mean, nu = expit(p["loading"] * t - p["level"][:, None]), 10 * p["precision"]
        one, other = nu * mean, nu * (1 - mean)
        middle = stats.beta.logpdf(0.5, one, other).sum(axis=0)
        return (
            normal(t)
            + middle
            + np.log(2 * scores) @ (one - 1)
            + np.log(2 - 2 * scores) @ (other - 1)
        )

    return true, None, terms


def _beside(rng, n):
    true, age = rng.normal(size=n), rng.normal(0.4, 1.3, n)
    theta = pm.StudentT("theta", nu=30, dims="person")
    pm.Normal("age", free("centre"), free("noise"), observed=age, dims="person")
    return (
        true,
        theta,
        lambda p, t: stats.t.logpdf(t, 30) + normal(age[:, None], p["centre"], p["noise"]),
    )


CASES = {
    "outcomes": _outcomes,
    "skewed": _skewed,
    "mixture": _mixture,
    "long rows": _long_rows,
    "partial scores": _partial_scores,
    "beside": _beside,
}


@cache
def case(name, n=150, *, plain=False, store=lambda y: y):
    """With ``plain``, the answers are a pm.Bernoulli. ``store`` puts them elsewhere."""
    rng, y = np.random.default_rng(0), None
    with pm.Model(coords={"person": range(n), "item": range(M)}) as model, _imputing():
        true, theta, terms = CASES[name](rng, n)
        if theta is not None:
            y = (rng.logistic(size=(n, M)) < 1.3 * true[:, None] - np.linspace(-1, 1, M)).astype(
                int
            )
            a, b = free("a", dims="item"), free("b", dims="item")
            if plain:
                pm.Bernoulli("y", logit_p=a * theta[:, None] - b, observed=y)
            else:
                pmcore.IRT("y", theta=theta, a=a, b=b, observed=store(y), dims=("person", "item"))
    return Case(model, y, terms, true)


@cache
def fitted(name):
    return fit(case(name).model, abilities="marginal")


def _imputing():
    return warnings.catch_warnings(action="ignore", category=pm.exceptions.ImputationWarning)


def parameters(result, model):
    """Return the mode, or the posterior mean, of the variables that are not by person."""
    names = [v.name for v in model.free_RVs if v.name not in ("theta", "z", "income_unobserved")]
    return {name: result["posterior"][name].mean(("chain", "draw")).to_numpy() for name in names}


def flat(p):
    return np.concatenate([np.ravel(v) for v in p.values()])


def named(x, like):
    ends = np.cumsum([np.size(v) for v in like.values()])
    parts = np.split(x, ends[:-1])
    return {k: part.reshape(np.shape(v)) for (k, v), part in zip(like.items(), parts, strict=True)}
