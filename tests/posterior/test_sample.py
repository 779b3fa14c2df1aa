from dataclasses import replace
from importlib.metadata import version

import arviz as az
import numpy as np
import plain
import pymc as pm
import pytest
from packaging.version import Version

import pmcore
from pmcore._compat import groups_of
from pmcore._fitting import information
from pmcore._posterior import sample as sampling
from pmcore._posterior.checks.alarms import sampler_health
from pmcore._posterior.samplers import importance, nuts
from pmcore._posterior.samplers.proposal import Tails

Y, A, B, _ = plain.gentle(0, 20_000, 8)
MODEL = pmcore.two_pl(Y, abilities="marginal")
QUIET = {"progressbar": False, "random_seed": 0}
IMPORTANCE = {"sampler": "importance", "coreset_size": 500, **QUIET}


def flat(result, names="ab"):
    draws = [result["posterior"][name].to_numpy() for name in names]
    return np.concatenate([d.reshape(d.shape[0] * d.shape[1], -1) for d in draws], axis=1)


@pytest.fixture(scope="module")
def exact():
    """The full posterior's means and SDs, by importance sampling in plain NumPy."""
    patterns, counts = np.unique(Y, axis=0, return_counts=True)
    draws = flat(pmcore.sample(MODEL, coreset_size=None, laplace=True, **QUIET))
    rng, nodes = np.random.default_rng(0), np.linspace(-6, 6, 33)
    normal = rng.normal(size=(3000, 16))
    proposals = draws.mean(axis=0) + 1.05 * normal @ np.linalg.cholesky(np.cov(draws.T)).T
    logs = 0.5 * (normal**2).sum(axis=1)
    for k, (a, b) in enumerate(proposals.reshape(-1, 2, 8)):
        wrong, right = plain.log_probabilities(nodes, a, b)
        likelihood = np.exp(patterns @ (right - wrong).T + wrong.sum(axis=1) - nodes**2 / 2)
        logs[k] += counts @ np.log(likelihood.sum(axis=1))
        logs[k] -= ((a - 1.5) ** 2).sum() / 4.5 + (b**2).sum() / 18
    weights = np.exp(logs - logs.max())
    mean = np.average(proposals, axis=0, weights=weights)
    return mean, np.average((proposals - mean) ** 2, axis=0, weights=weights) ** 0.5


def assert_matches(result, exact):
    draws, (mean, sd) = flat(result), exact
    assert np.sqrt(np.mean(((draws.mean(axis=0) - mean) / sd) ** 2)) < 0.15
    assert 0.85 < (draws.std(axis=0) / sd).min() <= (draws.std(axis=0) / sd).max() < 1.15


@pytest.mark.long
def test_nuts_on_a_coreset_is_the_full_posterior(mislead, exact, tmp_path):
    # Uncorrected draws would be half an SD off.
    mislead(2.0)
    result = pmcore.sample(MODEL, coreset_size=500, chains=2, draws=500, tune=100, **QUIET)
    assert_matches(result, exact)
    assert result["coreset"].sizes["coreset_row"] == 500
    assert not result["sample_stats"]["diverging"].any()
    assert pmcore.check_posterior(result).summary()["r_hat"].max() < 1.03
    result.to_netcdf(tmp_path / "fit.nc")
    loaded = groups_of(pmcore.load(tmp_path / "fit.nc"))
    assert all(group.equals(loaded[name]) for name, group in groups_of(result).items())
    assert set(az.summary(result, var_names=["a"]).index) == {f"a[{i}]" for i in range(8)}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Do not trust")
def test_a_normal_force_is_exact_also_where_it_is_wrong(mislead, monkeypatch, exact):
    mislead(1.0)
    monkeypatch.setattr(nuts, "_gap_from_normal", lambda *_: 0.0)
    # The steps are left untuned, since no size makes up for a force that is this wrong.
    options = {"coreset_size": 500, "nuts_sampler": "pymc", "chains": 2, "tune": 0}
    result = pmcore.sample(MODEL, nuts={"step_scale": 1.0}, **options, **QUIET)
    assert_matches(result, exact)
    assert result["sample_stats"]["acceptance_rate"].mean() < 0.85


