"""Variance components, against long runs of pm.sample, Gaussian algebra and simulated truth."""

from functools import cache

import hierarchies
import numpy as np
import plain
import pymc as pm
import pytensor.tensor as pt
import pytest
from hierarchies import POSTERIORS, item_hierarchy, items, schools, two_factors, waves
from plain import AWKWARD, fit, mode, record, se
from scipy import optimize, stats

import pmcore
from pmcore._models.compiling.cache import compile_model
from pmcore._models.compiling.components import find_components
from pmcore._models.reading.read import read_model


@cache
def fitted(build, centred):
    return fit(build(centred))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("build", [schools, item_hierarchy, waves])
@pytest.mark.long
def test_estimates_and_errors_are_the_posteriors(build, centred):
    result = fitted(build, centred)
    assert record(result, "converged")
    for name, (mean, sd) in POSTERIORS[build].items():
        found, error = (np.ravel(read(result, name))[: len(mean)] for read in (mode, se))
        assert np.abs((found - mean) / sd).max() < 0.5, name
        np.testing.assert_allclose(error, sd, rtol=0.12, err_msg=name)


def test_the_result_says_what_was_integrated_out():
    summary = pmcore.fit_summary(fitted(item_hierarchy, False))
    assert (summary["variance_components"], summary["integrated_out"]) == ("a_sd, b_sd", "a_z, b_z")


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.long
def test_many_persons_give_the_gaussian_answer_on_a_coreset(centred):
    y, a, _, _ = plain.gentle(0, 20_000, 10)

    def build(b):
        with pm.Model() as model:
            pmcore.MarginalIRT("y", a=a, b=b(), observed=y)
        return model

    alone = mode(fit(build(lambda: pm.Flat("b", shape=10))), "b")
    model = build(lambda: hierarchies.effects("b", pm.HalfNormal("sd"), 10, centred))
    result = fit(model, coreset_size=1000)

    def loss(sd):
        # The intercepts' errors, of 0.02, add next to nothing to their spread.
        return -stats.norm.logpdf(alone, 0, sd).sum() - stats.halfnorm.logpdf(sd)

    best = optimize.minimize_scalar(loss, bounds=(0.1, 3)).x
    error = 1e-3 / np.sqrt(loss(best + 1e-3) + loss(best - 1e-3) - 2 * loss(best))
    assert record(result, "coreset_size") < 5000
    assert abs(mode(result, "sd") - best) < 0.05 * error
    assert se(result, "sd") == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.long
def test_an_sd_of_zero_is_zero_with_an_error_that_the_data_support(centred):
    with pytest.warns(UserWarning, match="'tau' is estimated on its bound"):
        result = fit(schools(centred, sd=0))
    assert mode(result, "tau") == 0 and record(result, "converged")
    # A school's mean is known to about 0.24, and 60 of them resolve an SD of at most a third of it.
    assert 0.03 < se(result, "tau") < 0.24 * (2 / 60) ** 0.25
    assert se(result, "u").min() > 0.02


def test_groups_of_two_leave_the_slopes_unbiased():
    rng, pair = np.random.default_rng(0), np.arange(6000) // 2
    theta = rng.normal(size=3000)[pair] + rng.normal(size=6000)
    y = plain.responses(rng, 6000, np.ones(8), np.linspace(-1, 1, 8), theta=theta)
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=3000)
        a, b = pm.HalfNormal("a", 2), pm.Normal("b", 0, 2, shape=8)
        pmcore.MarginalIRT("y", a=a, b=b, mu=u[pair], observed=y)
    result = fit(model)
    for name in ("a", "tau"):
        assert abs(mode(result, name) - 1) < 3 * se(result, name) < 0.15


