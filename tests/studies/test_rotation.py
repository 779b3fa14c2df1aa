"""Rotated factors, against a general optimiser, finite differences, R mirt and the truth."""

import factored
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from factored import matching, simple_structure, thresholds
from numpy.testing import assert_allclose
from ordered import rms
from plain import AWKWARD, fit, mode, se
from scaled import equicorrelated
from scipy import linalg, optimize

import pmcore

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")
ITEMS = [f"q{i}" for i in range(12)]
TARGET = np.where(np.arange(12)[:, None] % 3 == np.arange(3), np.nan, 0.0)
COMPLEXITY = {
    "oblimin": lambda v: ((v**2).sum(axis=1) ** 2 - (v**4).sum(axis=1)).sum(),
    "varimax": lambda v: -(v**2).var(axis=0).sum(),
    "geomin": lambda v: ((v**2 + 0.01).prod(axis=1) ** (1 / 3)).sum(),
    "target": lambda v: np.nansum((v - TARGET) ** 2),
}


def simulated(rng, n, a, mean=0.0):
    theta = mean + rng.multivariate_normal(np.zeros(3), equicorrelated(3, 0.4), n)
    y = factored.answers(rng, "graded", theta, a, thresholds(rng, len(a), 3), 0.05)
    return pd.DataFrame(y, columns=ITEMS)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    y = simulated(rng, 1500, simple_structure(rng, 12, 3, 0.2) * rng.choice([1, 1, -1], (12, 1)))
    model = pmcore.irt_model(y, "graded", scales=3)
    return y, model, fit(model)


def plainly_rotated(a, name, start):
    """Return loadings, correlations and slopes by a general optimiser, from a start's slopes."""
    factors = 1 / np.sqrt(1.702**2 + (a**2).sum(axis=1, keepdims=True))
    first = np.linalg.lstsq(start, a, rcond=None)[0].T

    def parts(x):
        axes = first + x.reshape(3, 3)
        axes = linalg.polar(axes)[0] if name == "varimax" else axes / np.linalg.norm(axes, axis=0)
        slopes = a @ np.linalg.inv(axes).T
        return factors * slopes, axes.T @ axes, slopes

    options = {"jac": "3-point", "tol": 1e-9}
    return parts(
        optimize.minimize(lambda x: COMPLEXITY[name](parts(x)[0]), np.zeros(9), **options).x
    )


@pytest.mark.parametrize("name", COMPLEXITY)
def test_the_solution_and_its_errors_are_a_general_optimisers(survey, name):
    result, names = survey[2], ("loading", "correlation", "a")
    rotated = pmcore.rotate(result, TARGET if name == "target" else name)
    expected = plainly_rotated(mode(result, "a"), name, mode(rotated, "a"))
    for key, value in zip(names, expected, strict=True):
        assert_allclose(mode(rotated, key), value, atol=1e-4)
    # One mixture of the errors' directions, with the rotation found anew at both its ends.
    mixture = np.random.default_rng(0).normal(size=result["error_directions"].sizes["direction"])
    step = (mixture @ result["error_directions"]["items"].to_numpy()).reshape(12, 5)[:, :3] / 20
    low, high = (
        plainly_rotated(mode(result, "a") + side * step, name, expected[2]) for side in (-1, 1)
    )
    directions = rotated["error_directions"]
    slopes = directions["items"].to_numpy().reshape(-1, 12, 5)[..., :3]
    for k, ours in ((1, directions["correlation"].to_numpy()), (2, slopes)):
        assert_allclose(np.tensordot(mixture, ours, 1), 10 * (high[k] - low[k]), atol=1e-3)
        assert_allclose(np.linalg.norm(ours, axis=0), se(rotated, names[k]), atol=1e-7)
    assert_allclose(se(rotated, "b"), se(result, "b"), rtol=1e-4)
    assert (se(rotated, "correlation") > 0).sum() == (0 if name == "varimax" else 6)


