"""Which models take the fast paths, and which are refused by name."""

import numpy as np
import pymc as pm
import pytest
from plain import fit, gentle, log_probabilities, mode, record, rms_shift, se
from scipy.special import logsumexp

import pmcore

Y = gentle(0, 400, 6)[0]
X, OUTCOME = np.random.default_rng(1).normal(size=(2, 400))


def model_of(abilities, flat=False):
    with pm.Model(coords={"person": range(400)}) as model:
        a = pm.HalfFlat("a", shape=6) if flat else pm.LogNormal("a", 0, 0.5, shape=6)
        b = pm.Flat("b", shape=6) if flat else pm.Normal("b", shape=6)
        pmcore.IRT("y", theta=abilities(), a=a, b=b, observed=Y)
    return model


def z():
    return pm.Normal("z", dims="person")


def test_a_normal_population_needs_no_terms_however_it_is_written():
    centred = fit(model_of(lambda: pm.Normal("z", pm.Normal("beta") * X, dims="person")))
    result = fit(model_of(lambda: (2 * z() + 2 * pm.Normal("beta") * X) / 2))
    assert "integration_level" not in result["optimizer_result"]
    assert rms_shift(centred, result, ["a", "b", "beta"]) < 0.01
    expected = mode(result, "theta") - mode(result, "beta") * X
    np.testing.assert_allclose(mode(result, "z"), expected, atol=1e-6)


def test_abilities_chooses_between_the_mode_and_the_integral():
    assert (
        fit(model_of(z), abilities="marginal")["optimizer_result"].attrs["abilities"] == "marginal"
    )
    with pytest.raises(ValueError, match='abilities="joint" needs'):
        fit(model_of(lambda: z() + pm.Normal("beta") * X), abilities="joint")


def _compared():
    theta = z()
    pm.Normal("gap", theta - theta.mean(), 1, observed=OUTCOME)
    return theta


def _parent():
    theta = z()
    pm.Normal("later", theta[0], 1)
    return theta


@pytest.mark.parametrize(
    ("abilities", "message"),
    [
        (_compared, "'gap' cannot be taken person by person"),
        (lambda: z()[np.roll(np.arange(400), 1)], "in another order"),
        (_parent, "'later' depends on 'z' and belongs to no one person"),
        (lambda: z() + pm.Bernoulli("kind", 0.5, dims="person"), "'kind'.*only continuous"),
        (lambda: z() + pm.Flat("shift"), "No data fix the origin of 'z'.*shift"),
        (lambda: z() * pm.HalfFlat("unit"), "No data fix the unit of 'z'.*unit"),
    ],
)
def test_what_cannot_be_integrated_is_named(abilities, message):
    with pytest.raises(ValueError, match=message):
        fit(model_of(abilities, flat=True))


@pytest.mark.long
def test_a_prior_whose_tail_underflows_ties_no_persons():
    def population(logp):
        return lambda: pm.CustomDist("theta", logp=logp, initval=np.ones(len(Y)), dims="person")

    stable = population(
        lambda t: pm.logcdf(pm.Normal.dist(), 8 * t) - t**2 / 2 + 0.5 * np.log(2 / np.pi)
    )
    skewed = model_of(lambda: pm.SkewNormal("theta", alpha=8, dims="person"))
    found, expected = (fit(each, abilities="marginal") for each in (skewed, model_of(stable)))
    assert rms_shift(expected, found) < 0.05


def test_a_sharp_term_is_integrated_exactly():
    def abilities():
        theta = z()
        pm.Normal("copy", theta, 0.001, observed=OUTCOME)
        return theta

    result = fit(model_of(abilities), expect=["All persons and items"])
    assert record(result, "integration_error") < 0.1
    np.testing.assert_allclose(mode(result, "theta"), OUTCOME, atol=1e-3)


@pytest.mark.long
def test_a_term_with_a_kink_has_the_right_errors():
    rng, nodes = np.random.default_rng(2), np.linspace(-6, 6, 2001)
    true = rng.normal(size=400)
    (y, a, b, _), grade = gentle(0, 400, 6, theta=true), rng.laplace(0.5 * true, 0.7)
    with pm.Model(coords={"person": range(400)}) as model:
        pmcore.IRT("y", theta=(theta := z()), a=a, b=b, observed=y)
        pm.Laplace("grade", pm.Flat("g") * theta, 0.7, observed=grade)
    result, (wrong, right) = fit(model), log_probabilities(nodes, a, b)
    known = (1 - y) @ wrong.T + y @ right.T - nodes**2 / 2
    low, middle, high = (
        logsumexp(known - np.abs(grade[:, None] - g * nodes) / 0.7, axis=1).sum()
        for g in mode(result, "g") + se(result, "g") * np.array([-1, 0, 1])
    )
    assert 2 * middle - low - high == pytest.approx(1, abs=0.1) and abs(high - low) < 0.2


def test_two_tests_of_one_ability_may_differ_by_a_gain():
    true = np.random.default_rng(3).normal(size=400)
    (before, *_), (after, *_) = (gentle(0, 400, 6, theta=true + gain) for gain in (0.0, 0.5))
    with pm.Model(coords={"person": range(400)}) as model:
        theta, items = z(), {"a": pm.LogNormal("a", shape=6), "b": pm.Normal("b", shape=6)}
        pmcore.IRT("before", theta=theta, observed=before, **items)
        pmcore.IRT("after", theta=theta + pm.Normal("gain"), observed=after, **items)
    table = pmcore.parameter_table(fit(model, expect=["All persons and items"]))
    assert list(table.index) == ["gain"]
    assert abs(table.loc["gain", "estimate"] - 0.5) < 3 * table.loc["gain", "se"]
