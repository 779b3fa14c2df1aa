import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

from pmcore._data.convert import as_responses
from pmcore._data.read import read_responses
from pmcore._data.responses import Responses

N = np.nan
COUNTS = np.array([2, 5, 3, 4])
RNG = np.random.default_rng(0)
POSITIONS = np.where(RNG.random((300, 4)) < 0.1, N, RNG.integers(0, COUNTS, (300, 4)))
LABELS = ["disagree", "neutral", "agree"]


def columns(*codes):
    return pd.DataFrame({f"q{j}": pd.Series(list(c), dtype=float) for j, c in enumerate(codes)})


def read_as(kind, values, folder, **options):
    frame, path = pd.DataFrame(values).rename(columns=str), folder / "y"
    rows, items = np.nonzero(~np.isnan(values))
    in_memory = {
        "array": lambda: values,
        "bytes": lambda: np.nan_to_num(values, nan=255).astype(np.uint8),
        "text": lambda: values.astype(str),
        "frame": lambda: frame,
        "polars": lambda: pl.DataFrame(values, list(frame.columns)),
        "long": lambda: (
            frame.rename_axis("person").reset_index().melt("person", None, "item", "resp")
        ),
        "sparse": lambda: sparse.coo_array((values[rows, items], (rows, items))),
        "dask": lambda: da.from_array(values, chunks=((7, 0, 200, 93), (3, 1))),
    }
    if kind in in_memory:
        extra = {"absent": "missing"} if kind == "sparse" else {}
        return as_responses(in_memory[kind](), **options, **extra)
    if kind == "csv":
        frame.to_csv(path)
    elif kind.startswith("npy"):
        np.save(path := folder / "y.npy", values)
    elif kind.startswith("zarr"):
        zarr.create_array(path, data=values, chunks=(70, 3))
    else:
        frame.to_parquet(path, row_group_size=70)
    return read_responses(path, on_disk=kind.endswith("disk"), **options)


KINDS = ["array", "bytes", "text", "frame", "polars", "long", "sparse", "dask", "csv"]
KINDS += [kind + place for kind in ("npy", "zarr", "parquet") for place in ("", " on disk")]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("starts", [[0, 0, 0, 0], [1, 1, 1, 1], [0, 1, 1, 1]], ids=str)
def test_codes_are_inferred_in_every_format(kind, starts, tmp_path):
    responses = read_as(kind, POSITIONS + starts, tmp_path, categories="infer")
    assert_array_equal(responses, POSITIONS)
    assert_array_equal(pickle.loads(pickle.dumps(responses)), POSITIONS)
    assert_array_equal(responses.n_categories, COUNTS)
    expected = [tuple(range(s, s + k)) for s, k in zip(starts, COUNTS, strict=True)]
    assert list(responses.categories) == expected


@pytest.mark.parametrize("kind", KINDS)
def test_keys_missing_codes_and_categories_mix(kind, tmp_path):
    values = POSITIONS + 1
    values[:5, 1], values[5:9, 2] = 9, 4
    responses = read_as(
        kind,
        values,
        tmp_path,
        key={3: [1, 4]},
        missing={1: 9, 2: [4, 99]},
        categories={0: 2, 2: [3, 2, 1, 0], ...: "infer"},
    )
    expected = POSITIONS.copy()
    expected[:5, 1] = expected[5:9, 2] = N
    expected[:, 2] = 2 - expected[:, 2]
    expected[:, 3] = np.where(np.isnan(values[:, 3]), N, np.isin(values[:, 3], [1, 4]))
    assert_array_equal(responses, expected)
    assert responses.categories == ((1, 2), (1, 2, 3, 4, 5), (3, 2, 1, 0), (0, 1))


