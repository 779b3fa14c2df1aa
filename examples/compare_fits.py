"""Fit one model on all persons, on a plain coreset and on a calibrated one, and compare them.

Run as ``python examples/compare_fits.py``. It writes four figures to the current folder.
"""

import pmcore


def main():
    data = pmcore.simulate(50_000, 50, random_seed=0)
    model = pmcore.two_pl(data["responses"])
    full = pmcore.find_map(model, coreset_size=None, progressbar=False)

    for name, calibrate in (("plain", False), ("calibrated", True)):
        fit = pmcore.find_map(
            model, coreset_size=2_000, calibrate=calibrate, random_seed=0, progressbar=False
        )
        report = pmcore.compare(full, fit)
        print(f"\nA {name} coreset\n{report}\n\nIts largest shifts:")
        print(report.summary().sort_values("shift", key=abs, ascending=False).head(3).round(3))

        pmcore.plot_forest(full, fit).savefig(f"forest_{name}.png")
        pmcore.plot_item_bias(full, fit).savefig(f"item_bias_{name}.png")
    print("\nWrote forest_*.png and item_bias_*.png.")


if __name__ == "__main__":
    main()
