"""Rank systems on a benchmark with far more tasks than systems, and pick a weighted subset.

The file has a row for each system and a column for each task. With no file, it simulates 134 x 500.
"""

import argparse

import pandas as pd
from scipy import stats

import pmcore


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--tasks", type=int, default=100, help="the size of the subset")
    options = parser.parse_args()
    if options.file:
        responses = pmcore.read_responses(options.file)
    else:
        items = {"a": stats.uniform(1, 2), "b": stats.norm(0, 2)}
        responses = pmcore.simulate(134, 500, **items, random_seed=0)["responses"]

    model = pmcore.two_pl(responses)
    full = pmcore.find_map(model, progressbar=False)
    systems = pd.DataFrame({name: full["abilities"][name].to_series() for name in ("theta", "se")})
    print(f"The best systems:\n{systems.nlargest(5, 'theta').round(2)}\n")
    degenerate = pmcore.mu_complexity(full, responses)["degenerate"]
    print(f"{degenerate.sum()} tasks are constant or split the systems perfectly.")

    # Uncalibrated, each ability comes from the chosen tasks alone.
    short = pmcore.find_map(
        model, item_coreset_size=options.tasks, calibrate=False, random_seed=0, progressbar=False
    )
    if "item_weight" not in short["coreset"]:
        parser.exit(1, f"There are only {responses.shape[1]} tasks. Give a smaller --tasks.\n")
    weights = short["coreset"]["item_weight"].to_series()
    print(f"\nThe heaviest of {len(weights)} chosen tasks:\n{weights.nlargest(5).round(1)}\n")
    agreement = stats.spearmanr(systems["theta"], short["abilities"]["theta"]).statistic
    print(f"Rank correlation between the subset and all tasks: {agreement:.3f}")


if __name__ == "__main__":
    main()
