"""Draw the pictures of the README and the docs.

Run as ``python examples/figures.py docs/images``. With no folder, it writes to the current one.
"""

import argparse
import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import pmcore

PERSONS, ITEMS, SIZE = 50_000, 50, 2_000


def full_vs_coreset(full, plain, calibrated):
    """Draw every item parameter's error under both kinds of coreset, on one scale."""
    figure, panels = plt.subplots(1, 2, figsize=(8.5, 3.4), sharey=True, layout="constrained")
    fits = (("Plain", plain, "C1"), ("Calibrated", calibrated, "C2"))
    for axes, (name, fit, colour) in zip(panels, fits, strict=True):
        report = pmcore.compare(full, fit)
        axes.axhspan(-2, 2, color="0.9", label="±2 standard errors")
        axes.plot(report.summary()["shift"].to_numpy(), "o", color=colour, markersize=3.5)
        axes.set_title(
            f"{name} coreset of {report.coreset_rows:,} persons\n"
            f"{report.rms_shift:.2g} standard errors off (rms)"
        )
        axes.set_xlabel(f"Item parameters of a 2PL: {ITEMS} slopes, {ITEMS} intercepts")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(f"Gap to the fit of all {PERSONS:,}\n(standard errors)")
    panels[1].legend(frameon=False)
    return figure


def save(figure, path):
    """Write a PNG with a palette, which takes a third of the space."""
    picture = io.BytesIO()
    figure.savefig(picture, dpi=100)
    plt.close(figure)
    palette = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    palette.save(path, optimize=True)
    print(f"Wrote {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    model = pmcore.two_pl(pmcore.simulate(PERSONS, ITEMS, random_seed=0)["responses"])

    def fit(size, calibrate=True, seed=0):
        return pmcore.find_map(
            model, coreset_size=size, calibrate=calibrate, random_seed=seed, progressbar=False
        )

    full, plain, calibrated = fit(None), fit(SIZE, calibrate=False), fit(SIZE)
    by_size = [
        fit(size, calibrate, seed)
        for calibrate in (False, True)
        for size in (1_000, 2_000, 4_000, 8_000)
        for seed in range(3)
    ]
    figures = {
        "full_vs_coreset": full_vs_coreset(full, plain, calibrated),
        "forest": pmcore.plot_forest(full, plain, max_parameters=8),
        "density": pmcore.plot_density(full, calibrated, max_parameters=4),
        "item_bias": pmcore.plot_item_bias(full, plain),
        "ability_agreement": pmcore.plot_ability_agreement(full, plain),
        "error_by_size": pmcore.plot_error_by_size(full, by_size),
        "convergence": pmcore.plot_convergence(calibrated),
        "weights": pmcore.plot_weights(calibrated),
        "item_curves": pmcore.plot_item_curves(calibrated, max_items=4),
        "information": pmcore.plot_information(calibrated),
    }
    for name, figure in figures.items():
        save(figure, folder / f"{name}.png")


if __name__ == "__main__":
    main()
