"""The importance sampler against full-data NUTS and the truth, and how often the check refuses.

Nothing here is timed, so the figures are the same on any machine.
"""

import logging
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import parser, row, start

import pmcore

QUIET = {"progressbar": False}


def simulated(family, n, m, seed):
    """Return a model and its true items, whose slopes are those of a usual test."""
    slopes = np.random.default_rng([seed, 1]).uniform(1, 2, m)
    options = {"n_categories": 4} if family == "graded" else {}
    data = pmcore.simulate(n, m, family=family, a=slopes, random_seed=seed, **options)
    return pmcore.irt_model(data["responses"], family), data


def agreement(cases, draws):
    """Give each gap between means in units of the two runs' Monte Carlo error: ideally 1 (rms)."""
    start("Data", "Rows", "Effective proposals", "Shift", "In errors", "SD ratios", "Agrees")
    for name, model in cases:
        options = {"chains": 2, "random_seed": 0, **QUIET}
        full = pmcore.sample(model, coreset_size=None, draws=draws, tune=100, **options)
        core = pmcore.sample(model, sampler="importance", draws=2 * draws, **options)
        report, check = pmcore.compare(full, core), pmcore.check_posterior(core)
        table = report.summary()
        errors = table["shift"] / np.sqrt(1 / table["ess_full"] + 1 / table["ess_coreset"])
        row(
            *(name, f"{report.coreset_rows:,}", f"{check.efficiency:.0%}"),
            *(f"{report.rms_shift:.3f}", f"{np.sqrt((errors**2).mean()):.2f}"),
            f"{table['sd_ratio'].min():.2f} to {table['sd_ratio'].max():.2f}",
            "yes" if report.agrees else report.verdict,
        )


def refusals(cases):
    start("Run", "Data sets", "90% intervals cover", "Some R-hat over 1.01", "Refused")
    for name, shape, count, options in cases:
        covered, plain, refused = [], 0, 0
        for seed in range(count):
            model, truth = simulated(*shape, seed)
            fit = pmcore.sample(model, random_seed=seed, **QUIET, **options)
            for parameter in "ab":
                low, high = np.quantile(fit["posterior"][parameter], [0.05, 0.95], axis=(0, 1))
                covered.append((low < truth[parameter].values) & (truth[parameter].values < high))
            check = pmcore.check_posterior(fit)
            plain += bool(check.summary()["r_hat"].max() > 1.01)
            refused += not check.trusted
        row(name, str(count), f"{np.mean(covered):.1%}", str(plain), str(refused))


def main():
    arguments = parser(__doc__)
    tables = ["refusals", "agreement"]
    arguments.add_argument("--tables", nargs="*", choices=tables, default=tables)
    arguments.add_argument("--file", type=Path, help="also compare 2PL posteriors of this file")
    arguments.add_argument("--every", type=int, default=1, help="take every so many of its rows")
    given = arguments.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    # The tables report what these say.
    warnings.filterwarnings("ignore", "Do not trust|An uncalibrated|All persons and items")
    if "refusals" in given.tables:
        good, bad, n, m = (1, 1, 5_000, 6) if given.quick else (20, 4, 20_000, 30)
        usual, large = {"sampler": "importance", "draws": 200}, ("2pl", n, m)
        refusals(
            [
                ("Importance", large, good, usual),
                ("Uncalibrated", large, bad, usual | {"calibrate": False}),
                ("20 draws a chain", large, bad, usual | {"draws": 20}),
                ("Laplace, 3PL of 300 x 8", ("3pl", 300, 8), bad, {"sampler": "laplace"}),
            ]
        )
    if "agreement" in given.tables:
        sizes = {"2pl": (20_000, 10), "graded": (6_000, 6), "3pl": (8_000, 10)}
        sizes = {"2pl": (5_000, 5)} if given.quick else sizes
        cases = [(f"{k}, {n:,} x {m}", simulated(k, n, m, 0)[0]) for k, (n, m) in sizes.items()]
        if given.file:
            cases.insert(
                1, (given.file.name, pmcore.irt_model(pd.read_csv(given.file)[:: given.every]))
            )
        agreement(cases, 30 if given.quick else 400)


if __name__ == "__main__":
    main()
