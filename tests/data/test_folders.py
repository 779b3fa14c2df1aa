"""Parquet folders and Zarr groups are read as their own libraries read them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from pmcore._data.convert import as_responses
from pmcore._data.read import read_responses

N = np.nan
FRAME = pd.DataFrame({"id": [1, 2, 1, 2], "q1": [1, 0, 1, 1], "q2": [0, 0, 1, 0]})
ANSWERS = FRAME[["q1", "q2"]]


@pytest.mark.parametrize("on_disk", [False, True])
def test_hive_keys_identify_persons_and_are_not_items(tmp_path, on_disk):
    table = FRAME.assign(school=["007", "007", "7", "7"], form=[0, 0, 1, 1])
    table.to_parquet(tmp_path, partition_cols=["form", "school"], index=False)
    responses = read_responses(tmp_path, person=["school", "id"], on_disk=on_disk)
    assert list(responses.persons) == ["007_1", "007_2", "7_1", "7_2"]
    assert_array_equal(responses, ANSWERS)


def test_a_long_table_split_by_item(tmp_path):
    long = ANSWERS.rename_axis("id").reset_index().melt("id", var_name="item", value_name="resp")
    long.to_parquet(tmp_path, partition_cols=["item"])
    responses = read_responses(tmp_path)
    assert list(responses.items) == ["q1", "q2"]
    assert_array_equal(responses, ANSWERS)


def test_parts_are_those_that_pandas_reads(tmp_path):
    (tmp_path / "more").mkdir()
    ANSWERS[:2].to_parquet(tmp_path / "a.parquet")
    ANSWERS[2:].to_parquet(tmp_path / "more" / "000000_0")
    ANSWERS.to_parquet(tmp_path / "_staging.parquet")
    ANSWERS.to_parquet(tmp_path / ".a.parquet")
    expected = pd.read_parquet(tmp_path)
    (tmp_path / "README").write_text("Spring exam")
    assert_array_equal(read_responses(tmp_path), expected)
    (tmp_path / "b.parquet").write_bytes(b"cut short")
    with pytest.raises(ValueError, match="Parquet"):
        read_responses(tmp_path)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int8", "_FillValue": -1},
        {"dtype": "float32", "_FillValue": 4.0},
        {"dtype": "int16", "_FillValue": 99, "scale_factor": 0.5, "add_offset": 1},
    ],
)
def test_zarr_is_decoded_however_it_is_reached(tmp_path, version, encoding):
    values, path = np.array([[3, N], [1, 2], [2, 1]]), tmp_path / "y.zarr"
    data = xr.DataArray(values, {"person": [5, 6, 7], "item": [11, 12]}, name="y")
    data.to_zarr(path, zarr_format=version, consolidated=False, encoding={"y": encoding})
    for responses in (
        read_responses(path, categories="infer"),
        read_responses(path / "y", categories="infer", on_disk=True),
        as_responses(zarr.open(path, mode="r")["y"], categories="infer"),
    ):
        assert_array_equal(pickle.loads(pickle.dumps(responses)), values - 1)
        assert (list(responses.persons), list(responses.items)) == ([5, 6, 7], [11, 12])


def test_a_default_fill_value_does_not_erase_wrong_answers(tmp_path):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=2)
    attributes = {"_ARRAY_DIMENSIONS": ["person", "item"]}
    group.create_array("y", data=ANSWERS.to_numpy(), fill_value=0, attributes=attributes)
    group.create_array("notes", data=np.arange(3))
    assert_array_equal(read_responses(tmp_path), ANSWERS)
    with pytest.warns(UserWarning, match="fill value"):
        read_responses(tmp_path, key=1)


def test_a_fill_value_that_cannot_be_decoded_is_not_ignored(tmp_path):
    zarr.create_array(tmp_path / "y", data=np.array([[1, -1]]), attributes={"_FillValue": -1})
    with pytest.raises(ValueError, match="missing="):
        read_responses(tmp_path / "y")
    assert_array_equal(read_responses(tmp_path / "y", missing=-1), [[1, N]])
