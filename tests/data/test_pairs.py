import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from pmcore._data.convert import as_responses

LONG = {"person": ["b", "a", "b", "c"], "item": [7, 7, 2, 2], "response": [1, 0, 0, None]}


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(LONG),
        pd.DataFrame(LONG).astype("category"),
        pd.DataFrame(LONG).set_index(["person", "item"]),
        pl.DataFrame(LONG),
    ],
)
def test_long_tables_keep_first_appearance(table):
    responses = as_responses(table)
    assert (list(responses.persons), list(responses.items)) == (["b", "a", "c"], [7, 2])
    assert_array_equal(responses, [[1, 0], [0, np.nan], [np.nan, np.nan]])


def test_named_columns_and_a_key():
    table = pd.DataFrame({"u": [1, 1, 2], "q": ["x", "y", "y"], "choice": ["A", "A", "B"]})
    scored = as_responses(table, person="u", item="q", response="choice", key={"y": "B", "x": "A"})
    assert_array_equal(scored, [[1, 0], [np.nan, 1]])


def test_absent_pairs_can_be_wrong_while_listed_gaps_stay_missing():
    assert_array_equal(
        as_responses(pd.DataFrame(LONG), absent="wrong"), [[1, 0], [0, 0], [0, np.nan]]
    )


def test_long_errors_name_the_place():
    with pytest.raises(ValueError, match="person 'c', item 2"):
        as_responses(pd.DataFrame(LONG).fillna(8))
    with pytest.raises(ValueError, match="person label is empty in data row 2"):
        as_responses(pd.DataFrame(LONG | {"person": ["b", None, "b", "c"]}))


@pytest.mark.parametrize(
    ("rule", "expected"), [("first", [0, 1]), ("last", [1, 0]), ("any", [1, 1]), ("all", [0, 0])]
)
def test_repeated_pairs_need_a_rule(rule, expected):
    table = pd.DataFrame({"person": "p", "item": list("xyxyx"), "response": [0, 1, 1, 0, None]})
    with pytest.raises(ValueError, match=r"2 in all.*'p', item 'x'.*duplicates="):
        as_responses(table)
    assert_array_equal(as_responses(table, duplicates=rule), [expected])


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_stored_zeros_are_wrong(layout):
    matrix = sparse.coo_array(([1, 0, 1], ([0, 0, 1], [0, 1, 1]))).asformat(layout)
    assert_array_equal(as_responses(matrix), [[1, 0], [np.nan, 1]])


def test_lost_zeros_must_be_explained():
    matrix = sparse.csr_matrix(np.eye(2))
    with pytest.raises(ValueError, match="absent='wrong'"):
        as_responses(matrix)
    assert_array_equal(as_responses(matrix, absent="wrong"), np.eye(2))
    assert_array_equal(as_responses(matrix, absent="missing"), [[1, np.nan], [np.nan, 1]])


def test_very_sparse_data_stays_sparse():
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(0, 2_000_000, (2, 1000))
    values = rng.integers(0, 2, 1000)
    matrix = sparse.coo_array((values, (rows, columns)), shape=(2_000_000, 2_000_000))
    responses = as_responses(matrix)
    block = responses._store.block
    assert isinstance(block, sparse.csr_array)
    assert (block.dtype, block.indices.dtype, block.indptr.dtype) == ("u1", "i4", "i4")
    assert block.has_canonical_format
    assert block.nnz == responses._store.take(np.unique(rows)).nnz == 1000
    assert_array_equal(block[rows, columns], values)
    with pytest.raises(MemoryError, match="GB"):
        responses.to_pandas()
    with pytest.raises(MemoryError, match="absent='missing'"):
        as_responses(matrix, absent="wrong")


IRW = pd.DataFrame(
    {"id": [1, 1, 2, 1], "item": list("xyxx"), "resp": [1, 0, 0, 0], "wave": [1, 1, 1, 2]}
).assign(rt=2.5, cov_age=12)


@pytest.mark.parametrize("table", [IRW[:3], IRW[:3].set_index("id"), pl.DataFrame(IRW[:3])])
def test_the_warehouses_layout_needs_no_options(table):
    assert_array_equal(as_responses(table), [[1, 0], [0, np.nan]])


def test_several_columns_identify_a_person():
    with pytest.raises(ValueError, match=r"'wave', 'rt', 'cov_age'.*person=\["):
        as_responses(IRW)
    responses = as_responses(IRW, person=["id", "wave"])
    assert list(responses.persons) == ["1_1", "2_1", "1_2"]
    assert_array_equal(responses, [[1, 0], [0, np.nan], [0, np.nan]])
    with pytest.raises(ValueError, match="person label is empty in data row 2"):
        as_responses(IRW.assign(wave=[1, None, 1, 2]), person=["id", "wave"])


def test_persons_whose_joined_labels_agree_stay_apart():
    table = pd.DataFrame({"a": ["x_y", "x"], "b": ["z", "y_z"], "item": [1, 2], "resp": 1})
    with pytest.warns(UserWarning, match="repeat"):
        assert as_responses(table, person=["a", "b"]).shape == (2, 2)


@pytest.mark.parametrize("other", ["student_id", "pupil"])
def test_an_id_that_numbers_the_rows_is_not_the_person(other):
    with pytest.raises(ValueError, match="person="):
        as_responses(IRW.assign(id=range(4), **{other: IRW["id"]}))
