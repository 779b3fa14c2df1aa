"""Ability draws, predictions and tables, from anybody's result and for any persons."""

import arviz as az
import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import pmcore

RNG = np.random.default_rng(0)
A, B, X = np.linspace(0.5, 2.2, 6), RNG.normal(size=6), RNG.normal(size=3300)
ALL = plain.responses(RNG, 3300, A, B, theta=0.8 * X + RNG.normal(size=3300), missing=0.1)
ALL = pd.DataFrame(ALL).add_prefix("q").rename(index="p{}".format)
Y, NEW, X, NEW_X = ALL[:3000], ALL[3000:], X[:3000], X[3000:]
QUICK = {"laplace": True, "chains": 2, "check_draws": 0, "progressbar": False, "random_seed": 0}
TRUTH = {"a": A, "b": B, "beta": np.array([0.8])}
masked = pytest.mark.filterwarnings("ignore:.*hold 255")


@pytest.fixture(scope="module")
def model():
    return pmcore.irt_model(Y, covariates=X)


@pytest.fixture(scope="module")
def fit(model):
    return pmcore.sample(model, draws=20, **QUICK)


def at(result, chain, draw):
    return (result["posterior"][name].to_numpy()[chain, draw] for name in ("a", "b", "beta"))


def test_ability_draws_follow_their_own_draw_and_population(model):
    # Two draws so far apart that a mix-up between them would show.
    draws = xr.Dataset(
        {
            "a": (("chain", "draw", "item"), [[A, A]]),
            "b": (("chain", "draw", "item"), [[B, B + 2]]),
            "beta": (("chain", "draw", "covariate"), [[[0.8], [-1.0]]]),
        }
    )
    rows = np.arange(0, 3000, 4)
    result = pmcore.sample_abilities(draws, model, persons=rows, random_seed=0)
    assert list(result["posterior"]["person"].values) == list(Y.index[rows])
    for k, theta in enumerate(result["posterior"]["theta"].to_numpy()[0]):
        a, b, beta = at(result, 0, k)
        density = np.exp(plain.curves(Y.to_numpy()[rows], a, b, mu=beta * X[rows]))
        levels = (density * (theta[:, None] > plain.NODES)).sum(axis=1) / density.sum(axis=1)
        assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_plausible_values_recover_the_regression_or_warn(model, fit):
    beta = fit["posterior"]["beta"].mean().item()
    drawn = pmcore.sample_abilities(fit, model, draws=5, random_seed=0)["posterior"]["theta"]
    options = {"plausible_values": 10, "random_seed": 0}
    own = pmcore.score(fit, model=model, **options)
    for theta in (drawn.mean(("chain", "draw")), own["plausible_values"].mean("draw")):
        assert np.polyfit(X, theta, 1)[0] == pytest.approx(beta, abs=0.03)
    some = pmcore.score(fit, Y.iloc[[7, 2], ::-1], model=model)
    assert_allclose(some["theta"], own["theta"][[7, 2]], atol=1e-6)
    with pytest.warns(UserWarning, match="understate"):
        pmcore.score(fit, Y, **options)
    with pytest.warns(UserWarning, match="not the model's"):
        pmcore.score(fit, NEW, model=model)


@masked
def test_a_joint_model_keeps_its_persons_and_its_deterministics():
    with pm.Model() as joint:
        ability = pm.Normal("ability", shape=500)
        pm.Deterministic("reported", 500 + 100 * ability)
        pm.Deterministic("best", ability.max())
        pmcore.IRT("y", theta=ability, a=A, b=pm.Normal("b", 0, 2, shape=6), observed=Y[:500])
    fit = pmcore.sample(joint, draws=20, **QUICK)
    drawn = pmcore.sample_abilities(fit, joint, random_seed=0)["posterior"]
    assert_allclose(drawn["reported"], 500 + 100 * drawn["theta"])
    assert_allclose(drawn["best"], drawn["ability"].max("person"))
    with pytest.warns(UserWarning, match="'best'.*not computed"):
        some = pmcore.sample_abilities(fit, joint, persons=["p3", "p9"])["posterior"]
    assert_allclose(some["reported"], 500 + 100 * some["theta"])
    y = pmcore.sample_predictive(joint, fit, random_seed=0)["posterior_predictive"]["y"]
    totals = (y == 1).sum("item").mean(("chain", "draw"))
    assert np.corrcoef(totals, Y[:500].sum(axis=1))[0, 1] > 0.9


