"""A whole analysis: prior check, model choice, posterior, predictive check, saving and scoring."""

import arviz as az
import numpy as np
from scipy import stats

import pmcore


def main():
    data = pmcore.simulate(30_000, 12, a=stats.uniform(0.8, 1.2), missing=0.1, random_seed=0)
    responses, new_persons = data["responses"][:-5], data["responses"][-5:]
    models = {
        "1pl": pmcore.one_pl(responses, abilities="marginal"),
        "2pl": pmcore.two_pl(responses, abilities="marginal"),
    }

    prior = pmcore.sample_predictive(models["2pl"], persons=500, random_seed=0)
    low, high = np.quantile(proportions(prior["prior_predictive"]["y"]), [0.05, 0.95])
    print(f"The priors expect items that {low:.0%} to {high:.0%} of persons solve.")

    # Laplace draws are enough to choose a model.
    candidates = {}
    for name, model in models.items():
        draws = pmcore.sample(model, laplace=True, draws=100, random_seed=0, progressbar=False)
        candidates[name] = pmcore.compute_log_likelihood(draws, model, persons=3_000)
    ranking = az.compare(candidates)
    print(ranking.iloc[:, :4])

    model = models[ranking.index[0]]
    fit = pmcore.sample(model, coreset_size=600, random_seed=0, progressbar=False)
    print(pmcore.check_posterior(fit))
    print(pmcore.item_table(fit).round(3).to_string())

    predicted = pmcore.sample_predictive(model, fit, persons=5_000, random_seed=0)
    expected = proportions(predicted["posterior_predictive"]["y"]).mean(("chain", "draw"))
    gap = abs(expected - proportions(predicted["observed_data"]["y"])).max()
    print(f"Predicted and observed proportions correct differ by at most {float(gap):.3f}.")

    fit.to_netcdf("fit.nc")
    print(pmcore.score(pmcore.load("fit.nc"), new_persons).to_dataframe().round(2))


def proportions(y):
    """Return each item's proportion correct; 255 is a missing answer."""
    return (y == 1).sum("person") / (y != 255).sum("person")


if __name__ == "__main__":
    main()
