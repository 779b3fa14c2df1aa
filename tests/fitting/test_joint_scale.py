"""Joint models whose scale standardising cannot set, against simulated truth."""

import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from plain import AWKWARD, fit, mode, se
from scipy import stats

import pmcore

N, M = 10_000, 60
A, B = np.random.default_rng(0).uniform(0.8, 1.8, M), np.random.default_rng(1).normal(size=M)
ANCHORS = pd.DataFrame({"a": A, "b": B}).iloc[:5]


def answers(mean, sd=1.0, a=A, b=B):
    rng = np.random.default_rng(2)
    return plain.responses(rng, N, a, b, theta=rng.normal(mean, sd, N)).astype(float)


def assert_recovers(result, **truth):
    assert pmcore.fit_summary(result)["abilities"] == "marginal"
    for name, value in truth.items():
        assert np.abs((mode(result, name) - value) / np.maximum(se(result, name), 1e-9)).max() < 4


@pytest.mark.parametrize("size", [None, 2000])
@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (1, 1.6), (-0.5, 0.5)])
def test_a_few_anchors_set_the_scale(mean, sd, size):
    result = fit(pmcore.two_pl(answers(mean, sd), anchors=ANCHORS), coreset_size=size)
    assert_recovers(result, a=A, b=B, mu=mean, sigma=sd)
    assert result["abilities"]["population_sd"].item() == pytest.approx(mode(result, "sigma"))


def test_anchors_in_a_fixed_population():
    model = pmcore.two_pl(answers(1, 1.6), anchors=ANCHORS, priors={"mu": 1, "sigma": 1.6})
    assert_recovers(fit(model), a=A, b=B)


def test_the_posterior_of_an_anchored_model_has_a_free_spread():
    model = pmcore.two_pl(answers(1, 1.6), anchors=ANCHORS)
    result = pmcore.sample(model, laplace=True, draws=200, random_seed=0, progressbar=False)
    draws = result["posterior"]["sigma"].to_numpy()
    assert abs(draws.mean() - 1.6) < 4 * draws.std() < 0.2


def test_groups_that_took_different_forms():
    group = np.arange(N) % 2
    y = answers(group)
    y[group == 0, 35:], y[group == 1, :25] = np.nan, np.nan
    result = fit(pmcore.two_pl(y, covariates=group))
    assert_recovers(result, beta=1.0)
    # No estimate of a gap between groups can beat the one from known abilities.
    assert se(result, "beta") > 2 / np.sqrt(N)


def test_rasch_learns_the_spread():
    y = answers(0, 1.8, a=np.ones(M))
    assert_recovers(fit(pmcore.one_pl(y, priors={"a": 1})), sigma=1.8, b=B)
    fixed = fit(pmcore.one_pl(y, priors={"a": 1, "sigma": 1.8}))
    assert pmcore.fit_summary(fixed)["abilities"] == "marginal"
    assert_recovers(fixed, b=B)


def test_an_own_model_with_fixed_slopes_is_integrated_if_its_prior_allows():
    y, found = answers(0, a=np.ones(M)), {}
    for prior in (pm.Normal, pm.Logistic):
        with pm.Model() as model:
            theta = prior("theta", 0, 1, shape=N)
            pmcore.IRT("y", theta=theta, a=1.0, b=pm.Normal("b", 0, 3, shape=M), observed=y)
        found[prior] = pmcore.fit_summary(fit(model))["abilities"]
    assert found == {pm.Normal: "marginal", pm.Logistic: "joint"}


@pytest.mark.parametrize("learned", [False, True])
def test_intercepts_that_add_up_to_zero(learned):
    centred = B - B.mean()
    with pm.Model() as model:
        a, b = pm.LogNormal("a", 0, 0.5, shape=M), pm.ZeroSumNormal("b", 2, shape=M)
        theta = pm.Normal("theta", pm.Normal("mu", 0, 3) if learned else 1.0, shape=N)
        pmcore.IRT("y", theta=theta, a=a, b=b, observed=answers(1, b=centred))
    assert_recovers(fit(model), a=A, b=centred, **({"mu": 1.0} if learned else {}))


def test_difficulties_can_follow_so_the_fit_stays_joint():
    with pm.Model() as model:
        a, difficulty = pm.LogNormal("a", 0, 0.5, shape=M), pm.Normal("d", 0, 3, shape=M)
        pmcore.IRT(
            "y", theta=pm.Normal("theta", shape=N), a=a, b=a * difficulty, observed=answers(0)
        )
    result = fit(model)
    assert pmcore.fit_summary(result)["abilities"] == "joint"
    assert mode(result, "theta").std() == pytest.approx(1)


def test_a_cut_normal_is_standardised_to_its_own_moments():
    result = fit(pmcore.two_pl(answers(0), bounds={"theta": (-2, 2)}), expect=[AWKWARD])
    # Clipping to the bounds afterwards takes off a little more.
    assert mode(result, "theta").std() == pytest.approx(stats.truncnorm(-2, 2).std(), abs=0.01)


def test_anchors_without_answers_are_named():
    y = answers(0)
    y[:, :5] = np.nan
    with pytest.warns(UserWarning, match=r"fixed 5 item\(s\) .* link nothing"):
        fit(pmcore.two_pl(y, anchors=ANCHORS))


def test_what_needs_a_true_joint_fit_is_refused():
    y = answers(0)
    with pytest.raises(ValueError, match="Leave it out of priors"):
        pmcore.two_pl(y, anchors=ANCHORS, priors={"theta": "flat"})
    with pytest.raises(ValueError, match="fixed or tied together"):
        fit(
            pmcore.two_pl(y, anchors=ANCHORS[["a"]], priors={"theta": pm.StudentT.dist(4)}),
            abilities="joint",
        )
    with pytest.raises(ValueError, match="integrated out"):
        fit(pmcore.two_pl(y, anchors=ANCHORS), item_coreset_size=20)
