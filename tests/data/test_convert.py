import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pmcore._data.convert import as_responses

Y = np.array([[1, 0, np.nan], [0, 1, 1], [np.nan, np.nan, np.nan], [1, 1, 0]])
BYTES = np.nan_to_num(Y, nan=255).astype(np.uint8)
FRAME = pd.DataFrame(Y, index=["d", "c", "b", "a"], columns=["z", "x", "y"])

CONTAINERS = {
    "float": Y,
    "float32": Y.astype(np.float32),
    "fortran": np.asfortranarray(BYTES),
    "bytes": BYTES,
    "list": [[1, False, None], [0, True, 1.0], [pd.NA, np.nan, None], [1, 1, 0]],
    "text": Y.astype(str),
    "masked": np.ma.array(np.nan_to_num(Y, nan=7).astype(int), mask=np.isnan(Y)),
    "signed": 2 * Y - 1,
    "frame": FRAME,
    "nullable": FRAME.astype({"z": "boolean", "x": "UInt8", "y": "Int64"}),
    "categorical": FRAME.astype("category"),
    "strings": FRAME.astype("string"),
    "polars": pl.DataFrame(Y, nan_to_null=True).fill_nan(None).cast(pl.UInt8),
    "polars bool": pl.DataFrame(Y).fill_nan(None).cast(pl.Boolean),
    "data array": xr.DataArray(Y),
    "transposed": xr.DataArray(Y.T, dims=("item", "person")),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_block(name):
    block = as_responses(CONTAINERS[name])._store.read(0, 4)
    assert block.dtype == np.uint8
    assert block.flags.c_contiguous
    assert_array_equal(block, BYTES)


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.reset_index(names="Student ID"),
        FRAME.reset_index(names="pupil"),
        xr.DataArray(FRAME, dims=("person", "item")).T,
    ],
)
def test_labels_and_order_are_kept(data):
    frame = as_responses(data).to_pandas()
    assert (list(frame.index), list(frame.columns)) == (list("dcba"), list("zxy"))
    assert_array_equal(frame, Y)


def test_container():
    responses = as_responses(Y)
    assert as_responses(responses) is responses
    assert isinstance(responses.persons, pd.RangeIndex)
    assert repr(responses) == "<Responses: 4 persons x 3 items>"
    with pytest.raises(ValueError, match="Missing responses cannot be held"):
        np.asarray(responses, dtype=int)


@pytest.mark.parametrize("values", [BYTES, BYTES == 1])
def test_encoded_arrays_are_not_copied(values):
    assert np.shares_memory(as_responses(values)._store.block, values)


