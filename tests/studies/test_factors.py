"""Items on several scales, against a dense grid in plain NumPy, R mirt's fits and the truth."""

import dask.array as da
import factored
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from factored import bifactor, simple_structure, thresholds
from numpy.testing import assert_allclose
from ordered import rms
from plain import AWKWARD, fit, mode, record, se
from scaled import equicorrelated
from scipy import linalg, sparse, stats

import pmcore
from pmcore._ops.graphs import interpret

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")
CROSSED = {"x": [0, 1, 2, 3, 4], "y": [3, 4, 5, 6, 7]}


def logp(model):
    return interpret([], model.logp(sum=False))()[0]


def z_scores(result, name, truth):
    errors = se(result, name)
    return ((mode(result, name) - truth)[errors > 0] / errors[errors > 0]).ravel()


@pytest.mark.parametrize(
    ("family", "size", "steepness", "options", "tolerance"),
    [
        ("graded", 2, 1.0, {}, 1e-4),
        ("graded", 2, 1.5, {"link": "probit"}, 2e-3),
        ("partial_credit", 2, 1.0, {}, 1e-3),
        ("3pl", 2, 3.0, {"c": np.full(12, 0.2)}, 0.02),
        ("4pl", 3, 1.0, {"c": np.full(12, 0.2), "u": np.full(12, 0.9)}, 3e-3),
        ("2pl", 3, 2.0, {}, 0.01),
    ],
)
def test_the_logp_is_the_integral(family, size, steepness, options, tolerance):
    rng, correlation = np.random.default_rng(0), equicorrelated(size, 0.5)
    a, mean = steepness * simple_structure(rng, 12, size, 0.4), np.arange(size) - 0.5
    b = (thresholds(rng, 12, 2 if "pl" in family else 4).T + a @ mean).T
    theta = rng.multivariate_normal(mean, correlation, 40)
    y = factored.answers(rng, family, theta, a, b, 0.2, **options)
    y[0] = np.nan
    nodes = {2: 121, 3: 41}[size]
    expected = factored.posterior(y, family, a, b, correlation, mean, nodes, **options)[0]
    with pm.Model() as model:
        items = {"a": a, "b": b, "family": family, "categories": np.size(b[0]) + 1, **options}
        pmcore.MarginalIRT("y", **items, scales=size, mu=mean, correlation=correlation, observed=y)
    assert rms(logp(model) - expected) < tolerance


@pytest.mark.long
def test_a_bifactor_model_with_guessing_reaches_its_mode():
    rng, a = np.random.default_rng(0), 1.3 * np.c_[np.ones(18), np.eye(3).repeat(6, axis=0)]
    logits = rng.normal(size=(2000, 4)) @ a.T - np.linspace(-1, 1, 18)
    y = (logits + rng.logistic(size=logits.shape) > 0) | (rng.random(logits.shape) < 0.2)
    result = fit(pmcore.irt_model(y, "3pl", scales=a != 0))
    assert record(result, "converged")


def test_forty_testlets_are_integrated_one_by_one():
    rng, (a, _) = np.random.default_rng(0), bifactor(np.random.default_rng(1), 120, 40)
    b, sd = thresholds(rng, 120, 2), np.r_[1, rng.uniform(0.5, 1.5, 40)]
    y = factored.answers(rng, "2pl", rng.normal(0, sd, (30, 41)), a, b, 0.1)
    general, inner = np.linspace(-6, 6, 161), np.linspace(-6, 6, 41)
    logs = stats.norm.logpdf(general) + np.log(general[1] - general[0])
    for k in range(1, 41):
        items, grid = a[:, k] != 0, np.stack(np.meshgrid(general, sd[k] * inner, indexing="ij"), -1)
        table = factored.answer_logs("2pl", grid.reshape(-1, 2), a[items][:, [0, k]], b[items])
        chances = np.exp(factored.logs_of(y[:, items], table)).reshape(30, 161, 41)
        logs = logs + np.log(chances @ stats.norm.pdf(inner) * (inner[1] - inner[0]))
    with pm.Model() as model:
        pmcore.MarginalIRT("y", a=a, b=b, scales=41, sigma=sd, observed=y)
    assert rms(logp(model) - np.log(np.exp(logs).sum(axis=1))) < 0.01


