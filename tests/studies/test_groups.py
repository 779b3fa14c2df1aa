"""A mean and SD for each group, items that differ by group, and several IRT variables."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from ordered import KINDS, Case, rms
from plain import AWKWARD, fit, mode, record, se
from scipy import sparse

import pmcore
from pmcore._ops.graphs import interpret

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")


def shifted(seed, n, m=10, n_groups=3, shift=0.6):
    """Return answers whose first item is harder in the last group, and the groups."""
    rng = np.random.default_rng(seed)
    group, a, b = rng.integers(0, n_groups, n), rng.uniform(0.9, 1.8, m), rng.normal(0, 0.8, m)
    b = np.tile(b, (n, 1))
    b[group == n_groups - 1, 0] += shift
    logit = np.outer(rng.normal(0.3 * group, 1 + 0.1 * group), a) - b
    return (rng.logistic(size=(n, m)) < logit).astype(np.uint8), group


Y, GROUP = shifted(0, 9000)


@pytest.mark.parametrize(("result", "family"), [(0, "partial_credit"), (1, "graded")])
def test_eleven_weighted_groups(real_data, result, family):
    sets = json.loads((real_data / "ordered" / "reference.json").read_text())["data_sets"]
    expected, path = sets["cdm_mg"]["results"][result], real_data / "ordered" / "cdm_mg.csv.gz"
    data = pmcore.read_responses(path, categories="infer", person_data=["group", "weight"])
    weights = data.person_data["weight"] / data.person_data["weight"].mean()
    found = fit(pmcore.irt_model(data, family, groups="group", weights=weights, priors="flat"))
    assert record(found, "log_likelihood") == pytest.approx(
        expected["our_check"]["log_likelihood"], abs=0.5
    )
    assert list(found["posterior"]["group"]) == expected["our_groups"]["group"]
    assert_allclose(mode(found, "mu"), expected["our_groups"]["mean"], atol=0.003)
    assert_allclose(mode(found, "sigma"), expected["our_groups"]["sd"], atol=0.003)


@pytest.mark.parametrize("first", [40, 3000])
@pytest.mark.long
def test_small_groups_keep_their_errors_on_a_coreset(first):
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(100), [first, *np.geomspace(25, 4000, 99).astype(int)])
    theta = rng.normal(rng.normal(0, 0.5, 100)[group], rng.uniform(0.8, 1.2, 100)[group])
    model = pmcore.irt_model(plain.gentle(1, group.size, 15, theta=theta)[0], groups=group)
    full, core = fit(model, coreset_size=None), fit(model)
    assert record(core, "coreset_size") < group.size / 4
    for name in ("mu", "sigma"):
        assert_allclose(se(core, name), se(full, name), rtol=0.1)
        assert (np.abs(mode(core, name) - mode(full, name)) <= 0.1 * se(full, name)).all()


def test_the_order_of_groups_and_what_sets_the_scale():
    labels = pd.Categorical(np.array(["c", "a", "b"])[GROUP], ["c", "unused", "a", "b"])
    with pytest.warns(UserWarning, match="'unused' have no persons"):
        own = fit(pmcore.irt_model(Y, groups=labels))
    assert list(own["posterior"]["group"]) == ["c", "a", "b"]
    assert (mode(own, "mu")[0], mode(own, "sigma")[0], se(own, "mu")[0]) == (0, 1, 0)
    linked = fit(pmcore.irt_model(Y, groups=list(labels), anchors=pmcore.item_table(own)[1:]))
    assert list(linked["posterior"]["group"]) == ["a", "b", "c"] and se(linked, "mu").all()
    assert_allclose(mode(linked, "mu"), mode(own, "mu")[[1, 2, 0]], atol=2e-3)
    joint = fit(pmcore.irt_model(Y, groups=GROUP, abilities="joint"))
    assert_allclose(mode(joint, "mu"), mode(own, "mu"), atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_dif_is_each_groups_own_items(kind):
    case, group = Case(kind, n=2400), np.arange(2400) % 3
    model = pmcore.irt_model(case.y, **case.options, groups=group, dif=[0, 3])
    result = fit(model)
    assert record(result, "converged") and not mode(result, "dif_b")[0].any()
    assert result["posterior"]["dif_b"].dims[2:] == ("group", "dif_item")
    total = 0.0
    for g in range(3):
        items = {name: mode(result, name).copy() for name in case.items}
        for name in "ab":
            items[name].T[..., [0, 3]] += mode(result, f"dif_{name}")[g]
        total += case.marginal_rows(mode(result, "mu")[g], mode(result, "sigma")[g], items)[
            g::3
        ].sum()
    assert record(result, "log_likelihood") == pytest.approx(total, abs=0.01)


@pytest.fixture(scope="module")
def with_dif():
    model = pmcore.irt_model(Y, groups=GROUP, dif=[0, 1], priors="flat")
    return model, fit(model, coreset_size=None)


def test_dif_equals_a_column_for_each_group(with_dif):
    wide = np.where(GROUP[:, None, None] == np.arange(3), Y[:, :2, None], np.nan).reshape(-1, 6)
    split = pmcore.item_table(
        fit(pmcore.irt_model(np.c_[wide, Y[:, 2:]], groups=GROUP, priors="flat"))
    )
    table = pmcore.item_table(with_dif[1])
    assert list(table.index[:4]) == ["0", "0 [1]", "0 [2]", "1"]
    assert_allclose(table[["a", "b", "a_se", "b_se"]], split[["a", "b", "a_se", "b_se"]], atol=1e-3)
    truth, (_, result) = [[0, 0], [0, 0], [0.6, 0]], with_dif
    assert (np.abs(mode(result, "dif_b") - truth) <= 3 * se(result, "dif_b")).all()


@pytest.mark.parametrize("source", ["dask", "sparse", "disk"])
@pytest.mark.long
def test_any_storage(source, tmp_path):
    # Shuffling half of the items within groups makes a second ability.
    answers, order = Y.copy(), np.argsort(GROUP, kind="stable")
    answers[order, 1::2] = Y[np.lexsort((np.random.default_rng(0).random(9000), GROUP)), 1::2]
    np.save(tmp_path / "y.npy", answers)
    stored = {
        "dask": lambda: da.from_array(answers, (2500, -1)),
        "sparse": lambda: pmcore.as_responses(sparse.csr_array(answers), absent="wrong"),
        "disk": lambda: pmcore.read_responses(tmp_path / "y.npy", on_disk=True),
    }[source]()
    options = {"groups": GROUP, "dif": [0], "scales": [0, 1] * 5}
    models = [pmcore.irt_model(y, **options) for y in (stored, answers)]
    found, expected = (
        pmcore.robust_errors(fit(model, coreset_size=1500), model, clusters=np.arange(9000) // 9)
        for model in models
    )
    assert_allclose(mode(found, "dif_b"), mode(expected, "dif_b"), atol=1e-4)
    assert_allclose(se(found, "mu"), se(expected, "mu"), rtol=1e-3)
    tables = [pmcore.dif_table(found, y, GROUP) for y in (stored, answers)]
    pd.testing.assert_frame_equal(
        *(t[["n_answers", "md", "rmsd", "flag"]] for t in tables), atol=1e-4
    )
    # Other blocks can end the null model's refit a step sooner. A shift's error is about 0.1.
    assert_allclose(*(table["shift"] for table in tables), atol=0.01)


@pytest.mark.long
def test_the_screen_settles_where_two_scales_measure_one_thing():
    model = pmcore.irt_model(Y[:3000], scales=[0, 1] * 5, priors={"correlation": 0.9})
    flags = pmcore.dif_table(fit(model), Y[:3000], GROUP[:3000])["flag"]
    assert not flags.drop(0).any()


@pytest.mark.parametrize("backend", ["FAST_COMPILE", pytest.param("JAX", marks=pytest.mark.long)])
def test_the_models_own_logp_has_the_versions(backend):
    model = pmcore.irt_model(Y[:200], groups=GROUP[:200], dif=[0])
    point = model.initial_point() | {"dif_b_free": np.array([0.5, -1.0])}
    a, b = model.compile_fn(
        model.replace_rvs_by_values([model["a"], model["b"]]),
        inputs=model.value_vars,
        on_unused_input="ignore",
        mode="FAST_COMPILE",
    )(point)
    rows = model.compile_fn(
        model.logp(model["y"], sum=False)[0],
        inputs=model.value_vars,
        on_unused_input="ignore",
        mode=backend,
    )(point)
    for g, extra in enumerate([0, 0.5, -1.0]):
        own = GROUP[:200] == g
        expected = plain.marginal_rows(Y[:200][own], a, b + extra * (np.arange(10) == 0))
        assert_allclose(np.asarray(rows)[own], expected, atol=1e-5)


def test_draws_follow_the_groups_items(with_dif):
    model, result = with_dif
    seen = pd.DataFrame(Y).groupby(GROUP).mean()
    drawn = pmcore.sample_predictive(model, result, draws=10, random_seed=0)["posterior_predictive"]
    assert_allclose(
        pd.DataFrame(drawn["y"].values[0].mean(0)).groupby(GROUP).mean(), seen, atol=0.025
    )
    model = pmcore.irt_model(Y, groups=GROUP, dif=[0, 1])
    fixed = pm.do(model, {rv.name: mode(result, rv.name) for rv in model.free_RVs})
    assert_allclose(
        pd.DataFrame(interpret([], [fixed["y"]])()[0]).groupby(GROUP).mean(), seen, atol=0.06
    )


def test_scores_by_group(with_dif, tmp_path):
    model, result = with_dif
    result.to_netcdf(tmp_path / "fit.nc")
    result, own = pmcore.load(tmp_path / "fit.nc"), result["abilities"]["theta"].values
    assert_allclose(pmcore.score(result, model=model)["theta"], own, atol=1e-6)
    backwards = pd.DataFrame(Y).iloc[:, ::-1]
    assert_allclose(pmcore.score(result, backwards, groups=GROUP)["theta"], own, atol=1e-6)
    assert_allclose(
        pmcore.score(result, Y[GROUP == 2], groups=2)["theta"], own[GROUP == 2], atol=1e-6
    )
    prior = {name: mode(result, name)[GROUP] for name in ("mu", "sigma")}
    assert_allclose(
        pmcore.score(pmcore.item_table(result), Y, groups=GROUP, **prior)["theta"], own, atol=1e-6
    )
    with pytest.raises(ValueError, match="differ by group"):
        pmcore.score(result, Y)
    with pytest.raises(ValueError, match="label 7, which was not fitted"):
        pmcore.score(result, Y[:1], groups=[7])


def test_new_persons_of_known_groups():
    labels = np.array(["x", "y", "z"])[GROUP]
    model = pmcore.irt_model(Y, groups=labels, dif=[0])
    result, some = fit(model), labels == "z"
    pm.set_data({"responses": Y[some], "groups": labels[some]}, model)
    assert_allclose(
        pmcore.score(result, model=model)["theta"], result["abilities"]["theta"][some], atol=1e-6
    )


def test_a_fixed_slope_has_no_dif():
    result = fit(pmcore.irt_model(Y, "1pl", groups=GROUP, dif=[0]))
    assert not mode(result, "dif_a").any() and mode(result, "dif_b")[2, 0] > 0.3


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.long
def test_dif_on_all_items_counts_the_links_uncertainty(dense, monkeypatch):
    model = pmcore.irt_model(Y, groups=GROUP, dif="all")
    exact, plainly = fit(model), fit(pmcore.irt_model(Y, groups=GROUP))
    if not dense:
        for name in ("_ALWAYS_DENSE", "_MOST_WORK"):
            monkeypatch.setattr(pmcore._fitting.information, name, 0)
    result = fit(model, coreset_size=None)
    assert record(result, "converged") and record(result, "n_passes") < 60
    assert_allclose(se(result, "mu"), se(exact, "mu"), rtol=0.1)
    assert (se(result, "mu")[1:] > 2 * se(plainly, "mu")[1:]).all()
    assert np.unravel_index(mode(result, "dif_b").argmax(), (3, 10)) == (2, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": GROUP[:5]}, r"groups has shape \(5,\)"),
        (
            {"groups": np.where(np.arange(9000) == 4, np.nan, GROUP)},
            "no label for 1 person.*such as 4",
        ),
        ({"groups": pd.Series(GROUP)[::-1]}, "same order"),
        ({"groups": "country"}, r"person_data=\['country'\]"),
        ({"groups": GROUP, "weights": GROUP != 1}, "1 have only persons of weight 0"),
        ({"groups": GROUP, "covariates": GROUP - 1.0}, "do not vary within groups"),
        ({"dif": [0]}, "Give groups="),
        ({"groups": GROUP, "dif": [77]}, "item 77"),
        ({"groups": GROUP, "dif": "all", "priors": "flat"}, "no prior to hold dif_b"),
        ({"groups": GROUP, "dif": range(10)}, "no prior to hold dif_b"),
        ({"groups": GROUP, "dif": [0, 1], "scales": [0] * 2 + [1] * 8}, "of the scale 0 differs"),
        ({"groups": GROUP, "dif": [0], "abilities": "joint"}, "integrated out"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pmcore.irt_model(Y, **options)


def two_forms(kind):
    """Two samples whose forms share four items. The second has a covariate, and its own weights."""
    first, second = GROUP < 2, GROUP == 2
    x = np.linspace(-1, 1, second.sum())
    with pm.Model(coords={"item": range(10)}) as model:
        a, b = pm.LogNormal("a", dims="item"), pm.Normal("b", 0, 3, dims="item")
        mu, sigma = pm.Normal("mu") + pm.Normal("beta") * x, pm.HalfNormal("sigma", 2)
        if kind == "one":
            y, order = Y.astype(float), np.r_[np.flatnonzero(first), np.flatnonzero(second)]
            y[first, 7:] = y[second, :3] = np.nan
            ones = np.ones(first.sum())
            people = {
                "mu": [0 * ones, mu],
                "sigma": [ones, sigma + 0 * x],
                "weights": [ones, 2 + 0 * x],
            }
            people = {name: pm.math.concatenate(parts) for name, parts in people.items()}
            pmcore.MarginalIRT("y", a=a, b=b, observed=y[order], **people)
            return model
        pmcore.MarginalIRT("early", a=a[:7], b=b[:7], observed=Y[first, :7], dims=("p1", "i1"))
        options = {
            "a": a[3:],
            "b": b[3:],
            "observed": Y[second, 3:],
            "weights": 2.0,
            "dims": ("p2", "i2"),
        }
        if kind == "joint":
            pmcore.IRT("late", theta=pm.Normal("t", mu, sigma), **options)
        else:
            pmcore.MarginalIRT("late", mu=mu, sigma=sigma, **options)
    return model


@pytest.mark.parametrize(
    ("kind", "size"), [("marginal", None), ("marginal", 1500), ("joint", None)]
)
def test_several_variables_equal_one_matrix(kind, size):
    expected, found = (
        fit(two_forms("one"), coreset_size=None),
        fit(two_forms(kind), coreset_size=size),
    )
    assert record(found, "coreset_size") < 9000 or not size
    for name in ("a", "b", "mu", "beta", "sigma"):
        assert rms((mode(found, name) - mode(expected, name)) / se(expected, name)) < 0.03
        assert_allclose(se(found, name), se(expected, name), rtol=0.08 if size else 1e-3)
    assert_allclose(found["abilities"]["theta"], expected["abilities"]["theta"], atol=2e-3)
    assert list(pmcore.item_table(found).index[6:8]) == ["early: 6", "late: 0"]


@pytest.mark.long
def test_several_variables_are_sampled_and_checked():
    model = two_forms("marginal")
    options = {"draws": 200, "chains": 2, "tune": 100, "random_seed": 0, "progressbar": False}
    result = pmcore.sample(model, coreset_size=2000, sampler="importance", **options)
    assert pmcore.check_posterior(result).trusted
    assert_allclose(
        pmcore.score(result, model=model)["theta"], result["abilities"]["theta"], atol=0.05
    )
    small = fit(pmcore.coreset_model(model, result), coreset_size=None)
    assert abs(mode(small, "mu") - result["posterior"]["mu"].mean()) < 0.3 * se(small, "mu")
    drawn = pmcore.sample_abilities(result, model, persons=50, draws=2)["posterior"]["theta"]
    assert drawn.dims[2:] == ("stacked_person",) and np.isfinite(drawn).all()


def test_variables_of_the_same_persons_are_one_longer_test():
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=50)
        for name in ("y", "z"):
            pmcore.IRT(
                name, theta=theta, a=1.0, b=pm.Normal(f"b_{name}", shape=10), observed=Y[:50]
            )
    with pm.Model() as whole:
        pmcore.MarginalIRT("y", a=1.0, b=pm.Normal("b", shape=20), observed=np.tile(Y[:50], 2))
    assert_allclose(mode(fit(model), "b_z"), mode(fit(whole), "b")[10:], atol=5e-3)