@pytest.mark.parametrize("seed", range(20))
def test_any_declaration_agrees_with_a_lookup_cell_by_cell(seed):
    rng = np.random.default_rng(seed)
    pool = [-2, -1, 0, 1, 2, 3, 0.5, 300] + ["a", "b"] * (seed % 2)
    scales, missing, cells = {}, {}, []
    for j in range(6):
        drawn = [pool[k] for k in rng.permutation(len(pool))[: rng.integers(3, 7)]]
        *scales[j], missing[j] = drawn if j % 2 else [*range(j, j + 3), 99]
        cells.append([[*scales[j], missing[j]][k] for k in rng.integers(-1, len(scales[j]), 30)])
    expected = [[N if v == missing[j] else scales[j].index(v) for v in cells[j]] for j in range(6)]
    table = pd.DataFrame(dict(enumerate(cells)))
    long = table.rename_axis(index="person", columns="item").stack()
    for data in (table, table.to_numpy(), long):
        assert_array_equal(as_responses(data, categories=scales, missing=missing), np.c_[*expected])


def test_very_sparse_ratings_stay_sparse():
    rows, codes = np.arange(6000), np.arange(6000) // 100 % 5
    matrix = sparse.coo_array((codes + 1, (rows, rows % 100)))
    with pytest.raises(ValueError, match="stores no zeros"):
        as_responses(matrix, categories="infer")
    for options in ({"categories": "infer", "absent": "missing"}, {"categories": range(1, 6)}):
        assert_array_equal(as_responses(matrix, **options)._store.block.data, codes)
    scores = as_responses(matrix, categories="infer", absent="wrong")
    assert_array_equal(scores, matrix.toarray())


@pytest.mark.parametrize("categories", ["infer", 5, range(5), {0: None, ...: "infer"}])
def test_bytes_from_zero_are_not_copied(categories):
    values = np.nan_to_num(POSITIONS, nan=255).astype(np.uint8)
    block = as_responses(values, categories=categories, missing=9)._store.block
    assert np.shares_memory(block, values)


@pytest.mark.parametrize("dtype", [np.uint8, float])
def test_codes_from_one_take_a_byte_and_leave_the_input_alone(dtype):
    values = np.tile(np.arange(1, 6, dtype=dtype)[:, None], (16_000, 100))
    tracemalloc.start()
    as_responses(values, categories="infer")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * values.size
    assert values.min() == 1


@pytest.mark.parametrize(
    ("codes", "categories", "expected"),
    [
        ([(1, 2, 3, 4, 5), (2, 3, 4)], "infer", [range(1, 6), range(1, 5)]),
        ([(1, 2, 3), (1,), ()], "infer", [(1, 2, 3), (1, 2), (1, 2)]),
        ([(0, 1, 2), (1,), (0,), ()], "infer", [(0, 1, 2), (0, 1), (0, 1), (0, 1)]),
        ([(1,), (1,)], "infer", [(0, 1), (0, 1)]),
        ([(0, 1), (1, 2), (1, 2, 3)], "infer", [(0, 1), (1, 2), (1, 2, 3)]),
        ([(2, 4), (1, 5), ()], 5, [range(1, 6)] * 3),
        ([(2, 4), (0, 1)], 5, [range(5)] * 2),
        ([(1, 2), (0, 1, 2)], {"q0": 4, "q1": "infer"}, [range(4), range(3)]),
        ([(-1, 1), (1, 2, 3)], {"q1": "infer"}, [(0, 1), (1, 2, 3)]),
        ([(0, 1), (0, 0.5)], [0, 0.5, 1], [(0, 0.5, 1)] * 2),
    ],
)
def test_where_codes_start(codes, categories, expected):
    found = as_responses(columns(*codes), categories=categories).categories
    assert found == tuple(map(tuple, expected))


