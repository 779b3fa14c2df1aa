"""A plain PyMC model around ability, in which only the likelihood's line and the call change.

Parents' income predicts ability, and ability predicts who graduates. ``--plain`` runs the model as
plain PyMC, which samples every ability and so takes minutes for even these few persons.
"""

import argparse

import numpy as np
import pymc as pm

import pmcore

PERSONS, ITEMS = 5_000, 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plain", action="store_true", help="use pm.Bernoulli and pm.sample")
    plain, rng = parser.parse_args().plain, np.random.default_rng(0)
    income = rng.normal(size=PERSONS)
    true = 0.5 * income + rng.normal(size=PERSONS)
    responses = pmcore.simulate(PERSONS, ITEMS, a=1.3, theta=true, random_seed=rng)["responses"]
    graduated = rng.logistic(size=PERSONS) < 0.3 + true

    with pm.Model(coords={"person": range(PERSONS), "item": range(ITEMS)}):
        a = pm.LogNormal("a", 0, 0.5, dims="item")
        b = pm.Normal("b", 0, 2, dims="item")
        theta = pm.Normal("beta") * income + pm.Normal("z", dims="person")
        logit = pm.Normal("g0") + pm.Normal("g1") * theta
        pm.Bernoulli("graduated", logit_p=logit, observed=graduated, dims="person")
        if plain:
            pm.Bernoulli("y", logit_p=a * theta[:, None] - b, observed=responses.to_numpy())
            fit = pm.sample(500, chains=2, random_seed=0)
        else:
            pmcore.IRT("y", theta=theta, a=a, b=b, observed=responses)
            fit = pmcore.sample(draws=500, chains=2, sampler="importance", random_seed=0)
            print(pmcore.check_posterior(fit))

    table = pmcore.parameter_table(fit, ["beta", "g0", "g1"])
    print(table.assign(truth=[0.5, 0.3, 1.0]).round(3))


if __name__ == "__main__":
    main()
