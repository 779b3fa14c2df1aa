"""Users' own models: the answer must be PyMC's own, or a refusal by name."""

import numpy as np
import plain
import pymc as pm
import pytensor.tensor as pt
import pytest
from plain import fit, mode, se
from pytensor.graph.traversal import ancestors

import pmcore
from pmcore._ops.graphs import value_of

N, M = 6000, 10
RNG = np.random.default_rng(0)
X, GROUP, FEATURE = RNG.normal(size=(N, 2)), RNG.integers(0, 3, N), RNG.normal(size=M)
THETA = X @ [0.5, -0.3] + RNG.normal(size=N)
Y, A, B, _ = plain.gentle(1, N, M, theta=THETA)
COORDS = {"item": range(M), "person": range(N), "covariate": range(2)}


def usual():
    return {"a": pm.LogNormal("a", 0, 0.5, dims="item"), "b": pm.Normal("b", 0, 2, dims="item")}


def hierarchical():
    b = pm.Normal("b", pm.Normal("b_mean"), pm.HalfNormal("b_sd", 2), dims="item")
    return {"a": pm.LogNormal("a", 0, 0.5, dims="item"), "b": b}


def non_centred():
    z, sd = pm.Normal("z", dims="item"), pm.HalfNormal("b_sd", 1)
    log_a = pm.Normal("log_a", 0, 0.5, dims="item")
    return {"a": pt.exp(log_a), "b": pm.Deterministic("b", sd * z, dims="item")}


def by_difficulty():
    a = pm.LogNormal("slope", 0, 0.5, dims="item")
    return {"a": a, "b": a * pm.Normal("b", 0, 2, dims="item")}


def item_covariates():
    mean = pm.Normal("gamma") * pm.Data("feature", FEATURE, dims="item")
    return {"a": pm.HalfNormal("a", 2), "b": pm.Normal("b", mean, 0.5, dims="item")}


def zero_sum():
    b = pm.ZeroSumNormal("b", 2, dims="item")
    return {"a": 1.0, "b": b, "mu": pm.Normal("mu"), "sigma": pm.HalfNormal("sigma")}


def correlated():
    b = pm.MvNormal("b", np.zeros(M), 0.01 * (np.eye(M) + 1), dims="item")
    return {"a": pm.LogNormal("a", 0, 0.5, dims="item"), "b": b}


def regression():
    x = pm.Data("x", X, dims=("person", "covariate"))
    mu = pm.Deterministic("mean", x @ pm.Normal("beta", dims="covariate"), dims="person")
    return usual() | {"mu": mu}


def groups():
    mean = pt.concatenate([[0.0], pm.Normal("means", shape=2)])
    spread = pt.concatenate([[1.0], pm.LogNormal("spreads", 0, 0.5, shape=2)])
    return usual() | {"mu": mean[GROUP], "sigma": spread[GROUP]}


def other_terms():
    parts, beta = usual(), pm.Normal("beta")
    pm.Normal("grade", beta * X[:, 0], 1, observed=0.8 * X[:, 0] + X[:, 1], dims="person")
    pm.Potential("order", -100 * (parts["b"][0] - parts["b"][1]) ** 2)
    return parts | {"mu": beta * X[:, 0]}


def build(parts):
    with pm.Model(coords=COORDS) as model:
        pmcore.MarginalIRT("y", **parts(), observed=Y, dims=("person", "item"))
    return model


MODELS = [by_difficulty, item_covariates, zero_sum, correlated, regression, groups, other_terms]


@pytest.mark.parametrize("parts", [hierarchical, non_centred])
@pytest.mark.long
def test_a_coreset_finds_the_full_datas_variance_component(parts):
    model = build(parts)
    full, core = fit(model, coreset_size=None), fit(model, coreset_size=1000)
    assert plain.record(core, "coreset_size") < N
    for name in (rv.name for rv in model.free_RVs):
        assert plain.rms_shift(full, core, [name]) < 0.05
        np.testing.assert_allclose(se(core, name), se(full, name), rtol=0.1)