@pytest.mark.parametrize(
    ("codes", "options", "message"),
    [
        ([(0, 1), (0, 1, 9)], {}, r"'q1' has the codes 0, 1, 9.*missing=.*\[9\].*categories="),
        ([(1, 2, 4, 5)], {}, r"'q0'.*nobody gave 3.*missing=.*categories=range\(1, 6\)"),
        ([(1, 2, 3), (9,)], {}, "'q1' has the codes 9"),
        ([(2, 3, 4)], {}, "nobody gave 1"),
        ([(0, 1, 999)], {}, r"'q0'.*missing=\[999\].*categories="),
        ([(0, 1, 2, 3), (1, 2, 3)], {}, "'q1'.*from 0 or from 1.*missing={'q0': .0.}"),
        ([(0, 1), (1, 2)], {}, "'q1'.*from 0 or from 1"),
        ([(0, 1), (1, 2, 3), (1,)], {}, "'q2'.*from 0 or from 1"),
        ([(-1, 0, 1)], {}, r"Found -1.*categories=\[-1, 0, 1\]"),
        ([(0, 0.5, 1)], {}, "Found 0.5"),
        ([(2, 3), (1, 4)], {"categories": 5}, "from 0 or from 1"),
        ([(0, 3), (1, 5)], {"categories": 5}, "both 0 and 5"),
        ([(0, 9)], {"categories": 5}, "Found 9 for person 1, item 'q0'"),
        ([(0, 1), (1, 2)], {"categories": None}, r"categories=.*pmcore\.irt_model"),
        ([(0, 2), (1, 2)], {"categories": {"q1": [1, 2]}}, "Found 2.0 for person 1, item 'q0'"),
        ([(0, 1)], {"categories": {"q7": 3}}, "names 'q7'"),
        ([(0, 1)], {"missing": {"q7": 3}}, "names 'q7'"),
        ([(0, 1)], {"key": {"q7": 3}}, "names 'q7'"),
        ([(0, 1)], {"key": 1, "categories": 4}, "has a key"),
        ([(0, 1)], {"categories": [0, 1, 9], "missing": 9}, "also means no answer"),
        ([(0, 1)], {"categories": ["a", "A"]}, "given twice"),
        *(([(0, 1)], {"categories": bad}, "from 2 to 254") for bad in (1, 255, [0])),
        *(([(0, 1)], {"categories": bad}, "takes") for bad in ("auto", True, 2.5, {0, 1})),
    ],
)
def test_doubt_is_refused(codes, options, message):
    with pytest.raises(ValueError, match=message):
        as_responses(columns(*codes), **{"categories": "infer", **options})


def test_labels_are_declared_or_ordered_by_their_type(tmp_path):
    words = pd.DataFrame({"a": ["agree", "disagree", "neutral"], "b": ["agree", "unsure", None]})
    ordered = words.astype(pd.CategoricalDtype([*LABELS, "unsure"], ordered=True))
    ordered.to_parquet(tmp_path / "y.parquet")
    words.to_csv(tmp_path / "y.csv", index=False)
    enum = pl.DataFrame(words.to_dict("list"), nan_to_null=True, strict=False)
    found = [
        as_responses(words, categories=LABELS, missing="unsure"),
        as_responses(xr.DataArray(words.to_numpy()), categories=LABELS, missing="unsure"),
        read_responses(tmp_path / "y.csv", categories=LABELS, missing="unsure"),
        as_responses(ordered, categories="infer", missing="unsure"),
        as_responses(ordered, categories=3, missing="unsure"),
        as_responses(
            enum.select(pl.all().replace("NaN", None).cast(pl.Enum([*LABELS, "unsure"]))),
            categories="infer",
            missing="unsure",
        ),
        read_responses(tmp_path / "y.parquet", categories="infer", missing="unsure", on_disk=True),
    ]
    for responses in found:
        assert_array_equal(responses, [[2, 2], [0, N], [1, N]])
        assert responses.categories == (tuple(LABELS),) * 2
    with pytest.raises(ValueError, match="Found 'agree'"):
        as_responses(
            ordered.apply(lambda c: c.cat.as_unordered()), columns=["a"], categories="infer"
        )


def test_responses_are_right_wrong_by_default_and_are_not_read_again():
    responses = as_responses([[0, 1]])
    assert (
        Responses(responses._store, responses.persons, responses.items).categories == ((0, 1),) * 2
    )
    assert as_responses(responses, categories="infer") is responses
    with pytest.raises(ValueError, match="already scored"):
        as_responses(responses, categories=3)


@pytest.mark.parametrize("name", ["science", "czmatura_sample", "riasec"])
def test_real_files(real_data, name):
    path = real_data / "ordered" / f"{name}.csv.gz"
    responses, expected = read_responses(path, categories="infer"), pd.read_csv(path)
    assert_array_equal(responses, expected)
    assert_array_equal(responses.n_categories, expected.max() + 1)
