"""Fitting and using every family."""

import dask.array as da
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from ordered import NODES, Case, Nominal, rms
from plain import AWKWARD, SHORT, fit, mode, record, se
from scipy import optimize, sparse
from scipy.special import softmax

import pmcore
from pmcore._families import names
from pmcore._fitting import information


@pytest.fixture(scope="module")
def mixed():
    case = Case("mixed", n=12_000, m=12)
    return case, fit(pmcore.irt_model(case.y, **case.options), coreset_size=None)


@pytest.mark.parametrize("kind", ["4pl", "graded", "partial_credit", "2pl probit", "nominal"])
@pytest.mark.long
def test_a_coreset_gives_the_full_answer_and_the_truth(kind):
    # Gentle curves never reach both asymptotes, and then the coreset rightly grows to all rows.
    missing, steep = 0.05 * (kind != "partial_credit"), 1 + 1.5 * (kind == "4pl")
    case = Case(kind, n=40_000, m=12, missing=missing, steep=steep)
    model = pmcore.irt_model(case.y, **case.options)
    small = fit(model, coreset_size=3000, expect=[AWKWARD] * (kind == "4pl"))
    report = pmcore.compare(fit(model, coreset_size=None, start=small, expect=[AWKWARD]), small)
    assert report.coreset_rows < 20_000
    assert report.agrees
    assert report.rms_shift < 0.02
    assert report.summary()["sd_ratio"].between(0.9, 1.1).all()
    assert 0.6 < rms(case.z_scores(small)) < 1.4


@pytest.mark.long
def test_standard_errors_match_differences_of_the_plain_likelihood():
    case = Case("mixed", n=1500, m=4)
    case.families[1], case.items["c"][:] = "2pl", np.nan
    del case.items["c"]
    result = fit(pmcore.irt_model(case.y, **case.options, priors="flat"))
    present = ~np.isnan(case.items["b"])
    case.y, counts = np.unique(np.nan_to_num(case.y, nan=-1), axis=0, return_counts=True)

    def loss(x):
        b = np.full(present.shape, np.nan)
        b[present] = x[4:]
        return -counts @ case.marginal_rows(items={"a": x[:4], "b": b})

    x = np.r_[mode(result, "a"), mode(result, "b")[present]]
    assert loss(x) == pytest.approx(-record(result, "log_likelihood"), abs=1e-3)
    hessian = optimize.approx_fprime(x, lambda at: optimize.approx_fprime(at, loss, 1e-4), 1e-4)
    errors = np.r_[se(result, "a"), se(result, "b")[present]]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.01)


@pytest.mark.long
def test_blockwise_errors_are_near_the_exact_ones(monkeypatch):
    case = Case("graded", n=3000, m=30)
    model = pmcore.irt_model(case.y, "graded")
    exact = fit(model)
    monkeypatch.setattr(information, "is_dense", lambda _: False)
    for name in "ab":
        np.testing.assert_allclose(
            se(fit(model, expect=[AWKWARD]), name), se(exact, name), rtol=0.05
        )


def test_layout_of_a_mixed_result(mixed):
    case, result = mixed
    assert rms(case.z_scores(result)) < 1.4
    for name in ("b", "difficulty"):
        assert result["posterior"][name].dims[2:] == ("item", "threshold")
        np.testing.assert_array_equal(np.isnan(mode(result, name)), np.isnan(case.items["b"]))
        np.testing.assert_array_equal(np.isnan(se(result, name)), np.isnan(case.items["b"]))
    table = pmcore.item_table(result)
    assert table["family"].tolist()[:3] == ["graded probit", "3pl", "partial_credit"]
    np.testing.assert_allclose(table["difficulty_2"], table["b_2"] / table["a"])
    np.testing.assert_allclose(
        table["proportion_correct"], np.nanmean(case.y, 0) / (case.counts - 1)
    )
    np.testing.assert_allclose(table[["infit", "outfit"]], 1, atol=0.06)
    assert not table["flags"].str.contains("misfit|reversed").any()


def test_item_fit_finds_a_turned_and_a_noisy_item(mixed):
    case, result = mixed
    y = case.y.copy()
    y[:, 0], y[:, 2] = case.counts[0] - 1 - y[:, 0], np.random.default_rng(0).permutation(y[:, 2])
    flagged = pmcore.item_table(result, y)["flags"].str.contains("misfit")
    assert flagged[[0, 2]].all()
    assert flagged.sum() <= 3  # The turned item also moves the abilities.


