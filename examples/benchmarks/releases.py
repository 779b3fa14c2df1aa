"""Two checkouts, such as this one and an earlier release, on the same data in one run."""

import logging
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from harness import isolated, load_pmcore, parser, row, start, timed

HERE = Path(__file__).resolve().parents[2]
# Family, abilities, persons, items and the share missing.
FITS = [
    ("2pl", "marginal", 2_000_000, 100, 0.0),
    ("2pl", "marginal", 500_000, 100, 0.05),
    ("3pl", "marginal", 500_000, 100, 0.0),
    ("3pl", "marginal", 12, 42_000, 0.0),
    ("2pl", "joint", 500_000, 100, 0.0),
    ("3pl", "joint", 100_000, 100, 0.0),
    ("2pl", "marginal", 1_000, 20, 0.0),
]


def save(path, kind, n, m, missing):
    data = load_pmcore().simulate(n, m, kind=kind, missing=missing, random_seed=0)
    np.save(path, np.nan_to_num(data["responses"].to_numpy(), nan=255).astype(np.uint8))


def builder(checkout, path, kind, abilities):
    sys.path.insert(0, str(checkout))
    pmcore = load_pmcore()
    y = np.load(path) if path.suffix == ".npy" else pmcore.read_responses(path)
    build = {"2pl": pmcore.two_pl, "3pl": pmcore.three_pl}[kind]
    return pmcore, lambda: build(y, abilities=abilities)


def mode(*case):
    pmcore, model = builder(*case)
    fit, _, seconds = timed(lambda: pmcore.find_map(model(), random_seed=0, progressbar=False))
    table = pmcore.item_table(fit)
    return seconds, table[["a", "b"]].to_numpy(), table[["a_se", "b_se"]].to_numpy()


def posterior(options, *case):
    import arviz as az

    pmcore, model = builder(*case)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    options = {"random_seed": 0, "progressbar": False} | options
    pmcore.sample(model(), **options | {"draws": 10, "chains": 1, "check_draws": 0})  # Compiles.
    began = time.perf_counter()
    fit = pmcore.sample(model(), **options)
    seconds, names = time.perf_counter() - began, [k for k in "abc" if k in fit["posterior"]]
    sizes = [az.ess(fit, var_names=names, method=method) for method in ("bulk", "tail")]
    least = min(float(size[name].min()) for size in sizes for name in names)
    return seconds, least, pmcore.fit_summary(fit)["trusted"]


def fits(baseline, path, cases):
    start("`find_map`", "Baseline", "Now", "Ratio", "Shift")
    for kind, abilities, n, m, missing in cases:
        isolated(save, path, kind, n, m, missing)
        ((before, old, errors), _), ((now, new, _), _) = (
            isolated(mode, checkout, path, kind, abilities) for checkout in (baseline, HERE)
        )
        name = f"{kind.upper()}, {abilities}, {n:,} x {m:,}" + f", {missing:.0%} missing" * bool(
            missing
        )
        shift = np.sqrt(np.mean(((new - old) / errors) ** 2))
        row(name, f"{before:.2f} s", f"{now:.2f} s", f"{before / now:.1f}x", f"{shift:.3f}")


def posteriors(baseline, cases, options):
    start("`sample`", "Sampler", "Time", "Least ESS", "A second", "Ratio", "Trusted")
    for name, path, kind in cases:
        reference = None
        for label, checkout, own in (
            ("baseline", baseline, {}),
            ("NUTS", HERE, {}),
            ("importance", HERE, {"sampler": "importance"}),
        ):
            (seconds, ess, trusted), _ = isolated(
                posterior, options | own, checkout, path, kind, "marginal"
            )
            reference = reference or ess / seconds
            figures = f"{seconds:.1f} s", f"{ess:,.0f}", f"{ess / seconds:.1f}"
            ratio = f"{ess / seconds / reference:.1f}x"
            row(name, label, *figures, ratio, "yes" if trusted else "no")
            name = ""


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--baseline", type=Path, default=HERE, help="another checkout")
    arguments.add_argument("--tables", nargs="*", choices=["fits", "posteriors"])
    arguments.add_argument("--file", type=Path, help="also sample the 3PL of this file")
    given = arguments.parse_args()
    tables = given.tables or ["fits", "posteriors"][: 2 - given.quick]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "y.npy"
        if "fits" in tables:
            fits(given.baseline, path, FITS[-1:] if given.quick else FITS)
        if "posteriors" in tables:
            n, m = (5_000, 10) if given.quick else (500_000, 100)
            isolated(save, path, "2pl", n, m, 0.0)
            cases = [(f"2PL, {n:,} x {m}", path, "2pl")]
            cases += [(f"3PL, {given.file.name}", given.file, "3pl")] if given.file else []
            posteriors(given.baseline, cases, {"draws": 50} if given.quick else {})


if __name__ == "__main__":
    main()
