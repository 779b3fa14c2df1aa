"""Estimate a system's score on a whole benchmark from a hundred tasks, and check it.

The items are fitted on three quarters of the systems, and the others are held out. The file has a
row for each system and a column for each task. With no file, it simulates 400 x 1,000.
"""

import argparse

import numpy as np
from scipy import stats

import pmcore


def choose(items, abilities, count):
    """Take the tasks, one by one, that most lower the mean variance of these abilities."""
    information = pmcore.predict(items, abilities)["information"].to_numpy()
    total, chosen = np.ones((len(abilities), 1)), []
    for _ in range(count):
        variances = (1 / (total + information)).mean(axis=0)
        variances[chosen] = np.inf
        chosen.append(variances.argmin())
        total += information[:, chosen[-1:]]
    return items.index[chosen]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--tasks", type=int, default=100)
    options = parser.parse_args()
    if options.file:
        results = pmcore.read_responses(options.file).to_pandas()
    else:
        truth = {"a": stats.lognorm(0.5, scale=1.3), "b": stats.norm(0, 2)}
        results = pmcore.simulate(400, 1_000, **truth, random_seed=0)["responses"].to_pandas()
    if not 0 < options.tasks < results.shape[1]:
        parser.exit(1, f"There are {results.shape[1]} tasks. Give a smaller positive --tasks.\n")
    rng = np.random.default_rng(0)
    is_new = rng.permutation(len(results)) < len(results) / 4
    known, new = results[~is_new], results[is_new]

    fit = pmcore.find_map(pmcore.irt_model(known), random_seed=0, progressbar=False)
    items = pmcore.item_table(fit)  # All that a new system needs, and it can be saved as CSV.
    tasks = choose(items, fit["abilities"]["theta"].to_numpy(), options.tasks)

    expected = pmcore.predict(items, pmcore.score(items, new[tasks]))["expected_score"].to_pandas()
    estimate = new[tasks].reindex(columns=new.columns).fillna(expected).mean(axis=1)
    actual = new.mean(axis=1)
    samples = (new.sample(options.tasks, axis=1, random_state=rng).mean(axis=1) for _ in range(100))
    plain = np.mean([(sample - actual).abs().mean() for sample in samples])
    print(f"Mean error in the whole benchmark's score, on {len(new)} held-out systems:")
    print(
        f"  from {options.tasks} chosen tasks and the model: {(estimate - actual).abs().mean():.2%}"
    )
    print(f"  from the mean of {options.tasks} random tasks: {plain:.2%}")


if __name__ == "__main__":
    main()
