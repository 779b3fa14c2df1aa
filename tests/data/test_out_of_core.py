import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from pmcore._data.convert import as_responses
from pmcore._data.read import read_responses
from pmcore._data.storage import banded_store, dense, parquet_store, spool, zarr_store
from pmcore._data.storage.dask_store import DaskStore
from pmcore._data.storage.memmap_store import MemmapStore
from pmcore._data.stores import MemoryStore

BYTES = np.random.default_rng(0).choice(np.array([0, 1, 255], np.uint8), (3000, 6))
Y = np.where(BYTES == 255, np.nan, BYTES)


@pytest.fixture(autouse=True)
def small_bands(monkeypatch):
    monkeypatch.setattr(dense, "_PROBE_CELLS", 60)
    monkeypatch.setattr(banded_store, "_CACHE_BYTES", 6000)
    monkeypatch.setattr(zarr_store, "_MIN_BAND_CELLS", 60)
    monkeypatch.setattr(parquet_store, "_BAND_CELLS", 600)
    monkeypatch.setattr(parquet_store, "_MIN_BAND_ROWS", 1)


def save(values, kind, folder):
    path = folder / f"y.{kind}"
    frame = pd.DataFrame(values).add_prefix("q")
    if kind == "npy":
        np.save(path, values)
    elif kind == "zarr":
        zarr.create_array(path, data=values, chunks=(170, 4))
    elif kind == "parquet":
        frame.to_parquet(path, row_group_size=1250)
    else:
        path.mkdir()
        for part, start in enumerate(range(0, len(values), 270)):
            frame[start : start + 270].to_parquet(path / f"part-{part}.parquet", index=False)
    return path


def open_lazily(values, kind, folder):
    if kind == "dask":
        return as_responses(da.from_array(values, chunks=(700, 4)))
    return read_responses(save(values, kind, folder), on_disk=True)


FILES = ["npy", "zarr", "parquet", "parts"]


@pytest.mark.parametrize("values", [BYTES, Y], ids=["bytes", "floats"])
@pytest.mark.parametrize("kind", [*FILES, "dask"])
def test_reads_match_memory(kind, values, tmp_path):
    store = open_lazily(values, kind, tmp_path)._store
    assert not isinstance(store, MemoryStore)
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda i: store.read(i, i + 75), range(0, 3000, 75)))
    assert all(block.dtype == np.uint8 and block.flags.c_contiguous for block in blocks)
    assert_array_equal(np.vstack(blocks), BYTES)
    for rows in ([2400], [0, 169, 170, 1249, 1250, 2999], []):
        assert_array_equal(store.take(np.array(rows, int)), BYTES[rows])


@pytest.mark.parametrize("kind", FILES)
def test_stores_pickle_small(kind, tmp_path):
    responses = open_lazily(Y, kind, tmp_path)
    assert_array_equal(responses, Y)
    pickled = pickle.dumps(responses)
    assert len(pickled) < 6000
    assert_array_equal(pickle.loads(pickled), Y)


@pytest.mark.parametrize("kind", FILES)
def test_files_load_by_default_and_may_be_signed(kind, tmp_path):
    responses = read_responses(save(2 * Y - 1, kind, tmp_path))
    assert_array_equal(responses._store.block, BYTES)


@pytest.mark.parametrize("kind", [*FILES, "dask"])
def test_a_late_bad_value_names_its_row_each_time(kind, tmp_path):
    values = Y.copy()
    values[2777, 5] = 9
    store = open_lazily(values, kind, tmp_path)._store
    for read in (lambda: store.read(2700, 2800), lambda: store.take(np.array([3, 2777]))):
        with pytest.raises(ValueError, match=r"9\.0 for row 2777, item '?q?5"):
            read()


