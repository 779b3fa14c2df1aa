"""No default prior or bound decides an answer unheard."""

import numpy as np
import pandas as pd
import plain
import preliz as pz
import pymc as pm
import pytest
from plain import AWKWARD, fit, mode, record, se
from pymc_extras.prior import Prior
from scipy import stats

import pmcore
from pmcore._models.building.student import CutStudentT


def marginal(y, builder=pmcore.two_pl, **options):
    return builder(y, abilities="marginal", **options)


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, np.inf), (0.1, 0.9)])
def test_the_default_prior_is_a_cut_student_t(bounds):
    dist, whole = CutStudentT.dist(0.4, 1.5, *bounds, size=4000), stats.t(4, 0.4, 1.5)
    draws = pm.draw(dist, random_seed=0, mode="FAST_COMPILE")
    low, high = whole.cdf(bounds)
    assert stats.kstest((whole.cdf(draws) - low) / (high - low), "uniform").pvalue > 0.01
    found = pm.logp(dist, draws).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, whole.logpdf(draws) - np.log(high - low))


def test_a_slope_of_either_sign_has_that_prior_on_its_size():
    dist = CutStudentT.dist(1.5, 1.5, np.array([-np.inf, 0]), np.inf, True, size=(2000, 2))
    draws, whole = pm.draw(dist, random_seed=0, mode="FAST_COMPILE"), stats.t(4, 1.5, 1.5)
    np.testing.assert_allclose((draws < 0).mean(axis=0), [0.5, 0], atol=0.04)
    assert stats.kstest(whole.sf(abs(draws.ravel())) / whole.sf(0), "uniform").pvalue > 0.01
    found = pm.logp(dist, draws).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, whole.logpdf(abs(draws)) - np.log(whole.sf(0) * np.r_[2, 1]))


@pytest.mark.parametrize("m", [20, 70])
@pytest.mark.long
def test_steep_items_are_near_maximum_likelihood(m):
    rng = np.random.default_rng(m)
    a = rng.lognormal(1.4, 0.4, m)
    y = plain.responses(rng, 3000, a, a * rng.normal(0, 0.7, m))
    usual, free = fit(marginal(y)), fit(marginal(y, priors="flat"))
    assert mode(usual, "a").max() > 6
    assert plain.rms_shift(free, usual) < 0.7
    with pytest.warns(UserWarning, match="on a bound: widen it"):
        paper = fit(marginal(y, bounds="paper"))
    table = pmcore.item_table(paper)
    room = np.minimum((5 - table["a"]) / table["a_se"], (6 - table["b"].abs()) / table["b_se"])
    flagged = table["flags"].str.contains("at_bound")
    assert flagged[room < 1e-3].all()
    assert (room[flagged] < 0.1).all()
    assert (table["a"].max(), flagged.any()) == (pytest.approx(5, abs=1e-3), True)


@pytest.mark.parametrize("name", ["lsat6", "lsat7", "sat12", "czmatura2019_math"])
@pytest.mark.parametrize("builder", [pmcore.one_pl, pmcore.two_pl])
# A 2PL has no guessing, so SAT12's weakest persons look too few for a normal population.
@pytest.mark.filterwarnings("ignore:(?s).*clearly not normal")
@pytest.mark.long
def test_classic_data_is_where_the_papers_priors_put_it(real_data, name, builder):
    y = pd.read_csv(real_data / f"{name}.csv.gz")
    old, new = (fit(marginal(y, builder, bounds=bounds)) for bounds in ("paper", None))
    for parameter in "ab":
        assert (
            np.max(np.abs(mode(new, parameter) - mode(old, parameter)) / se(old, parameter)) < 0.5
        )


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    theta = stats.zscore(rng.normal(size=200))
    a, b = rng.lognormal(0, 0.3, 1400), rng.normal(-1, 1.2, 1400)
    return plain.responses(rng, 200, a, b, theta=theta), theta