@masked
def test_latent_variables_that_a_result_has_are_kept():
    z = np.linspace(-3, 3, 500)
    with pm.Model() as model:
        theta = pm.HalfNormal("sd") * pm.StudentT("z", nu=4, dims=None, shape=500)
        pmcore.IRT("y", theta=theta, a=A, b=B, observed=Y[:500])
        point = {"sd": 0.5, "z": z}
        assert_allclose(pmcore.sample_abilities(point, draws=1)["posterior"]["theta"][0, 0], z / 2)
        assert_allclose(pmcore.item_table(point)["a"], A)
    with model.copy():
        pm.Potential("centred", -(pm.modelcontext(None)["z"].mean() ** 2))
        with pytest.raises(ValueError, match="integrated out"):
            pmcore.compute_log_likelihood(point)
    y = pmcore.sample_predictive(model, point, draws=400, random_seed=0)["posterior_predictive"]
    seen = Y[:500].notna().to_numpy()
    gaps = (y["y"].mean(("chain", "draw")) - expit(np.outer(z / 2, A) - B)).to_numpy()[seen]
    assert gaps.std() < 0.5 / 400**0.5


@pytest.mark.long
def test_held_out_persons_with_fewer_items_in_another_order(fit):
    held = NEW[["q4", "q0", "q2"]]
    other = pmcore.irt_model(held, covariates=NEW_X)
    found = pmcore.compute_log_likelihood(fit, other)["log_likelihood"]["y"]
    a, b, beta = at(fit, 1, 3)
    expected = plain.marginal_rows(held.to_numpy(), a[[4, 0, 2]], b[[4, 0, 2]], mu=beta * NEW_X)
    assert_allclose(found[1, 3], expected, atol=1e-5)
    table, own = pmcore.item_table(fit, model=other), pmcore.item_table(fit).loc[held.columns]
    assert_allclose(table[["a", "b_se"]], own[["a", "b_se"]])
    assert_array_equal(table["n_answers"], held.count())
    with pytest.warns(UserWarning, match="'beta', which the model lacks"):
        pmcore.compute_log_likelihood(fit, pmcore.irt_model(held), draws=1)
    for wrong in (
        pmcore.irt_model(held.add_prefix("x"), covariates=NEW_X),
        pmcore.irt_model(held, "3pl", covariates=NEW_X),
        pmcore.irt_model(held, "1pl", covariates=NEW_X),
        pmcore.irt_model(held, covariates=pd.Series(NEW_X, held.index, name="age")),
    ):
        with pytest.raises(ValueError, match="another model"):
            pmcore.compute_log_likelihood(fit, wrong)


def test_the_total_is_weighted(fit):
    weights = np.linspace(0, 2, 300)
    other = pmcore.irt_model(NEW, covariates=NEW_X, weights=weights)
    found = pmcore.compute_log_likelihood(fit, other, total=True)["log_likelihood"]["y"]
    a, b, beta = at(fit, 1, 3)
    rows = plain.marginal_rows(NEW.to_numpy(), a, b, mu=beta * NEW_X)
    assert found[1, 3].item() == pytest.approx(weights @ rows)


def test_a_model_without_answers_predicts_every_cell_of_any_family():
    families, b = ["graded", "2pl", "partial_credit"], [[-1, 1], [0.5, np.nan], [1, -0.5]]
    with pm.Model(coords={"person": range(20_000), "item": list("uvw")}) as model:
        items = {"a": 1.5, "b": np.array(b), "family": families, "dims": ("person", "item")}
        pmcore.MarginalIRT("y", **items, mu=pm.Normal("mu", 1, 1e-6), sigma=1e-6)
        drawn = pmcore.sample_predictive(fit={"mu": 1.0}, draws=1, random_seed=0)
        prior = pmcore.sample_predictive(draws=1, random_seed=0)
        with pytest.raises(ValueError, match="no observed answers"):
            pmcore.compute_log_likelihood({"mu": 1.0})
    steps = np.exp([0, 0.5, 2.5])
    means = [expit(2.5) + expit(0.5), expit(1.0), steps @ [0, 1, 2] / steps.sum()]
    for y in (drawn["posterior_predictive"]["y"], prior["prior_predictive"]["y"]):
        assert_allclose(y.mean(("chain", "draw", "person")), means, atol=4 * 0.7 / 20_000**0.5)
    theta = pmcore.sample_abilities({"mu": 1.0}, model, persons=5)["posterior"]["theta"]
    assert_allclose(theta, np.ones((1, 100, 5)), atol=1e-4)


