"""A fit says what its data cannot support, and does not stop at a poor optimum."""

import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from plain import AWKWARD, SHORT, fit, mode, record, se
from scipy.special import expit

import pmcore
from pmcore._fitting import optimise
from pmcore._fitting.checks import review


def marginal(y, builder=pmcore.two_pl, **options):
    return builder(y, abilities="marginal", **options)


def flagged(result, flag):
    return np.flatnonzero(pmcore.item_table(result)["flags"].str.contains(flag)).tolist()


GROUP = np.arange(2000) % 2
Y, A, B, _ = plain.gentle(0, 2000, 12, theta=np.random.default_rng(1).normal(0.6 * GROUP))


@pytest.mark.parametrize("levels", [[5, 0, 1], [0, 1, 5]])
def test_an_unused_level_changes_nothing(levels):
    found, expected = (
        fit(marginal(Y, covariates=x)) for x in (pd.Categorical(GROUP, levels), GROUP)
    )
    np.testing.assert_allclose(mode(found, "beta"), mode(expected, "beta"))


@pytest.mark.parametrize(
    ("size", "prior", "message"),
    [
        (3, pm.Normal, r"(?s)'effect\[1\]': that can change.*'effect\[2\]': that describes no"),
        (2, pm.Flat, r"not identified.*'effect\[0\]'|decide 'effect"),
    ],
)
def test_unidentified_effects_are_named(size, prior, message):
    with pm.Model() as model:
        b = pm.Flat("b", shape=12) if prior is pm.Flat else pm.Normal("b", 0, 3, shape=12)
        effect = prior("effect", shape=size)
        pmcore.MarginalIRT("y", a=A, b=b, mu=effect[GROUP], observed=Y)
    with pytest.warns(UserWarning) as caught:
        fit(model)
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()


def test_a_collapsed_spread_is_named():
    y = plain.responses(np.random.default_rng(3), 400, np.ones(12), B, theta=np.zeros(400))
    y[:, 1] = 1 - y[:, 0]
    with pytest.warns(UserWarning, match="'sigma' ended on a bound"):
        fit(marginal(y, pmcore.one_pl, priors={"a": 1}))


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
@pytest.mark.parametrize("sd", [0.0, 1.0])
@pytest.mark.long
def test_reliability_allows_for_fitted_noise(abilities, sd):
    rng = np.random.default_rng(0)
    y = plain.responses(rng, 24, np.ones(400), rng.normal(size=400), theta=rng.normal(0, sd, 24))
    with pytest.warns(UserWarning) as caught:
        result = fit(pmcore.two_pl(y, abilities=abilities))
    said = any("no more than chance" in str(each.message) for each in caught)
    assert said == (sd == 0)
    assert pmcore.fit_summary(result)["reliability"] == pytest.approx(0.98 * sd, abs=0.02)
    assert len(flagged(result, "reversed|misfit")) <= 2