@pytest.mark.parametrize("how", ["mode", "posterior"])
@pytest.mark.long
def test_the_persons_set_the_scale_of_wide_data(wide, how):
    y, theta = wide
    with pytest.warns(UserWarning, match="slope on its lower bound|on a bound|all right") as caught:
        if how == "mode":
            result = fit(marginal(y))
        else:
            options = {"draws": 20, "chains": 1, "check_draws": 0, "progressbar": False}
            result = pmcore.sample(marginal(y), laplace=True, random_seed=0, **options)
    assert not any("setting the scale" in str(each.message) for each in caught)
    found = result["abilities"]
    assert np.mean(np.abs(found["theta"] - theta) < 2 * found["se"]) > 0.9
    assert record(result, "n_parameters") == 2800


@pytest.mark.long
def test_a_dozen_systems_keep_their_scale_on_thousands_of_tasks():
    rng = np.random.default_rng(0)
    theta = stats.zscore(rng.normal(size=12))
    y = plain.responses(rng, 12, rng.lognormal(0.4, 0.3, 5000), rng.normal(size=5000), theta=theta)
    result = fit(marginal(y), expect=[AWKWARD])
    found = result["abilities"]["theta"].to_numpy()
    # A dozen draws of a standard normal tell its mean to 0.29, and its SD to 0.2.
    np.testing.assert_allclose([found.mean(), found.std()], [0, 1], atol=0.15)
    assert np.corrcoef(found, theta)[0, 1] > 0.99
    assert record(result, "converged")


@pytest.mark.long
def test_slopes_do_not_run_away_where_twenty_systems_bunch():
    rng = np.random.default_rng(0)
    theta = stats.zscore(np.r_[rng.normal(-2, 0.7, 6), rng.normal(0, 0.3, 14)])
    a = rng.lognormal(0.8, 0.4, 500)
    y = plain.responses(rng, 20, a, a * rng.normal(1.2, 1, 500), theta=theta)
    result = fit(marginal(y), expect=[AWKWARD])
    assert 0.5 < np.median(mode(result, "a")) / np.median(a) < 2
    found = result["abilities"]
    assert np.mean(np.abs(found["theta"] - theta) < 3 * found["se"]) > 0.8


def test_priors_that_set_the_scale_are_named(wide):
    with pytest.warns(UserWarning, match="outweigh the 200 persons in setting the scale"):
        fit(marginal(wide[0], bounds="paper"))


@pytest.mark.parametrize(("abilities", "n_anchors"), [("joint", 30), ("marginal", 8)])
@pytest.mark.parametrize(("centre", "sd"), [(500, 100), (50, 4), (-3, 0.1)])
@pytest.mark.long
def test_anchors_on_any_reporting_scale(centre, sd, abilities, n_anchors):
    rng = np.random.default_rng(0)
    a, difficulty = rng.uniform(0.8, 1.8, 30) / sd, centre + sd * rng.uniform(-1.5, 1.5, 30)
    theta = rng.normal(centre + sd / 2, sd, 1000)
    y = plain.responses(rng, 1000, a, a * difficulty, theta=theta)
    anchors = pd.DataFrame({"a": a, "difficulty": difficulty}).iloc[:n_anchors]
    result = fit(pmcore.two_pl(y, abilities=abilities, anchors=anchors))
    for name, true in (("mu", theta.mean()), ("sigma", theta.std())):
        assert abs(mode(result, name) - true) < 3 * se(result, name) < 0.2 * sd
    assert np.abs(mode(result, "difficulty") - difficulty).max() < 0.6 * sd


@pytest.mark.long
def test_each_scale_has_its_own_unit():
    rng, scale = np.random.default_rng(3), np.repeat([0, 1], 6)
    a, b, group = rng.uniform(1, 1.8, 12), np.tile(np.linspace(-1, 1, 6), 2), np.arange(900) % 2
    x = rng.normal(size=(900, 1))
    theta = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 900) + 0.4 * (x + group[:, None])
    y, found = rng.logistic(size=(900, 12)) < a * theta[:, scale] - b, []
    for centre, sd in (0, 1), (50, 10):
        anchors = pd.DataFrame({"a": a / sd, "b": b + a * centre / sd}).iloc[:3]
        options = {"scales": scale, "groups": group, "covariates": x, "dif": [4, 10]}
        result = fit(pmcore.irt_model(y, anchors=anchors, **options))
        mu, sigma, beta = (mode(result, name) for name in ("mu", "sigma", "beta"))
        found.append(np.vstack([mu - [centre, 0], sigma, beta]) / [sd, 1])
    np.testing.assert_allclose(*found, atol=0.003)


