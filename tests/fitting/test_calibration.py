import numpy as np
import plain
import pytest
from plain import AWKWARD, SHORT, fit, mode, record, se

import pmcore
from pmcore._coresets.raking import Raker
from pmcore._fitting.objective import Objective

BUILDERS = {"1pl": pmcore.one_pl, "2pl": pmcore.two_pl, "3pl": pmcore.three_pl}
BOTH = pytest.mark.parametrize("abilities", ["joint", "marginal"])
Y = plain.gentle(0, 12_000, 40)[0]


@BOTH
@pytest.mark.parametrize(
    ("kind", "mad", "passes"), [("1pl", 1e-3, 6), ("2pl", 1e-3, 6), ("3pl", 1e-2, 12)]
)
@pytest.mark.long
def test_default_settings_give_the_full_answer(abilities, kind, mad, passes):
    y = pmcore.simulate(100_000, 100, kind=kind, random_seed=1)["responses"]
    model = BUILDERS[kind](y, abilities=abilities)
    full = fit(model, coreset_size=None, expect=[AWKWARD])
    # At this size, a joint fit is quicker on all rows, and "auto" takes them.
    size = "auto" if abilities == "marginal" else 9000 if kind == "3pl" else 3000
    for seed in range(5):
        core = fit(model, coreset_size=size, random_seed=seed, expect=[AWKWARD])
        assert record(core, "coreset_size") <= 10_000
        assert record(core, "n_passes") <= passes
        assert pmcore.compare(full, core).mad_items <= mad
    np.testing.assert_allclose(se(core, "a"), se(full, "a"), rtol=0.1)


@pytest.mark.parametrize(
    ("name", "kind", "size"),
    [
        *(("czmatura2019_math", kind, size) for kind in ("2pl", "3pl") for size in ("auto", 1000)),
        ("pisa2009_12countries", "2pl", "auto"),
        ("pisa2009_12countries", "3pl", "auto"),
        ("ela_forms_long", "2pl", "auto"),
    ],
)
@pytest.mark.long
def test_real_exams(real_data, name, kind, size):
    model = BUILDERS[kind](
        pmcore.read_responses(real_data / f"{name}.csv.gz"), abilities="marginal"
    )
    core = fit(model, coreset_size=size, expect=[AWKWARD])
    assert core["optimizer_result"].attrs["calibration"] == "weights"
    full = fit(model, coreset_size=None, expect=[AWKWARD])
    assert plain.rms_shift(full, core) < 0.1
    # Many guessing values are on their bound, where the curvature alone gives wild errors.
    assert pmcore.compare(full, core).agrees


@pytest.mark.parametrize(("abilities", "size"), [("joint", 2), ("marginal", 2), ("marginal", 100)])
@pytest.mark.long
def test_a_hopeless_size_is_enlarged(abilities, size):
    model = pmcore.two_pl(Y, abilities=abilities)
    core = fit(model, coreset_size=size)
    assert record(core, "coreset_size") == core["coreset"].sizes["coreset_row"] > size
    assert plain.rms_shift(fit(model, coreset_size=None), core) < 0.03


@BOTH
def test_rare_answers_are_in_the_coreset(abilities):
    y = Y.copy()
    y[:, 0] = plain.responses(np.random.default_rng(1), len(y), [0.0], [-5.5])[:, 0]
    y[60:, 1] = np.nan
    model = pmcore.two_pl(y, abilities=abilities)
    core = fit(model, coreset_size=1500, expect=[AWKWARD])
    chosen = y[core["coreset"]["index"].to_numpy()]
    assert len(chosen) == 1500
    assert min((chosen[:, 0] == 0).sum(), (chosen[:, 1] >= 0).sum()) >= 20
    assert plain.rms_shift(fit(model, coreset_size=None, expect=[AWKWARD]), core) < 0.03


def test_many_items_are_calibrated_by_an_offset():
    model = pmcore.two_pl(plain.gentle(2, 8000, 400)[0])
    core = fit(model, coreset_size=700)
    assert core["optimizer_result"].attrs["calibration"] == "offset"
    assert plain.rms_shift(fit(model, coreset_size=None), core) < 0.03


@pytest.mark.parametrize("size", ["auto", 500, 10**6])
def test_small_data_and_large_sizes_use_every_row(size):
    model = pmcore.two_pl(Y[:500])
    result = fit(model, coreset_size=size)
    np.testing.assert_array_equal(result["coreset"]["index"], np.arange(500))
    np.testing.assert_array_equal(mode(result, "a"), mode(fit(model, coreset_size=None), "a"))


@pytest.mark.parametrize(
    "method",
    [
        "uniform",
        "l1_leverage",
        "lewis",
        "distance",
        np.linspace(1, 3, len(Y)),
        lambda x: 1 + x[:, 0] ** 2,
    ],
    ids=lambda method: method if isinstance(method, str) else type(method).__name__,
)
@pytest.mark.long
def test_every_sampler_calibrates_to_the_same_answer(method):
    model = pmcore.two_pl(Y, abilities="marginal")
    core = fit(model, coreset_size=1500, method=method)
    assert plain.rms_shift(fit(model, coreset_size=None), core) < 0.03
    # A coreset that fails grows into the full data, whose answer is the same too.
    assert core["coreset"].sizes["coreset_row"] == 1500
    assert core["optimizer_result"].attrs["calibration"] == "weights"
    default = fit(model, coreset_size=1500)
    assert not np.array_equal(core["coreset"]["index"], default["coreset"]["index"])


