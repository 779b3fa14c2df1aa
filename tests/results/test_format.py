from itertools import product
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import plain
import pytest
import xarray as xr

import pmcore
from pmcore._compat import groups_of

STORED = Path(__file__).parent / "stored"
Y = plain.gentle(0, 2000, 40)[0]
LABELS = {
    "text": pd.Index([f"é{i}" for i in range(40)]),
    "numbers": pd.Index(np.arange(40) * 3),
    "mixed": pd.Index([0, *map(str, range(1, 40))]),
    "dates": pd.date_range("2020", periods=40),
    "categories": pd.CategoricalIndex([f"c{i}" for i in range(40)]),
}


def assert_whole(result, path):
    result.to_netcdf(path)
    for loaded in (pmcore.load(path), az.from_netcdf(path)):
        groups = groups_of(loaded)
        assert groups.keys() == groups_of(result).keys()
        for name, group in groups_of(result).items():
            xr.testing.assert_equal(groups[name], group)
            assert groups[name].attrs.keys() == group.attrs.keys()
        pd.testing.assert_frame_equal(pmcore.item_table(loaded), pmcore.item_table(result))


@pytest.mark.parametrize("labels", LABELS)
def test_a_mode_survives_with_any_labels(labels, tmp_path):
    frame = pd.DataFrame(Y, columns=LABELS[labels])
    result = plain.fit(
        pmcore.two_pl(frame),
        coreset_size=600,
        item_coreset_size=30,
        calibrate=False,
        expect=[plain.SHORT],
    )
    assert_whole(result, tmp_path / "fit.nc")
    reordered = pmcore.score(pmcore.load(tmp_path / "fit.nc"), frame.iloc[:, ::-1])
    xr.testing.assert_allclose(reordered, pmcore.score(result, frame))


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_a_posterior_survives(tmp_path):
    model = pmcore.two_pl(Y[:300, :8], abilities="marginal")
    result = pmcore.sample(
        model, draws=20, chains=2, laplace=True, log_likelihood=True, progressbar=False
    )
    assert_whole(result, tmp_path / "fit.nc")
    assert repr(pmcore.check_posterior(pmcore.load(tmp_path / "fit.nc"))) == repr(
        pmcore.check_posterior(result)
    )


@pytest.mark.parametrize("name", ["v1_mode_pymc5.nc", "v1_posterior_pymc6.nc"])
def test_version_1_files_open(name):
    # Both are fits of the LSAT 6 pattern counts, whose published slopes and scores these are.
    result = pmcore.load(STORED / name)
    table = pmcore.item_table(result)
    np.testing.assert_allclose(table["a"], [0.825, 0.723, 0.890, 0.689, 0.657], atol=0.15)
    assert list(table.index) == [f"item{i}" for i in range(1, 6)]
    scores = pmcore.score(result, np.array([[0] * 5, [1] * 5]))["theta"]
    np.testing.assert_allclose(scores, result["abilities"]["theta"][[0, -1]], atol=0.05)
    assert pmcore.fit_summary(result)["log_likelihood"] == pytest.approx(-2466.65, abs=0.5)
    assert pmcore.compare(result, result).mad_items == 0


@pytest.mark.filterwarnings("ignore:The rows have weights")
def test_version_1_files_meet_todays_models(tmp_path):
    counts = [3, 6, 2, 11, 1, 1, 3, 4, 1, 8, 0, 16, 0, 3, 2, 15]
    counts += [10, 29, 14, 81, 3, 28, 15, 80, 16, 56, 21, 173, 11, 61, 28, 298]
    y = pd.DataFrame(product([0, 1], repeat=5), columns=[f"item{i}" for i in range(1, 6)])
    model = pmcore.two_pl(y, abilities="marginal", weights=counts)
    mode, posterior = (
        pmcore.load(STORED / f"v1_{k}.nc") for k in ("mode_pymc5", "posterior_pymc6")
    )
    assert pmcore.compare(mode, plain.fit(model, start=mode)).rms_shift < 0.2
    added = pmcore.compute_log_likelihood(posterior, model, draws=5)
    assert (added["log_likelihood"]["y"].values @ counts).max() == pytest.approx(-2470, abs=4)
    assert_whole(added, tmp_path / "again.nc")
    assert pmcore.check_posterior(posterior).summary().shape[0] == 10