@pytest.mark.parametrize("options", [{}, {"mu": "flat"}])
def test_difficulties_that_sum_to_zero_free_the_mean(options):
    rng = np.random.default_rng(0)
    y = plain.responses(
        rng, 2000, np.ones(9), np.linspace(-1, 1, 9), theta=rng.normal(1.2, 1, 2000)
    )
    priors = {"a": 1, "b": pm.ZeroSumNormal.dist(3, shape=9)} | options
    result = fit(marginal(y, pmcore.one_pl, priors=priors))
    np.testing.assert_allclose([mode(result, "mu"), mode(result, "sigma")], [1.2, 1], atol=0.08)


@pytest.mark.parametrize("n", [1, 4])
def test_a_few_persons_keep_the_errors_of_their_scores(n):
    y, a, b, _ = plain.gentle(0, 1, 30, theta=[0.5])
    y = y.repeat(n, axis=0)
    result = fit(marginal(y, anchors=pd.DataFrame({"a": a, "b": b})), expect=[AWKWARD])
    # Equal persons can at best be pooled.
    alone, found = plain.posterior_moments(y, a, b)[1], pmcore.score(result, y)["se"]
    assert (0.9 * alone / np.sqrt(n) < found).all()
    assert (found < alone).all()


Y, A, B, C = plain.gentle(0, 1500, 12, guessing=True)


@pytest.mark.parametrize(
    "columns",
    [
        {"discrimination": A, "difficulty": B / A, "guessing": C},
        {"a1": A, "d": -B, "g": C, "u": 1.0},
        {"disc": A, "diff": B / A, "c": C, "item": range(12)},
        {"a": A, "b": B, "d": -B, "c": C, "a_se": 0.1, "flags": ""},
    ],
)
def test_anchors_by_any_usual_names(columns):
    table = pmcore.item_table(fit(marginal(Y, pmcore.three_pl, anchors=pd.DataFrame(columns))))
    np.testing.assert_allclose(table[["a", "b", "c"]].T, [A, B, C])


def test_mirts_thresholds_as_anchors():
    y = pmcore.simulate(600, 4, family="graded", n_categories=3, a=1.2, random_seed=0)["responses"]
    anchors = pd.DataFrame({"a1": 1.2, "d1": [1.0, 1.0], "d2": [-0.5, 0.5], "d0": [None, 0]})
    model = pmcore.irt_model(y, ["graded", "partial_credit"] * 2, anchors=anchors)
    np.testing.assert_allclose(mode(fit(model, expect=[AWKWARD]), "b")[:2], [[-1, 0.5], [-1, 0.5]])


def test_rasch_anchors_may_be_difficulties():
    model = marginal(
        Y, pmcore.one_pl, priors={"a": 1.7}, anchors=pd.DataFrame({"difficulty": B[:3]})
    )
    np.testing.assert_allclose(mode(fit(model), "b")[:3], 1.7 * B[:3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anchors": pd.DataFrame({"a": A, "location": B})}, "column 'location'"),
        ({"anchors": pd.DataFrame({"a": A, "b": B, "g": 0.0})}, "IRTpars"),
        ({"anchors": pd.DataFrame({"a": A, "d": B, "g": 0.2})}, "guessing.*three_pl"),
        ({"anchors": pd.DataFrame({"a": A, "d": B, "u": 0.9})}, "4pl"),
        ({"anchors": pd.DataFrame({"a": A, "slope": A})}, "both 'a' and 'slope'"),
        ({"anchors": pd.DataFrame({"a": A, "b": B, "d": B})}, "is not -d"),
        ({"anchors": pd.DataFrame({"a": np.nan, "difficulty": B})}, "no slope"),
        ({"anchors": pd.DataFrame({"a": A, "b": B, "family": "2pl probit"})}, "2pl probit"),
        ({"anchors": pd.DataFrame({"a": A, "b_2": B})}, "column 'b_2'"),
        ({"anchors": {0: {"a": 1, "bb": 0}}}, "column 'bb'"),
        ({"anchors": {0: (1, 0, 0, 1, 5)}}, "has 5 values"),
        ({"priors": {"a": pd.Series({3: 1.0})}}, "1 of 12 items"),
        ({"bounds": "wide"}, 'Give "paper"'),
        ({"covariates": pd.get_dummies(np.arange(1500) % 3)}, "follows from the others"),
    ],
)
def test_what_would_have_no_effect_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        marginal(Y, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"anchors": pd.DataFrame({"a": A}), "bounds": {"a": (0, 3)}},
        {"anchors": pd.DataFrame({"b": B}), "priors": {"b": pm.Normal.dist()}},
        {"anchors": pd.DataFrame({"b": B * np.nan})},
        {"priors": {"sigma": "flat"}},
    ],
)
def test_what_is_overruled_gets_a_warning(options):
    with pytest.warns(UserWarning, match="has no effect|fixes nothing"):
        marginal(Y, **options)


