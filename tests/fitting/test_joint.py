import numpy as np
import plain
import pymc as pm
import pytest
from plain import AWKWARD, fit, mode, record, se
from scipy import stats

import pmcore

Y, A, B, _ = plain.gentle(0, 3000, 50, missing=0.05)


def items_given(y, theta, names, weights=None, start=None):
    """Return plain PyMC's mode of the items at fixed abilities, under the default priors."""
    m = y.shape[1]
    with pm.Model() as model:
        a = pm.TruncatedNormal("a", 1.5, 1.5, lower=0, upper=5, shape=m)
        b = pm.Normal("b", 0, 3, shape=m)
        c = pm.TruncatedNormal("c", 0.15, 0.15, lower=0, upper=0.5, shape=m) if "c" in names else 0
        p = c + (1 - c) * pm.math.sigmoid(theta[:, None] * a - b)
        cells = pm.logp(pm.Bernoulli.dist(p), np.nan_to_num(y)) * ~np.isnan(y)
        pm.Potential("y", cells.sum(axis=1) * (1 if weights is None else weights))
    # From PyMC's own start, a step can land on c = 0, where the transform hides the gradient.
    return plain.pymc_map(model, start=start)


@pytest.mark.parametrize(("builder", "names"), [(pmcore.two_pl, "ab"), (pmcore.three_pl, "abc")])
@pytest.mark.long
def test_result_is_the_fixed_point_of_the_alternation(builder, names):
    y = plain.gentle(1, 1500, 40, guessing="c" in names, missing=0.05)[0]
    result = fit(builder(y), expect=[plain.SHORT])
    theta, items = mode(result, "theta"), [mode(result, name) for name in names]
    start = {name: 0.9 * value + 0.01 for name, value in zip(names, items, strict=True)}
    found = items_given(y, theta, names, start=start)
    for name in names:
        assert np.abs((found[name] - mode(result, name)) / se(result, name)).max() < 0.01
    modes = plain.NODES[plain.curves(y, *items).argmax(axis=1)]
    np.testing.assert_allclose(theta, stats.zscore(modes), atol=0.005)
    assert record(result, "log_likelihood") == pytest.approx(
        plain.joint_rows(y, theta, *items).sum()
    )
    np.testing.assert_allclose(mode(result, "difficulty"), items[1] / items[0])


@pytest.mark.long
def test_uncalibrated_items_are_the_weighted_coresets_own():
    result = fit(pmcore.two_pl(Y), coreset_size=600, calibrate=False)
    index, weight = (result["coreset"][name].to_numpy() for name in ("index", "weight"))
    found = items_given(Y[index], mode(result, "theta")[index], "ab", weight)
    assert np.abs((found["a"] - mode(result, "a")) / se(result, "a")).max() < 0.05
    assert (mode(result, "theta").mean(), mode(result, "theta").std()) == pytest.approx((0, 1))
    # Its report of the distance, made without a full fit, is about right.
    actual = plain.rms_shift(fit(pmcore.two_pl(Y)), result)
    assert record(result, "converged")
    assert record(result, "distance") == pytest.approx(actual, rel=0.3)


def test_standard_errors_are_those_of_logistic_regression():
    result = fit(pmcore.two_pl(Y, priors={"a": "flat", "b": "flat"}))
    assert "conditional" in result["standard_errors"].attrs["item_errors"]
    theta = mode(result, "theta")[~np.isnan(Y[:, 0])]
    a, b = mode(result, "a")[0], mode(result, "b")[0]
    p, design = 1 / (1 + np.exp(b - a * theta)), np.column_stack([theta, -np.ones(theta.size)])
    covariance = np.linalg.inv(design.T * (p * (1 - p)) @ design)
    by_items = np.array([-b / a**2, 1 / a])
    expected = np.sqrt([*covariance.diagonal(), by_items @ covariance @ by_items])
    np.testing.assert_allclose(
        [se(result, k)[0] for k in ("a", "b", "difficulty")], expected, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("prior", "log_density", "centre", "spread"),
    [
        (pm.Normal.dist(0.5, 0.8), stats.norm(0.5, 0.8).logpdf, 0.5, 0.8),
        (pm.StudentT.dist(4), stats.t(4).logpdf, 0.0, stats.t(4).std()),
        (pm.Logistic.dist(0, 1), stats.logistic.logpdf, 0.0, stats.logistic.std()),
        (pm.Cauchy.dist(0, 1), stats.cauchy.logpdf, 0.0, 1 / 0.6745),
    ],
    ids=["normal", "student", "logistic", "cauchy"],
)
@pytest.mark.long
def test_the_ability_prior_is_the_models(prior, log_density, centre, spread):
    result = fit(pmcore.two_pl(Y, priors={"theta": prior}))
    curves = plain.curves(Y[:300], mode(result, "a"), mode(result, "b"), sigma=1e6)
    modes, theta = (
        plain.NODES[(curves + log_density(plain.NODES)).argmax(axis=1)],
        mode(result, "theta"),
    )
    np.testing.assert_allclose(stats.zscore(theta[:300]), stats.zscore(modes), atol=0.01)
    assert (theta.mean(), theta.std()) == pytest.approx((centre, spread), abs=1e-3)


