"""Which models take the fast paths, and which are refused by name."""

import numpy as np
import pymc as pm
import pytest
from plain import fit, gentle, mode, record, rms_shift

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
def test_a_sharp_term_is_integrated_exactly():
    def abilities():
        theta = z()
        pm.Normal("copy", theta, 0.001, observed=OUTCOME)
        return theta

    result = fit(model_of(abilities), expect=["All persons and items"])
    assert record(result, "integration_error") < 0.1
    np.testing.assert_allclose(mode(result, "theta"), OUTCOME, atol=1e-3)


@pytest.mark.long
def test_a_term_with_a_kink_has_the_errors_of_the_sandwich():
    rng = np.random.default_rng(2)
    true = rng.normal(size=2000)
    with pm.Model(coords={"person": range(2000)}) as model:
        theta = z()
        a, b = pm.LogNormal("a", shape=6), pm.Normal("b", shape=6)
        pmcore.IRT("y", theta=theta, a=a, b=b, observed=gentle(0, 2000, 6, theta=true)[0])
        line = pm.Normal("g0") + pm.Normal("g1") * theta
        pm.Laplace("grade", line, 0.7, observed=rng.laplace(0.5 * true, 0.7))
    result = fit(model)
    own, robust = map(pmcore.parameter_table, (result, pmcore.robust_errors(result, model)))
    np.testing.assert_allclose(own["se"], robust["se"], rtol=0.1)
    assert (np.abs(own["estimate"] - [0, 0.5]) < 3 * own["se"]).all()