@pytest.mark.parametrize("parts", MODELS)
def test_mode_and_errors_are_those_of_pymcs_logp(parts):
    model = build(parts)
    full, core = fit(model, coreset_size=None), fit(model, coreset_size=1000)
    names = [rv.name for rv in model.free_RVs]
    assert plain.record(core, "coreset_size") < N
    assert plain.rms_shift(full, core, names) < 0.05

    # PyMC's own gradient vanishes at our mode, and its differences give our standard errors.
    gradient = model.compile_dlogp(jacobian=False, mode="FAST_COMPILE")
    point = {}
    for rv in model.free_RVs:
        transform, value = model.rvs_to_transforms[rv], pt.constant(mode(full, rv.name))
        value = value if transform is None else transform.forward(value, *rv.owner.inputs)
        point[model.rvs_to_values[rv].name] = value_of(value)
    at = pm.blocking.DictToArrayBijection.map(point)

    def slope(u):
        return gradient(pm.blocking.DictToArrayBijection.rmap(at._replace(data=u)))

    steps = 1e-5 * np.eye(at.data.size)
    covariance = np.linalg.inv([(slope(at.data - h) - slope(at.data + h)) / 2e-5 for h in steps])
    errors = np.sqrt(covariance.diagonal())
    assert np.abs(covariance @ slope(at.data) / errors).max() < 0.01
    expected = pm.blocking.DictToArrayBijection.rmap(at._replace(data=errors))
    for name in names:
        if name in expected:
            np.testing.assert_allclose(se(full, name), expected[name], rtol=0.01)
        elif f"{name}_log__" in expected:
            np.testing.assert_allclose(
                se(full, name) / mode(full, name), expected[f"{name}_log__"], rtol=0.01
            )


def test_the_users_names_keep_their_meaning():
    result = fit(build(by_difficulty))
    table = pmcore.item_table(result)
    np.testing.assert_allclose(table["difficulty"], mode(result, "b"))
    np.testing.assert_allclose(table["difficulty_se"], se(result, "b"), rtol=1e-4)


@pytest.mark.parametrize("parts", [regression, groups, other_terms])
def test_coreset_model_has_the_weighted_logp_and_the_full_gradient(parts):
    model = build(parts)
    result = fit(model, coreset_size=1000)
    small, index = pmcore.coreset_model(model, result), result["coreset"]["index"].to_numpy()
    point = model.initial_point()
    full_rows, rows = (
        m.compile_logp(m["y"], sum=False, mode="FAST_COMPILE")(point)[0] for m in (model, small)
    )
    np.testing.assert_allclose(rows, result["coreset"]["weight"] * full_rows[index], rtol=1e-6)
    assert result["coreset"]["weight"].sum() == pytest.approx(N, rel=1e-4)
    if parts is not other_terms:
        leaves = [v for v in ancestors([small.logp()]) if not v.owner and getattr(v, "ndim", 0)]
        data = [v for v in leaves if v not in small.value_vars]
        assert max(len(value_of(v)) for v in data) == len(index)


@pytest.mark.long(both_stacks=True)
def test_pymc_finds_the_full_answer_on_the_coreset_model():
    model = build(regression)
    found = plain.pymc_map(pmcore.coreset_model(model, fit(model, coreset_size=1000)))
    full = fit(model, coreset_size=None)
    for name in ("a", "b", "beta"):
        assert np.abs((found[name] - mode(full, name)) / se(full, name)).max() < 0.1


def test_a_changed_model_is_never_served_from_the_cache():
    def slopes(centre):
        with pm.Model() as model:
            a = pm.Normal("a", pm.Data("centre", centre), 0.001, shape=M)
            pmcore.MarginalIRT("y", a=a, b=pm.Normal("b", shape=M), observed=Y)
            return model, mode(fit(None, expect=[plain.AWKWARD]), "a").mean()

    model, first = slopes(1.0)
    pm.set_data({"centre": 3.0}, model=model)
    changed = fit(model, expect=[plain.AWKWARD])
    found = [first, slopes(2.0)[1], mode(changed, "a").mean(), slopes(1.0)[1]]
    np.testing.assert_allclose(found, [1, 2, 3, 1], atol=0.01)


def test_the_model_is_left_as_it_was():
    model = build(regression)
    before = (list(model.named_vars), list(model.observed_RVs), dict(model.rvs_to_values))
    logp = model.compile_logp(mode="FAST_COMPILE")(model.initial_point())
    pmcore.coreset_model(model, fit(model, coreset_size=1000))
    assert before == (list(model.named_vars), list(model.observed_RVs), dict(model.rvs_to_values))
    assert model.compile_logp(mode="FAST_COMPILE")(model.initial_point()) == logp


def joint(theta, after=lambda theta: None):
    abilities = theta()
    pmcore.IRT("y", theta=abilities, **usual(), observed=Y)
    after(abilities)


def normal():
    return pm.Normal("theta", dims="person")


REFUSED = {
    "0 observed IRT": usual,
    "'switch' is int64": lambda: joint(normal, lambda _: pm.Bernoulli("switch", 0.5)),
    "'theta' has a value for each person": lambda: pmcore.MarginalIRT(
        "y", **usual(), mu=normal(), observed=Y
    ),
    "weights of 'y' are random": lambda: pmcore.MarginalIRT(
        "y", **usual(), weights=pm.HalfNormal("w"), observed=Y
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_fitted_is_refused_by_name(message):
    with pm.Model(coords=COORDS):
        REFUSED[message]()
        with pytest.raises(ValueError, match=message):
            fit(None)
