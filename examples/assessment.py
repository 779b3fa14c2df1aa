"""From a file of booklets to country means with standard errors, in three correlated domains.

It simulates the file first: mixed items, countries, schools and survey weights.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pmcore

DOMAINS, COUNTRIES = ["maths", "reading", "science"], list("ABCDEF")
ITEMS = pd.DataFrame(
    {"domain": np.repeat(DOMAINS, 12), "family": ["2pl", "2pl", "partial_credit"] * 12},
    [f"{domain[0]}{k}" for domain in DOMAINS for k in range(1, 13)],
)


def write_study(path, schools=200, pupils=30):
    """Write a row for each pupil, and return the true means."""
    rng, correlation = np.random.default_rng(0), 0.8 + 0.2 * np.eye(3)
    school = np.arange(len(COUNTRIES) * schools * pupils) // pupils
    country, means = school // schools, np.vstack([np.zeros(3), rng.normal(0, 0.4, (5, 3))])
    of_schools, of_pupils = rng.multivariate_normal(np.zeros(3), correlation, (2, school.size))
    theta = means[country] + 0.3**0.5 * of_schools[school] + 0.7**0.5 * of_pupils
    items = {"family": list(ITEMS["family"]), "scales": list(ITEMS["domain"]), "n_categories": 3}
    data = pmcore.simulate(
        school.size, 36, a=rng.uniform(1, 2, 36), theta=theta, **items, random_seed=0
    )
    # Each of four booklets leaves out a quarter of every domain.
    left_out = np.arange(school.size)[:, None] % 4 == np.arange(36) % 4
    table = (
        pd.DataFrame(data["responses"].to_numpy(), columns=ITEMS.index)
        .astype("Int8")
        .mask(left_out)
    )
    weight = rng.uniform(0.5, 1.5, school.max() + 1)[school].round(3)
    table.assign(country=np.array(COUNTRIES)[country], school=school, weight=weight).to_csv(
        path, index=False
    )
    return pd.DataFrame(means, COUNTRIES, DOMAINS)


def main():
    with tempfile.TemporaryDirectory() as folder:
        truth = write_study(path := Path(folder) / "study.csv")
        columns = ["country", "school", "weight"]
        responses = pmcore.read_responses(path, categories="infer", person_data=columns)

    design = {"groups": "country", "weights": "weight", "scales": ITEMS["domain"]}
    model = pmcore.irt_model(responses, ITEMS["family"], **design)
    fit = pmcore.find_map(model, random_seed=0, progressbar=False)
    robust = pmcore.robust_errors(fit, model, clusters="school", strata="country")

    print(pmcore.fit_summary(robust)[["converged", "coreset_size", "integration_error", "errors"]])
    print(f"\n{fit['posterior']['correlation'][0, 0].to_pandas().round(3)}\n")
    means = {
        "mean": robust["posterior"]["mu"][0, 0].to_series(),
        "error": robust["standard_errors"]["mu"].to_series(),
        "error without schools": fit["standard_errors"]["mu"].to_series(),
        "truth": truth.stack(),
    }
    print(means := pd.DataFrame(means).round(3))
    worst = ((means["mean"] - means["truth"]).abs() / means["error"]).max()
    print(f"\nThe means are at most {worst:.1f} standard errors from the truth.")
    dif = pmcore.dif_table(fit, responses, "country", weights="weight")
    print(f"{dif['flag'].sum()} of {len(dif)} pairs of an item and a country are flagged for DIF.")


if __name__ == "__main__":
    main()
