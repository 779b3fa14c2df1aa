"""pmcore's likelihood in a model of your own: a latent regression, groups and item covariates."""

import arviz as az
import numpy as np
import pymc as pm

import pmcore

PERSONS, ITEMS = 50_000, 20


def main():
    rng = np.random.default_rng(0)
    income, abroad = rng.normal(size=PERSONS), rng.integers(2, size=PERSONS)
    text_length = rng.normal(size=ITEMS)
    responses = pmcore.simulate(
        PERSONS,
        ITEMS,
        a=rng.lognormal(0.2, 0.2, ITEMS),
        b=rng.normal(0.8 * text_length, 0.5),
        theta=rng.normal(0.4 * income - 0.3 * abroad, np.where(abroad, 1.2, 1.0)),
        random_seed=rng,
    )["responses"]

    with pm.Model(coords={"item": np.arange(ITEMS), "covariate": ["income", "abroad"]}):
        a = pm.LogNormal("a", 0, 0.5, dims="item")
        b_mean = pm.Normal("length_effect", 0, 1) * text_length
        b = pm.Normal("b", b_mean, pm.HalfNormal("b_sd", 1), dims="item")
        # Persons at home with an income of 0 have mean 0 and SD 1, which sets the scale.
        mu = np.column_stack([income, abroad]) @ pm.Normal("beta", 0, 1, dims="covariate")
        sigma = pm.math.switch(abroad, pm.LogNormal("sd_abroad", 0, 0.3), 1.0)
        pmcore.MarginalIRT("y", a=a, b=b, mu=mu, sigma=sigma, observed=responses)
        fit = pmcore.sample(
            coreset_size=1_000, sampler="importance", random_seed=0, progressbar=False
        )

    print(pmcore.check_posterior(fit))
    summary = az.summary(fit, var_names=["beta", "sd_abroad", "length_effect", "b_sd"])
    print(summary[["mean", "sd"]].assign(truth=[0.4, -0.3, 1.2, 0.8, 0.5]))


if __name__ == "__main__":
    main()