def test_scores_match_plain_quadrature(mixed):
    case, result = mixed
    y = case.y[:30].copy()
    y[0], y[1] = 0, case.counts - 1
    items = {name: result["item_statistics"][name].values[0, 0] for name in case.items}
    curves = case.curves(y, items)
    posterior = curves - NODES**2 / 2
    tables = case.tables(NODES, items)
    rates = [np.gradient(p, NODES, axis=0) for p in tables]
    parts = [
        [(r * f / np.maximum(p, 1e-200)).sum(axis=1) for f in (r, np.gradient(r, NODES, axis=0))]
        for p, r in zip(tables, rates, strict=True)
    ]
    known, skew = (~np.isnan(y) @ np.array(each) for each in zip(*parts, strict=True))
    inside = np.abs(NODES) < 5.5
    warm = (curves + (skew / (2 * known) * inside).cumsum(axis=1) * (NODES[1] - NODES[0]))[
        :, inside
    ]
    for method, expected, slack in (
        ("eap", softmax(posterior, axis=1) @ NODES, 1e-5),
        ("map", NODES[posterior.argmax(axis=1)], 0.01),
        ("wle", NODES[inside][warm.argmax(axis=1)], 0.02),
    ):
        np.testing.assert_allclose(pmcore.score(result, y, method)["theta"], expected, atol=slack)


@pytest.mark.parametrize("held", ["sparse", "npy", "dask"])
@pytest.mark.long
def test_any_storage_gives_the_same_fit(mixed, held, tmp_path):
    case, result = mixed
    if held == "sparse":
        rows, columns = np.nonzero(~np.isnan(case.y))
        y = sparse.csr_array((case.y[rows, columns], (rows, columns)), case.y.shape)
    elif held == "npy":
        np.save(tmp_path / "y.npy", case.y)
        y = pmcore.read_responses(tmp_path / "y.npy", categories="infer", on_disk=True)
    else:
        y = da.from_array(case.y, chunks=(5000, 12))
    found = fit(pmcore.irt_model(y, **case.options), coreset_size=2500, start=result)
    assert pmcore.compare(result, found).rms_shift < 0.02


@pytest.mark.long
def test_anchors_weights_and_covariates(mixed):
    case, result = mixed
    rng = np.random.default_rng(1)
    x = rng.normal(size=4000)
    later = Case("mixed", n=4000, m=12, theta=rng.normal(0.5 + 0.4 * x, 1.3))
    options = {"anchors": pmcore.item_table(result).iloc[:6], **case.options}
    linked = fit(pmcore.irt_model(later.y, covariates=x, **options), expect=[AWKWARD])
    np.testing.assert_array_equal(mode(linked, "b")[:6], mode(result, "b")[:6])
    for name, true in (("mu", 0.5), ("beta", 0.4), ("sigma", 1.3)):
        assert abs(mode(linked, name) - true) < 4 * se(linked, name) < 0.2
    weights = rng.integers(0, 3, 4000)
    weighted = fit(pmcore.irt_model(later.y, weights=weights, **options), expect=[AWKWARD])
    repeated = fit(pmcore.irt_model(later.y.repeat(weights, axis=0), **options), expect=[AWKWARD])
    for take in (mode, se):
        np.testing.assert_allclose(take(weighted, "b"), take(repeated, "b"), atol=2e-3)


def test_codes_and_labels_are_read_as_they_are(tmp_path):
    y = pd.DataFrame(Case("graded", n=1500, m=6).y[:, [0, 3]].repeat(1, axis=1)).add_prefix("q")
    y["q2"] = Case("graded", n=1500, m=7).y[:, 6]
    words = ["no", "maybe", "yes"]
    worded = y.replace(dict(enumerate(words)))
    base = fit(pmcore.irt_model(y, "graded"), expect=[AWKWARD])
    for raw, categories in ((y + 1, "infer"), (worded, words)):
        data = pmcore.as_responses(raw, categories=categories)
        fit(pmcore.irt_model(data, "graded"), expect=[AWKWARD]).to_netcdf(tmp_path / "fit.nc")
        loaded = pmcore.load(tmp_path / "fit.nc")
        np.testing.assert_allclose(mode(loaded, "b"), mode(base, "b"))
        one = pmcore.score(loaded, raw.iloc[3][::-1])
        assert one["theta"].item() == pytest.approx(mode(base, "theta")[3])


@pytest.mark.parametrize("priors", [None, "flat"])
@pytest.mark.parametrize("family", ["graded", "partial_credit"])
@pytest.mark.long
def test_empty_and_rare_categories(family, priors):
    y = Case(family, n=20_000, m=6, missing=0).y
    y[y[:, 2] == 2, 2] = 1  # An empty middle category; item 0 has an empty top.
    y[np.flatnonzero(y[:, 5] == 0)[3:], 5] = 1
    data = pmcore.as_responses(y, categories={0: range(4), 1: 4, 2: range(5), 3: 3, 4: 4, 5: 5})
    with pytest.warns(UserWarning, match=r"3 item\(s\) \(0, 2, 5\) have a category that is empty"):
        model = pmcore.irt_model(data, family, priors=priors)
        # Without priors, the two steps around an empty category are known only by their sum.
        result = fit(
            model, coreset_size=2000, expect=["The model is not identified"] * bool(priors)
        )
    assert record(result, "converged")
    present = np.arange(4) < data.n_categories[:, None] - 1
    assert np.isfinite(mode(result, "b")[present]).all()
    assert set(np.flatnonzero(y[:, 5] == 0)) <= set(result["coreset"]["index"].values)
    assert pmcore.item_table(result)["flags"].str.contains("rare").sum() == 3


