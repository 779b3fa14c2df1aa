"""Several correlated abilities, against a dense product grid, published fits and the truth."""

import json

import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from ordered import rms
from plain import AWKWARD, fit, mode, record, se
from scaled import NODES, Scales, equicorrelated

import pmcore
from pmcore._ops.graphs import interpret

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")


def logp(test, **population):
    items = {
        name: np.concatenate([c.items[name] for c in test.cases]) for name in test.cases[0].items
    }
    with pm.Model() as model:
        pmcore.MarginalIRT("y", **items, **test.options, **population, observed=test.y)
    return interpret([], model.logp(sum=False))()[0]


@pytest.mark.parametrize(
    ("kind", "size", "r", "options"),
    [
        ("2pl", 2, -0.5, {}),
        ("2pl", 3, 0.95, {"missing": 0.5}),
        ("3pl", 3, 0.7, {"steep": 2.5}),
        ("graded probit", 2, 0.9, {"steep": 2.0}),
        ("partial_credit", 3, 0.3, {"missing": 0.0}),
        ("nominal", 2, 0.6, {}),
    ],
)
def test_the_logp_is_the_integral(kind, size, r, options):
    test = Scales([kind] * size, n=60, r=r, **options)
    given = {"mu": np.linspace(-0.5, 0.5, size), "sigma": np.linspace(1.1, 0.8, size)}
    expected = test.rows(test.correlation, **given, nodes=np.linspace(-7, 7, 101))
    assert_allclose(logp(test, correlation=test.correlation, **given), expected, atol=3e-4)


def test_independent_scales_add_up():
    test = Scales(["3pl"] * 6, n=8)
    expected = sum(case.marginal_rows() for case in test.cases)
    assert_allclose(logp(test, correlation=0), expected, atol=3e-4)


def by_grid(test, result):
    """Return the estimates and errors, and the persons' log-likelihoods as a function of them."""
    size, names = len(test.cases), [k for k in "abc" if k in result["posterior"]]
    shapes = {k: ~np.isnan(mode(result, k)) for k in names}
    shapes["correlation"] = np.tri(size, k=-1, dtype=bool)

    def rows(x):
        parts, values = np.split(x, np.cumsum([own.sum() for own in shapes.values()])), {}
        for (name, own), part in zip(shapes.items(), parts, strict=False):
            values[name] = np.full(own.shape, 0.0 if name == "correlation" else np.nan)
            values[name][own] = part
        below = values.pop("correlation")
        return test.rows(below + below.T + np.eye(size), values)

    both = (
        np.concatenate([read(result, k)[own] for k, own in shapes.items()]) for read in (mode, se)
    )
    return *both, rows


@pytest.mark.parametrize(
    ("kinds", "n", "size"),
    [
        (["graded", "2pl"], 1500, None),
        pytest.param(["2pl", "partial_credit"], 30_000, 2000, marks=pytest.mark.long),
        pytest.param(["2pl", "graded", "2pl"], 8000, 1500, marks=pytest.mark.long),
    ],
)
def test_the_mode_is_a_dense_grids(kinds, n, size):
    test = Scales(kinds, n=n, r=0.8)
    result = fit(pmcore.irt_model(test.y, **test.options, priors="flat"), coreset_size=size)
    assert record(result, "converged") and record(result, "integration_error") < 0.1
    assert (record(result, "coreset_size") < n) == bool(size)
    x, errors, rows = by_grid(test, result)
    scores = np.array([rows(x + step) - rows(x - step) for step in 1e-5 * np.eye(x.size)]).T / 2e-5
    assert np.abs(np.linalg.solve(scores.T @ scores, scores.sum(axis=0)) / errors).max() < 0.1
    gap = abs(rows(x).sum() - record(result, "log_likelihood"))
    assert gap < 0.05 + 4 * record(result, "log_likelihood_error")


def test_the_errors_are_a_dense_grids():
    test = Scales(["2pl", "2pl"], n=1500, r=0.8, steep=1.3)
    result = fit(pmcore.irt_model(test.y, **test.options, priors="flat"))
    x, errors, rows = by_grid(test, result)
    steps, hessian = np.diag(errors / 30), np.empty((x.size, x.size))
    for j, k in zip(*np.tril_indices(x.size), strict=True):
        corners = [
            s * t * rows(x + s * steps[j] + t * steps[k]).sum() for s in (1, -1) for t in (1, -1)
        ]
        hessian[j, k] = hessian[k, j] = sum(corners) / (4 * steps[j, j] * steps[k, k])
    assert_allclose(errors, np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=0.03)


@pytest.fixture(scope="module")
def study():
    rng, n = np.random.default_rng(0), 16_000
    group, x = rng.integers(0, 3, n), rng.normal(size=n)
    mu, beta = (
        np.array([[0, 0, 0], [0.4, 0.1, -0.2], [-0.5, -0.3, 0.3]]),
        np.array([0.3, 0.0, -0.2]),
    )
    test = Scales(["2pl", "graded", "partial_credit"], n, mu=mu[group] + np.outer(x, beta))
    model = pmcore.irt_model(test.y, **test.options, groups=group, covariates=x, dif=[1])
    return test, model, fit(model, coreset_size=2500), {"mu": mu, "beta": beta[None], "sigma": 1.0}


