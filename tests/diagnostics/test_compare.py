from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmcore
from pmcore._compat import groups_of
from pmcore._diagnostics.compare import compare
from pmcore._results.format import pack

QUIET = {"random_seed": 0, "progressbar": False}
LAPLACE = {"laplace": True, "draws": 250, "check_draws": 0}
N, M, SIZE = 6_000, 6, 600


def changed(fit, group, attrs=None, **variables):
    groups = groups_of(fit)
    return pack(groups | {group: groups[group].assign(variables).assign_attrs(attrs or {})})


@pytest.fixture(scope="module")
def data():
    return pmcore.simulate(N, M, a=1.5, random_seed=0)


@pytest.fixture(scope="module")
def model(data):
    return pmcore.two_pl(data["responses"], abilities="marginal")


@pytest.fixture(scope="module")
def full(model):
    return pmcore.find_map(model, coreset_size=None, **QUIET)


@pytest.fixture(scope="module")
def core(model):
    return pmcore.find_map(model, coreset_size=SIZE, **QUIET)


@pytest.fixture(scope="module")
def plain(model):
    return pmcore.find_map(model, coreset_size=SIZE, calibrate=False, **QUIET)


@pytest.fixture(scope="module")
def posterior(model):
    return pmcore.sample(model, coreset_size=None, **LAPLACE, **QUIET)


def test_figures_equal_plain_numpy(full, plain):
    def items(fit, group):
        return np.concatenate([fit[group][name].values.ravel() for name in "ab"])

    report, gap = compare(full, plain), items(plain, "posterior") - items(full, "posterior")
    f_full, f_core = (-float(fit["optimizer_result"]["log_likelihood"]) for fit in (full, plain))
    abilities = plain["posterior"]["theta"].values - full["posterior"]["theta"].values
    se, other_se = items(full, "standard_errors"), items(plain, "standard_errors")
    assert_allclose(report.relative_error, abs(f_core - f_full) / f_full)
    assert_allclose(report.mad_items, np.abs(gap).sum() / M)
    assert_allclose(report.mad_abilities, np.abs(abilities).sum() / N)
    assert_allclose(report.rms_shift, np.sqrt(np.mean((gap / se) ** 2)))
    assert (report.full_rows, report.coreset_rows) == (N, SIZE)
    assert report.coreset_seconds == float(plain["optimizer_result"]["seconds"])
    table = report.summary()
    assert list(table.index) == [f"{name}[{i}]" for name in "ab" for i in range(M)]
    assert list(table) == ["full", "coreset", "sd", "shift", "sd_ratio", "overlap"]
    assert_allclose(table["shift"], gap / se)
    assert_allclose(table["sd_ratio"], other_se / se)


def test_only_the_calibrated_coreset_agrees(full, core, plain):
    good, bad = compare(full, core), compare(full, plain)
    assert good.agrees is True
    assert bad.agrees is False
    assert "calibrate=True" in bad.verdict
    assert repr(bad).startswith(bad.verdict)
    assert bad.summary()["shift"].abs().idxmax() in repr(bad)


def test_a_fit_equals_itself(full):
    report = compare(full, full)
    assert report.agrees
    assert report.relative_error == report.mad_items == report.rms_shift == 0
    assert_allclose(report.summary()[["sd_ratio", "overlap"]], 1)


@pytest.mark.parametrize(("half_widths", "overlap"), [(1, 1 / 3), (3, 0)])
def test_overlap_is_intersection_over_union(full, half_widths, overlap):
    items = full["item_statistics"]
    b = items["b"] + half_widths * stats.norm.ppf(0.95) * items["b_se"]
    table = compare(full, changed(full, "item_statistics", b=b)).summary()
    assert_allclose(table["overlap"].iloc[: 2 * M], [1] * M + [overlap] * M)


def test_right_estimates_with_wrong_errors_disagree(full, core):
    wider = changed(core, "item_statistics", a_se=2 * core["item_statistics"]["a_se"])
    report = compare(full, wider)
    assert not report.agrees
    assert f"{M} of {2 * M} parameters" in report.verdict
    assert "coreset_size=" in report.verdict


def test_unknown_errors_never_agree(full, core):
    unknown = changed(full, "item_statistics", a_se=np.nan * full["item_statistics"]["a_se"])
    report = compare(unknown, core)
    assert not report.agrees
    assert "unknown" in repr(report)


def test_an_unconverged_fit_does_not_agree_even_with_itself(model):
    with pytest.warns(UserWarning, match="did not converge"):
        early = pmcore.find_map(model, coreset_size=None, max_passes=2, **QUIET)
    report = compare(early, early)
    assert not report.agrees
    assert "coreset fit did not converge (max_passes)" in repr(report)


def test_reloaded_results_give_the_same_report(full, plain, tmp_path):
    full.to_netcdf(tmp_path / "full.nc")
    reloaded, fresh = compare(pmcore.load(tmp_path / "full.nc"), plain), compare(full, plain)
    assert repr(reloaded) == repr(fresh)
    pd.testing.assert_frame_equal(reloaded.summary(), fresh.summary())