def test_irt_takes_persons_by_scales():
    rng = np.random.default_rng(0)
    a, b, theta = simple_structure(rng, 7, 3, 0.5), thresholds(rng, 7, 3), rng.normal(size=(50, 3))
    y, logs = (
        f("graded", theta, a, b)
        for f in (lambda *v: factored.answers(rng, *v, 0.2), factored.answer_logs)
    )
    with pm.Model() as model:
        pmcore.IRT("y", theta=theta, a=a, b=b, family="graded", observed=y)
    assert_allclose(logp(model), factored.logs_of(y, logs).diagonal())
    drawn = pm.draw(pmcore.IRT.dist(theta=theta, a=a, b=b, family="graded"), 200, random_seed=0)
    assert rms(drawn.mean(axis=0) - (np.arange(3) @ np.exp(logs)).T) < 0.06


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(0)
    a = np.zeros((8, 2))
    a[:5, 0], a[3:, 1] = [1.5, -1.2, 1.8, 1.0, 0.8], [0.9, -1.1, 1.4, 1.7, 1.2]
    theta = rng.multivariate_normal([0, 0], equicorrelated(2, 0.4), 900)
    y, weights = (
        factored.answers(rng, "graded", theta, a, thresholds(rng, 8, 3), 0.1),
        rng.integers(1, 3, 900),
    )
    return (
        y,
        weights,
        fit(pmcore.irt_model(y, "graded", scales=CROSSED, weights=weights, priors="flat")),
    )


def test_the_mode_and_its_errors_are_a_dense_grids(crossed):
    (y, weights, result), free = crossed, mode(crossed[2], "a") != 0
    x, errors = (
        np.r_[f(result, "a")[free], f(result, "b").ravel(), f(result, "correlation")[0, 1]]
        for f in (mode, se)
    )

    def parts(x):
        a = np.zeros(free.shape)
        a[free] = x[:10]
        return a, x[10:-1].reshape(8, 2), equicorrelated(2, x[-1])

    def loglik(x):
        return weights @ factored.posterior(y, "graded", *parts(x), nodes=19)[0]

    def loadings(x):
        a, _, correlation = parts(x)
        return (a / np.sqrt(1.702**2 + (a @ correlation * a).sum(axis=1, keepdims=True)))[free]

    steps, top = 0.01 * np.diag(errors), loglik(x)
    up, down = (np.array([loglik(x + side * step) for step in steps]) for side in (1, -1))
    assert np.abs(up - down).max() / 0.02 < 0.03
    assert_allclose(record(result, "log_likelihood"), top, atol=0.05)
    second = np.diag(up + down - 2 * top)
    for j, k in zip(*np.triu_indices(x.size, 1), strict=True):
        second[j, k] = second[k, j] = loglik(x + steps[j] + steps[k]) - up[j] - up[k] + top
    covariance = steps @ np.linalg.inv(-second) @ steps
    assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=0.02)
    jacobian = np.array([loadings(x + 1e-6 * unit) - loadings(x) for unit in np.eye(x.size)]) / 1e-6
    assert_allclose(mode(result, "loading")[free], loadings(x))
    assert_allclose(
        se(result, "loading")[free] ** 2, (jacobian.T @ covariance @ jacobian).diagonal(), rtol=0.04
    )
    assert (
        result["posterior"]["a"].dims[2:]
        == result["standard_errors"]["loading"].dims
        == ("item", "scale")
    )


