"""Other packages' item tables, against their formulas and the likelihoods that they report."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp, ndtr, softmax

import pmcore
from pmcore._families.tables.table import ItemTable

THETA = np.array([-1.3, 0.2, 1.1])
T = THETA[:, None]


def chances(table):
    """Return abilities x categories for the first item, also after a trip through CSV."""
    again = pd.read_csv(io.StringIO(table.to_csv()))
    found, reloaded = (pmcore.predict(t, THETA)["probability"][:, 0] for t in (table, again))
    assert_allclose(reloaded, found)
    return found.dropna("category")


def graded(logits, cdf=expit):
    return -np.diff(cdf(logits), prepend=1, append=0)


def binary(logits, c=0.0, u=1.0):
    return np.hstack([1 - (p := c + (u - c) * expit(logits)), p])


def by_step(logits):
    return softmax(np.pad(logits, ((0, 0), (1, 0))).cumsum(axis=1), axis=1)


def numbered(prefix, values, first=1):
    return {f"{prefix}{k}": value for k, value in enumerate(values, first)}


B = np.array([-1.0, 0.3, 1.6])
PC = {"family": "partial_credit"}
# A layout, one item's columns, options, and the probabilities by that source's own formula.
FORMULAS = [
    ("mirt", {"a1": 1.5, "d": 0.5, "g": 0.2, "u": 0.9}, {}, binary(1.5 * T + 0.5, 0.2, 0.9)),
    ("mirt", {"a1": 2, **numbered("d", -B)}, {}, graded(2 * T - B)),
    (
        "mirt",
        {"a1": 2, **numbered("ak", [0, 1.4, 2], 0), **numbered("d", [0, 1, 0.5], 0)},
        {},
        softmax(2 * T * [0, 1.4, 2] + [0, 1, 0.5], axis=1),
    ),
    ("mirt", {"a1": 1, **numbered("b", B), "c": 0.4}, {}, by_step(T - B + 0.4)),
    (
        "mirt",
        {"a1": 2, **numbered("b", -B), "c": 0.4},
        {"family": "graded"},
        graded(2 * (T - B + 0.4)),
    ),
    ("mirt_irt", {"a": 2, "b": 0.5, "g": 0.2, "u": 1}, {}, binary(2 * (T - 0.5), 0.2)),
    ("mirt_irt", {"a": 2, **numbered("b", B)}, PC, by_step(2 * (T - B))),
    (
        "mirt_irt",
        {**numbered("a", [-1, 0.2, 0.8]), **numbered("c", [0.5, -0.7, 0.2])},
        {},
        softmax(T * [-1, 0.2, 0.8] + [0.5, -0.7, 0.2], axis=1),
    ),
    (
        "tam",
        {"AXsi_.Cat1": 0.3, "AXsi_.Cat2": 1, "B.Cat1.Dim1": 1.2, "B.Cat2.Dim1": 1.5},
        {},
        softmax(T * [0, 1.2, 1.5] - [0, 0.3, 1], axis=1),
    ),
    ("tam", {"AXsi_.Cat1": 0.3, "B.Cat1.Dim1": 2, "guess": 0.2}, {}, binary(2 * T - 0.3, 0.2)),
    ("py-irt", {"diff": 0.5}, {}, binary(T - 0.5)),
    (
        "py-irt",
        {"disc": 2, "diff": 0.5, "lambdas": 0.2},
        {"family": "3pl"},
        binary(2 * (T - 0.5), 0.2),
    ),
    ("difficulty", {"a": 1.2, "b": 0.5, "c": 0.2}, {"D": 1.7}, binary(2.04 * (T - 0.5), 0.2)),
    ("difficulty", {"a": 1.2, "b": 0.5, "D": 1.7}, {}, binary(2.04 * (T - 0.5))),
    ("difficulty", {"A": 2, "B": 0.5, "C": 0.1, "D": 0.9}, {}, binary(2 * (T - 0.5), 0.1, 0.9)),
    ("difficulty", {"Dscrmn": 2, "Dffclt": 0.5, "SE(b)": 9, "a_se": 9}, {}, binary(2 * (T - 0.5))),
    (
        "difficulty",
        {"Slope": 2, "Item Model": "GR", "Stem": "I felt tired", **numbered("CB", B)},
        {},
        graded(2 * (T - B)),
    ),
    (
        "difficulty",
        {"a": 2, **numbered("b", B)},
        {"family": "graded probit"},
        graded(2 * (T - B), ndtr),
    ),
    ("difficulty", {"a": 2, "b": 0.3, **numbered("d", 0.3 - B)}, PC, by_step(2 * (T - B))),
    (
        "difficulty",
        {"location": 0.3, **numbered("tau", B - 0.3)},
        {"family": "rating_scale"},
        by_step(T - B),
    ),
    ("pmcore", {"a": 2, "b": 0.5}, {}, binary(2 * T - 0.5)),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("layout", "columns", "options", "expected"), FORMULAS)
def test_each_layouts_formula(layout, columns, options, expected):
    table = pmcore.read_items(pd.DataFrame(columns, ["q"]), layout, **options)
    assert_allclose(chances(table), expected, atol=1e-12)
    pd.testing.assert_frame_equal(pmcore.read_items(table, "pmcore"), table)


def test_py_irts_own_file(tmp_path):
    saved = {"ability": [0.1] * 3, "diff": [0.5, 1], "disc": [2, 1], "lambdas": [0.9, 1]}
    saved |= {"irt_model": "4pl", "item_ids": {"1": "x", "0": "y"}, "subject_ids": {"0": "s"}}
    (path := tmp_path / "best_parameters.json").write_text(json.dumps(saved))
    table = pmcore.read_items(path, "py-irt")
    assert list(table.index) == ["y", "x"]
    assert_allclose(chances(table), binary(2 * (T - 0.5), u=0.9))


@pytest.mark.parametrize(
    "text",
    [
        "Calibration of 2019\n\nItem;a;b\nq1;1,5;\u22120,5\nq2;2;1\n;;\n",
        "a\tb\nq1\t1.5\t-0.5\nq2\t2\t1\n",
        "\ufeffTask, Domain, Slope, Difficulty\n q1, sums, 1.5, -.5\nq2 , sums, 2, 1\n",
    ],
)
def test_files_as_people_save_them(text, tmp_path):
    (path := tmp_path / "bank.csv").write_text(text, encoding="utf-8")
    found = pmcore.read_items(path, "difficulty")[["a", "b"]].T.to_dict("list")
    assert found == {"q1": [1.5, -0.75], "q2": [2, 2]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,a,b\nq1,1,0\nq2,2,1\nMean,1.5,0.5\n", "'Mean' seems to be no item"),
        ("item,a,b,c\nq1,1,0,0.2 (fixed)\nq2,2,1,0.2 (fixed)\n", "Give a number"),
        ("item,a,b,step1\nq1,1,0,0.2\n", "column 'step1'"),
    ],
)
def test_what_a_file_does_not_explain_is_refused(text, message, tmp_path):
    (path := tmp_path / "bank.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        pmcore.read_items(path, "difficulty")


@pytest.mark.parametrize("cell", [[1, 2, 3], (1, 2, 3), np.arange(1, 4), "[1, 2, 3]", "1, 2, 3"])
def test_codes_in_any_form(cell):
    bank = pd.DataFrame({"a1": 2.0, "d1": [1.0, 0.0], "d2": -1.5}, ["x", "y"])
    answers = pd.DataFrame([[1, 2], [2, 2]], columns=bank.index)
    expected = pmcore.score(bank, answers - 1)["theta"]
    listed = bank.assign(categories=[cell] * 2)
    for table in (listed, pmcore.read_items(bank, "mirt", categories=cell)):
        assert_allclose(pmcore.score(table, answers)["theta"], expected)


def test_slopes_on_several_factors():
    raw = pd.DataFrame({"a1": [1.2, 0, 0.7], "a2": [0, 1.5, -0.9], "d": [0.5, 0, -1], "g": 0})
    table = pmcore.read_items(raw, "mirt")
    assert_allclose(table["difficulty"], -raw["d"] / np.hypot(raw["a1"], raw["a2"]))
    theta = np.array([[0.5, -1.0], [1.0, 0.3]])
    for own in (raw, table, pd.read_csv(io.StringIO(table.to_csv()))):
        items = ItemTable.of(own).items()
        assert items.set.scales.names == ("F1", "F2")
        found = items.expected_scores(np.exp(items.at_abilities(theta)))
        assert_allclose(found, expit(raw[["a1", "a2"]] @ theta.T + raw[["d"]].to_numpy()))


def real(folder, name, **options):
    layout = "tam" if name[:3] == "tam" else "mirt_irt" if "irtpars" in name else "mirt"
    return pmcore.read_items(folder / "tables" / f"{name}.csv", layout, **options)


@pytest.mark.parametrize(
    ("name", "same", "options", "tolerance"),
    [
        ("sat_2pl.irtpars", "sat_2pl.simplify", {}, 1e-9),
        ("sat_2pl.wholelist", "sat_2pl.simplify", {}, 1e-9),
        ("sci_graded.irtpars", "sci_graded.simplify", {"family": "graded"}, 1e-9),
        ("sci_graded.wholelist", "sci_graded.simplify", {}, 1e-9),
        ("tim_gpcm.irtpars", "tim_gpcm.simplify", PC, 1e-9),
        ("tam_gpcm.item", "tim_gpcm.simplify", {}, 1e-5),
        ("tam_gpcm.item_irt", "tim_gpcm.simplify", {}, 1e-5),
        ("tam_pcm.item_irt", "tam_pcm.item", {}, 1e-9),
        ("tam_pcm.xsi", "tam_pcm.item", PC, 1e-9),
        ("tam_pcm.item", "tim_pcm.simplify", {}, 2e-3),
    ],
)
def test_real_files_of_one_fit_agree(real_data, name, same, options, tolerance):
    tables = real(real_data, name, **options), real(real_data, same)
    found, expected = (pmcore.predict(table, THETA)["probability"] for table in tables)
    assert found.indexes["item"].equals(expected.indexes["item"])
    assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("name", ["graded", "nominal", "rsm"])
def test_real_files_give_mirts_likelihood(real_data, name):
    reference = json.loads((real_data / "factors" / "reference.json").read_text())
    case = reference["cases"][f"science_{name}"]
    table, z = real(real_data, f"sci_{name}.simplify"), np.linspace(-7, 7, 141)
    answers = pd.read_csv(real_data / "ordered" / "science.csv.gz").to_numpy()
    p = pmcore.predict(table, z * case["cov"][0][0] ** 0.5)["probability"].to_numpy()
    logs = np.log(p[:, np.arange(4), answers]).sum(axis=2).T + np.log(softmax(-(z**2) / 2))
    assert logsumexp(logs, axis=1).sum() == pytest.approx(case["log_likelihood"], abs=0.01)


def test_real_mixed_and_two_factor_files(real_data):
    assert list(real(real_data, "sci_mix.simplify")["family"]) == [
        *["graded"] * 3,
        "partial_credit",
    ]
    raw = pd.read_csv(real_data / "tables" / "bfi_2d.simplify.csv", index_col=0)
    theta = np.array([[0.5, -1.0]])
    logits = (raw[["a1", "a2"]] @ theta.T).to_numpy() + raw.filter(like="d").to_numpy()
    for table in (raw, real(real_data, "bfi_2d.simplify")):
        assert_allclose(pmcore.predict(table, theta)["probability"][0], graded(logits))