@pytest.mark.parametrize("laplace", [False, True])
@pytest.mark.long
def test_anchors_are_fixed_and_shared_variables_have_rows(data, full, laplace):
    model = pmcore.two_pl(
        data["responses"],
        abilities="marginal",
        anchors=pmcore.item_table(full).iloc[:2][["a", "b"]],
        covariates=pd.DataFrame({"age": np.random.default_rng(1).normal(size=N)}),
    )
    fit = partial(pmcore.sample, **LAPLACE) if laplace else pmcore.find_map
    report = compare(*(fit(model, coreset_size=k, **QUIET) for k in (None, 2_000)))
    table = report.summary()
    assert report.agrees
    assert set(table.index[2 * M :]) == {"mu", "sigma", "beta[age]"}
    fixed = ["a[0]", "a[1]", "b[0]", "b[1]"]
    assert (table.loc[fixed, ["sd", "shift", "sd_ratio", "overlap"]] == [0, 0, 1, 1]).all(axis=None)
    assert_allclose(report.rms_shift, np.sqrt(np.mean(table["shift"].drop(fixed) ** 2)))


def test_a_users_names_add_no_repeats_and_no_persons():
    responses = pmcore.simulate(300, 40, a=1.5, random_seed=0)["responses"].values
    with pm.Model(coords={"pupil": range(300), "task": range(40)}) as model:
        slope = pm.LogNormal("slope", 0, 0.5)
        b = pm.Normal("hardness", pm.Normal("centre", 0, 1), 2, dims="task")
        skill = pm.Normal("skill", dims="pupil")
        pm.Deterministic("points", 500 + 100 * skill, dims="pupil")
        pmcore.IRT("y", theta=skill, a=slope, b=b, observed=responses, dims=("pupil", "task"))
    fit = pmcore.find_map(model, coreset_size=None, **QUIET)
    rows = compare(fit, fit).summary().index
    assert list(rows) == ["a", *(f"b[{i}]" for i in range(40)), "centre"]


@pytest.mark.long
def test_nuts_reports_its_health_and_few_draws_do_not_agree(model, posterior):
    options = {"draws": 50, "tune": 100, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    # So few draws leave some R-hat above 1.01.
    with pytest.warns(UserWarning, match="R-hat"):
        nuts = pmcore.sample(model, coreset_size=SIZE, **options, **QUIET)
    report, draws = compare(posterior, nuts), groups_of(nuts)["posterior"][["b"]]
    table, reference = report.summary().iloc[M:], posterior["posterior"]["b"].values.reshape(-1, M)
    shift = (draws["b"].values.mean(axis=(0, 1)) - reference.mean(axis=0)) / reference.std(axis=0)
    assert_allclose(table["shift"], shift)
    assert_allclose(table["r_hat_coreset"], az.rhat(draws)["b"])
    assert_allclose(table["ess_coreset"], az.ess(draws)["b"])
    assert "r_hat_full" not in table
    assert not report.agrees
    assert "R-hat" in report.verdict


def test_other_data_is_refused(data, full):
    def fit(responses, **options):
        model = pmcore.two_pl(responses, abilities="marginal", **options)
        return pmcore.find_map(model, coreset_size=None, **QUIET)

    responses = data["responses"].values
    flipped = responses.copy()
    flipped[N // 2, 0] ^= 1
    with pytest.raises(ValueError, match=r"different data.*responses"):
        compare(full, fit(flipped))
    with pytest.raises(ValueError, match=r"different data.*weights"):
        compare(full, fit(responses, weights=np.linspace(1, 2, N)))
    with pytest.raises(ValueError, match=r"different data.*item 0 of full is 'u'"):
        compare(full, fit(pd.DataFrame(responses, columns=list("uvwxyz"))))


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"abilities": "joint"}, "marginal abilities, but coreset has joint"),
        ({"layout": f"a[1], b[{M}]"}, r"free variables .* has a\[1\]"),
    ],
)
def test_other_models_are_refused(full, core, attrs, message):
    with pytest.raises(ValueError, match=message):
        compare(full, changed(core, "optimizer_result", attrs))


def test_other_families_are_refused(full, core):
    kinds = core["item_statistics"].attrs["kinds"].replace("2pl", "3pl")
    with pytest.raises(ValueError, match="has 2pl items, but coreset has 3pl items"):
        compare(full, changed(core, "item_statistics", {"kinds": kinds}))


def test_mixed_estimators_wrong_order_and_other_objects_are_refused(full, core, posterior):
    with pytest.raises(ValueError, match="is a mode, but coreset is a posterior"):
        compare(full, posterior)
    with pytest.raises(ValueError, match="Swap"):
        compare(core, full)
    with pytest.raises(ValueError, match="coreset is a dict"):
        compare(full, {})
