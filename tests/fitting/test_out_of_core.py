import os
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
import zarr
from distributed import Client, LocalCluster
from plain import fit, mode
from scipy import sparse

import pmcore

Y = np.nan_to_num(plain.gentle(0, 12_000, 40, missing=0.02)[0], nan=255).astype(np.uint8)


def on_disk(kind, folder):
    path = folder / f"y.{kind}"
    if kind == "npy":
        np.save(path, Y)
    elif kind == "zarr":
        zarr.create_array(path, data=Y, chunks=(1700, 25))
    else:
        table = pd.DataFrame(Y).rename(columns=str).astype("UInt8").mask(Y == 255)
        table.to_parquet(path, row_group_size=2500)
    return pmcore.read_responses(path, on_disk=True)


def assert_same(found, expected, atol):
    for name in ("a", "b", "theta"):
        np.testing.assert_allclose(mode(found, name), mode(expected, name), rtol=0, atol=atol)


@pytest.mark.parametrize("kind", ["npy", "zarr", "parquet"])
def test_files_give_the_result_in_memory(kind, tmp_path):
    stored = on_disk(kind, tmp_path)
    for abilities in ("joint", "marginal"):
        found, expected = (
            fit(pmcore.two_pl(y, abilities=abilities), coreset_size=1500) for y in (stored, Y)
        )
        assert_same(found, expected, 0)
    np.testing.assert_array_equal(
        pmcore.score(found, stored)["theta"], pmcore.score(found, Y)["theta"]
    )
    options = {
        "laplace": True,
        "draws": 50,
        "random_seed": 0,
        "progressbar": False,
        "check_draws": 0,
    }
    one, other = (pmcore.sample(pmcore.two_pl(y), **options)["posterior"]["a"] for y in (stored, Y))
    np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("size", [None, 4000])
@pytest.mark.parametrize("abilities", ["joint", "marginal"])
@pytest.mark.long
def test_sparse_equals_dense(abilities, size):
    y = plain.gentle(1, 12_000, 150, missing=0.92)[0]
    rows, columns = np.nonzero(~np.isnan(y))
    matrix = pmcore.as_responses(sparse.coo_array((y[rows, columns], (rows, columns)), y.shape))
    assert sparse.issparse(matrix._store.block)
    options = {"coreset_size": size, "expect": [plain.SHORT, plain.AWKWARD]}
    found, expected = (fit(pmcore.two_pl(d, abilities=abilities), **options) for d in (matrix, y))
    assert_same(found, expected, 1e-5)
    np.testing.assert_allclose(plain.se(found, "a"), plain.se(expected, "a"), rtol=1e-5)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.long(both_stacks=True)
def test_dask_cluster_even_when_a_worker_dies(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    reads = tmp_path / "reads"
    reads.mkdir()

    def read(block_id):
        (reads / f"{os.getpid()}-{os.urandom(4).hex()}").touch()
        # One worker dies, once, in the middle of a later pass.
        if len(os.listdir(reads)) > 14 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return np.load(tmp_path / "y.npy", mmap_mode="r")[block_id[0] * 2000 :][:2000].copy()

    array = da.map_blocks(read, chunks=((2000,) * 6, (40,)), meta=np.empty((0, 0), np.uint8))
    weights = 1.0 + np.arange(12_000) % 2
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(processes=True, silence_logs=50, **settings) as cluster, Client(cluster):
        found = fit(pmcore.two_pl(array, abilities="marginal", weights=weights), coreset_size=1500)
        scores = pmcore.score(found, array, "wle")
    assert (tmp_path / "died").exists()
    assert str(os.getpid()) not in {name.split("-")[0] for name in os.listdir(reads)}
    assert_same(
        found, fit(pmcore.two_pl(Y, abilities="marginal", weights=weights), coreset_size=1500), 1e-6
    )
    np.testing.assert_allclose(scores["theta"], pmcore.score(found, Y, "wle")["theta"])


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
def test_building_a_model_allocates_nothing_as_large_as_the_data(abilities):
    y = np.zeros((20_000, 2_000), np.uint8)
    tracemalloc.start()
    pmcore.two_pl(y, abilities=abilities)
    with pm.Model():
        pmcore.MarginalIRT("y", a=1.0, b=pm.Normal("b", shape=2_000), observed=y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 4
