import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

from pmcore._data.convert import as_responses
from pmcore._data.matching import match

ITEMS, FIVE = pd.Index(["a", "b", "c"]), [(1, 2, 3, 4, 5)] * 3
ONE = pd.Series({"c": 2, "a": 3, "b": 4}, name="ann")
ARRAY = xr.DataArray(ONE.to_frame().T, dims=("person", "item"))


def in_test_order(data, items=ITEMS, categories=FIVE):
    responses, positions = match(data, items, categories)
    values = np.full((responses.shape[0], len(items)), np.nan)
    values[:, positions] = responses
    return values


LABELLED = [ONE, ONE.to_dict(), ARRAY[0], [ONE], [ONE.to_dict()], [ARRAY[0]], ARRAY.T]


@pytest.mark.parametrize(
    "data",
    [
        *LABELLED,
        [3, 4, 2],
        np.array([3, 4, 2], np.uint8),
        pd.Series([3, 4, 2]),
        xr.DataArray([3, 4, 2]),
        pd.DataFrame([[3, 4, 2]]),
        sparse.csr_array([[3, 4, 2]]),
        ARRAY.T.rename(item="question", person="pupil"),
        ARRAY.to_series(),
        as_responses(ONE, categories=range(7)),
    ],
)
@pytest.mark.parametrize("categories", [FIVE, [tuple("12345")] * 3, np.array(FIVE, float)])
def test_one_person_is_read_by_the_tests_categories(data, categories):
    assert_array_equal(in_test_order(data, categories=categories), [[2, 3, 1]])


@pytest.mark.parametrize("data", LABELLED)
def test_one_persons_labels_survive(data):
    responses = as_responses(data, categories=range(1, 6))
    assert responses.to_pandas().iloc[0].to_dict() == {"c": 1, "a": 2, "b": 3}
    is_dict = isinstance(data[0] if isinstance(data, list) else data, dict)
    assert list(responses.persons) == [0 if is_dict else "ann"]


def test_persons_are_aligned_by_label():
    for data in ([ONE, ONE[["b", "a"]].rename("bo")], [dict(ONE), {"b": 4, "a": 3}]):
        assert_array_equal(in_test_order(data), [[2, 3, 1], [2, 3, np.nan]])


@pytest.mark.parametrize("place", ["memory", "disk", "dask"])
def test_responses_are_recoded_by_label(place, tmp_path):
    np.save(tmp_path / "y.npy", values := np.ones((2, 3), np.uint8))
    data = {
        "memory": values,
        "disk": np.load(tmp_path / "y.npy", mmap_mode="r"),
        "dask": da.from_array(values),
    }[place]
    responses = as_responses(data, categories="infer")
    assert_array_equal(in_test_order(responses), np.zeros((2, 3)))
    assert_array_equal(responses, np.ones((2, 3)))
    assert match(responses, ITEMS, None)[0] is responses
    with pytest.raises(ValueError, match=r"Found 1 .* categories are 'no', 'yes'"):
        in_test_order(responses, categories=[("no", "yes")] * 3)


def test_numbered_items_go_by_name_only_where_they_are_labels():
    items, row = pd.Index([2, 0, 1]), [[3, 4, 2]]
    for data in (row, np.array(row), xr.DataArray(row), as_responses(row, categories=range(9))):
        assert_array_equal(in_test_order(data, items), [[2, 3, 1]])
    frame = pd.DataFrame(row).rename_axis(index="person", columns="item")
    for data in (frame, frame.stack(), dict(enumerate(row[0])), frame.rename(columns=str)):
        assert_array_equal(in_test_order(data, items), [[1, 2, 3]])
        assert_array_equal(
            in_test_order(as_responses(data, categories=range(9)), items), [[1, 2, 3]]
        )
    with pytest.raises(ValueError, match="default numbers"):
        match(pd.DataFrame(row), items, FIVE)


def test_a_first_column_of_distinct_labels_is_not_taken_for_ids():
    frame = pd.DataFrame({"b": ["low", "mid", "top"]})
    assert_array_equal(
        in_test_order(frame, categories=[("low", "mid", "top")] * 3)[:, 1], [0, 1, 2]
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"z": 1}, "no item 'z'"),
        ([1, 2], "2 unlabelled columns"),
        ([1, 2, 6], "Found 6"),
        (pd.DataFrame(np.ones((3, 3)), index=ITEMS), "Transpose"),
        ([ONE, [1, 2, 3]], "others have none"),
        ({"a": [1, 2]}, "one person's answers"),
    ],
)
def test_refusals(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        match(data, ITEMS, FIVE)


def test_an_item_may_be_named_like_an_id():
    frame = pd.DataFrame({"name": [1, 0], "id": [5, 6]})
    responses, positions = match(frame, pd.Index(["age", "name"]), None)
    assert (list(responses.persons), list(positions)) == ([5, 6], [1])
