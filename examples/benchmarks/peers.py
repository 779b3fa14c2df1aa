"""Marginal fits by pmcore and by its peers, from an array in memory. Needs the ``bench`` extra."""

import importlib.util
import inspect
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import isolated, load_pmcore, parser, row, save_data, start, timed


def by_pmcore(y, kind):
    pmcore = load_pmcore()
    mode = pmcore.find_map(pmcore.irt_model(y, kind), random_seed=0, progressbar=False)["posterior"]
    return mode["a"].to_numpy()[0, 0], mode["b"].to_numpy()[0, 0]


def by_theta(y, kind, **options):
    import theta

    fit = theta.fit(y, kind.upper(), **options)
    return np.asarray(fit.a), np.asarray(fit.a * fit.b)


def by_mirt(y, kind, **options):
    import mirt

    # pmcore's time includes standard errors and abilities; no peer is charged for them.
    name, places = ("GRM", "thresholds") if kind == "graded" else (kind.upper(), "difficulty")
    fit = mirt.fit_mirt(y.astype(int), name, compute_standard_errors=False, **options)
    a = np.ravel(fit.model.parameters["discrimination"])
    return a, (a * np.squeeze(fit.model.parameters[places]).T).T


def by_girth(y, kind):
    import girth

    fitter = {"2pl": girth.twopl_mml, "3pl": girth.threepl_mml, "graded": girth.grm_mml}[kind]
    fit = fitter(y.T.astype(int))
    return fit["Discrimination"], (fit["Discrimination"] * fit["Difficulty"].T).T


def by_pymc(y, kind):
    """Maximise the 2PL's marginal posterior, written with one matrix product over 101 nodes."""
    import pymc as pm
    import pytensor.tensor as pt

    nodes, m = np.linspace(-5, 5, 101), y.shape[1]
    with pm.Model():
        a = pm.TruncatedNormal("a", 1.5, 1.5, lower=0, upper=5, shape=m)
        b = pm.TruncatedNormal("b", 0, 3, lower=-6, upper=6, shape=m)
        logit = a[:, None] * nodes - b[:, None]
        curves = pm.Data("y", y.astype(float)) @ logit - pt.softplus(logit).sum(axis=0)
        pm.Potential("likelihood", pt.logsumexp(curves - nodes**2 / 2, axis=1))
        newer = "return_inferencedata" in inspect.signature(pm.find_MAP).parameters
        options = {"return_inferencedata": False, "jitter": False} if newer else {}
        mode = pm.find_MAP(progressbar=False, **options)
    return mode["a"], mode["b"]


FITTERS = {
    "pmcore": by_pmcore,
    "theta-irt": by_theta,
    "theta-irt, 241 nodes": partial(by_theta, n_points=241),
    "mirt": by_mirt,
    "girth": by_girth,
    "plain PyMC": by_pymc,
}
# Model, persons, items, whether slopes are near 1.2 and not 2.75, and who runs.
CASES = [
    ("2pl", 50_000, 100, False, list(FITTERS)),
    ("2pl", 50_000, 100, True, list(FITTERS)),
    ("2pl", 500_000, 100, False, ["pmcore", "theta-irt", "mirt"]),
    ("3pl", 500_000, 100, False, ["pmcore", "theta-irt"]),
    ("graded", 100_000, 30, True, ["pmcore", "mirt", "girth"]),
    ("2pl", 1_000, 20, True, list(FITTERS)),
]


def run(name, path, kind, repeats):
    y = np.load(path)
    return timed(lambda: FITTERS[name](y, kind), repeats)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--limit", type=float, default=240, help="seconds for one case")
    arguments.add_argument("--family", help="only the cases of this family")
    options = arguments.parse_args()
    if not all(map(importlib.util.find_spec, ("theta", "mirt", "girth"))):
        arguments.exit(1, 'The peers are in the bench extra: pip install ".[bench]"\n')
    cases = [case for case in CASES if options.family in (None, case[0])]
    start("Data", "Package", "Cold", "Warm", "Ratio", "Peak", "Slope bias", "mad(alpha)")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "y.npy"
        for kind, n, m, gentle, names in CASES[-1:] if options.quick else cases:
            (true_a, true_b), _ = isolated(save_data, path, kind, n, m, gentle)
            label, ours = f"{kind.upper()}, {n:,} x {m}{', gentle' * gentle}", np.nan
            for name in names:
                found = isolated(
                    run, name, path, kind, 3 * (not options.quick), limit=options.limit
                )
                if found is None:
                    row(label, name, f"over {options.limit:.0f} s", *[""] * 5)
                    continue
                ((a, b), cold, warm), peak = found
                ours = warm if name == "pmcore" else ours
                error = np.mean(np.abs(a - true_a) + np.abs(b - true_b).reshape(m, -1).mean(axis=1))
                times = f"{cold:.1f} s", f"{warm:.2f} s", f"{warm / ours:.3g}x", f"{peak:.1f} GB"
                row(label, name, *times, f"{np.mean(a - true_a):+.3f}", f"{error:.3f}")
                label = ""


if __name__ == "__main__":
    main()