def two_waves(k, *, as_scales):
    """A random intercept for each person, or the same model as two scales, which is exact."""
    rng, join = np.random.default_rng(0), pt.concatenate
    u = rng.normal(0, 1.5, k)
    theta = np.r_[u, u + 1] + rng.normal(size=2 * k)
    y = plain.responses(rng, 2 * k, np.full(6, 0.7), np.linspace(-1, 1.5, 6), theta=theta)
    with pm.Model() as model:
        a, b = pm.LogNormal("a", shape=6), pm.Normal("b", 0, 3, shape=6)
        tau, gain = pm.HalfNormal("tau", 3), pm.Normal("gain", 0, 3)
        if as_scales:
            waves = {"scales": np.repeat([0, 1], 6), "observed": np.c_[y[:k], y[k:]]}
            people = {"sigma": (1 + tau**2) ** 0.5, "correlation": tau**2 / (1 + tau**2)}
            both = {"a": join([a, a]), "b": join([b, b]), "mu": gain * np.arange(2)}
            pmcore.MarginalIRT("y", **both, **people, **waves)
        else:
            u = pm.Normal("u", 0, tau, shape=k)
            pmcore.MarginalIRT("y", a=a, b=b, mu=join([u, u + gain]), observed=y)
    return model


@pytest.mark.long
def test_two_waves_of_a_short_test_agree_with_the_exact_integral():
    exact, found = (fit(two_waves(600, as_scales=each)) for each in (True, False))
    # The one is a joint mode in tau, and the other a marginal one.
    assert plain.rms_shift(exact, found, ["tau", "gain", "a"]) < 0.5
    for name in ("tau", "gain", "a"):
        np.testing.assert_allclose(se(found, name), se(exact, name), rtol=0.12)


@pytest.mark.long
def test_the_bias_of_laplaces_method_is_measured():
    with pytest.warns(UserWarning, match="Laplace's method.*biases 'tau'") as caught:
        found = fit(two_waves(4000, as_scales=False))
    said = float(str(caught[0].message).partition("by about ")[2].split()[0])
    gap = mode(fit(two_waves(4000, as_scales=True)), "tau") - mode(found, "tau")
    assert said == pytest.approx(gap / se(found, "tau"), rel=0.3)


@pytest.mark.parametrize("free", [True, False], ids=["sigma free", "sigma fixed"])
def test_effects_of_fixed_sd_are_integrated_out(free):
    rng, school = np.random.default_rng(0), np.arange(1500) // 6
    theta = stats.zscore(rng.normal(size=250))[school] + rng.normal(size=1500)
    y = plain.responses(rng, 1500, np.full(8, 1.2), np.linspace(-1, 1, 8), theta=theta)
    with pm.Model() as model:
        u, sigma = pm.Normal("u", shape=250), pm.HalfNormal("sigma") if free else 1.0
        a, b = pm.HalfNormal("a", 2), pm.Normal("b", 0, 2, shape=8)
        pmcore.MarginalIRT("y", a=a, b=b, mu=u[school], sigma=sigma, observed=y)
    result = fit(model)
    assert pmcore.fit_summary(result)["integrated_out"] == "u"
    for name, truth in ({"a": 1.2} | ({"sigma": 1.0} if free else {})).items():
        assert abs(mode(result, name) - truth) < 2 * se(result, name) < 0.2


@pytest.mark.parametrize("learned", [True, False], ids=["learned SD", "fixed SD"])
@pytest.mark.long
def test_effects_beside_an_outcome_of_ability(learned):
    rng, school = np.random.default_rng(0), np.arange(1200) // 12
    theta = 0.5 * stats.zscore(rng.normal(size=100))[school] + rng.normal(size=1200)
    y = plain.responses(rng, 1200, np.full(8, 1.2), np.linspace(-1, 1, 8), theta=theta)
    passed = rng.logistic(size=1200) < 0.8 * theta
    with pm.Model(coords={"person": range(1200)}) as model:
        tau, sigma = (pm.HalfNormal("tau"), 1.0) if learned else (0.5, pm.HalfNormal("sigma"))
        ability = pm.Normal("u", 0, tau, shape=100)[school] + sigma * pm.Normal("z", dims="person")
        a, b = pm.HalfNormal("a", 2), pm.Normal("b", 0, 2, shape=8)
        pmcore.IRT("y", theta=ability, a=a, b=b, observed=y)
        pm.Bernoulli("passed", logit_p=pm.Normal("g") * ability, observed=passed, dims="person")
    result = fit(model)
    assert pmcore.fit_summary(result)["integrated_out"] == "u"
    for name, truth in ({"a": 1.2, "g": 0.8} | ({"tau": 0.5} if learned else {"sigma": 1})).items():
        assert abs(mode(result, name) - truth) < 3 * se(result, name) < 0.5