@pytest.mark.parametrize("kind", ["zarr", "parquet"])
def test_a_pass_decodes_each_band_once(kind, tmp_path, monkeypatch):
    store = pickle.loads(pickle.dumps(open_lazily(Y, kind, tmp_path)._store))
    decode, decoded = store._decode, []

    def counted(band):
        for number, block in decode(band):
            decoded.append(number)
            yield number, block

    monkeypatch.setattr(store, "_decode", counted)
    # Neighbouring reads are swapped, as threads may swap them.
    for start in np.arange(0, 3000, 30).reshape(-1, 2)[:, ::-1].ravel():
        store.read(start, start + 30)
    assert sorted(decoded) == list(range(len(store.edges) - 1))
    assert sum(block.nbytes for block in store._cache.values()) <= 6000


@pytest.mark.parametrize("kind", ["zarr", "parquet"])
@pytest.mark.parametrize("values", [Y, np.nan_to_num(Y)], ids=["bytes", "bits"])
@pytest.mark.parametrize("disk", ["free", "small", "failing", "absent"])
def test_later_passes_decode_only_what_found_no_room(kind, values, disk, tmp_path, monkeypatch):
    if disk == "small":
        monkeypatch.setattr(spool, "_room_in", lambda _: 1500)
    elif disk == "absent":
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    store = open_lazily(values, kind, tmp_path)._store
    if disk == "failing":
        monkeypatch.setattr(store._spool._file, "flush", Mock(side_effect=OSError))
    expected = np.nan_to_num(values, nan=255)
    assert_array_equal(store.read(0, 3000), expected)
    monkeypatch.setattr(store, "_decode", decode := Mock(wraps=store._decode))
    assert_array_equal(store.read(0, 3000), expected)
    assert_array_equal(store.take(np.arange(5, 3000, 7)), expected[5::7])
    assert decode.called == (disk != "free")


@pytest.mark.parametrize(
    "view", [lambda y: y[100:, 2:], lambda y: y[::-3], lambda y: y.T, xr.DataArray]
)
def test_views_of_a_memory_map_stay_on_disk(view, tmp_path):
    responses = as_responses(view(np.load(save(Y, "npy", tmp_path), mmap_mode="r")))
    assert isinstance(responses._store, MemmapStore)
    assert_array_equal(responses, view(Y))


def test_changes_to_a_private_map_are_seen(tmp_path):
    mapped = np.load(save(Y, "npy", tmp_path), mmap_mode="c")
    mapped[:] = 1
    assert np.asarray(as_responses(mapped)).all()


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_from_xarray_keeps_labels(version, tmp_path):
    coords = {"item": np.array(list("abcdef"), object), "person": np.arange(3000) + 5}
    data = xr.DataArray(Y.T, coords=coords, name="responses")
    data.to_zarr(tmp_path / "y.zarr", zarr_format=version, consolidated=False)
    responses = read_responses(tmp_path / "y.zarr", on_disk=True)
    assert (responses.persons[0], list(responses.items)) == (5, list("abcdef"))
    assert_array_equal(responses, Y)


def test_tall_zarr_chunks_warn_and_stay_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_store, "_MAX_BAND_CELLS", 400)
    with pytest.warns(UserWarning, match="too tall"):
        responses = open_lazily(Y, "zarr", tmp_path)
    assert np.diff(responses._store.edges).max() * 6 <= 400
    assert_array_equal(responses, Y)


def test_dask_is_lazy_and_spans_all_items():
    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    data = xr.DataArray(da.from_array(Y.T, chunks=(2, 500)), dims=("item", "person"))
    with dask.config.set(scheduler=refuse):
        store = as_responses(data)._store
    assert isinstance(store, DaskStore)
    assert (store.array.dtype, store.array.chunks[1]) == (np.uint8, (6,))
    assert_array_equal(store.array.compute(), BYTES)


def test_a_copy_computes_a_dask_chunk_once():
    load = Mock(side_effect=lambda block: block)
    zeros = da.zeros((40_000, 100), chunks=(20_000, 100), dtype="u1")
    responses = as_responses(zeros.map_blocks(lambda v: load(v), meta=np.empty((0, 0), "u1")))
    load.reset_mock()
    assert not np.asarray(responses).any() and load.call_count == 2


def test_dask_chunks_of_unknown_size():
    lazy, keep = da.from_array(Y, chunks=(500, 6)), np.arange(3000) > 1200
    assert_array_equal(as_responses(lazy[da.from_array(keep, 500)]), Y[keep])
