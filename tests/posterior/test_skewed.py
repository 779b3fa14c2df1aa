"""Every sampler against a grid, on a posterior that is far from normal: one hard 3PL item."""

import numpy as np
import plain
import pymc as pm
import pytest
from scipy import special, stats

import pmcore

KNOWN, QUIET = np.linspace(-1, 1, 5), {"progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:All persons and items were kept")


@pytest.fixture(scope="module")
def answers():
    rng = np.random.default_rng(1)
    theta = rng.normal(size=300)
    others = rng.logistic(size=(300, 5)) < 1.5 * theta[:, None] - KNOWN
    return np.c_[others, rng.random(300) < 0.2 + 0.8 * special.expit(1.5 * theta - 2.5)] * 1


@pytest.fixture(scope="module")
def model(answers):
    with pm.Model() as model:
        free = pm.LogNormal("a", 0, 0.8), pm.Normal("b", 0, 3), pm.Beta("c", 2, 6)
        fixed = np.full(5, 1.5), KNOWN, np.zeros(5)
        a, b, c = (pm.math.concatenate([v, [w]]) for v, w in zip(fixed, free, strict=True))
        pmcore.MarginalIRT("y", a=a, b=b, c=c, observed=answers)
    return model


@pytest.fixture(scope="module")
def exact(answers):
    """Each parameter's mean and SD. The other items tell of ability through their sum score."""
    nodes = np.linspace(-5, 5, 41)
    wrong = plain.log_probabilities(nodes, np.full(5, 1.5), KNOWN)[0].sum(axis=1)
    given_score = special.softmax(np.outer(1.5 * np.arange(6), nodes) + wrong - nodes**2 / 2, 1)
    axes = np.exp(np.linspace(-3, 3, 40)), np.linspace(-3, 14, 80), np.linspace(0.003, 0.6, 60)
    a, b, c = np.meshgrid(*axes, indexing="ij", sparse=True)
    knows = special.expit(a[..., None] * nodes - b[..., None]) @ given_score.T
    right, scores = c[..., None] + (1 - c[..., None]) * knows, answers[:, :5].sum(axis=1)
    log = np.log(right) @ np.bincount(scores, answers[:, 5])
    log += np.log1p(-right) @ np.bincount(scores, 1 - answers[:, 5])
    log += stats.norm.logpdf(np.log(a), 0, 0.8) - b**2 / 18 + stats.beta.logpdf(c, 2, 6)
    mass, values = special.softmax(log), {"a": a, "b": b, "c": c}
    means = {name: (mass * v).sum() for name, v in values.items()}
    return {k: (means[k], np.sqrt((mass * (v - means[k]) ** 2).sum())) for k, v in values.items()}


def is_accurate(result, exact):
    """Tell whether the draws keep the promise of a trusted posterior."""
    draws = {name: result["posterior"][name].to_numpy() for name in exact}
    shifts = [(draws[name].mean() - mean) / sd for name, (mean, sd) in exact.items()]
    ratios = np.array([draws[name].std() / sd for name, (_, sd) in exact.items()])
    return np.sqrt(np.mean(np.square(shifts))) < 0.15 and np.abs(ratios - 1).max() < 0.15


def test_laplace_draws_are_wrong_and_not_trusted(model, exact):
    with pytest.warns(UserWarning, match="Do not trust.*laplace=False"):
        result = pmcore.sample(model, sampler="laplace", draws=250, random_seed=0, **QUIET)
    assert not is_accurate(result, exact)


# JAX fixes its devices at first use, which may be in an earlier test.
@pytest.mark.filterwarnings("ignore:There are not enough devices", "ignore:Do not trust")
@pytest.mark.parametrize(
    "library", plain.long_cases(both_stacks=["pymc", "nutpie"], newest=["numpyro"])
)
def test_nuts_is_right(library, model, exact):
    options = {"chains": 2, "tune": 150, "draws": 700, "check_draws": 0, "random_seed": 0}
    assert is_accurate(pmcore.sample(model, nuts_sampler=library, **options, **QUIET), exact)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The importance sampler hands over")
def test_importance_sampling_reaches_the_long_tail(model, exact):
    result = pmcore.sample(model, sampler="importance", chains=2, random_seed=0, **QUIET)
    assert is_accurate(result, exact)
