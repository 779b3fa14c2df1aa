"""Fit an IRT model to all persons and to a coreset of them, and compare the two fits.

With no file, it simulates 200,000 persons x 100 items.
"""

import argparse

import pmcore

BUILDERS = {"1pl": pmcore.one_pl, "2pl": pmcore.two_pl, "3pl": pmcore.three_pl}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="right/wrong answers, such as a CSV with a header")
    parser.add_argument("--model", choices=BUILDERS, default="2pl", type=str.lower)
    parser.add_argument("--abilities", choices=["marginal", "joint"], default="marginal")
    parser.add_argument("--coreset-size", type=int, default=3_000)
    parser.add_argument("--missing", action="append", metavar="CODE", help="no answer; repeatable")
    options = parser.parse_args()

    try:
        if options.file:
            responses = pmcore.read_responses(options.file, missing=options.missing)
        else:
            data = pmcore.simulate(200_000, 100, kind=options.model, random_seed=0)
            responses = data["responses"]
        persons, items = responses.shape
        print(f"Data: {options.file or 'simulated'}")
        print(
            f"{options.model.upper()}, {options.abilities}: {persons:,} persons x {items:,} items"
        )
        model = BUILDERS[options.model](responses, abilities=options.abilities)
        print("The first fit includes compiling, which takes longest on the first ever run.")
        full = pmcore.find_map(model, coreset_size=None)
        core = pmcore.find_map(model, coreset_size=options.coreset_size, random_seed=0)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")

    print(f"\n{pmcore.compare(full, core)}\n")
    print(pmcore.item_table(core).head().round(3).to_string())


if __name__ == "__main__":
    main()