def test_a_point_gives_tables_and_scores(model):
    y = Y.to_numpy()[:200]
    small = pmcore.irt_model(y, covariates=X[:200])
    mean, sd = plain.posterior_moments(y, A, B, mu=0.8 * X[:200])
    scores = pmcore.score(TRUTH, model=small)
    assert_allclose(scores[["theta", "se"]].to_dataframe(), np.c_[mean, sd], atol=1e-4)
    loglik = plain.marginal_rows(y, A, B, mu=0.8 * X[:200]).sum()
    assert pmcore.fit_summary(TRUTH, model=small)["log_likelihood"] == pytest.approx(loglik)
    table = pmcore.item_table(TRUTH, model=model)
    assert_allclose(table["infit"], 1, atol=0.06)
    assert table["a_se"].isna().all()
    with pytest.raises(ValueError, match="model="):
        pmcore.item_table(TRUTH)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "tool", plain.long_cases(both_stacks=["sample", "find_MAP", "fit_laplace"], newest=["fit"])
)
def test_the_real_tools_results(tool):
    y = Y.to_numpy()[:150]
    with pm.Model() as model:
        pmcore.MarginalIRT("y", a=A, b=B, mu=pm.Normal("mu"), observed=y)
        if tool == "fit_laplace":
            import pymc_extras

            result = pymc_extras.fit_laplace(draws=20, progressbar=False, random_seed=0)
        elif tool == "sample":
            options = {"tune": 20, "chains": 1, "nuts_sampler": "pymc", "random_seed": 0}
            result = pm.sample(20, progressbar=False, compute_convergence_checks=False, **options)
        else:
            result = getattr(pm, tool)(**{"n": 20} if tool == "fit" else {}, progressbar=False)
    found = pmcore.compute_log_likelihood(result, model, draws=2)
    mu = found["posterior"]["mu"].to_numpy()[0, 1]
    assert_allclose(
        found["log_likelihood"]["y"][0, 1], plain.marginal_rows(y, A, B, mu=mu), atol=1e-5
    )


def test_a_check_holds_what_pandas_computes(model, fit):
    check = pmcore.predictive_check(model, fit, persons=np.arange(400), draws=5, random_seed=0)
    assert check["posterior_predictive"]["y"].shape == (2, 5, 400, 6)
    replicate = check["posterior_predictive"]["y"][1, 2].to_pandas().astype(float)
    assert_array_equal(replicate.isna(), Y[:400].isna())
    for frame, group, place in (
        (Y[:400], "observed_data", ()),
        (replicate, "posterior_predictive", (1, 2)),
    ):
        rest = [frame[item].corr(frame.drop(columns=item).mean(axis=1)) for item in frame]
        expected = {
            "total_score": frame.sum(axis=1),
            "item_mean": frame.mean(),
            "item_correlation": rest,
        }
        for name, values in expected.items():
            assert_allclose(check[group][name].to_numpy()[place], values, atol=1e-9)
    prior = pmcore.predictive_check(model, persons=50, draws=4, random_seed=0)
    assert prior["prior_predictive"]["item_mean"].shape == (1, 4, 6)


@pytest.mark.long
def test_a_1pl_fails_the_check_that_a_2pl_passes(model, fit):
    def worst(check):
        drawn = check["posterior_predictive"]["item_correlation"]
        gaps = check["observed_data"]["item_correlation"] - drawn.mean(("chain", "draw"))
        return abs(gaps / drawn.std(("chain", "draw"))).max()

    wrong = pmcore.irt_model(Y, "1pl", covariates=X)
    assert worst(pmcore.predictive_check(model, fit, random_seed=0)) < 3
    assert worst(pmcore.predictive_check(wrong, plain.fit(wrong), random_seed=0)) > 6


@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_a_check(model, fit):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    check = pmcore.predictive_check(model, fit, persons=1000, random_seed=0)
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(check, num_samples=5)
        pit = az.loo_pit(check, var_names="total_score")["total_score"]
    else:
        az.plot_ppc(check, num_pp_samples=5)
        pit = az.loo_pit(check, y="total_score")
    plt.close("all")
    # The largest gap allows for chance, and for the steps that 40 draws leave.
    assert stats.kstest(pit, "uniform").statistic < 1.63 / 1000**0.5 + 1 / 40