def test_a_rotated_result_serves_every_function(survey, tmp_path):
    y, model, result = survey
    target = pd.DataFrame(TARGET, ITEMS, ["x", "y", "z"])[::-1]
    pmcore.rotate(result, target).to_netcdf(tmp_path / "fit.nc")
    rotated = pmcore.load(tmp_path / "fit.nc")
    a, b, correlation = (mode(rotated, name) for name in ("a", "b", "correlation"))
    _, nodes, mass = factored.posterior(y[:40].to_numpy(), "graded", a, b, correlation, nodes=25)
    mean, abilities = mass @ nodes, rotated["abilities"]
    for found in (abilities, pmcore.score(rotated, y[:40]), pmcore.score(rotated, model=model)):
        assert found["scale"].to_numpy().tolist() == ["x", "y", "z"]
        assert rms(found["theta"][:40].to_numpy() - mean) < 0.005
        assert_allclose(found["se"][:40], np.sqrt(mass @ nodes**2 - mean**2), rtol=0.03)
    assert_allclose(abilities["reliability"], 1 - (abilities["se"] ** 2).mean("person"), atol=0.01)
    assert_allclose(mode(rotated, "theta"), abilities["theta"])
    before, after = (pmcore.predict(v, mode(v, "theta")[:5]) for v in (result, rotated))
    assert_allclose(after["probability"], before["probability"])
    table = pmcore.item_table(rotated)
    assert_allclose(table[["loading_x_se", "loading_y_se", "loading_z_se"]], se(rotated, "loading"))
    assert_allclose(
        pmcore.predict(table, mode(rotated, "theta")[:5])["probability"], after["probability"]
    )
    parameters = pmcore.parameter_table(rotated)
    assert parameters.index[0] == "correlation[x, y]" and len(parameters) == 3
    assert_allclose(parameters["estimate"], correlation[np.triu_indices(3, 1)])
    panel = pmcore.plot_item_curves(rotated, items=["q4"]).axes[0]
    places, observed = np.array(panel.collections[0].get_offsets()).T
    assert np.median(np.abs(np.interp(places, *panel.lines[0].get_data()) - observed)) < 0.02
    with pytest.raises(ValueError, match="is rotated"):
        pmcore.robust_errors(rotated, model)


def test_neither_the_items_order_nor_the_seed_nor_an_earlier_rotation_matters(survey):
    y, _, result = survey
    order, rotated = np.random.default_rng(1).permutation(12), pmcore.rotate(result)
    model = pmcore.irt_model(y.iloc[:, order], "graded", scales=3)
    other = pmcore.rotate(fit(model, random_seed=1, per_person=False))
    assert_allclose(mode(other, "loading"), mode(rotated, "loading")[order], atol=0.002)
    assert_allclose(se(other, "loading"), se(rotated, "loading")[order], rtol=0.03)
    assert_allclose(*(v["abilities"]["reliability"] for v in (other, rotated)), atol=0.002)
    twice = pmcore.rotate(pmcore.rotate(result, "varimax"))
    for group in ("posterior", "standard_errors", "abilities", "unrotated"):
        xr.testing.assert_allclose(
            *(xr.Dataset(dict(v[group].data_vars)) for v in (twice, rotated)), atol=1e-3
        )


def test_the_heat_map_groups_items_by_factor(survey):
    rotated = pmcore.rotate(survey[2], TARGET)
    panel = pmcore.plot_loadings(rotated, max_items=6).axes[0]
    rows = [ITEMS.index(label.get_text()) for label in panel.get_yticklabels()]
    assert [row % 3 for row in rows] == [0, 0, 1, 1, 2, 2]
    assert_allclose(panel.images[0].get_array(), mode(rotated, "loading")[rows])


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("promax", 'Choose "oblimin"'),
        (None, "is a NoneType"),
        (TARGET.T, r"shape \(3, 12\)"),
        (TARGET + 2, "from -1 to 1"),
        (TARGET * [1, np.nan, 1], "factors 'F2' open"),
        (pd.DataFrame(TARGET, [*ITEMS[1:], "other"]), "no row for the items 'q0'"),
    ],
)
def test_bad_methods_are_refused(survey, method, message):
    with pytest.raises(ValueError, match=message):
        pmcore.rotate(survey[2], method)


def test_only_exploratory_factors_rotate(survey):
    result = fit(pmcore.irt_model(survey[0][:200], "graded"))
    with pytest.raises(ValueError, match="no exploratory factors"):
        pmcore.rotate(result)
    with pytest.raises(ValueError, match="no loadings"):
        pmcore.plot_loadings(result)