@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.long
def test_two_sets_of_effects_are_told_apart(nested):
    model, truth = two_factors(nested)
    result = fit(model)
    for name, sd in truth.items():
        assert abs(mode(result, name) - sd) < 2 * se(result, name) < sd / 2


@pytest.mark.long
def test_a_joint_model_has_the_marginal_ones_item_hierarchy():
    joint, marginal = (fit(item_hierarchy(m=80, joint=joint)) for joint in (True, False))
    assert joint["optimizer_result"].attrs["abilities"] == "joint"
    for name in ("a_sd", "b_sd"):
        assert abs(mode(joint, name) - mode(marginal, name)) < 0.5 * se(marginal, name)


@pytest.mark.long
def test_ordered_items_have_school_effects_too():
    rng = np.random.default_rng(0)
    school, true = rng.integers(0, 50, 1000), rng.normal(0, 0.5, 50)
    theta = true[school] + rng.normal(size=1000)
    y = np.digitize(1.3 * theta[:, None] + rng.logistic(size=(1000, 5)), [-0.8, 0.8])
    with pm.Model() as model:
        a = pm.LogNormal("a", 0, 0.5, shape=5)
        b = pm.Normal("middle", 0, 2, shape=(5, 1)) + pm.HalfNormal("gap") * np.array([-1, 1])
        u = hierarchies.effects("u", pm.HalfNormal("tau"), 50, False)
        pmcore.MarginalIRT("y", family="graded", a=a, b=b, mu=u[school], observed=y)
    result = fit(model)
    assert abs(mode(result, "tau") - true.std()) < 2 * se(result, "tau") < 0.15


def test_a_fit_that_is_cut_short_has_no_errors_and_resumes():
    model = schools()
    with pytest.warns(UserWarning, match="did not converge"):
        short = fit(model, max_passes=25, expect=[AWKWARD])
    assert np.isnan(se(short, "tau"))
    assert plain.rms_shift(fitted(schools, True), fit(model, start=short), ["tau", "u"]) < 0.05


GROUP, Y = np.arange(200) % 30, plain.gentle(0, 200, 6)[0]


def by_potential():
    u = pm.Flat("u", shape=30)
    pm.Potential("prior", pm.logp(pm.Normal.dist(0, pm.HalfNormal("v")), u))
    return u


def other_regression():
    u = pm.Normal("u", shape=30)
    pm.Normal("grade", u[GROUP], pm.HalfNormal("v"), observed=np.cos(GROUP))
    return u


def components(parts):
    with pm.Model() as model:
        pmcore.MarginalIRT("y", **parts(), observed=Y)
    structure = read_model(model)
    return find_components(structure, compile_model(structure, jacobian=False))


@pytest.mark.parametrize(
    ("effects", "found"),
    [
        (
            lambda: pm.StudentT("u", nu=4, mu=pm.Normal("w"), lam=pm.Gamma("v", 1, 1), shape=30),
            True,
        ),
        (lambda: pt.exp(pm.Normal("v")) * pm.Normal("u", shape=30) + pm.Normal("w"), True),
        (by_potential, True),
        (lambda: pm.LogNormal("u", pm.Normal("v"), 0.5, shape=30), False),
        (other_regression, False),
    ],
)
def test_spreads_are_found_however_written_and_locations_are_not(effects, found):
    expected = (("v",), ("u",), ()) if found else ((), ("u",), ())
    assert components(lambda: items(6) | {"mu": effects()[GROUP]}) == expected


def test_a_common_slope_is_no_variance_component():
    def parts():
        a = pm.HalfNormal("a")
        return {"a": a, "b": a * pm.Normal("difficulty", shape=6), "sigma": pm.HalfNormal("sigma")}

    assert components(parts) == ((), (), ())


def test_effects_with_a_cusp_are_named_as_left_at_their_mode():
    with pm.Model() as model:
        u = pm.Laplace("u", 0, pm.HalfNormal("tau"), shape=30)
        pmcore.MarginalIRT("y", **items(6), mu=u[GROUP], observed=Y)
    with pytest.warns(UserWarning) as caught:
        result = fit(model, max_passes=10)
    assert "'tau' sets the variance of other parameters" in str(caught[0].message)
    assert "variance_components" not in pmcore.fit_summary(result)