def test_scores_are_the_posteriors(crossed, tmp_path):
    crossed[2].to_netcdf(tmp_path / "fit.nc")
    y, result = crossed[0][:300], pmcore.load(tmp_path / "fit.nc")
    a, b, correlation = (mode(result, name) for name in ("a", "b", "correlation"))
    _, theta, mass = factored.posterior(y, "graded", a, b, correlation, nodes=121)
    mean = mass @ theta
    covariance = (
        np.einsum("jq,qk,qh->jkh", mass, theta, theta, optimize=True)
        - mean[..., None] * mean[:, None]
    )
    scores = pmcore.score(result, y, plausible_values=100, random_seed=0)
    assert_allclose(scores["theta"], mean, atol=0.01)
    assert_allclose(scores["covariance"], covariance, atol=0.02)
    away = scores["plausible_values"].to_numpy() - mean[:, None]
    white = (
        np.linalg.solve(np.linalg.cholesky(covariance), away.swapaxes(1, 2))
        .swapaxes(0, 1)
        .reshape(2, -1)
    )
    assert_allclose(white @ white.T / white.shape[1], np.eye(2), atol=0.03)
    assert_allclose(pmcore.score(result, y, "map")["theta"], theta[mass.argmax(axis=1)], atol=0.08)
    assert abs(scores["person_fit"].mean()) < 0.2 and 0.8 < scores["person_fit"].std() < 1.2
    with pytest.raises(ValueError, match="load on several"):
        pmcore.score(result, y, "wle")


def test_tables_predictions_and_plots(crossed):
    result, theta = crossed[2], np.array([[0.3, -1.0], [1.5, 0.5]])
    table, a, b = pmcore.item_table(result), mode(result, "a"), mode(result, "b")
    assert_allclose(table[["a_x", "a_y"]], a)
    assert_allclose(table["infit"], 1, atol=0.05)
    assert not table["flags"].any()
    logs = factored.answer_logs("graded", theta, a, b)
    direction = a[3] / np.linalg.norm(a[3])
    slope = (factored.answer_logs("graded", theta + 1e-6 * direction, a, b) - logs)[3] / 1e-6
    for source in (result, table):
        found = pmcore.predict(source, theta)
        assert_allclose(found["probability"], np.exp(logs).transpose(2, 0, 1))
        assert_allclose(found["information"][:, 3], (np.exp(logs[3]) * slope**2).sum(0), rtol=1e-4)
    panel = pmcore.plot_item_curves(result, items=[4]).axes[0]
    (places, observed), curve = (
        np.array(panel.collections[0].get_offsets()).T,
        panel.lines[0].get_data(),
    )
    assert np.median(np.abs(np.interp(places, *curve) - observed)) < 0.02


def test_exploratory_factors_depend_on_neither_order_nor_seed():
    rng = np.random.default_rng(0)
    # The first items are alike, and a third of all are reverse-keyed.
    a = simple_structure(rng, 12, 3, 0.2)[np.argsort(np.arange(12) % 3)] * rng.choice(
        [1, 1, -1], (12, 1)
    )
    y = factored.answers(rng, "graded", rng.normal(size=(3000, 3)), a, thresholds(rng, 12, 3))
    order = rng.permutation(12)
    one = fit(pmcore.irt_model(y, "graded", scales=3))
    other = fit(pmcore.irt_model(y[:, order], "graded", scales=3), coreset_size=1200)
    assert record(other, "coreset_size") < 3000
    assert record(one, "n_parameters") == 12 * 5 - 3
    assert rms(z_scores(other, "a", mode(one, "a")[order])) < 0.03
    assert max(record(each, "integration_error") for each in (one, other)) < 0.1
    found = mode(one, "a")
    assert rms(found @ linalg.orthogonal_procrustes(found, a)[0] - a) < 0.1
    lengths = np.linalg.norm(one["error_directions"]["items"], axis=0).reshape(12, 5)
    assert_allclose(lengths[:, :3], se(one, "a"), atol=1e-9)


