"""Ability and speed, from ordered answers and log response times (van der Linden, 2007).

Give a CSV file with answers from 1 to 5 in the columns Q1, Q2 and so on, and their times in
milliseconds in E1, E2 and so on. The Generic Conspiracist Beliefs Scale of openpsychometrics.org
has that layout. Without a file, the data is simulated with a correlation of 0.4.
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm

import pmcore

# In seconds. Nobody reads an item faster, and a longer time is a break.
SHORTEST, LONGEST = 0.5, 120


def read(path):
    frame = pd.read_csv(path)
    seconds = frame.filter(regex=r"^E\d+$") / 1000
    usable = seconds.where((seconds > SHORTEST) & (seconds < LONGEST)).to_numpy()
    print(f"{np.isnan(usable).sum():,} of {usable.size:,} times are implausible, and are left out.")
    answers = frame.filter(regex=r"^Q\d+$")
    return pmcore.as_responses(answers, categories=[1, 2, 3, 4, 5], missing=0), np.log(usable)


def simulated(n=600, m=6):
    rng = np.random.default_rng(0)
    ability, speed = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], n).T
    options = {"kind": "graded", "n_categories": 5, "a": 1.5, "random_seed": rng}
    responses = pmcore.simulate(n, m, theta=ability, **options)["responses"]
    return responses, rng.normal(1.5 - 0.4 * speed[:, None], 0.5, (n, m))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    path = parser.parse_args().file
    responses, log_times = read(path) if path else simulated()
    n, m = log_times.shape

    with pm.Model(coords={"person": range(n), "item": range(m), "threshold": range(1, 5)}):
        theta, rho = pm.Normal("theta", dims="person"), pm.Uniform("correlation", -1, 1)
        speed = pm.Normal("speed", rho * theta, pm.math.sqrt(1 - rho**2), dims="person")

        a = pm.LogNormal("a", 0, 1, dims="item")
        ordered = {"transform": pm.distributions.transforms.ordered, "dims": ("item", "threshold")}
        b = pm.Normal("b", 0, 3, initval=np.tile([-2.0, -1, 1, 2], (m, 1)), **ordered)
        pmcore.IRT("y", theta=theta, a=a, b=b, family="graded", observed=responses)

        usual = pm.Normal("intensity", 1.5, 1, dims="item")
        mean = usual - pm.HalfNormal("speed_sd") * speed[:, None]
        noise = pm.HalfNormal("noise", dims="item")
        pm.Normal("log_time", mean, noise, observed=log_times, dims=("person", "item"))
        fit = pmcore.find_map(random_seed=0)

    print(pmcore.parameter_table(fit).round(3))
    print(f"Integration error: {fit['optimizer_result']['integration_error']:.3f} standard errors")


if __name__ == "__main__":
    main()
