"""Fits that return nothing for each person."""

import tracemalloc

import dask.array as da
import numpy as np
import plain
import pymc as pm
import pytest
from numba import njit

import pmcore
from pmcore._fitting import progress, two_phase
from pmcore._models.reading.read import read_model

N = 60_000
Y = np.nan_to_num(plain.gentle(0, N, 12, missing=0.02)[0], nan=255).astype(np.uint8)
Y[::500] = 255
OPTIONS = {"progressbar": False, "random_seed": 0}
pytestmark = pytest.mark.filterwarnings("ignore:All persons and items were kept")


@pytest.fixture(autouse=True)
def small_first_phase(monkeypatch):
    monkeypatch.setattr(two_phase, "_FEWEST_ROWS", 12_000)


def free_population(y):
    with pm.Model() as model:
        b = pm.ZeroSumNormal("b", 3, shape=12)
        people = {"mu": pm.Normal("mu"), "sigma": pm.LogNormal("sigma")}
        pmcore.MarginalIRT("y", a=1.0, b=b, observed=y, **people)
    return model


@pytest.mark.parametrize(("build", "size"), [(pmcore.irt_model, 2000), (free_population, None)])
def test_totals_alone_give_the_full_datas_answer(build, size):
    full = pmcore.find_map(build(Y), coreset_size=None, **OPTIONS)
    model = build(da.from_array(Y, chunks=(25_000, -1)))
    lean = pmcore.find_map(model, coreset_size=size, per_person=False, **OPTIONS)
    for name in lean["standard_errors"].data_vars:
        if (errors := full["standard_errors"][name].to_numpy()).all():
            gaps = (plain.mode(lean, name) - plain.mode(full, name)) / errors
            assert np.abs(gaps).max() < 0.05
            np.testing.assert_allclose(lean["standard_errors"][name], errors, rtol=0.05)
    for name in ("n_answers", "n_right"):
        np.testing.assert_array_equal(lean["item_statistics"][name], full["item_statistics"][name])
    ours, theirs = map(pmcore.fit_summary, (lean, full))
    assert (ours["converged"], ours["n_persons"]) == (True, N)
    assert ours["log_likelihood"] == pytest.approx(theirs["log_likelihood"], abs=0.05)
    assert 2000 <= lean["coreset"].sizes["coreset_row"] <= 12_000
    assert lean["coreset"]["index"].max() > 0.99 * N


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(N) % 2}], ids=["plain", "groups"])
def test_a_result_without_persons_scores_them_and_says_what_it_lacks(options, tmp_path):
    model = pmcore.irt_model(Y, **options)
    pmcore.find_map(model, per_person=False, **OPTIONS).to_netcdf(tmp_path / "fit.nc")
    lean = pmcore.load(tmp_path / "fit.nc")
    assert not any("person" in lean[name].dims for name in ("posterior", "abilities"))
    full = pmcore.find_map(model, start=lean, **OPTIONS)
    scores = pmcore.score(lean, Y, **options)["theta"]
    np.testing.assert_allclose(scores, plain.mode(full, "theta"), atol=2e-3)
    for call in (lambda: pmcore.compare(full, lean), lambda: pmcore.compare(lean, full)):
        with pytest.raises(ValueError, match="per_person=False"):
            call()


def test_a_rare_answer_enlarges_the_first_phase():
    y = Y.copy()
    y[:, 0] = np.arange(N) % 60 == 1
    phase = two_phase.FirstPhase.of(read_model(pmcore.irt_model(y)))
    assert y[phase.index, 0].sum() > 340


@pytest.mark.long
def test_memory_does_not_grow_with_the_persons(tmp_path):
    def peak(copies):
        np.save(path := tmp_path / f"{copies}.npy", np.tile(Y, (copies, 1)))
        model = pmcore.irt_model(pmcore.read_responses(path, on_disk=True))
        tracemalloc.start()
        pmcore.find_map(model, per_person=False, **OPTIONS)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    previous = pmcore.set_threads(1)
    try:
        small, large = peak(4), peak(20)
    finally:
        pmcore.set_threads(previous)
    # One double a person would add 7.7 MB.
    assert large < small + 2e6


def test_the_progress_line_says_when_kernels_compile(monkeypatch):
    texts = []
    monkeypatch.setattr(
        progress.Progress, "update", lambda *_, description=None, **__: texts.append(description)
    )
    with progress.progress_line(True) as show:
        show(2, 100, 0.5)
        njit(lambda x: x + 1)(1)
    assert "only once" in texts[1]
    assert texts[0] == texts[-2] == "MAP: pass 2, on 100 rows, 0.5 standard errors to go"