def test_groups_with_their_own_correlations_covariates_anchors_and_dif():
    rng, n = np.random.default_rng(0), 4000
    a, b, group, x = (
        simple_structure(rng, 10, 2),
        thresholds(rng, 10, 3),
        np.arange(n) % 2,
        rng.normal(size=(n, 1)),
    )
    a[8:] = [[1.2, 0.8], [-0.7, 1.3]]
    correlation, mu = (
        np.array([equicorrelated(2, r) for r in (0.1, 0.6)]),
        np.array([[0.2, -0.3], [0.6, 0.1]]),
    )
    theta = (np.linalg.cholesky(correlation)[group] @ rng.normal(size=(n, 2, 1)))[..., 0]
    y = factored.answers(rng, "graded", mu[group] + x * [0.4, -0.2] + theta, a, b)
    anchors = pd.DataFrame(np.c_[a, b][:4], columns=["a_0", "a_1", "b_1", "b_2"])
    scales = {k: np.flatnonzero(a[:, k]).tolist() for k in range(2)}
    options = {"groups": group, "covariates": x, "anchors": anchors, "dif": [8]}
    result = fit(
        pmcore.irt_model(y, "graded", scales=scales, priors={"correlation": "by_group"}, **options)
    )
    truth = {
        "a": a,
        "correlation": correlation,
        "mu": mu,
        "sigma": 1,
        "beta": [[0.4, -0.2]],
        "dif_a": 0,
    }
    for name, value in truth.items():
        assert np.abs(z_scores(result, name, value)).max() < 3.5, name
    assert result["posterior"]["correlation"].dims[2:] == ("group", "scale", "scale_2")


def test_an_own_testlet_model_with_correlations_by_person():
    rng, n = np.random.default_rng(0), 2000
    on, group = np.c_[np.eye(2)[np.arange(12) // 6], np.eye(3)[np.arange(12) % 3]], np.arange(n) % 2
    a, b, sd = rng.uniform(1.2, 2, 12), thresholds(rng, 12, 2), np.array([1, 1, 0.6, 0.8, 1.0])
    between = np.zeros((5, 5))
    between[0, 1] = between[1, 0] = 1
    matrices = np.eye(5) + np.array([0.0, 0.6])[:, None, None] * between
    theta = sd * (np.linalg.cholesky(matrices)[group] @ rng.normal(size=(n, 5, 1)))[..., 0]
    y = factored.answers(rng, "2pl", theta, a[:, None] * on, b)
    with pm.Model() as model:
        correlation = np.eye(5) + pm.Uniform("r", -1, 1, shape=2)[:, None, None] * between
        items = {
            "a": pm.LogNormal("slope", shape=12)[:, None] * on,
            "b": pm.Normal("b", 0, 3, shape=12),
        }
        sigma = pt.concatenate([np.ones(2), pm.HalfNormal("sd", 2, shape=3)])
        pmcore.MarginalIRT(
            "y", **items, scales=5, sigma=sigma, correlation=correlation[group], observed=y
        )
    result = fit(model)
    for name, value in {"slope": a, "sd": sd[2:], "r": [0, 0.6]}.items():
        assert np.abs(z_scores(result, name, value)).max() < 3.5, name
    assert_allclose(mode(result, "a"), mode(result, "slope")[:, None] * on)


def test_sparse_and_chunked_answers_give_the_same(crossed):
    y, weights, result = crossed
    rows, columns = np.nonzero(~np.isnan(y))
    entries = sparse.coo_array((y[rows, columns], (rows, columns)), y.shape)
    for data in (entries, da.from_array(y, (400, 8))):
        other = fit(
            pmcore.irt_model(data, "graded", scales=CROSSED, weights=weights, priors="flat")
        )
        assert rms(z_scores(other, "a", mode(result, "a"))) < 0.005
        assert_allclose(se(other, "a"), se(result, "a"), rtol=0.02)


@pytest.mark.parametrize(
    ("slopes", "scales", "message"),
    [
        ({0: 1.5, 1: 1.5}, {"g": range(8), "s": [0, 1]}, r"not identified: .*a_free\[0, s\]"),
        ({}, {"g": range(8), "s": range(4)}, "scale.s. 's' collapse"),
        ({0: 30, 1: 30, 2: 1.5, 3: 1.5}, {"g": range(8), "s": range(4)}, r"\(0, 1\) run away"),
    ],
)
def test_trouble_is_named(slopes, scales, message):
    rng, a = np.random.default_rng(0), np.c_[np.full(8, 1.5), np.zeros(8)]
    a[list(slopes), 1] = list(slopes.values())
    y = factored.answers(rng, "graded", rng.normal(size=(500, 2)), a, thresholds(rng, 8, 3))
    with pytest.warns(UserWarning) as caught:
        pmcore.find_map(pmcore.irt_model(y, "graded", scales=scales), progressbar=False)
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "1pl", "scales": 2}, "one slope for all items"),
        ({"family": "nominal", "scales": 2}, "one slope and an intercept"),
        ({"scales": 2, "anchors": {0: {"a_F1": 1.0, "a_F2": 0.5}}}, "do not set the rotation"),
        ({"scales": CROSSED, "priors": {"correlation": "by_group"}}, "Give groups="),
        ({"scales": CROSSED, "priors": {"a": np.ones((8, 2))}}, "put the item on that scale"),
    ],
)
def test_bad_structures_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pmcore.irt_model(np.random.default_rng(0).integers(0, 2, (50, 8)), **options)


