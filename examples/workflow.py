"""One hierarchical model of pupils in schools, from its prior check to the scores of new pupils."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pmcore

PUPILS, HELD_OUT, SCHOOLS, ITEMS = 5_000, 1_000, 25, 10
SCHOOL_SD, HOMEWORK_EFFECT = 0.4, 0.5
SAMPLES = ("chain", "draw")


def simulated():
    """Return the pupils' answers, and their schools and homework."""
    rng, n = np.random.default_rng(0), PUPILS + HELD_OUT
    pupils = pd.DataFrame({"school": rng.integers(SCHOOLS, size=n), "homework": rng.normal(size=n)})
    effects = rng.normal(size=SCHOOLS)
    effects = SCHOOL_SD * (effects - effects.mean()) / effects.std()
    theta = rng.normal(effects[pupils["school"]] + HOMEWORK_EFFECT * pupils["homework"])
    slopes = np.linspace(0.6, 2, ITEMS)
    data = pmcore.simulate(n, ITEMS, a=slopes, theta=theta, missing=0.1, random_seed=0)
    return data["responses"].to_pandas(), pupils


def build(answers, pupils, *, equal_slopes=False):
    with pm.Model(coords={"item": answers.columns, "school": range(SCHOOLS)}) as model:
        a = pm.LogNormal("a", 0, 0.5, dims=None if equal_slopes else "item")
        b = pm.Normal("b", 0, 2, dims="item")
        effect = pm.Normal("effect", 0, pm.HalfNormal("school_sd", 1), dims="school")
        mu = effect[pupils["school"].to_numpy()] + pm.Normal("beta") * pupils["homework"].to_numpy()
        pmcore.MarginalIRT("y", a=a, b=b, mu=mu, observed=answers)
    return model


def draw_check(check, axes, title):
    """Draw each item's observed correlation with the rest over those of the replicates."""
    low, high = check["posterior_predictive"]["item_correlation"].quantile([0.05, 0.95], SAMPLES)
    axes.vlines(low["item"], low, high, label="90% of replicates")
    axes.plot(low["item"], check["observed_data"]["item_correlation"], "ko", label="observed")
    axes.set(title=title, xlabel="Item", ylabel="Correlation with the rest")
    axes.legend()


def main():
    answers, pupils = simulated()
    old, new = (answers[:PUPILS], pupils[:PUPILS]), (answers[PUPILS:], pupils[PUPILS:])
    models = {"1pl": build(*old, equal_slopes=True), "2pl": build(*old)}

    prior = pmcore.predictive_check(models["2pl"], persons=500, random_seed=0)
    low, high = np.quantile(prior["prior_predictive"]["item_mean"], [0.05, 0.95])
    print(f"The priors expect items that {low:.0%} to {high:.0%} of pupils solve.")

    # Laplace draws keep this quick. For the final run, leave out laplace= and draws=.
    options = {"laplace": True, "draws": 100, "random_seed": 0, "progressbar": False}
    fits = {name: pmcore.sample(model, **options) for name, model in models.items()}
    ranking = az.compare({k: pmcore.compute_log_likelihood(fits[k], models[k]) for k in fits})
    print(ranking.iloc[:, :4])

    model, fit = models[ranking.index[0]], fits[ranking.index[0]]
    print(pmcore.check_posterior(fit))
    sd = fit["posterior"]["school_sd"]
    print(f"The schools' SD is {sd.mean():.2f} +- {sd.std():.2f}; the truth is {SCHOOL_SD}.")
    print(pmcore.item_table(fit).round(2).to_string())

    figure, panels = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    checks = {k: pmcore.predictive_check(models[k], fits[k], draws=25, random_seed=0) for k in fits}
    for axes, (name, check) in zip(panels, checks.items(), strict=False):
        draw_check(check, axes, name)
    pmcore.plot_item_curves(fit, max_items=1, axes=panels[2])
    figure.savefig("checks.png")

    drawn = pmcore.sample_abilities(fit, model, draws=5, random_seed=0)["posterior"]
    slope = np.polyfit(old[1]["homework"], drawn["theta"].mean(SAMPLES), 1)[0]
    print(f"Ability draws rise by {slope:.2f} with homework; beta is {drawn['beta'].mean():.2f}.")

    fit.to_netcdf("fit.nc")
    fit, later = pmcore.load("fit.nc"), build(*new)
    check = pmcore.predictive_check(later, fit, draws=25, random_seed=0)
    expected = check["posterior_predictive"]["item_mean"].mean(SAMPLES)
    gap = abs(expected - check["observed_data"]["item_mean"]).max()
    print(f"New pupils' predicted and observed item means differ by at most {gap:.3f}.")
    print(pmcore.score(fit, model=later).to_dataframe().head().round(2))


if __name__ == "__main__":
    main()
