"""Fits of school effects and their SD, against the simulated truth."""

import numpy as np
from harness import isolated, load_pmcore, parser, row, start, timed

# Persons, schools, items, and whether the effects are centred.
CASES = [(500_000, 10_000, 20, True), (500_000, 10_000, 20, False), (500_000, 10_000, 100, True)]
SD = 0.3


def run(n, n_schools, m, centred):
    import pymc as pm

    pmcore, rng = load_pmcore(), np.random.default_rng(0)
    school, true = rng.integers(0, n_schools, n), rng.normal(0, SD, n_schools)
    theta = true[school] + rng.normal(size=n)
    y = pmcore.simulate(n, m, a=1.3, theta=theta, random_seed=1)["responses"].to_numpy()
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        u = pm.Normal("u", 0, tau if centred else 1, shape=n_schools) * (1 if centred else tau)
        a, b = pm.LogNormal("a", 0, 0.5, shape=m), pm.Normal("b", 0, 2, shape=m)
        pmcore.MarginalIRT("y", a=a, b=b, mu=u[school], observed=y)
    fit, seconds, _ = timed(lambda: pmcore.find_map(model, progressbar=False), repeats=0)
    summary, found = pmcore.fit_summary(fit), fit["posterior"]
    return (
        *(f"{seconds:.1f} s", f"{summary['n_passes']}", f"{summary['converged']}"),
        f"{found['tau'].item():.4f} ± {fit['standard_errors']['tau'].item():.4f}",
        *(f"{true.std():.4f}", f"{found['a'].mean().item():.4f}"),
    )


def main():
    cases = [(3_000, 120, 8, True)] if parser(__doc__).parse_args().quick else CASES
    names = ("Peak", "Cold", "Passes", "Converged", "SD", "SD as drawn", "Mean slope (1.3)")
    start("Size", "Schools", "Effects", *names)
    for n, n_schools, m, centred in cases:
        cells, peak = isolated(run, n, n_schools, m, centred)
        form = "centred" if centred else "non-centred"
        row(f"{n:,} x {m}", f"{n_schools:,}", form, f"{peak:.1f} GB", *cells)


if __name__ == "__main__":
    main()