def test_a_logistic_table_is_no_anchor_for_probit_items():
    with pytest.raises(ValueError, match="family 2pl, and here it is 2pl probit"):
        pmcore.irt_model(Y, link="probit", anchors=pmcore.item_table(fit(marginal(Y))).iloc[:5])


@pytest.mark.parametrize(("m", "n_categories"), [(10, 5), (30, 7)])
@pytest.mark.long
def test_steep_lopsided_thresholds_leave_the_scale_alone(m, n_categories):
    rng = np.random.default_rng(0)
    a, theta = rng.uniform(2, 3.5, m), stats.zscore(rng.normal(size=800))
    b = a[:, None] * (rng.normal(0, 0.2, (m, 1)) + np.linspace(0, 1.7, n_categories - 1))
    y = pmcore.simulate(800, m, family="graded", a=a, b=b, theta=theta, random_seed=0)["responses"]
    usual, free = (
        fit(pmcore.irt_model(y, "graded", priors=p), expect=[AWKWARD]) for p in (None, "flat")
    )
    assert plain.rms_shift(free, usual, ["a", "difficulty"]) < 0.5


@pytest.mark.parametrize(
    "prior", [pz.LogNormal(0, 0.5), Prior("LogNormal", mu=0, sigma=0.5)], ids=["preliz", "extras"]
)
@pytest.mark.parametrize("builder", [pmcore.one_pl, pmcore.two_pl])
def test_other_libraries_priors_equal_pymcs(builder, prior):
    found, expected = (
        fit(marginal(Y, builder, priors={"a": each})) for each in (prior, pm.LogNormal.dist(0, 0.5))
    )
    np.testing.assert_allclose(mode(found, "a"), mode(expected, "a"), rtol=1e-5)


def test_a_cut_preliz_prior():
    prior = pz.Truncated(pz.Normal(1, 1), 0.0, 1.0)
    assert mode(fit(marginal(Y, priors={"a": prior}), expect=[AWKWARD]), "a").max() <= 1


def test_a_custom_logp_may_use_other_free_variables():
    found = []
    for closure in (True, False):
        with pm.Model() as model:
            centre = pm.Normal("centre", 1, 1)
            if closure:
                logp = lambda v, at=(centre,): pm.logp(pm.Normal.dist(at[0], 0.3), v)  # noqa: E731
                a = pm.CustomDist("a", logp=logp, shape=12, initval=np.ones(12))
            else:
                a = pm.Normal("a", centre, 0.3, shape=12)
            pmcore.MarginalIRT("y", a=a, b=pm.Normal("b", 0, 3, shape=12), observed=Y)
        found.append(mode(fit(model), "a"))
    np.testing.assert_allclose(*found, atol=0.01)


def test_a_fit_with_nothing_free_prints_nothing(capfd):
    anchors = pd.DataFrame({"a": A, "b": B})
    fit(marginal(Y, anchors=anchors, priors={"mu": 0, "sigma": 1}), expect=[AWKWARD])
    assert capfd.readouterr() == ("", "")
