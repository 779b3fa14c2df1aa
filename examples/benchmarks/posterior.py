"""NUTS on a coreset: agreement with full-data NUTS, cost as persons grow, and plain PyMC."""

import logging
import os
import time
import warnings
from pathlib import Path

import numpy as np
from harness import load_pmcore, parser, row, start

pmcore = load_pmcore()
BUILDERS = {"2pl": pmcore.two_pl, "3pl": pmcore.three_pl}
# Full-data NUTS is slow, so its chains are shorter.
REFERENCE = {"chains": 2, "tune": 150, "draws": 600}


def simulated(kind, n, m):
    responses = pmcore.simulate(n, m, kind=kind, random_seed=0)["responses"]
    return BUILDERS[kind](responses, abilities="marginal")


def sample(model, **options):
    began = time.perf_counter()
    fit = pmcore.sample(model, nuts_sampler="pymc", random_seed=0, progressbar=False, **options)
    return fit, time.perf_counter() - began


def agreement(cases, options):
    names = ("Rows", "Shift", "SD ratios", "R-hat", "Divergences", "Check's shift", "Trusted")
    start("Data", *names)
    for number, (name, model, size) in enumerate(cases):
        full, _ = sample(model, coreset_size=None, check_draws=0, **REFERENCE | options)
        for calibrate in (True, False) if number == 0 else (True,):
            core, _ = sample(model, coreset_size=size, calibrate=calibrate, **options)
            report, check = pmcore.compare(full, core), pmcore.check_posterior(core)
            table = report.summary()
            row(
                name if calibrate else "uncalibrated",
                *(f"{report.coreset_rows:,}", f"{report.rms_shift:.3f}"),
                f"{table['sd_ratio'].min():.2f} to {table['sd_ratio'].max():.2f}",
                f"{table['r_hat_coreset'].max():.3f}",
                str(int(core["sample_stats"]["diverging"].sum())),
                *(f"{check.rms_shift:.3f}", "yes" if check.trusted else "no"),
            )


def plain_seconds_a_draw(n, m, tune):
    """Time a short chain of the usual joint model, given its mode and scales for free."""
    import pymc as pm

    y = pmcore.simulate(n, m, random_seed=0)["responses"].to_numpy()
    fit = pmcore.find_map(pmcore.two_pl(y, abilities="marginal"), progressbar=False)
    rng, names = np.random.default_rng(0), ("theta", "a", "b")
    errors = {name: fit["standard_errors"][name].to_numpy() for name in names}
    point = {k: rng.normal(fit["posterior"][k].to_numpy()[0, 0], errors[k]) for k in names}
    with pm.Model():
        theta = pm.Normal("theta", shape=n)
        a, b = pm.Normal("a", 1.5, 1.5, shape=m), pm.Normal("b", 0, 3, shape=m)
        pm.Bernoulli("y", logit_p=theta[:, None] * a - b, observed=y)
        # A cap of 31 gradients a draw can only flatter this model, and keeps the run short.
        depths = {"max_treedepth": 5, "early_max_treedepth": 5}
        step = pm.NUTS(scaling=np.concatenate(list(errors.values())) ** 2, is_cov=True, **depths)
        options = {"compute_convergence_checks": False, "progressbar": False, "random_seed": 0}
        short = pm.sample(10, tune=tune, chains=1, step=step, initvals=point, **options)
    return float(short["sample_stats"]["perf_counter_diff"].mean())


def cost(sizes, m, options, tune):
    start("2PL", "Rows", "Time", "Least ESS", "ESS a second", "Trusted")
    for n in sizes:
        fit, seconds = sample(simulated("2pl", n, m), **options)
        check = pmcore.check_posterior(fit)
        ess, rows = check.summary()["ess"].min(), fit["coreset"].sizes["coreset_row"]
        figures = f"{seconds:.0f} s", f"{ess:,.0f}", f"{ess / seconds:.1f}"
        row(f"{n:,} x {m}", f"{rows:,}", *figures, "yes" if check.trusted else "no")
    # The same 4 x (500 + 1,000) iterations, with every kept draw counted as independent.
    seconds = plain_seconds_a_draw(sizes[0], m, tune) * 6_000 / min(os.cpu_count(), 4)
    figures = f"{seconds:,.0f} s, projected", "4,000, assumed", f"{4_000 / seconds:.2f}"
    row(f"plain PyMC, {sizes[0]:,} x {m}", f"{sizes[0]:,}", *figures, "")


def beside_pymc(cases, options):
    """Sample one model both ways, and count the fewest effective draws of any parameter."""
    import arviz as az
    import pymc as pm

    start("Data", "`pm.sample`", "`pmcore.sample`", "Ratio", "Largest gap of means", "Trusted")
    options = {"random_seed": 0, "progressbar": False, "cores": 2, "chains": 2} | options
    for kind, n, m in cases:
        model, names, rates = simulated(kind, n, m), list("abc"[: int(kind[0])]), []
        fits = []
        for run in (pm.sample, pmcore.sample):
            began = time.perf_counter()
            fits.append(run(model=model, **options))
            seconds = time.perf_counter() - began
            sizes = [az.ess(fits[-1], var_names=names, method=k) for k in ("bulk", "tail")]
            rates.append(min(float(size[k].min()) for size in sizes for k in names) / seconds)
        theirs, ours = (np.concatenate([fit["posterior"][k] for k in names], 2) for fit in fits)
        gaps = (ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / theirs.std(axis=(0, 1))
        row(
            f"{kind.upper()}, {n:,} x {m}",
            *(f"{rate:.1f} a second" for rate in rates),
            *(f"{rates[1] / rates[0]:.1f}x", f"{np.abs(gaps).max():.2f} SD"),
            "yes" if pmcore.check_posterior(fits[1]).trusted else "no",
        )


def main():
    arguments = parser(__doc__)
    tables = ["pymc", "cost", "2pl", "3pl"]
    arguments.add_argument("--tables", nargs="*", choices=tables, default=tables)
    arguments.add_argument("--file", type=Path, help="also compare 2PL posteriors of this file")
    given = arguments.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    # The tables report what these say.
    warnings.filterwarnings("ignore", "Do not trust|An uncalibrated|All persons and items")
    options = {"draws": 30, "tune": 30, "chains": 2} if given.quick else {}
    if "pymc" in given.tables:
        sizes = [("2pl", 1_000, 5), ("3pl", 1_000, 15), ("2pl", 100_000, 20)]
        beside_pymc(sizes[:1] if given.quick else sizes, {"draws": 300, "tune": 200} | options)
    if "cost" in given.tables:
        cost(*(([4_000], 5) if given.quick else ([50_000, 500_000], 100)), options, tune=15)
    n, m, size = (2_000, 5, 500) if given.quick else (50_000, 50, 2_000)
    kinds = [kind for kind in BUILDERS if kind in given.tables]
    cases = [(f"{k.upper()}, {n:,} x {m}", simulated(k, n, m), size) for k in kinds]
    if given.file:
        model = pmcore.two_pl(pmcore.read_responses(given.file), abilities="marginal")
        cases.append((given.file.name, model, size))
    if cases:
        agreement(cases, options)


if __name__ == "__main__":
    main()