@pytest.mark.long
def test_groups_and_covariates_on_a_coreset(study):
    test, model, core, truth = study
    assert (
        record(core, "coreset_size") < 6000
        and pmcore.compare(fit(model, coreset_size=None), core).agrees
    )
    for name, value in (truth | {"correlation": test.correlation, "dif_b": 0.0}).items():
        assert (np.abs(mode(core, name) - value) <= 3.5 * se(core, name)).all(), name
    assert core["posterior"]["mu"].dims[2:] == ("group", "scale")
    assert core["posterior"]["correlation"].dims[2:] == ("scale", "scale_2")
    z = (core["abilities"]["theta"] - test.theta) / core["abilities"]["se"]
    assert z.dims == ("person", "scale") and rms(z) == pytest.approx(1, abs=0.02)


@pytest.mark.long
def test_the_posterior_and_all_that_reads_it(study):
    _, model, core, _ = study
    options = {"draws": 150, "chains": 2, "tune": 100, "check_draws": 20, "progressbar": False}
    posterior = pmcore.sample(
        model, coreset_size=2500, sampler="importance", random_seed=0, **options
    )
    assert pmcore.check_posterior(posterior).trusted
    for name in ("correlation", "mu", "beta"):
        draws, free = posterior["posterior"][name].values, se(core, name) > 0
        assert rms((draws.mean((0, 1)) - mode(core, name))[free] / se(core, name)[free]) < 0.25
        assert_allclose(draws.std((0, 1))[free], se(core, name)[free], rtol=0.25)
    theta = pmcore.sample_abilities(posterior, model, draws=1, random_seed=0)["posterior"]["theta"]
    implied = posterior["abilities"].isel(chain=0, draw=0)
    assert_allclose(theta[0, 0].std("person"), implied["population_sd"], atol=0.02)
    assert_allclose(np.corrcoef(theta[0, 0].T), implied["population_correlation"], atol=0.02)
    check = pmcore.predictive_check(model, posterior, persons=1500, draws=20, random_seed=0)
    drawn, seen = check["posterior_predictive"]["item_mean"], check["observed_data"]["item_mean"]
    assert rms((drawn.mean(("chain", "draw")) - seen) / drawn.std(("chain", "draw"))) < 1.7


@pytest.mark.long
def test_the_coresets_model_has_the_full_datas_mode(study):
    _, model, core, _ = study
    small = fit(pmcore.coreset_model(model, core), coreset_size=None)
    assert pmcore.coreset_model(model, core)["y"].owner.op.accuracy == "rough"
    assert plain.rms_shift(core, small, ["a", "beta"]) < 0.5


@pytest.fixture(scope="module")
def short():
    test = Scales(["3pl", "3pl"], n=400, m=5, r=0.75, steep=1.5)
    table = pd.concat([pd.DataFrame(case.items) for case in test.cases], ignore_index=True)
    options = test.options | {"anchors": table, "priors": {"mu": 0, "sigma": 1}}
    result = fit(pmcore.irt_model(test.y, **options))
    return test, result, mode(result, "correlation")


@pytest.mark.long
def test_scores_use_all_scales(short):
    test, result, correlation = short
    means, covariances = test.moments(correlation)
    found = pmcore.score(result, test.y, plausible_values=300, random_seed=0)
    assert_allclose(found["theta"], means, atol=2e-3)
    assert_allclose(found["se"] ** 2, np.einsum("jkk->jk", covariances), atol=3e-3)
    z = (found["plausible_values"].values - means[:, None]) / found["se"].values[:, None]
    both = covariances[:, 0, 1] / found["se"].prod("scale").values
    assert_allclose([z.mean(), z.var(), z.prod(axis=2).mean()], [0, 1, both.mean()], atol=0.012)
    # Skewness tells these draws from the normal approximation's.
    curves, prior = test.density(correlation)
    mass = curves[0] * (curves[1] @ prior.T)
    skews = (mass * ((NODES - means[:, :1]) / found["se"].values[:, :1]) ** 3).sum(1) / mass.sum(1)
    assert skews @ (z[..., 0] ** 3).mean(axis=1) / (skews @ skews) == pytest.approx(1, abs=0.12)


def test_a_scale_that_was_not_taken_is_predicted(short):
    test, result, correlation = short
    found = pmcore.score(result, pd.DataFrame(test.y[:, :5]).rename_axis(columns="item"))["theta"]
    assert_allclose(found[:, 1], correlation[0, 1] * found[:, 0], atol=1e-3)


def test_the_joint_mode():
    test = Scales(["2pl", "graded"], n=300, r=0.85)
    result = fit(pmcore.irt_model(test.y, **test.options))
    theta = pmcore.score(result, test.y, "map")["theta"].values
    items = test.split({name: mode(result, name) for name in "ab"})
    pulls = [
        (case.joint_rows(own + 1e-5, values) - case.joint_rows(own - 1e-5, values)) / 2e-5
        for case, own, values in zip(test.cases, theta.T, items, strict=True)
    ]
    assert_allclose(
        np.transpose(pulls), theta @ np.linalg.inv(mode(result, "correlation")), atol=2e-3
    )


