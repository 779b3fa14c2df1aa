import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
import xarray as xr
from plain import fit, mode, se
from scipy import stats

import pmcore

Y, A, B, _ = plain.gentle(0, 3000, 12)


def marginal(y=Y, builder=pmcore.two_pl, **options):
    return builder(y, abilities="marginal", **options)


@pytest.mark.parametrize(
    ("builder", "names"), [(pmcore.one_pl, "ab"), (pmcore.two_pl, "ab"), (pmcore.three_pl, "abc")]
)
def test_variables_and_dims(builder, names):
    assert [rv.name for rv in builder(Y).free_RVs] == [*names, "theta"]
    model = marginal(builder=builder)
    assert [rv.name for rv in model.free_RVs] == list(names)
    assert tuple(model.named_vars_to_dims["y"]) == ("person", "item")


def test_labels_and_order_reach_the_result():
    persons, items = [f"p{-j}" for j in range(3000)], list("zyxwvutsrqpo")
    frame = pd.DataFrame(Y, persons, items)
    plain_fit = fit(marginal())
    for data in (frame, xr.DataArray(frame, dims=("person", "item")).T):
        result = fit(marginal(data))
        assert list(result["posterior"]["item"].values) == items
        assert list(result["posterior"]["person"].values) == persons
        np.testing.assert_array_equal(mode(result, "theta"), mode(plain_fit, "theta"))


class LikePrior:
    def create_variable(self, name):
        return pm.Normal(name, 1.0, 0.001, dims="item")


class LikePreliz:
    def to_pymc(self):
        return pm.Normal.dist(1.0, 0.001)


@pytest.mark.parametrize(
    "prior",
    [
        pm.Normal.dist(1.0, 0.001),
        lambda name, dims: pm.Normal(name, 1.0, 0.001, dims=dims),
        LikePrior(),
        LikePreliz(),
        1.0,
        np.ones(12),
    ],
    ids=["dist", "function", "prior", "preliz", "number", "array"],
)
def test_each_form_of_prior_changes_the_answer(prior):
    np.testing.assert_allclose(mode(fit(marginal(priors={"a": prior})), "a"), 1.0, atol=0.002)


def test_bounds_can_be_changed():
    with pytest.warns(UserWarning, match="on a bound"):
        result = fit(marginal(bounds={"a": (0, 1.1)}))
    assert mode(result, "a").max() == pytest.approx(1.1, abs=1e-4)
    steep = plain.responses(np.random.default_rng(0), 20_000, np.full(12, 7.0), 3 * B)
    assert mode(fit(marginal(steep, priors="flat", bounds={"a": (0, None)})), "a").min() > 6


def test_rasch_form_is_the_shared_slope_on_another_scale():
    shared = fit(marginal(builder=pmcore.one_pl, priors="flat"))
    rasch = fit(marginal(builder=pmcore.one_pl, priors={"a": 1, "b": "flat", "sigma": "flat"}))
    assert mode(rasch, "sigma") == pytest.approx(mode(shared, "a"), abs=1e-4)
    assert se(rasch, "sigma") == pytest.approx(se(shared, "a"), rel=0.01)


def test_fixed_guessing():
    y, a, _, _ = plain.gentle(1, 8000, 12, guessing=True)
    result = fit(marginal(y, pmcore.three_pl, priors={"c": 0.18}))
    assert (mode(result, "c") == 0.18).all()
    assert (se(result, "c") == 0).all()
    assert np.corrcoef(mode(result, "a"), a)[0, 1] > 0.7


@pytest.mark.parametrize("n_fixed", [6, 40])
@pytest.mark.parametrize("size", [None, 2000])
def test_anchors_recover_a_shifted_population(n_fixed, size):
    theta = np.random.default_rng(5).normal(0.8, 1.3, 12_000)
    y, a, b, _ = plain.gentle(2, 12_000, 40, theta=theta)
    anchors = pd.DataFrame({"a": a, "b": b}).iloc[:n_fixed]
    result = fit(marginal(y, anchors=anchors), coreset_size=size)
    np.testing.assert_array_equal(mode(result, "b")[:n_fixed], b[:n_fixed])
    assert abs(mode(result, "mu") - 0.8) < 4 * se(result, "mu") < 0.1
    assert abs(mode(result, "sigma") - 1.3) < 4 * se(result, "sigma") < 0.1


