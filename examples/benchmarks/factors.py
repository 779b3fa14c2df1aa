"""Exploratory and bifactor fits, beside our exact full-data fit, xifa and Python mirt.

The accuracy is the root mean square error of the items' latent correlations, which no rotation
changes. ``--big5`` takes a folder with ``big5.csv.gz`` and R mirt's ``big5_mirt.json``, which then
stands for the truth. mirt is in the ``bench`` extra, and xifa is used if it is installed.
"""

import importlib.util
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import isolated, load_pmcore, parser, row, start

# Persons, items, the family, and the exploratory factors or, if negative, the testlets.
CASES = [(500_000, 50, "graded", 5), (500_000, 60, "2pl", -10), (100_000, 100, "graded", 10)]
# The exact integral is timed on so many persons.
SHARE = 10_000


def correlations(a):
    """Return the latent correlations of items with these slopes on independent factors."""
    loadings = a / np.sqrt(1.702**2 + (a**2).sum(axis=1, keepdims=True))
    return (loadings @ loadings.T)[np.triu_indices(len(a), 1)]


def simulated(path, n, m, family, size):
    rng, items = np.random.default_rng(0), np.arange(m)
    if size > 0:
        a = rng.normal(0, 0.25, (m, size))
        a[items, items % size] = rng.uniform(1, 2, m) * rng.choice([1, 1, -1], m)
    else:
        a = np.zeros((m, 1 - size))
        a[:, 0], a[items, 1 + items % -size] = rng.uniform(1, 2, m), rng.uniform(0.6, 1.4, m)
    options = {"n_categories": 5} if family == "graded" else {}
    data = load_pmcore().simulate(n, m, kind=family, scales=a != 0, a=a, random_seed=0, **options)
    np.savez(path, y=data["responses"], loads=a != 0, truth=correlations(a))


def big5(path, folder):
    import pandas as pd

    y = pd.read_csv(folder / "big5.csv.gz").to_numpy()
    theirs = json.loads((folder / "big5_mirt.json").read_text())
    loadings = np.array(theirs["standardised_loadings"])
    truth = (loadings @ theirs["correlation"] @ loadings.T)[np.triu_indices(50, 1)]
    np.savez(path, y=y[(y > 0).all(axis=1)] - 1, loads=np.ones((50, 5), bool), truth=truth)


def model_of(y, loads):
    return load_pmcore().irt_model(y, "graded" if y.max() > 1 else "2pl", scales=loads)


def by_pmcore(y, loads, **options):
    fit = load_pmcore().find_map(model_of(y, loads), random_seed=0, progressbar=False, **options)
    return fit["posterior"]["a"].to_numpy()[0, 0], fit["optimizer_result"]


def by_mirt(y, loads):
    import mirt

    options = {"estimation": "MHRM", "compute_standard_errors": False}
    fit = mirt.fit_mirt(y.astype(int), "GRM", n_factors=loads.shape[1], **options)
    return fit.model.parameters["discrimination"], None


def by_xifa(y, loads):
    from xifa import GRM

    model = GRM(data=y.astype(int), n_factors=loads.shape[1], verbose=False).fit(verbose=False)
    return np.asarray(model.params["loading"]), None


def exact_seconds(y, loads):
    """Time the exact logp and gradient on a share, and scale up to a full-data fit's passes."""
    passes = by_pmcore(y[:SHARE], loads, coreset_size=None)[1]["n_passes"].item()
    model = model_of(y[:SHARE], loads)
    function, point = model.compile_dlogp(), model.initial_point()
    point["a_free"] = np.random.default_rng(0).normal(0, 0.7, point["a_free"].shape)
    function(point)
    began = time.perf_counter()
    function(point)
    return (time.perf_counter() - began) * passes * max(len(y) / SHARE, 1)


FITTERS = {"pmcore": by_pmcore, "mirt": by_mirt, "xifa": by_xifa}


def run(name, path):
    y, loads, truth = (np.load(path)[key] for key in ("y", "loads", "truth"))
    if name == "exact":
        return exact_seconds(y, loads), "", "", ""
    if name == "pmcore":  # A small fit loads the kernels. No peer is charged for standard errors.
        by_pmcore(y[:600, :8], np.ones((8, 2), bool), tolerance=1.0)
    began = time.perf_counter()
    a, record = FITTERS[name](y, loads)
    cells = ["", ""]
    if record is not None:
        cells = f"{record['coreset_size'].item():,}", f"{record['integration_error'].item():.3f}"
    error = np.sqrt(np.mean((correlations(a) - truth) ** 2))
    return time.perf_counter() - began, f"{error:.4f}", *cells


def report(label, path, names, limit):
    ours = None
    for name in names:
        if (found := isolated(run, name, path, limit=limit if ours else None)) is None:
            row("", name, f"over {limit} s", f"over {limit / ours:.3g}x", *[""] * 4)
            continue
        (seconds, *cells), peak = found
        ours, memory = ours or seconds, f"{peak:.1f} GB" * (name != "exact")
        row(label, name, f"{seconds:.1f} s", f"{seconds / ours:.3g}x", memory, *cells)
        label = ""


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--big5", type=Path, help="fit only these real data, beside the peers")
    arguments.add_argument("--limit", type=int, default=600, help="seconds that a peer may take")
    options = arguments.parse_args()
    start("Data", "Fit", "Warm", "Ratio", "Peak", "Error", "Rows", "Integration")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        if options.big5:
            isolated(big5, path, options.big5)
            names = [name for name in FITTERS if importlib.util.find_spec(name)]
            return report("Big five, 19,718 x 50", path, names, options.limit)
        for k, (n, m, family, size) in enumerate([(600, 8, "2pl", 2)] if options.quick else CASES):
            isolated(simulated, path, n, m, family, size)
            label = f"{abs(size)} {'factors' if size > 0 else 'testlets'}, {n:,} x {m}"
            names = ["pmcore", "exact"] if k == 0 and not options.quick else ["pmcore"]
            report(label, path, names, options.limit)


if __name__ == "__main__":
    main()
