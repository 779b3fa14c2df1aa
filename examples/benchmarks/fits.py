"""Default fits against pmcore's own full-data fit, and against one max() over the matrix."""

import tempfile
from pathlib import Path

import numpy as np
from harness import isolated, load_pmcore, parser, row, save_data, start, timed

CASES = [
    ("2pl", "marginal", 500_000, 100),
    ("2pl", "marginal", 5_000_000, 100),
    ("3pl", "marginal", 500_000, 100),
    ("2pl", "joint", 500_000, 100),
    ("2pl", "joint", 5_000_000, 100),
    ("2pl", "joint", 500_000, 500),
    ("2pl", "joint", 500_000, 5_000),
    ("3pl", "joint", 100_000, 100),
    ("3pl", "joint", 200_000, 100),
    ("2pl", "joint", 200, 100_000),
]


def run(path, kind, abilities, size, saved):
    pmcore, y = load_pmcore(), np.load(path)
    builder = {"2pl": pmcore.two_pl, "3pl": pmcore.three_pl}[kind]
    options = {"coreset_size": size, "random_seed": 0, "progressbar": False}
    fit, cold, warm = timed(lambda: pmcore.find_map(builder(y, abilities=abilities), **options))
    fit.to_netcdf(saved)
    return cold, warm, int(fit["optimizer_result"]["n_passes"]), timed(y.max)[2]


def agreement(*paths):
    pmcore = load_pmcore()
    report = pmcore.compare(*map(pmcore.load, paths))
    return report.coreset_rows, report.rms_shift


def main():
    cases = [("2pl", "marginal", 20_000, 20)] if parser(__doc__).parse_args().quick else CASES
    names = ("Rows", "Cold", "Warm", "Peak", "In max()s", "Full fit", "Ratio", "Passes")
    start("Model", "Size", *names, "Shift in SEs")
    with tempfile.TemporaryDirectory() as folder:
        path, core, full = (Path(folder) / name for name in ("y.npy", "core.nc", "full.nc"))
        for kind, abilities, n, m in cases:
            isolated(save_data, path, kind, n, m)
            (cold, warm, passes, read), peak = isolated(run, path, kind, abilities, "auto", core)
            (_, baseline, full_passes, _), _ = isolated(run, path, kind, abilities, None, full)
            (rows, shift), _ = isolated(agreement, full, core)
            row(
                *(f"{kind.upper()}, {abilities}", f"{n:,} x {m:,}", f"{rows:,}"),
                *(f"{cold:.1f} s", f"{warm:.2f} s", f"{peak:.1f} GB", f"{warm / read:,.0f}"),
                *(f"{baseline:.2f} s", f"{baseline / warm:.1f}x", f"{passes} of {full_passes}"),
                f"{shift:.3f}",
            )


if __name__ == "__main__":
    main()