# These answers have guessing, which a 2PL takes for a short lower tail.
@pytest.mark.filterwarnings("ignore:(?s)[^-]*- the abilities are clearly not normal[^-]*$")
@pytest.mark.parametrize("booklets", [False, True])
@pytest.mark.parametrize("share", [0.0, 0.1, 0.45])
def test_absent_persons_scored_as_wrong(share, booklets):
    y = plain.gentle(2, 4000, 24, guessing=True)[0]
    y[: int(share * len(y))] = 0
    if booklets:
        y[np.arange(4000)[:, None] % 4 == np.arange(24) // 6] = np.nan
    if share:
        with pytest.warns(UserWarning, match="identical rows.*absent persons"):
            fit(marginal(y))
    else:
        fit(marginal(y))


def test_one_steep_item_in_a_joint_fit():
    rng = np.random.default_rng(0)
    y = plain.responses(rng, 4000, np.r_[3.0, np.full(34, 1.0)], np.r_[0, rng.normal(size=34)])
    with pytest.warns(UserWarning, match=r"by up to \d+% for 0\. Use the marginal") as caught:
        result = fit(pmcore.two_pl(y))
    assert not any("widen" in str(each.message) for each in caught)
    assert (flagged(result, "biased"), flagged(result, "misfit")) == ([0], [])


def test_the_bias_of_a_joint_adaptive_test_is_measured():
    rng = np.random.default_rng(0)
    theta, difficulty = rng.normal(size=3000), np.linspace(-2.5, 2.5, 150)
    y, guess, rows = np.full((3000, 150), np.nan), np.zeros(3000), np.arange(3000)
    for step in range(35):
        gaps = np.where(np.isnan(y), np.abs(difficulty - guess[:, None]), np.inf)
        item = (gaps + rng.uniform(0, 0.3, gaps.shape)).argmin(axis=1)
        y[rows, item] = rng.random(3000) < expit(1.5 * (theta - difficulty[item]))
        guess += (y[rows, item] - expit(1.5 * (guess - difficulty[item]))) * 1.5 / (1 + step / 2)
    with pytest.warns(UserWarning, match=SHORT):
        result = fit(pmcore.two_pl(y), expect=[AWKWARD])
    assert np.median(mode(result, "a")) > 1.1 * 1.5


@pytest.fixture(scope="module")
def two_tops():
    """Three items fall among the weak and rise among the strong, which a 3PL can fit two ways."""
    rng = np.random.default_rng(0)
    theta = rng.normal(size=12_000)
    y = plain.gentle(1, 12_000, 20, guessing=True, theta=theta)[0]
    for item in range(3):
        chance = 0.1 + 0.4 * expit(-2 * theta) + 0.85 * expit(7 * (theta - 1.6))
        y[:, item] = rng.random(12_000) < chance
    return marginal(y, pmcore.three_pl)


@pytest.mark.parametrize("size", [None, 3000])
@pytest.mark.long
def test_the_search_leaves_a_poor_optimum_and_compare_names_it(two_tops, size, monkeypatch):
    found = fit(two_tops, coreset_size=size, expect=[AWKWARD])
    monkeypatch.setattr(optimise, "better_point", lambda *_: None)
    start = {"a": np.r_[np.full(3, 0.01), np.ones(17)], "c": 0.1}
    poor = fit(two_tops, coreset_size=None, start=start, expect=[AWKWARD])
    monkeypatch.undo()
    assert record(poor, "converged")
    assert record(found, "log_likelihood") > record(poor, "log_likelihood") + 200
    assert "two local optima" in pmcore.compare(poor, found).verdict
    resumed = fit(two_tops, coreset_size=size, start=poor, expect=[AWKWARD])
    assert plain.rms_shift(found, resumed) < 0.05


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
@pytest.mark.long
def test_a_coresets_errors_are_the_full_fits_where_nobody_guesses(abilities):
    rng = np.random.default_rng(0)
    y = plain.responses(rng, 60_000, rng.uniform(1, 2.2, 30), rng.normal(1, 1.2, 30))
    model = pmcore.three_pl(y, abilities=abilities)
    small = fit(model, coreset_size=3000, expect=[SHORT])
    full = fit(model, coreset_size=None, start=small, expect=[SHORT])
    assert record(small, "coreset_size") < 30_000
    for name in "abc":
        np.testing.assert_allclose(se(small, name), se(full, name), rtol=0.1)
    assert flagged(small, "at_bound") == np.flatnonzero(mode(small, "c") < 1e-5).tolist() != []


def test_ctrl_c_during_item_fit_keeps_the_fit(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    expected = fit(marginal(Y))
    monkeypatch.setattr(review, "item_fit", interrupt)
    with pytest.warns(UserWarning, match="estimates are complete"):
        result = fit(marginal(Y))
    assert record(result, "converged")
    np.testing.assert_array_equal(se(result, "a"), se(expected, "a"))
    assert pmcore.item_table(result, Y)["infit"].notna().all()


@pytest.mark.parametrize(
    "rows", [([1, 0, 0, 1], [0, 1, 1, 0]), ([1, np.nan, 0, 0], [1, 0, np.nan, 0])]
)
def test_swapping_two_rows_with_equal_sums_changes_the_fingerprint(rows):
    one, other = Y[:, :4].copy(), Y[:, :4].copy()
    one[:2], other[:2] = rows, rows[::-1]
    with pytest.raises(ValueError, match="different data"):
        pmcore.compare(fit(marginal(one)), fit(marginal(other)))


def test_flags_follow_the_weights():
    with pytest.warns(UserWarning, match=r"\(0\) are all right"):
        assert flagged(fit(marginal(Y, weights=Y[:, 0])), "constant") == [0]
    y = pmcore.simulate(3000, 3, family="graded", n_categories=[2, 2, 3], a=1.2, random_seed=0)
    rows, counts = np.unique(y["responses"], axis=0, return_counts=True)
    assert flagged(fit(pmcore.irt_model(rows, "graded", weights=counts)), "rare") == []


def test_pure_noise_has_no_reliability():
    y = np.random.default_rng(2).integers(0, 5, (3000, 8))
    with pytest.warns(UserWarning, match="no more than chance|fitted noise"):
        result = fit(pmcore.irt_model(y, "graded", bounds={"a": None}))
    assert pmcore.fit_summary(result)["reliability"] < 0.1


def test_a_flat_ridge_ends_soon():
    y = Y.copy()
    y[:, 0] = 1
    assert (
        record(fit(marginal(y, priors="flat"), expect=[AWKWARD, "The model is not"]), "n_passes")
        < 150
    )


@pytest.mark.long
def test_a_shared_slope_that_reverse_keyed_items_cancel_is_explained():
    a = np.tile([1.5, -1.5], 4)
    y = plain.responses(np.random.default_rng(0), 1000, a, np.zeros(8))
    with pytest.warns(UserWarning, match="reverse-keyed items cancel the others") as caught:
        fit(pmcore.irt_model(y, "1pl"))
    assert str(caught[0].message).count("\n- ") == 1