def test_prior_draws_have_the_correlation():
    with pm.Model():
        options = {"scales": ["x", "y"] * 20, "correlation": -0.8, "shape": (3000, 40)}
        rv = pmcore.MarginalIRT("y", a=np.full(40, 3.0), b=0.0, **options)
    y = interpret([], [rv])()[0].astype(float)
    assert -0.8 < np.corrcoef(y[:, ::2].sum(axis=1), y[:, 1::2].sum(axis=1))[0, 1] < -0.65


def test_an_own_model_equals_the_builders():
    test = Scales(["2pl", "2pl"], n=1000)
    with pm.Model(coords={"scale": [1, 0]}) as model:
        r, a, b = pm.Uniform("r", -1, 1), pm.HalfFlat("a", shape=8), pm.Flat("b", shape=8)
        pmcore.MarginalIRT(
            "y", a=a, b=b, scales=test.options["scales"], correlation=r, observed=test.y
        )
    own, built = fit(model), fit(pmcore.irt_model(test.y, **test.options, priors="flat"))
    assert mode(own, "r") == pytest.approx(mode(built, "correlation")[0, 1], abs=1e-3)
    assert_allclose(
        own["abilities"]["theta"].sel(scale=[0, 1]), built["abilities"]["theta"], atol=2e-3
    )


def test_one_slope_leaves_each_scale_its_spread():
    theta = np.random.default_rng(0).multivariate_normal([0, 0], equicorrelated(2, 0.5), 4000) * [
        1,
        1.5,
    ]
    y = pmcore.simulate(4000, 12, a=1.2, scales=[0, 1] * 6, theta=theta, random_seed=0)["responses"]
    result = fit(pmcore.irt_model(y, "1pl", scales=[0, 1] * 6))
    assert (np.abs(mode(result, "sigma") - [1, 1.5]) <= 3 * se(result, "sigma")).all()


def test_scales_that_are_one_get_a_notice():
    y = plain.gentle(3, 1500, 10)[0]
    with pytest.warns(UserWarning, match="cannot tell those scales apart"):
        pmcore.find_map(
            pmcore.irt_model(np.hstack([y, y]), scales=[0] * 10 + [1] * 10), progressbar=False
        )


@pytest.mark.parametrize(
    ("scales", "error", "message"),
    [
        (list("xxxxxy"), ValueError, "scale 'y' has 1 item"),
        (list("xxxyy"), ValueError, "5 entries"),
        ([*"xxxyy", None], ValueError, "nothing of the items 'f'"),
        (list("xxxxxx"), ValueError, "Leave it out"),
        ({"z": "x"}, ValueError, "item 'z'"),
        (1, ValueError, "at least 2"),
        (6, ValueError, "fewer than the number of items"),
    ],
)
def test_bad_scales_are_named(scales, error, message):
    with pytest.raises(error, match=message):
        pmcore.irt_model(pd.DataFrame(np.eye(6), columns=list("abcdef")), scales=scales)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": [[1, 0], [0.5, 0.8]]}, "not symmetric"),
        ({"correlation": 1.5}, "not positive definite"),
        ({"correlation": 0.5, "mu": np.zeros(4)}, "mu has shape"),
        ({}, "needs correlation"),
    ],
)
def test_bad_populations_are_named(options, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        pmcore.MarginalIRT("y", a=1, b=0, scales=[0, 0, 1, 1], observed=np.eye(4), **options)


@pytest.fixture(scope="module")
def big_five(real_data):
    answers = pd.read_csv(real_data / "ordered" / "bfi2.csv.gz").drop(columns="group")
    return answers, pd.Series(list("EACNO") * 12, answers.columns)


def test_two_published_scales(real_data, big_five):
    answers, scales = big_five
    sets = json.loads((real_data / "ordered" / "reference.json").read_text())["data_sets"]
    expected, own = sets["bfi2"]["results"][0]["published"], scales[scales.isin(["E", "N"])]
    result = fit(pmcore.irt_model(answers[own.index], "graded", scales=own, priors="flat"))
    assert record(result, "log_likelihood") == pytest.approx(expected["log_likelihood"], abs=0.5)
    assert mode(result, "correlation")[0, 1] == pytest.approx(expected["correlation"], abs=0.005)
    assert_allclose([mode(result, "a")[0], *-mode(result, "b")[0]], expected["i1_a_d"], atol=0.01)


@pytest.mark.long
def test_all_five_scales(big_five):
    result = fit(pmcore.irt_model(big_five[0], "graded", scales=big_five[1]))
    assert record(result, "converged") and record(result, "integration_error") < 0.1
    found = result["posterior"]["correlation"].sel(scale="E", scale_2="N").item()
    assert found == pytest.approx(-0.366, abs=0.02)