def test_a_users_own_joint_model_with_its_own_names():
    with pm.Model():
        ability = pm.Normal("ability", shape=3000)
        pm.Deterministic("points", 500 + 100 * ability)
        a, b = pm.LogNormal("slope", 0, 1, shape=50), pm.Normal("cut", 0, 3, shape=50)
        pmcore.IRT("answers", theta=ability, a=a, b=b, observed=Y)
        result = fit(None, coreset_size=800)
    assert mode(result, "points").std() == pytest.approx(100)
    assert np.abs(mode(result, "slope") - mode(fit(pmcore.two_pl(Y)), "a")).max() < 0.02


@pytest.mark.parametrize(("m", "warns"), [(10, True), (20, True), (40, False), (100, False)])
def test_short_tests_warn_once_when_slopes_are_biased(m, warns, recwarn):
    rng = np.random.default_rng(m)
    y = plain.responses(rng, 20_000, np.full(m, 1.2), rng.normal(size=m))
    bias = mode(fit(pmcore.two_pl(y)), "a").mean() / 1.2 - 1
    assert (bias > 0.1) == warns
    assert sum("marginal" in str(w.message) for w in recwarn) == warns


@pytest.mark.parametrize(
    ("kind", "n", "m", "size", "published"),
    [("2pl", 100_000, 200, 1000, 0.379), ("3pl", 50_000, 100, 10_000, 0.384)],
)
@pytest.mark.long
def test_as_accurate_as_the_papers_best_run(kind, n, m, size, published):
    builder = {"2pl": pmcore.two_pl, "3pl": pmcore.three_pl}[kind]
    model = builder(pmcore.simulate(n, m, kind=kind, random_seed=0)["responses"])
    full = fit(model, coreset_size=None, expect=[AWKWARD])
    options = {"coreset_size": size, "calibrate": False, "expect": [AWKWARD]}
    errors = [
        pmcore.compare(full, fit(model, random_seed=s, **options)).mad_items for s in range(5)
    ]
    assert np.median(errors) <= published


@pytest.mark.parametrize("size", [None, 150])
def test_coreset_of_items(size):
    y = plain.gentle(2, 300, 4000)[0]
    model, options = pmcore.two_pl(y), {"expect": [AWKWARD], "item_coreset_size": 400}
    full = fit(model, expect=[AWKWARD])
    published = fit(model, coreset_size=size, calibrate=False, **options)
    chosen = published["coreset"]
    index, weight = chosen["item_index"].to_numpy(), chosen["item_weight"].to_numpy()
    assert index.size == 400
    wrong, right = plain.log_probabilities(plain.NODES, *(mode(published, k)[index] for k in "ab"))
    curves = (y[:, index] == 0) * weight @ wrong.T + (y[:, index] == 1) * weight @ right.T
    modes = plain.NODES[(curves - plain.NODES**2 / 2).argmax(axis=1)]
    np.testing.assert_allclose(mode(published, "theta"), stats.zscore(modes), atol=0.005)
    calibrated = fit(model, coreset_size=size, **options)
    assert plain.rms_shift(full, calibrated) < 0.03 < plain.rms_shift(full, published)