def test_seeds_repeat():
    one, same, other = (fit(pmcore.two_pl(Y), coreset_size=900, random_seed=s) for s in (1, 1, 2))
    np.testing.assert_array_equal(mode(one, "a"), mode(same, "a"))
    assert not np.array_equal(one["coreset"]["index"], other["coreset"]["index"])


@BOTH
@pytest.mark.parametrize("size", [None, 1200])
def test_integer_weights_equal_repeated_rows(abilities, size):
    counts = np.arange(len(Y)) % 4
    weighted = fit(pmcore.two_pl(Y, abilities=abilities, weights=counts), coreset_size=size)
    repeated = fit(pmcore.two_pl(Y.repeat(counts, axis=0), abilities=abilities), coreset_size=None)
    assert plain.rms_shift(repeated, weighted) < (0.03 if size else 0.001)
    np.testing.assert_allclose(se(weighted, "a"), se(repeated, "a"), rtol=0.1 if size else 1e-4)
    assert weighted["coreset"]["weight"].sum() == pytest.approx(counts.sum(), rel=1e-4)


@BOTH
def test_permuting_the_data_permutes_a_full_fit(abilities):
    rng = np.random.default_rng(0)
    rows, columns = rng.permutation(3000), rng.permutation(40)
    one, other = (
        fit(pmcore.two_pl(y, abilities=abilities)) for y in (Y[:3000], Y[rows][:, columns])
    )
    np.testing.assert_allclose(mode(other, "a"), mode(one, "a")[columns], atol=1e-5)
    np.testing.assert_allclose(mode(other, "theta"), mode(one, "theta")[rows], atol=1e-5)


@pytest.mark.parametrize("size", [None, 1500])
def test_running_out_of_passes_warns_and_can_be_resumed(size):
    model = pmcore.two_pl(Y, abilities="marginal")
    with pytest.warns(UserWarning, match="did not converge"):
        early = fit(model, coreset_size=size, max_passes=2)
    assert not record(early, "converged")
    assert plain.rms_shift(fit(model), fit(model, coreset_size=size, start=early)) < 0.03
    with pytest.raises(ValueError, match="same model"):
        fit(pmcore.three_pl(Y), start=early)


@pytest.mark.parametrize(("size", "calls"), [(None, 0), (None, 4), (1500, 2), (1500, 12)])
def test_ctrl_c_leaves_a_result_to_resume_from(monkeypatch, tmp_path, size, calls):
    model, evaluate, left = pmcore.two_pl(Y), Objective.evaluate, iter(range(calls))

    def interrupted(*args, **kwargs):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return evaluate(*args, **kwargs)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(Objective, "evaluate", interrupted)
        fit(model, coreset_size=size).to_netcdf(tmp_path / "early.nc")
    early = pmcore.load(tmp_path / "early.nc")
    assert not record(early, "converged")
    resumed, fresh = fit(model, coreset_size=size, start=early), fit(model, coreset_size=size)
    assert plain.rms_shift(fresh, resumed) < 0.03
    assert size or not calls or record(resumed, "n_passes") < record(fresh, "n_passes")


def test_start_values():
    model = pmcore.two_pl(Y[:2000])
    assert plain.rms_shift(fit(model), fit(model, start={"a": 4.5, "b": np.full(40, -3.0)})) < 0.01
    for start in ({"a": 7.0}, {"b": np.zeros(3)}, {"slope": 1.0}):
        with pytest.raises(ValueError, match="unusable value"):
            fit(model, start=start)


def test_progress_is_shown_only_if_asked(capsys):
    fit(pmcore.two_pl(Y[:500]))
    assert capsys.readouterr().out == ""
    fit(pmcore.two_pl(Y[:500]), progressbar=True)
    assert "standard errors to go" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        *({"coreset_size": size} for size in (0, -5, 1, 0.1, True, "big")),
        *({"item_coreset_size": 0}, {"method": "best"}, {"tolerance": 0}, {"max_passes": 1}),
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        fit(pmcore.two_pl(Y[:100]), expect=[SHORT], **options)


@pytest.mark.parametrize("width", [5, 1600])
def test_raking_meets_reachable_sums_and_refuses_others(width):
    rng = np.random.default_rng(width)
    features, weights = rng.normal(size=(8000, width)), rng.uniform(5, 15, 8000)
    features[:, 0] = 1
    gap = (weights * rng.normal(0, 0.2, 8000)) @ features
    found = Raker(features, weights).rake(weights, gap)
    assert (found > 0).all()
    np.testing.assert_allclose((found - weights) @ features, gap, atol=0.2)
    assert (
        Raker(features[:, :5], weights).rake(weights, np.array([-2 * weights.sum(), 0, 0, 0, 0]))
        is None
    )