def test_the_metric_for_thousands_of_items_makes_good_proposals(monkeypatch):
    monkeypatch.setattr(information, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(information, "_MOST_WORK", 0)
    result = pmcore.sample(MODEL, draws=200, tune=0, check_draws=0, **IMPORTANCE)
    assert pmcore.check_posterior(result).efficiency > 0.5


def test_importance_sampling_is_the_full_posterior(exact, tmp_path):
    result = pmcore.sample(MODEL, draws=300, **IMPORTANCE)
    assert_matches(result, exact)
    result.to_netcdf(tmp_path / "fit.nc")
    check = pmcore.check_posterior(pmcore.load(tmp_path / "fit.nc"))
    assert check.trusted
    assert check.efficiency > 0.8
    assert "Pareto k" in repr(check)
    report = pmcore.compare(pmcore.sample(MODEL, coreset_size=None, laplace=True, **QUIET), result)
    assert report.agrees
    assert report.summary()["ess_coreset"].min() > 500


@pytest.fixture
def mislead(monkeypatch):
    """Move the coordinates' centre by so many of their SDs, in all."""

    def moved(distance, usual=sampling._coordinates):
        def coordinates(*arguments):
            found = usual(*arguments)
            step = found.covariance.root(np.full(16, distance / 4))
            return replace(found, offset=found.offset + step)

        monkeypatch.setattr(sampling, "_coordinates", coordinates)

    return moved


@pytest.mark.long
def test_a_poor_proposal_is_corrected_and_the_effective_size_says_what_it_cost(mislead, exact):
    mislead(1.0)
    result = pmcore.sample(MODEL, tune=0, **IMPORTANCE)
    assert_matches(result, exact)
    check = pmcore.check_posterior(result)
    # Normals one SD apart have weights with a mean square of e, and accept 2 Phi(-1 / sqrt(2)).
    assert check.efficiency == pytest.approx(1 / np.e, rel=0.25)
    assert result["sample_stats"]["acceptance_rate"].mean() == pytest.approx(0.48, abs=0.05)
    assert check.summary()["ess"].max() < 4000 / np.e


@pytest.mark.long
def test_a_normal_posterior_takes_one_step_a_draw_on_any_cores(exact):
    options = {"chains": 2, "draws": 400, "tune": 100, "check_draws": 0, **QUIET}
    options |= {"nuts_sampler": "nutpie"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nuts, "_ALL_BUT_NORMAL", 1.0)
        one, two = (pmcore.sample(MODEL, coreset_size=500, cores=k, **options) for k in (1, 2))
    np.testing.assert_array_equal(flat(one), flat(two))
    assert_matches(two, exact)
    if Version(version("nutpie")).release >= nuts._EXACT_SINCE:
        assert two["sample_stats"]["n_steps"].mean() < 1.5


def test_tuning_mends_a_proposal(mislead):
    mislead(2.0)
    result = pmcore.sample(MODEL, draws=100, check_draws=0, **IMPORTANCE)
    assert pmcore.check_posterior(result).efficiency > 0.8


@pytest.mark.long
def test_a_hopeless_proposal_hands_over_to_nuts(mislead, monkeypatch, exact):
    mislead(4.0)
    monkeypatch.setattr(importance, "_ROUNDS", 0)
    with pytest.warns(UserWarning, match="hands over to NUTS, since only"):
        result = pmcore.sample(MODEL, tune=100, draws=500, chains=2, **IMPORTANCE)
    assert_matches(result, exact)
    assert result["optimizer_result"].attrs["estimator"] == "nuts"
    assert "effective" in result["optimizer_result"].attrs["handed_over"]
    assert "diverging" in result["sample_stats"]


def test_wide_proposals_have_the_density_that_they_report():
    tails, rng = (
        Tails.of(np.array([[0, 2, -1]]), np.array([0.3, 0.1, 0.3])),
        np.random.default_rng(0),
    )
    points, wider = tails.widen(rng.standard_normal((100_000, 3)), rng)
    assert (points.var(axis=0) > 1.2).all()
    np.testing.assert_allclose(np.exp(-wider) @ points**2 / len(points), 1, atol=0.015)


def test_a_heavy_tail_is_found_in_the_first_proposals():
    class Counted:
        rows = 0

        def __call__(self, standard, gradient):
            self.rows += len(standard)
            return -1.5 * np.log1p(standard**2 / 2).sum(axis=1), -3 * standard / (2 + standard**2)

    target, before = Counted(), pmcore.set_threads(1)
    try:
        with pytest.raises(importance.PoorProposal):
            rng, blocks = np.random.default_rng(0), np.zeros((0, 1), int)
            importance.run_importance(target, blocks, (4, 10_000, 6), 500, rng, False)
    finally:
        pmcore.set_threads(before)
    # Six proposals for each of 40,000 draws would be the whole run.
    assert target.rows < 0.05 * 6 * 40_000


def test_heavy_tailed_weights_are_refused():
    weights = importance.Weights.of(np.random.default_rng(0).exponential(1.2, 10_000))
    assert weights.pareto_k == pytest.approx(1.2, abs=0.3)
    with pytest.raises(importance.PoorProposal, match="heavy tail"):
        weights._replace(efficiency=0.5).require_good()
    # A lighter tail is accepted only if enough of the proposals are effective.
    weights._replace(efficiency=0.5, pareto_k=0.65).require_good()
    with pytest.raises(importance.PoorProposal, match="heavy tail"):
        weights._replace(efficiency=0.15, pareto_k=0.65).require_good()


def test_importance_draws_do_not_depend_on_the_threads():
    found, before = [], pmcore.set_threads(1)
    try:
        for n_threads in (1, 2):
            pmcore.set_threads(n_threads)
            found.append(flat(pmcore.sample(MODEL, draws=60, check_draws=0, **IMPORTANCE)))
    finally:
        pmcore.set_threads(before)
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize(
    ("owner", "name", "calls", "kept"),
    [
        (importance.Walkers, "advance", 2, 125),
        (sampling, "visit", 0, 150),
        (sampling, "sampler_health", 0, 150),
    ],
)
def test_ctrl_c_keeps_the_finished_draws(monkeypatch, owner, name, calls, kept):
    usual, allowed = getattr(owner, name), iter(range(calls))

    def interrupted(*args, **kwargs):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return usual(*args, **kwargs)

    monkeypatch.setattr(owner, name, interrupted)
    result = pmcore.sample(MODEL, draws=150, **IMPORTANCE)
    assert result["posterior"].sizes["draw"] == kept
    assert pmcore.check_posterior(result).trusted == (kept < 150)


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
def test_laplace_integrates_abilities_out(abilities, exact):
    result = pmcore.sample(pmcore.two_pl(Y, abilities=abilities), laplace=True, **QUIET)
    assert_matches(result, exact)
    assert pmcore.check_posterior(result).trusted
    assert "theta" not in result["posterior"]
    mean, sd = plain.posterior_moments(Y[:200], exact[0][:8], exact[0][8:])
    np.testing.assert_allclose(result["abilities"]["theta"][:200], mean, atol=0.01)
    np.testing.assert_allclose(result["abilities"]["se"][:200], sd, atol=0.01)


@pytest.mark.parametrize("laplace", [True, False])
@pytest.mark.long
def test_the_check_measures_an_uncalibrated_coresets_error(laplace, exact):
    options = {"laplace": True} if laplace else {"nuts_sampler": "pymc", "draws": 200, "tune": 200}
    with pytest.warns(UserWarning, match="uncalibrated"):
        result = pmcore.sample(
            MODEL, coreset_size=4000, calibrate=False, chains=2, **options, **QUIET
        )
    check, actual = (
        pmcore.check_posterior(result),
        (flat(result).mean(axis=0) - exact[0]) / exact[1],
    )
    assert not check.trusted
    assert "calibrate=True" in check.verdict
    np.testing.assert_allclose(check.summary()["shift"], actual, rtol=0.25, atol=0.3)


@pytest.mark.long
def test_intervals_cover_the_truth():
    covered = []
    for seed in range(20):
        data = pmcore.simulate(50_000, 50, random_seed=seed)
        model = pmcore.two_pl(data["responses"], abilities="marginal")
        options = {"coreset_size": 2000, "laplace": True, "chains": 1, "check_draws": 0}
        result = pmcore.sample(model, progressbar=False, random_seed=seed, **options)
        low, high = np.quantile(flat(result), [0.05, 0.95], axis=0)
        truth = np.concatenate([data["a"], data["b"]])
        covered.append((low < truth) & (truth < high))
    assert 0.87 <= np.mean(covered) <= 0.93


@pytest.mark.long
def test_composed_model_with_a_learned_spread():
    rng = np.random.default_rng(2)
    x = rng.normal(size=10_000)
    y = plain.responses(rng, 10_000, np.ones(8), B, theta=0.6 * x + 1.4 * rng.normal(size=10_000))
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("beta") * x, pm.HalfNormal("sd", 2), shape=10_000)
        b = pm.Normal("b", 0, pm.HalfNormal("b_sd", 2), shape=8)
        pmcore.IRT("y", theta=theta, a=1, b=b, observed=y)
        result = pmcore.sample(
            coreset_size=800, nuts_sampler="pymc", chains=2, draws=400, tune=200, **QUIET
        )
    draws = flat(result, ["beta", "sd"])
    assert (np.abs(draws.mean(axis=0) - [0.6, 1.4]) < 4 * draws.std(axis=0)).all()
    assert draws.std(axis=0).max() < 0.03


