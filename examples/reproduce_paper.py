"""Repeat the experiments of Frick, Krivošija and Munteanu (2024), and print Markdown tables.

By default each table has a few small rows. Figures are medians over seeds, and times are warm.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pmcore

# Model, persons, items, k; then the paper's minutes on the coreset, relative error, mad(alpha) and
# mad(theta). Its errors are those of the best of 20 runs.
MAIN = [
    ("2pl", 50_000, 500, 500, 45.547, 0.04803, 0.525, 0.008),
    ("2pl", 100_000, 200, 1_000, 61.459, 0.03404, 0.379, 0.008),
    ("2pl", 500_000, 500, 5_000, 591.878, 0.01445, 0.171, 0.001),
    ("2pl", 500_000, 5_000, 5_000, 5536.684, 0.00076, 0.120, 0.013),
    ("3pl", 50_000, 100, 10_000, 93.780, 0.00212, 0.384, 0.010),
    ("3pl", 50_000, 200, 10_000, 145.674, 0.02186, 0.488, 0.001),
    ("3pl", 200_000, 100, 10_000, 196.802, 0.01789, 0.524, 0.003),
]
APPENDIX = [
    ("2pl", 50_000, 100, 100, 22.752, 0.13452, 1.108, 0.045),
    ("3pl", 50_000, 100, 2_000, 41.648, 0.45212, 2.820, 0.625),
    ("2pl", 50_000, 200, 500, 30.121, 0.05214, 0.508, 0.011),
    ("2pl", 100_000, 100, 100, 51.029, 0.14776, 0.970, 0.040),
    ("2pl", 100_000, 500, 1_000, 80.861, 0.03140, 0.345, 0.005),
    ("2pl", 200_000, 100, 1_000, 99.352, 0.04400, 0.374, 0.008),
    ("2pl", 200_000, 200, 2_000, 119.075, 0.02375, 0.248, 0.003),
    ("2pl", 200_000, 500, 2_000, 169.494, 0.03013, 0.268, 0.002),
    ("2pl", 500_000, 100, 5_000, 228.041, 0.01399, 0.142, 0.002),
    ("2pl", 500_000, 200, 5_000, 291.678, 0.01689, 0.180, 0.002),
    ("3pl", 50_000, 100, 5_000, 90.243, 0.03228, 0.968, 0.048),
    ("3pl", 50_000, 200, 2_000, 50.588, 0.43784, 2.832, 0.649),
    ("3pl", 50_000, 200, 5_000, 89.274, 0.01662, 0.906, 0.037),
    ("3pl", 100_000, 100, 5_000, 125.407, 0.02065, 1.375, 0.101),
    ("3pl", 100_000, 200, 5_000, 150.164, 0.06281, 1.545, 0.140),
]
# Model, persons, items; then the paper's median mu_0 and mu_1 over the items.
MU = [
    ("2pl", 50_000, 100, 5.80, 18.09),
    ("2pl", 100_000, 200, 5.79, 16.90),
    ("2pl", 500_000, 500, 5.82, 16.76),
    ("3pl", 50_000, 100, 2.00, 2.01),
    ("3pl", 100_000, 200, 2.19, 2.19),
]
POPULATIONS = {
    "normal abilities": {},
    "heavy tails (t, 2.5 df)": {"theta": stats.t(2.5, scale=0.45)},
    "rare right answers": {"a": 1.5, "b": stats.uniform(4, 1.5)},
    "both": {"theta": stats.t(2.5, scale=0.45), "a": 1.5, "b": stats.uniform(4, 1.5)},
}
METHODS = ["uniform", "leverage", "l1_leverage", "lewis", "distance"]
# SHARE and NEPS are not public.
REAL = {"PISA 2009": "pisa2009_12countries.csv.gz", "Czech exam": "czmatura2019_math.csv.gz"}
BUILDERS = {
    kind: partial(builder, bounds="paper")
    for kind, builder in (("2pl", pmcore.two_pl), ("3pl", pmcore.three_pl))
}


def fit(kind, responses, size, **options):
    """Return a joint fit and its seconds, model building included."""
    began = time.perf_counter()
    model = BUILDERS[kind](responses)
    result = pmcore.find_map(model, coreset_size=size, progressbar=False, **options)
    return result, time.perf_counter() - began


def ours(kind, responses, size, seeds):
    """Yield the rows of the full fit, the published algorithm and the calibrated one."""
    for calibrate in (False, True):  # Compile first.
        fit(kind, responses[:2_000], 1_000, calibrate=calibrate, random_seed=0)
    full, seconds = fit(kind, responses, None)
    yield "full data", f"{seconds:.2f} s", responses.shape[0], "", "", ""
    for name, calibrate in (("as published", False), ("calibrated", True)):
        figures = []
        for seed in range(seeds):
            core, seconds = fit(kind, responses, size, calibrate=calibrate, random_seed=seed)
            report = pmcore.compare(full, core)
            errors = report.relative_error, report.mad_items, report.mad_abilities
            figures.append((seconds, report.coreset_rows, *errors))
        seconds, rows, *errors = np.median(figures, axis=0)
        yield name, f"{seconds:.2f} s", int(rows), *errors


def accuracy_table(cases, seeds):
    start("Model, n, m", "Fit", "Time", "Rows", "Relative error", "mad(alpha)", "mad(theta)")
    for kind, n, m, size, minutes, *errors in cases:
        row(f"{kind.upper()}, {n:,}, {m:,}", "paper", f"{minutes:,.0f} min", size, *errors)
        responses = pmcore.simulate(n, m, kind=kind, random_seed=0)["responses"]
        for figures in ours(kind, responses, size, 1 if m > 1_000 else seeds):
            row("", *figures)


def real_table(folder, seeds):
    start("Data", "Fit", "Time", "Rows", "Relative error", "mad(alpha)", "mad(theta)")
    for name, file in REAL.items():
        responses = pmcore.read_responses(folder / file).to_pandas()
        for number, figures in enumerate(ours("2pl", responses, 2_000, seeds)):
            row("" if number else name, *figures)


def sampler_table(n, m, size, seeds):
    start("Data", "Measure", *METHODS)
    for name, options in POPULATIONS.items():
        responses = pmcore.simulate(n, m, random_seed=0, **options)["responses"]
        full, _ = fit("2pl", responses, None)
        found = []
        for method in METHODS:
            for seed in range(seeds):
                settings = {"method": method, "calibrate": False, "random_seed": seed}
                core, _ = fit("2pl", responses, size, **settings)
                epsilon = pmcore.coreset_epsilon(core, responses)["epsilon"].max()
                found.append((method, pmcore.compare(full, core).mad_items, epsilon))
        table = pd.DataFrame(found, columns=["method", "mad(alpha)", "epsilon"])
        for measure, values in table.groupby("method", sort=False).median().items():
            row(name, measure, *values)


def mu_table(cases):
    start("Model, n, m", "Paper", "At the fit", "Exact", "At the fit, normal difficulties")
    for kind, n, m, *published in cases:
        data = pmcore.simulate(n, m, kind=kind, random_seed=0)
        other = pmcore.simulate(n, m, kind=kind, b=data["a"] * data["b"], random_seed=0)
        stated, by_difficulty = (
            pmcore.mu_complexity(fit(kind, y, None)[0], y).median().to_numpy()
            for y in (data["responses"], other["responses"])
        )
        pairs = (published, stated[:2], stated[2:4], by_difficulty[:2])
        row(f"{kind.upper()}, {n:,}, {m:,}", *(f"{x:.1f}, {y:.1f}" for x, y in pairs))


def start(*names):
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(*cells):
    formats = {float: "{:.3g}", np.float64: "{:.3g}", int: "{:,}"}
    print(f"| {' | '.join(formats.get(type(c), '{}').format(c) for c in cells)} |", flush=True)


def main():
    tables = ["main", "appendix", "samplers", "mu"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="every row, with five or more seeds")
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--real", type=Path, help=f"a folder with {' and '.join(REAL.values())}")
    options = parser.parse_args()
    # Tiny coresets and short tests draw warnings about the data; failures to converge still show.
    warnings.filterwarnings("ignore", r"All persons and items were kept|With \d+ answers")

    full, seeds = options.full, 5 if options.full else 1
    if "main" in options.tables:
        accuracy_table(MAIN if full else MAIN[1:2], seeds)
    if "appendix" in options.tables:
        accuracy_table(APPENDIX if full else APPENDIX[:2], seeds)
    if "samplers" in options.tables:
        sampler_table(*((50_000, 100, 1_000, 21) if full else (10_000, 40, 500, 1)))
    if "mu" in options.tables:
        mu_table(MU if full else MU[:1])
    if options.real:
        real_table(options.real, seeds)


if __name__ == "__main__":
    main()
