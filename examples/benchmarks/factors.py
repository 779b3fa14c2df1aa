"""Fits on several scales, beside our exact full-data fit, xifa and Python mirt.

The error is the root mean square error of the items' latent correlations, which no rotation
changes. ``--big5`` adds real data, from a folder with ``big5.csv.gz`` and R mirt's
``big5_mirt.json``. Those have no truth, so each fit's slopes are judged by the log-likelihood that
they allow. mirt is in the ``bench`` extra, and xifa is tried if it is installed.
"""

import importlib.util
import json
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from harness import isolated, load_pmcore, parser, row, start

# Persons, items, the family, and how many scales there are of which kind.
CASES = [
    (500_000, 50, "graded", 5, "factors"),
    (500_000, 60, "2pl", 10, "testlets"),
    (100_000, 100, "graded", 10, "factors"),
    (500_000, 60, "2pl", 6, "plain scales"),
]
QUICK = (600, 8, "2pl", 2, "factors")
# The exact integral is timed on so many persons.
SHARE = 10_000


def correlations(a):
    """Return the latent correlations of items with these slopes on independent factors."""
    loadings = a / np.sqrt(1.702**2 + (a**2).sum(axis=1, keepdims=True))
    return (loadings @ loadings.T)[np.triu_indices(len(a), 1)]


def simulated(path, n, m, family, size, kind):
    rng, items, root = np.random.default_rng(0), np.arange(m), np.eye(size + (kind == "testlets"))
    if kind == "factors":
        a = rng.normal(0, 0.25, (m, size))
        a[items, items % size] = rng.uniform(1, 2, m) * rng.choice([1, 1, -1], m)
    elif kind == "testlets":
        a = np.zeros((m, 1 + size))
        a[:, 0], a[items, 1 + items % size] = rng.uniform(1, 2, m), rng.uniform(0.6, 1.4, m)
    else:
        a, root = root[items % size] * rng.uniform(1, 2, (m, 1)), np.linalg.cholesky((root + 1) / 2)
    options = {"n_categories": 5} if family == "graded" else {}
    options |= {"theta": rng.standard_normal((n, len(root))) @ root.T, "scales": a != 0}
    slopes = a.sum(axis=1) if kind == "plain scales" else a
    data = load_pmcore().simulate(n, m, kind=family, a=slopes, random_seed=0, **options)
    np.savez(path, y=data["responses"], loads=a != 0, truth=correlations(a @ root))


def big5(path, folder):
    """Write the complete rows, and return R mirt's slopes on independent factors."""
    import pandas as pd

    y = pd.read_csv(folder / "big5.csv.gz").to_numpy()
    np.savez(path, y=y[(y > 0).all(axis=1)] - 1, loads=np.ones((50, 5), bool))
    theirs = json.loads((folder / "big5_mirt.json").read_text())
    loadings = theirs["standardised_loadings"] @ np.linalg.cholesky(theirs["correlation"])
    return 1.702 * loadings / np.sqrt(1 - (loadings**2).sum(axis=1, keepdims=True))


def model_of(y, loads, **options):
    return load_pmcore().irt_model(y, "graded" if y.max() > 1 else "2pl", scales=loads, **options)


def by_pmcore(y, loads, **options):
    pmcore = load_pmcore()
    fit = pmcore.find_map(model_of(y, loads), random_seed=0, progressbar=False, **options)
    fit = pmcore.rotate(fit) if loads.all() else fit
    a, correlation = (fit["posterior"][name].to_numpy()[0, 0] for name in ("a", "correlation"))
    return a.reshape(len(a), -1) * loads @ np.linalg.cholesky(correlation), fit["optimizer_result"]


def loglik_with(path, a):
    """Return the highest log-likelihood that these slopes on independent factors allow."""
    import pandas as pd

    anchors = pd.DataFrame(a, columns=[f"a_F{k + 1}" for k in range(a.shape[1])])
    priors = {"correlation": np.eye(a.shape[1]), "sigma": 1.0}
    model = model_of(np.load(path)["y"], a.shape[1], anchors=anchors, priors=priors)
    fit = load_pmcore().find_map(model, random_seed=0, progressbar=False, tolerance=0.1)
    return fit["optimizer_result"]["log_likelihood"].item()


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
    """Return the seconds, the slopes, and of our own fit some figures."""
    y, loads = (np.load(path)[key] for key in ("y", "loads"))
    if name == "pmcore":  # A small fit loads the kernels. No peer is charged for standard errors.
        with warnings.catch_warnings(action="ignore"):
            by_pmcore(y[:600, :8], np.ones((8, 2), bool), tolerance=1.0)
    began = time.perf_counter()
    a, record = FITTERS[name](y, loads)
    names = () if record is None else ("coreset_size", "integration_error", "log_likelihood")
    return time.perf_counter() - began, a, [record[name].item() for name in names]


def exact(path):
    return exact_seconds(*(np.load(path)[key] for key in ("y", "loads")))


def real_data(path, folder, limit):
    start("Big five, 19,718 x 50", "Warm", "Ratio", "Peak", "Log-likelihood")
    of_r = isolated(big5, path, folder)[0]
    (ours, _, figures), peak = isolated(run, "pmcore", path)
    row("pmcore", f"{ours:.1f} s", "1x", f"{peak:.1f} GB", f"{figures[2]:,.0f}")
    row("R mirt, stored", "", "", "", f"{isolated(loglik_with, path, of_r)[0]:,.0f}")
    limit = limit or round(21 * ours)
    for name in filter(importlib.util.find_spec, ("mirt", "xifa")):
        try:
            found = isolated(run, name, path, limit=limit)
        except EOFError:  # The peer's process has printed why.
            row(name, "fails", "", "", "")
            continue
        if found is None:
            row(name, f"over {limit} s", f"over {limit / ours:.3g}x", "", "")
            continue
        (seconds, a, _), peak = found
        loglik = f"{isolated(loglik_with, path, a)[0]:,.0f}"
        row(name, f"{seconds:.1f} s", f"{seconds / ours:.3g}x", f"{peak:.1f} GB", loglik)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--big5", type=Path, help="also fit these real data, beside the peers")
    arguments.add_argument("--limit", type=int, help="seconds for a peer; by default 21 times ours")
    options = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        start("Data", "Fit", "Warm", "Ratio", "Peak", "Error", "Rows", "Integration")
        for case in [QUICK] if options.quick else CASES:
            isolated(simulated, path, *case)
            (ours, a, (rows, integration, _)), peak = isolated(run, "pmcore", path)
            error = np.sqrt(np.mean((correlations(a) - np.load(path)["truth"]) ** 2))
            cells = f"{peak:.1f} GB", f"{error:.4f}", f"{rows:,}", f"{integration:.3f}"
            row("{3} {4}, {0:,} x {1}".format(*case), "pmcore", f"{ours:.1f} s", "1x", *cells)
            if case == CASES[0]:
                seconds = isolated(exact, path)[0]
                row("", "exact", f"{seconds:.0f} s", f"{seconds / ours:.3g}x", *[""] * 4)
        if options.big5:
            real_data(path, options.big5, options.limit)


if __name__ == "__main__":
    main()
