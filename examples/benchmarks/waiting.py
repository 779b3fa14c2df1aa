"""The jobs for which users wait, beside another checkout, and a client's memory on a cluster."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import isolated, load_pmcore, parser, row, save_data, start
from releases import HERE, fits
from storage import convert

# Family, abilities, persons, items and the share missing.
FITS = [
    ("2pl", "joint", 200, 100_000, 0.0),
    ("3pl", "marginal", 12, 42_000, 0.0),
    ("2pl", "marginal", 1_000, 20, 0.0),
]
SLOPES, INTERCEPTS = np.linspace(0.8, 2.0, 20), np.linspace(-1.5, 1.5, 20)
QUIET = {"random_seed": 0, "progressbar": False}


def readme(baseline, quick):
    # Both checkouts can run the older one's example.
    text = (baseline / "README.md").read_text(encoding="utf-8")
    example = "import pmcore" if quick else re.search(r"(?ms)^```python\n(.*?)^```", text)[1]

    def runs(checkout):
        with tempfile.TemporaryDirectory() as folder:
            empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            environment = os.environ | empty | {"PYTHONPATH": str(checkout.resolve())}
            for _ in range(2):
                began, command = time.perf_counter(), [sys.executable, "-c", example]
                subprocess.run(
                    command, cwd=folder, env=environment, check=True, capture_output=True
                )
                yield time.perf_counter() - began

    start("The README's example", "Baseline", "Now", "Ratio")
    times = list(runs(baseline)), list(runs(HERE))
    for name, before, now in zip(("First ever run", "Next run"), *times, strict=True):
        row(name, f"{before:.1f} s", f"{now:.1f} s", f"{before / now:.1f}x")


def from_file(checkout, path):
    sys.path.insert(0, str(checkout))
    pmcore = load_pmcore()
    small = pmcore.simulate(100_000, 20, random_seed=0)["responses"]
    pmcore.find_map(pmcore.two_pl(small, abilities="marginal"), **QUIET)  # Loads the kernels.
    began = time.perf_counter()
    model = pmcore.two_pl(pmcore.read_responses(path, on_disk=True), abilities="marginal")
    slopes = pmcore.find_map(model, **QUIET)["posterior"]["a"].to_numpy()
    return time.perf_counter() - began, slopes


def files(baseline, path, n, m):
    isolated(save_data, path, "2pl", n, m)
    isolated(convert, path)
    start(f"{n:,} x {m} on disk", "Baseline", "Now", "Ratio", "Peaks", "Largest gap in a slope")
    for suffix in (".npy", ".zarr", ".parquet"):
        ((before, old), was), ((now, new), peak) = (
            isolated(from_file, checkout, path.with_suffix(suffix)) for checkout in (baseline, HERE)
        )
        times = f"{before:.1f} s", f"{now:.1f} s", f"{before / now:.1f}x"
        row(suffix, *times, f"{was:.2f} and {peak:.2f} GB", f"{np.abs(new - old).max():.1g}")


def chunk_of(size, block_id):
    rng = np.random.default_rng(block_id[0])
    logits = np.float32(rng.normal(size=(size, 1)) * SLOPES - INTERCEPTS)
    return (rng.random(logits.shape, np.float32) * (1 + np.exp(-logits)) < 1).view(np.uint8)


def on_cluster(n, chunk):
    import dask.array as da
    from distributed import Client, LocalCluster

    pmcore = load_pmcore()
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster):
        began, chunks = time.perf_counter(), ((chunk,) * (n // chunk), (SLOPES.size,))
        array = da.map_blocks(chunk_of, chunk, chunks=chunks, meta=np.empty((0, 0), np.uint8))
        fit = pmcore.find_map(pmcore.irt_model(array.persist()), per_person=False, **QUIET)
    table, seconds = pmcore.item_table(fit), time.perf_counter() - began
    errors = (table[["a", "b"]] - np.c_[SLOPES, INTERCEPTS]) / table[["a_se", "b_se"]].to_numpy()
    return seconds, int(fit["optimizer_result"]["n_passes"]), np.sqrt(np.mean(errors.values**2))


def cluster(sizes, chunk):
    start("Persons on two workers", "Time", "Passes", "Client's peak", "Errors, in standard errors")
    for n in sizes:
        (seconds, passes, error), peak = isolated(on_cluster, n, chunk)
        row(f"{n:,}", f"{seconds:.0f} s", str(passes), f"{peak:.2f} GB", f"{error:.2f}")


def main():
    arguments, names = parser(__doc__), ["readme", "fits", "files", "cluster"]
    arguments.add_argument("--baseline", type=Path, default=HERE, help="another checkout")
    arguments.add_argument("--tables", nargs="*", choices=names)
    given = arguments.parse_args()
    quick = given.quick
    tables = given.tables or (["fits"] if quick else names)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "y.npy"
        if "readme" in tables:
            readme(given.baseline, quick)
        if "fits" in tables:
            fits(given.baseline, path, FITS[-1:] if quick else FITS)
        if "files" in tables:
            files(given.baseline, path, *((20_000, 20) if quick else (4_000_000, 100)))
    if "cluster" in tables:
        cluster((1_000_000, 10_000_000) if quick else (10_000_000, 100_000_000), 500_000)


if __name__ == "__main__":
    main()