def test_anchors_set_a_joint_fits_scale():
    theta = np.random.default_rng(5).normal(0.8, 1.0, 4000)
    y, a, b, _ = plain.gentle(2, 4000, 150, theta=theta)
    result = fit(pmcore.two_pl(y, anchors={i: (a[i], b[i]) for i in range(100)}))
    assert mode(result, "theta").mean() == pytest.approx(theta.mean(), abs=0.03)


def test_a_model_with_nothing_free_is_evaluated():
    model = marginal(priors={"a": A, "b": B, "mu": 0.0, "sigma": 1.0})
    result = fit(model)
    assert plain.record(result, "converged")
    assert plain.record(result, "log_likelihood") == pytest.approx(
        plain.marginal_rows(Y, A, B).sum()
    )


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
def test_covariates_and_groups_from_a_coreset(abilities):
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"x": rng.normal(size=20_000), "school": rng.choice(list("ABC"), 20_000)})
    theta = 0.5 * table["x"] + 0.4 * (table["school"] == "C") + rng.normal(size=20_000)
    model = pmcore.two_pl(
        plain.gentle(3, 20_000, 60, theta=theta)[0], abilities=abilities, covariates=table
    )
    full, core = fit(model, coreset_size=None), fit(model, coreset_size=2000)
    assert list(core["posterior"]["covariate"].values) == ["x", "school_B", "school_C"]
    assert plain.record(core, "coreset_size") == 2000
    assert plain.rms_shift(full, core, ["beta"]) < 0.05
    assert (
        stats.chi2.sf((((mode(core, "beta") - [0.5, 0, 0.4]) / se(core, "beta")) ** 2).sum(), 3)
        > 1e-3
    )
    np.testing.assert_allclose(se(core, "beta"), se(full, "beta"), rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"abilities": "both"}, "joint"),
        ({"priors": "vague"}, "flat"),
        ({"priors": {"c": 0.2}}, "'c', which this model lacks"),
        ({"priors": {"a": "wide"}}, "The prior of 'a'"),
        ({"priors": {"b": np.zeros(3)}}, "b has shape"),
        ({"bounds": {"a": (2, 1)}}, "lower < upper"),
        ({"bounds": {"a": (0, 9)}, "priors": {"a": pm.HalfNormal.dist()}}, "both a prior and"),
        ({"weights": np.ones(5)}, "3,000 rows"),
        ({"weights": np.r_[np.nan, np.ones(2999)]}, r"weights\[0\]"),
        ({"weights": pd.Series(1.0, np.arange(3000)[::-1])}, "same order"),
        ({"anchors": {"nope": (1, 0)}}, "'nope', which the responses lack"),
        ({"anchors": {0: (1, 0, 0.2)}}, "three_pl"),
        ({"covariates": np.ones((3000, 1))}, "constant"),
        ({"covariates": np.r_[np.nan, np.arange(2999)]}, "person 0"),
        ({"covariates": np.arange(7)}, "3000 persons"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pmcore.two_pl(Y, **options)


@pytest.mark.parametrize("offset", [-10, 15, 2008])
def test_a_covariate_far_from_zero_is_named(offset):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.normal(offset, 1, 3000), "most": rng.random(3000) < 0.98})
    with pytest.warns(UserWarning, match=r"covariates 'year' lie far from 0.*Subtract") as caught:
        marginal(covariates=table)
    assert caught[0].filename == __file__
    marginal(covariates=table.assign(year=table["year"] - offset))


def test_an_anchors_intercept_and_difficulty_must_agree():
    table = pmcore.item_table(fit(marginal())).round(2).iloc[:4]
    marginal(anchors=table)
    table.loc[2, "difficulty"] += 1
    with pytest.raises(ValueError, match=r"anchor 2 has a b that is not a \* difficulty"):
        marginal(anchors=table)


def test_weights_that_add_up_to_one_are_questioned():
    with pytest.warns(UserWarning, match="counts for only 0.00033 persons"):
        fit(marginal(weights=np.full(3000, 1 / 3000)))