@pytest.mark.long
def test_intervals_cover_the_truth():
    rng, z = np.random.default_rng(0), []
    (a, scales), b = bifactor(rng, 30, 5), thresholds(rng, 30, 3)
    for _ in range(4):
        y = factored.answers(rng, "graded", rng.normal(size=(2000, 6)), a, b, 0.1)
        result = fit(pmcore.irt_model(y, "graded", scales=scales))
        z += [*z_scores(result, "a", a), *z_scores(result, "b", b)]
    assert 0.92 < np.mean(np.abs(z) < 1.96) < 0.98


@pytest.mark.long
def test_twenty_scales():
    rng, correlation = np.random.default_rng(0), equicorrelated(20, 0.3)
    a, b = simple_structure(rng, 80, 20), thresholds(rng, 80, 2)
    y = factored.answers(rng, "2pl", rng.multivariate_normal(np.zeros(20), correlation, 1500), a, b)
    result = fit(pmcore.irt_model(y, scales=np.arange(80) % 20))
    assert 0.8 < rms(z_scores(result, "correlation", correlation)) < 1.2
    assert 0.75 < rms(z_scores(result, "a", a.sum(axis=1))) < 1.25
    assert record(result, "integration_error") < 0.1
    assert 0.85 < pmcore.local_dependence(result, y)["z"].std() < 1.15


@pytest.mark.long
def test_the_screen_for_dif_takes_many_scales():
    rng, group = np.random.default_rng(0), np.arange(2000) % 2
    a, b = simple_structure(rng, 35, 7), thresholds(rng, 35, 2)
    theta = rng.multivariate_normal(np.zeros(7), equicorrelated(7, 0.5), 2000)
    y = factored.answers(rng, "2pl", theta, a, b)
    y[group == 1, 0] = factored.answers(rng, "2pl", theta, a, b + 1.5)[group == 1, 0]
    table = pmcore.dif_table(fit(pmcore.irt_model(y, scales=np.arange(35) % 7)), y, group)
    assert table["statistic"].notna().all() and table["statistic"].idxmax()[0] == 0


def test_forty_testlets_have_enough_points_for_plausible_values():
    rng = np.random.default_rng(0)
    a, b, theta = bifactor(rng, 120, 40)[0], thresholds(rng, 120, 2), rng.normal(size=(60, 41))
    table = pd.DataFrame(a).add_prefix("a_").assign(b=b)
    y = factored.answers(rng, "2pl", theta, a, b)
    scores = pmcore.score(table, y, plausible_values=1, random_seed=0)
    z = (scores["plausible_values"].isel(draw=0) - scores["theta"]) / scores["se"]
    # Three standard errors of the SD of 2,460 values.
    assert_allclose(z.std(), 1, atol=0.045)


@pytest.mark.long
def test_the_posterior_is_close_to_the_mode(crossed):
    y, weights, result = crossed
    model = pmcore.irt_model(y, "graded", scales=CROSSED, weights=weights, priors="flat")
    options = {"draws": 300, "tune": 100, "chains": 2, "cores": 1, "progressbar": False}
    draws = pmcore.sample(model, random_seed=0, **options)["posterior"]["loading"]
    assert rms(z_scores(result, "loading", draws.mean(("chain", "draw")).to_numpy())) < 0.25
    assert_allclose(draws.std(("chain", "draw")), se(result, "loading"), rtol=0.2)
