"""Marginal 2PL fits of data that stays on disk or on a Dask cluster, and of a sparse long file."""

import tempfile
import time
from pathlib import Path

import numpy as np
from harness import isolated, load_pmcore, parser, row, save_data, start

CHUNK = 100_000


def convert(path):
    import pyarrow as pa
    import pyarrow.parquet as pq
    import zarr

    y = np.load(path, mmap_mode="r")
    zarr.create_array(path.with_suffix(".zarr"), data=y, chunks=(20_000, y.shape[1]))
    schema = pa.schema([(f"q{i}", pa.uint8()) for i in range(y.shape[1])])
    with pq.ParquetWriter(path.with_suffix(".parquet"), schema) as writer:
        for first in range(0, len(y), CHUNK):
            writer.write_table(pa.table(list(y[first : first + CHUNK].T.copy()), schema=schema))


def fit(read):
    pmcore, began = load_pmcore(), time.perf_counter()
    model = pmcore.two_pl(read(), abilities="marginal")
    result = pmcore.find_map(model, random_seed=0, progressbar=False)
    seconds, record = time.perf_counter() - began, result["optimizer_result"]
    return result["posterior"]["a"].to_numpy(), seconds, int(record["n_passes"])


def in_memory(path):
    return fit(lambda: np.load(path))


def from_file(path, options):
    return fit(lambda: load_pmcore().read_responses(path, **options))


def on_cluster(path):
    import dask.array as da
    from distributed import Client, LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster):
        return fit(lambda: da.from_zarr(str(path)).rechunk((CHUNK, -1)).persist())


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--long", type=Path, help="also fit this person,item,response file")
    options = arguments.parse_args()
    n, m = (20_000, 20) if options.quick else (10_000_000, 200)
    start(f"{n:,} x {m}", "Cold", "Passes", "Peak", "Largest gap in a slope")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "y.npy"
        isolated(save_data, path, "2pl", n, m)
        isolated(convert, path)
        cases = {
            "in memory": (in_memory, path),
            **{
                suffix: (from_file, path.with_suffix(suffix), {"on_disk": True})
                for suffix in (".npy", ".zarr", ".parquet")
            },
            "Dask, 2 workers": (on_cluster, path.with_suffix(".zarr")),
        }
        reference = None
        for name, case in cases.items():
            (a, seconds, passes), peak = isolated(*case)
            reference = a if reference is None else reference
            gap = np.abs(a - reference).max()
            row(name, f"{seconds:.1f} s", str(passes), f"{peak:.2f} GB", f"{gap:.1g}")
    if options.long:
        (_, seconds, passes), peak = isolated(from_file, options.long, {"duplicates": "first"})
        row(options.long.name, f"{seconds:.1f} s", str(passes), f"{peak:.2f} GB", "")


if __name__ == "__main__":
    main()