def test_floats_need_no_full_size_temporary():
    values = np.ones((40_000, 200))
    tracemalloc.start()
    as_responses(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * values.size


@pytest.mark.parametrize(
    ("value", "dtype"),
    [(2, "u1"), (254, "u1"), (255, int), (257, int), (0.7, float), (np.inf, float), ("x", object)],
)
def test_a_bad_value_is_named_with_its_place(value, dtype):
    values = np.zeros((100_000, 3), dtype)
    values[99_998, 2] = value
    with pytest.raises(ValueError, match=rf"{value}'? for person 99998, item 2.*missing=\["):
        as_responses(values)


def test_missing_codes_are_declared():
    frame = FRAME.fillna({"z": 9, "x": -99, "y": 9})
    with pytest.raises(ValueError, match="person 'b', item 'z'"):
        as_responses(frame)
    for data in (frame, frame.astype(str), frame.to_numpy(np.int8)):
        assert_array_equal(as_responses(data, missing=[9, "-99", 999]), Y)


def test_codes_in_a_first_column_are_not_taken_for_ids():
    with pytest.raises(ValueError, match="Found 9"):
        as_responses(pd.DataFrame({"a": [0, 1, 9], "b": [1, 1, 0]}))


@pytest.mark.parametrize("values", [[[1, 0, -1]], [[-1, 1, 0]]])
def test_minus_one_beside_zero_is_ambiguous(values):
    with pytest.raises(ValueError, match="missing=-1 or missing=0"):
        as_responses(values)


def test_either_code_can_be_the_missing_one():
    assert_array_equal(as_responses([[1, 0, -1]], missing=-1), [[1, 0, np.nan]])
    assert_array_equal(as_responses([[1, 0, -1]], missing=0), [[1, np.nan, 0]])


@pytest.mark.parametrize("key", [["A", 3], {"q": "3", "p": "a"}, pd.Series({"q": 3, "p": "A"})])
def test_a_key_scores_choices(key):
    choices = pd.DataFrame({"p": ["A", " a", "B", None], "q": [3, 9, 1, 3]})
    expected = [[1, 1], [1, np.nan], [0, 0], [np.nan, 1]]
    assert_array_equal(as_responses(choices, key=key, missing=9), expected)


def test_a_key_that_matches_nothing_warns():
    with pytest.warns(UserWarning, match="No response matches"):
        as_responses([["A", "C"]], key="AC")


def test_columns_picks_items():
    assert list(as_responses(FRAME.assign(age=12), columns=["y", "z"]).items) == ["y", "z"]


def test_repeated_persons_are_kept_with_one_warning():
    with pytest.warns(UserWarning, match="repeat: 'a'") as caught:
        assert as_responses(FRAME.set_axis(list("aaab"))).shape == (4, 3)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([0, 1], {}, "single person"),
        (np.zeros((2, 2, 2)), {}, r"shape is \(2, 2, 2\)"),
        (np.zeros((0, 3)), {}, "at least one person"),
        (pd.DataFrame(), {}, "at least one person"),
        ([[0, 1], [1]], {}, "differ in length"),
        ("answers.csv", {}, "read_responses"),
        (pd.DataFrame({"a": [0, [1]]}), {}, r"Found \[1\] for person 1"),
        (None, {}, "not NoneType"),
        (FRAME.set_axis(list("xxy"), axis=1), {}, "repeat: 'x'"),
        (FRAME, {"person": "who"}, "named 'who'"),
        (FRAME, {"key": [1, 1]}, "2 answers for 3 items"),
        (FRAME, {"key": {"x": 1, "y": 1}}, "no usable answer for 'z'"),
        (FRAME, {"duplicates": "mean"}, "must be one of"),
        (Y, {"absent": "wrong"}, "does not apply"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_responses(data, **options)


def test_optional_libraries_are_not_imported():
    # A bare package object keeps pmcore's own imports, PyMC among them, out of the way.
    code = """
import importlib.util, sys
sys.modules["pmcore"] = importlib.util.module_from_spec(importlib.util.find_spec("pmcore"))
import pmcore._data.read
assert not {"dask", "zarr", "polars", "openpyxl", "pymc"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "key",
    [
        {"p": ["A", "C"], "q": "B"},
        [{"A", "C"}, "B"],
        pd.Series(list("BAC"), list("qpp")),
        xr.DataArray(list("BAC"), {"item": list("qpp")}),
    ],
)
def test_an_item_may_have_several_right_choices(key):
    choices = pd.DataFrame(np.random.default_rng(0).choice(list("ABCD"), (50, 2)), None, list("pq"))
    expected = np.c_[choices["p"].isin(["A", "C"]), choices["q"] == "B"]
    assert_array_equal(as_responses(choices, key=key), expected)


def test_spare_entries_of_a_key_are_named():
    with pytest.warns(UserWarning, match="names 'w'"):
        as_responses(FRAME, key=dict.fromkeys("zxyw", 1))


def test_a_choice_is_the_same_however_it_is_spaced_or_composed():
    assert_array_equal(as_responses([["Café\xa0noir", "cafe\u0301  noir"]], key="café noir"), 1)


@pytest.mark.parametrize(
    "options", [{"key": 2}, {"categories": "infer"}, {"key": {"a": 2}, "categories": "infer"}]
)
def test_ids_are_not_taken_for_choices_or_categories(options):
    frame = pd.DataFrame({"pupil": range(1, 41), "a": [1, 2] * 20, "b": [2, 1] * 20})
    assert_array_equal(as_responses(frame, **options), frame[["a", "b"]] - 1)
    with pytest.raises(ValueError, match="'id' seems to hold ids"):
        as_responses(frame.rename(columns={"pupil": "id"}, index=str), categories="infer")
