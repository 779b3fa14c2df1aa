import warnings

import numpy as np
import pandas as pd
import plain
import pytest
from plain import AWKWARD, SHORT, fit, mode, record, se
from scipy.special import expit

import pmcore

Y = pd.DataFrame(plain.gentle(0, 6000, 40)[0]).add_prefix("q").rename(index="p{}".format)


def changed(rows, columns, value):
    y = Y.copy()
    y.iloc[rows, columns] = value
    return y


ALL = slice(None)
CASES = {
    "constant": (changed(ALL, 3, 1.0), r"1 item\(s\) \('q3'\) are all right"),
    "unanswered": (changed(ALL, 4, np.nan), r"\('q4'\) have no answers"),
    "empty rows": (changed([5, 9], ALL, np.nan), r"\('p5', 'p9'\) have no answers"),
    "reversed": (Y.assign(q7=1 - Y["q7"]), r"\('q7'\) get no easier"),
    "one item": (Y[["q0"]], "too few"),
    "two items": (Y[["q0", "q1"]], "too few"),
    "spike": (changed(slice(0, 1500), ALL, np.arange(40.0) % 2), "25% of the persons, such as"),
    "apart": (
        Y.where((np.arange(6000)[:, None] % 2 == 0) == (np.arange(40) < 25)),
        "'q25'.*share no person",
    ),
}


@pytest.mark.parametrize(
    ("builder", "abilities", "size"),
    [
        (pmcore.one_pl, "joint", 1200),
        (pmcore.two_pl, "joint", None),
        (pmcore.two_pl, "marginal", 1200),
        (pmcore.three_pl, "joint", 1200),
        (pmcore.three_pl, "marginal", None),
    ],
)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.long
def test_finite_results_and_one_warning(case, builder, abilities, size):
    y, message = CASES[case]
    with pytest.warns(UserWarning, match=message) as caught:
        result = fit(builder(y, abilities=abilities), coreset_size=size, expect=[SHORT])
    assert len(caught) == 1
    assert caught[0].filename == plain.__file__
    assert list(result["posterior"]["person"].values) == list(y.index)
    for group in ("posterior", "standard_errors"):
        assert all(np.isfinite(values).all() for values in result[group].data_vars.values())


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
def test_empty_rows_keep_the_prior_and_change_nothing(abilities):
    padded = np.vstack([Y, np.full((3000, 40), np.nan)])
    result = fit(pmcore.two_pl(padded, abilities=abilities), expect=[AWKWARD])
    np.testing.assert_allclose(
        mode(result, "a"), mode(fit(pmcore.two_pl(Y, abilities=abilities)), "a"), atol=1e-4
    )
    assert (mode(result, "theta")[-1], se(result, "theta")[-1]) == (0, 1)


def test_flat_priors_put_perfect_scores_on_the_bounds():
    y = changed([0], ALL, 1.0)
    with pytest.warns(UserWarning, match="'p0'.* perfect or zero scores"):
        result = fit(pmcore.two_pl(y, priors="flat"), expect=[SHORT])
    assert mode(result, "theta")[0] == mode(result, "theta").max() <= 6


@pytest.mark.parametrize("case", ["constant", "unanswered", "two items"])
def test_flat_priors_stay_finite_where_no_maximum_exists(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(pmcore.two_pl(CASES[case][0], abilities="marginal", priors="flat"))
    assert {w.category for w in caught} == {UserWarning}
    assert np.isfinite([mode(result, "a"), mode(result, "b"), se(result, "a")]).all()


def test_no_answers_at_all():
    with pytest.raises(ValueError, match="Every response is missing"):
        fit(pmcore.two_pl(np.full((5, 3), np.nan)))


FILES = {
    **dict.fromkeys(("lsat6", "lsat7", "sat12", "czmatura2019_math", "swebench_verified"), ()),
    **dict.fromkeys(("pisa2009_12countries", "ela_forms_long"), ()),
    "assistments2009_long": (("duplicates", "first"),),
    "raw/swebench_verified_responses.jsonl": (),
    "raw/assistments09_preprocessed_data_train.csv": (
        *(("person", "user_id"), ("item", "item_id")),
        *(("response", "correct"), ("duplicates", "first")),
    ),
}


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
@pytest.mark.parametrize("name", FILES)
@pytest.mark.long
def test_every_real_file_is_read_and_fitted(real_data, name, abilities):
    y = pmcore.read_responses(
        real_data / (name if "." in name else f"{name}.csv.gz"), **dict(FILES[name])
    )
    result = fit(pmcore.two_pl(y, abilities=abilities), expect=[AWKWARD, SHORT])
    table = pmcore.item_table(result)
    assert record(result, "converged")
    assert np.isfinite(table[["a", "b", "a_se", "b_se"]]).all(axis=None)
    assert mode(result, "theta").size == y.shape[0]
    # At the fitted abilities, each item gets about as many right answers as it had.
    answers = y.to_pandas().to_numpy()[:, :300]
    # A marginal ability is a distribution, here two points with its mean and SD.
    theta, spread = mode(result, "theta"), se(result, "theta") * (abilities == "marginal")
    a, b, counts = (table[name].to_numpy()[:300] for name in ("a", "b", "n_answers"))
    expected = sum(expit(np.outer(theta + side * spread, a) - b) for side in (-1, 1)) / 2
    residuals = np.nansum(answers - expected, axis=0)
    assert (np.abs(residuals) < 0.03 * counts + 1).all()


@pytest.mark.parametrize("answer", [0.0, 1.0])
def test_a_constant_item_has_no_correlation(answer):
    model = pmcore.two_pl(changed(ALL, 3, answer), abilities="marginal")
    correlation = pmcore.item_table(fit(model, expect=[AWKWARD]))["correlation"]
    assert np.isnan(correlation["q3"])
    assert correlation.drop("q3").between(0, 1).all()
