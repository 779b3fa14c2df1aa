"""Fits of groups and correlated scales, beside our exact full-data fit and Python mirt.

mirt is in the ``bench`` extra.
"""

import tempfile
from pathlib import Path

import numpy as np
from harness import isolated, load_pmcore, parser, row, start, timed

CORRELATION = 0.7
# Persons, items, scales, groups, and what runs beside the default fit.
CASES = [
    (500_000, 60, 3, 1, ["full data"]),
    (50_000, 30, 2, 1, ["mirt"]),
    (500_000, 60, 6, 1, []),
    (500_000, 100, 1, 80, ["full data"]),
]


def save(path, n, m, n_scales, n_groups):
    from scipy import stats

    rng, scales = np.random.default_rng(0), np.arange(m) % n_scales
    group, mu = rng.integers(0, n_groups, n), np.r_[0, rng.normal(0, 0.4, n_groups - 1)]
    matrix = CORRELATION + (1 - CORRELATION) * np.eye(n_scales)
    theta = rng.multivariate_normal(np.zeros(n_scales), matrix, n) + mu[group, None]
    options = {"a": stats.lognorm(0.25, scale=1.2), "theta": theta.squeeze(), "random_seed": 0}
    data = load_pmcore().simulate(n, m, scales=scales if n_scales > 1 else None, **options)
    np.savez(path, y=data["responses"], scales=scales, group=group, a=data["a"], mu=mu)


def by_pmcore(data, size):
    pmcore = load_pmcore()
    options = {"scales": data["scales"]} if data["scales"].any() else {"groups": data["group"]}
    model = pmcore.irt_model(data["y"], **options)
    fit = pmcore.find_map(model, coreset_size=size, random_seed=0, progressbar=False)
    mode, summary = fit["posterior"], pmcore.fit_summary(fit)
    population = mode["correlation" if "scales" in options else "mu"].to_numpy()[0, 0]
    error = f"{summary['integration_error']:.3f}" if "scales" in options else ""
    return mode["a"].to_numpy()[0, 0], population, f"{summary['coreset_size']:,}", error


def by_mirt(data):
    import mirt

    scales = data["scales"]
    lines = [f"F{k} = {', '.join(map(str, np.flatnonzero(scales == k) + 1))}" for k in (0, 1)]
    # It is not charged for standard errors or abilities, and cannot accelerate this model's EM.
    options = {"compute_standard_errors": False}
    fit = mirt.fit_mirt(data["y"].astype(int), spec="\n".join([*lines, "COV = F0*F1"]), **options)
    return fit.model.parameters["slopes"].sum(axis=1), fit.factor_correlation, "", ""


def run(name, path, repeats):
    data = dict(np.load(path))
    if name == "mirt":
        found, cold, warm = timed(lambda: by_mirt(data), repeats)
    else:
        found, cold, warm = timed(
            lambda: by_pmcore(data, "auto" if name == "pmcore" else None), repeats
        )
    a, population, rows, error = found
    truth = (
        data["mu"]
        if population.ndim == 1
        else CORRELATION + (1 - CORRELATION) * np.eye(len(population))
    )
    return (
        cold,
        warm,
        rows,
        f"{np.mean(a - data['a']):+.3f}",
        f"{np.abs(population - truth).max():.4f}",
        error,
    )


def main():
    quick = parser(__doc__).parse_args().quick
    names = ("Rows", "Slope bias", "Largest error", "Integration")
    start("Data", "Fit", "Cold", "Warm", "Ratio", "Peak", *names)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        for *case, others in [(1_000, 8, 2, 1, ["mirt"])] if quick else CASES:
            isolated(save, path, *case)
            n, m, n_scales, n_groups = case
            label = f"{n_scales} scales" if n_scales > 1 else f"{n_groups} groups"
            label, ours = f"{label}, {n:,} x {m}", None
            for name in ("pmcore", *others):
                (cold, warm, *cells), peak = isolated(
                    run, name, path, (3 if ours is None else 1) * (not quick)
                )
                ours = ours or warm
                row(
                    label,
                    name,
                    f"{cold:.1f} s",
                    f"{warm:.2f} s",
                    f"{warm / ours:.3g}x",
                    f"{peak:.1f} GB",
                    *cells,
                )
                label = ""


if __name__ == "__main__":
    main()