@pytest.mark.long
def test_draws_piled_on_a_bound_are_flagged():
    rng = np.random.default_rng(0)
    y = plain.responses(rng, 2000, [9, *[1.2] * 7], B)
    model = pmcore.two_pl(y, abilities="marginal", bounds={"a": (0, 2.5)})
    with pytest.warns(UserWarning, match="on a bound"):
        result = pmcore.sample(model, sampler="importance", draws=200, check_draws=0, **QUIET)
    assert pmcore.item_table(result)["flags"].str.contains("at_bound").tolist() == [
        True,
        *[False] * 7,
    ]


def test_seeds_repeat():
    # None is the default of pm.sample, which a wrapper may hand on.
    one, other = (
        pmcore.sample(MODEL, draws=20, check_draws=0, **spelling, **QUIET)
        for spelling in ({"laplace": True}, {"sampler": "laplace", "idata_kwargs": None})
    )
    np.testing.assert_array_equal(flat(one), flat(other))
    assert "check_draws=0" in pmcore.check_posterior(one).verdict


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pmcore.two_pl(Y, priors="flat"), {}, 'abilities="marginal"'),
        (MODEL, {"initvals": {}}, "coreset_model"),
        (MODEL, {"laplace": True, "target_accept": 0.9}, "laplace=True"),
        (MODEL, {"sampler": "nutpie"}, "nuts_sampler="),
        (MODEL, {"sampler": "importance", "laplace": True}, "contradicts"),
        (MODEL, {"sampler": "importance", "cores": 2}, "cores= does not apply"),
        (MODEL, {"sampler": "importance", "tune": 5}, "tune is 5"),
        (MODEL, {"sampler": "laplace", "tune": 100}, "tune= does not apply"),
        (MODEL, {"draws": 0}, "draws is 0"),
        (MODEL, {"check_draws": 3}, "check_draws"),
        (MODEL, {"draws": 10**6, "log_likelihood": True}, r"GB.*persons=20_000"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        pmcore.sample(model, **options, **QUIET)


@pytest.mark.parametrize("draws", [5, 31])
def test_one_short_chain_is_not_trusted(draws):
    with pytest.warns(UserWarning, match="Do not trust.*take more draws"):
        options = {"draws": draws, "tune": 30, "chains": 1, "nuts_sampler": "pymc"}
        result = pmcore.sample(MODEL, coreset_size=1000, **options, **QUIET)
    assert not pmcore.check_posterior(result).trusted
    assert pmcore.fit_summary(result)["trusted"] is False


@pytest.mark.parametrize(
    ("chains", "draws", "known"),
    [(2, 4, True), (2, 3, False), (1, 8, True), (1, 7, False), (1, 1, False)],
)
def test_r_hat_needs_four_draws_a_chain_or_half(chains, draws, known):
    r_hat = sampler_health(np.random.default_rng(0).normal(size=(chains, draws, 3))).r_hat
    assert np.isfinite(r_hat).tolist() == [known] * 3


@pytest.mark.parametrize("laplace", [False, True])
@pytest.mark.parametrize("name", ["seed", "target_acept", "coreset"])
def test_a_misspelt_option_is_refused(name, laplace):
    with pytest.raises(TypeError, match=f"{name}= is not an option"):
        pmcore.sample(MODEL, laplace=laplace, **{name: 1})