def test_masters_model_learns_the_spread():
    theta = np.random.default_rng(1).normal(0, 1.5, 4000)
    data = pmcore.simulate(4000, 8, family="partial_credit", a=1, theta=theta, random_seed=0)
    result = fit(pmcore.irt_model(data["responses"], "partial_credit", priors={"a": 1}))
    assert abs(mode(result, "sigma") - theta.std()) < 3 * se(result, "sigma") < 0.1


@pytest.mark.parametrize(
    "prior", [pm.Normal.dist(0, 2), lambda name, dims: pm.Normal(name, 0, 2, dims=dims)]
)
@pytest.mark.long(both_stacks=True)
def test_a_users_prior_on_thresholds_equals_their_own_ordered_model(prior):
    y = pmcore.simulate(400, 5, family="graded", a=1.2, random_seed=0)["responses"].values
    built = fit(pmcore.irt_model(y, "graded", priors={"a": pm.LogNormal.dist(0, 0.5), "b": prior}))
    with pm.Model() as model:
        start = np.tile([-1.0, 0, 1], (5, 1))
        b = pm.Normal(
            "b", 0, 2, shape=(5, 3), transform=pm.distributions.transforms.ordered, initval=start
        )
        pmcore.MarginalIRT(
            "y", a=pm.LogNormal("a", 0, 0.5, shape=5), b=b, family="graded", observed=y
        )
    own = fit(model)
    for take in (mode, se):
        np.testing.assert_allclose(take(built, "b"), take(own, "b"), atol=1e-3)


def test_a_joint_fit_of_ordered_answers():
    case = Case("graded", n=3000, m=45)
    result = fit(
        pmcore.irt_model(case.y, "graded", abilities="joint"), coreset_size=1000, expect=[SHORT]
    )
    items = {name: mode(result, name) for name in "ab"}
    expected = case.joint_rows(mode(result, "theta"), items).sum()
    assert record(result, "log_likelihood") == pytest.approx(expected)
    assert np.median(items["a"] / case.items["a"]) == pytest.approx(1, abs=0.06)


@pytest.mark.long
def test_posterior_and_predictions_of_a_mixed_test():
    case = Case("mixed", n=6000, m=4, missing=0)
    model = pmcore.irt_model(case.y, **case.options, priors={"c": case.items["c"]})
    options = {"draws": 150, "chains": 2, "check_draws": 10, "progressbar": False, "random_seed": 0}
    posterior = pmcore.sample(model, laplace=True, **options)
    case.items.pop("c")
    assert rms(case.z_scores(posterior)) < 1.5
    y = pmcore.sample_predictive(model, posterior, draws=5, random_seed=0)["posterior_predictive"][
        "y"
    ]
    means = np.nanmean(np.where(y.values == 255, np.nan, y.values), axis=(0, 1, 2))
    np.testing.assert_allclose(means, np.nanmean(case.y, axis=0), atol=0.04)
    prior = pmcore.sample_predictive(model, persons=50, draws=20, random_seed=0)["prior_predictive"]
    assert ((prior["y"].values < case.counts) | (prior["y"].values == 255)).all()


def test_a_stored_result_finds_its_own_family_or_says_how(tmp_path, monkeypatch):
    case = Case("nominal", n=1500, missing=0)
    result = fit(pmcore.irt_model(case.y, Nominal()))
    result.to_netcdf(tmp_path / "fit.nc")
    loaded = pmcore.load(tmp_path / "fit.nc")
    monkeypatch.setattr(names, "_users", {})
    np.testing.assert_allclose(
        pmcore.score(loaded, case.y)["theta"], mode(result, "theta"), atol=1e-9
    )
    monkeypatch.setattr(names, "_subclasses", lambda _: ())
    pd.testing.assert_frame_equal(pmcore.item_table(loaded), pmcore.item_table(result))
    with pytest.raises(ValueError, match="your own family nominal"):
        pmcore.score(loaded, case.y)


def test_the_papers_theory_refuses_other_families(mixed):
    for measure in (pmcore.mu_complexity, pmcore.coreset_epsilon):
        with pytest.raises(ValueError, match="covers the logistic 1PL, 2PL and 3PL"):
            measure(mixed[1], mixed[0].y)