@pytest.mark.long
def test_groups_covariates_and_sandwich_errors_follow():
    rng, n = np.random.default_rng(0), 3000
    a, group, x = simple_structure(rng, 12, 3), np.arange(n) % 2, rng.normal(size=(n, 1))
    mu, beta = np.array([[0, 0, 0], [0.5, -0.3, 0.0]]), np.array([[0.4, 0.0, -0.3]])
    y = simulated(rng, n, a, mu[group] + x @ beta)
    model = pmcore.irt_model(y, "graded", scales=3, groups=group, covariates=x, dif=["q3"])
    result = fit(model)
    rotated = pmcore.rotate(result, TARGET)
    truth = {"a": a, "mu": mu, "beta": beta, "sigma": 1, "correlation": equicorrelated(3, 0.4)}
    for name, value in (truth | {"dif_a": 0}).items():
        assert (np.abs(mode(rotated, name) - value) <= 3.5 * se(rotated, name)).all(), name
    scores = pmcore.score(rotated, model=model)
    assert rms((scores["theta"] - rotated["abilities"]["theta"]).to_numpy()) < 0.005
    assert_allclose(scores["se"], rotated["abilities"]["se"], rtol=0.03)
    drawn = pmcore.sample_abilities(rotated, model, draws=2, random_seed=0)["posterior"]["theta"]
    assert_allclose(((drawn - scores["theta"]) / scores["se"]).std(), 1, atol=0.03)
    robust = pmcore.rotate(pmcore.robust_errors(result, model), TARGET)
    assert 0.005 < rms(se(robust, "loading") / se(rotated, "loading") - 1) < 0.1


@pytest.mark.long
def test_draws_are_aligned_whatever_their_frames(survey):
    _, model, result = survey
    options = {"draws": 300, "chains": 2, "sampler": "importance", "check_draws": 10}
    posterior = pmcore.sample(model, random_seed=0, progressbar=False, **options)
    rotated, at_mode = pmcore.rotate(posterior), pmcore.rotate(result)
    for name in ("loading", "correlation", "difficulty"):
        draws, errors = rotated["posterior"][name].to_numpy(), se(at_mode, name)
        assert (np.abs(draws.mean(axis=(0, 1)) - mode(at_mode, name)) <= 0.5 * errors).all()
        assert_allclose(draws.std(axis=(0, 1)), errors, rtol=0.2)
    assert_allclose(rotated["abilities"]["se"], at_mode["abilities"]["se"], rtol=0.1)
    # The second chain has other signs, in another order.
    slopes = posterior["item_statistics"]["a"].to_numpy()
    slopes[1] = slopes[1][..., [2, 0, 1]] * [1, -1, 1]
    with pytest.warns(UserWarning, match="point in many directions"):
        again = pmcore.rotate(posterior)
    assert_allclose(again["posterior"]["loading"], rotated["posterior"]["loading"], atol=1e-3)


@pytest.mark.long
def test_intervals_cover_the_truth():
    rng, z = np.random.default_rng(0), []
    a, correlation = simple_structure(rng, 12, 3), equicorrelated(3, 0.4)
    truth = a / np.sqrt(1.702**2 + (a**2).sum(axis=1, keepdims=True))
    for _ in range(8):
        rotated = pmcore.rotate(fit(pmcore.irt_model(simulated(rng, 1500, a), "graded", scales=3)))
        turn = matching(mode(rotated, "loading"), truth)
        for name, value in (
            ("loading", truth @ turn.T),
            ("correlation", turn @ correlation @ turn.T),
        ):
            errors = se(rotated, name)
            z += list((mode(rotated, name) - value)[errors > 0] / errors[errors > 0])
    # Three binomial SDs of 300 intervals either side.
    assert 0.91 < np.mean(np.abs(z) < 1.96) < 0.99


def test_a_rotation_changes_no_degree_of_freedom(survey):
    y, _, result = survey
    tests = [pmcore.model_fit(each, y) for each in (result, pmcore.rotate(result))]
    # The pairs of 12 items, less their slopes, of which three only turn the factors.
    assert [each["df"] for each in tests] == [66 - 36 + 3] * 2
    assert tests[0]["statistic"] == pytest.approx(tests[1]["statistic"], abs=0.2)