@pytest.mark.parametrize("name", ["v2_mode_pymc5.nc", "v2_posterior_pymc6.nc"])
def test_version_2_files_open(name):
    # Both are fits of 400 simulated persons' answers to a mixed test, coded by words and from 1.
    result = pmcore.load(STORED / name)
    table = pmcore.item_table(result)
    assert table["family"].tolist() == ["graded probit", "partial_credit", "3pl", "2pl", "2pl"]
    assert table["b_2"].notna().tolist() == [True, True, False, False, False]
    np.testing.assert_allclose(table["b_1"], [-1, -1, 0, 0.5, -0.5], atol=0.7)
    lowest = {"mood": "no", "essay": 1, "choice": 0, "sum": 0, "word": 0}
    found = pmcore.score(result, lowest)["theta"].item()
    assert found == pytest.approx(result["abilities"]["theta"].min().item(), abs=0.05)
    assert pmcore.compare(result, result).mad_items == 0


def test_a_version_2_study_opens():
    # Two scales that correlate at 0.6. Group B is 0.5 higher, and finds q0 one logit harder.
    result = pmcore.load(STORED / "v2_study_pymc6.nc")
    table, posterior = pmcore.item_table(result), result["posterior"]
    assert table["scale"].tolist() == ["maths"] * 5 + ["reading"] * 4
    assert table.loc["q0 [B]", "b"] - table.loc["q0", "b"] == pytest.approx(1, abs=0.5)
    assert posterior["correlation"][0, 0, 0, 1].item() == pytest.approx(0.6, abs=0.15)
    assert result["standard_errors"].attrs["errors"] == "sandwich, 100 clusters"
    best = pmcore.score(result, np.ones((1, 8)), groups="B")["theta"]
    np.testing.assert_allclose(best[0], result["abilities"]["theta"].max("person"), atol=0.05)


def test_version_3_factors_open():
    # Rotated exploratory factors that correlate at 0.4. Each has four items with slopes of 1.8.
    result = pmcore.load(STORED / "v3_factors_pymc6.nc")
    slopes = result["posterior"]["a"].values[0, 0]
    order = np.argsort(-slopes[0])
    np.testing.assert_allclose(slopes[:, order], 1.8 * np.eye(2).repeat(4, axis=0), atol=0.8)
    assert result["posterior"]["correlation"][0, 0, 0, 1].item() == pytest.approx(0.4, abs=0.15)
    best = pmcore.score(result, np.ones((1, 8)))["theta"].values
    assert np.abs(result["abilities"]["theta"].values - best).max(axis=1).min() < 0.02
    again = pmcore.item_table(pmcore.rotate(pmcore.rotate(result, "varimax")))
    pd.testing.assert_frame_equal(again, pmcore.item_table(result), atol=1e-3)


def test_a_version_3_shape_opens():
    # Two groups of 500 whose abilities have a skewness of 1.4, under a flexible population.
    result = pmcore.load(STORED / "v3_flexible_pymc5.nc")
    density, theta = result["abilities"]["prior_density"], result["abilities"]["theta"][500:]
    assert (density * density["standard_score"] ** 3).sum() / density.sum() > 0.7
    ends = np.repeat([[0], [1]], 12, axis=1)
    found = pmcore.score(result, ends, groups="B")["theta"]
    np.testing.assert_allclose(found, [theta.min(), theta.max()], atol=0.02)
    assert pmcore.fit_summary(result)["n_persons"] == 1000


def test_newer_and_foreign_files_are_refused(tmp_path):
    result = pmcore.load(STORED / "v1_mode_pymc5.nc")
    result.attrs["pmcore_format_version"] = 4
    result.to_netcdf(tmp_path / "newer.nc")
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        pmcore.load(tmp_path / "newer.nc")
    with pytest.raises(ValueError, match="format version 4"):
        pmcore.item_table(result)
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="not a whole pmcore result"):
        pmcore.load(tmp_path / "other.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:2000])
    with pytest.raises(ValueError, match="not a whole netCDF"):
        pmcore.load(tmp_path / "cut.nc")


def test_results_hold_no_copy_of_the_responses():
    result = plain.fit(pmcore.two_pl(Y))
    assert max(v.size for g in groups_of(result).values() for v in g.values()) <= len(Y)
