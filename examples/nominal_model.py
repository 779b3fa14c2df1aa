"""Bock's nominal model, for answers that have no order: built in, and as a family of your own."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

import pmcore


class Nominal(pmcore.Family):
    """``log P(k) / P(0) = a_k theta - b_k``, as a pattern for families that pmcore lacks."""

    name = "nominal_by_hand"
    parameters = (
        pmcore.Family.Parameter("a", "slope", prior=(1.0, 3.0), per_threshold=True),
        pmcore.Family.Parameter("b", "intercept", per_threshold=True),
    )
    scored, concave, linear = False, True, True

    def log_probabilities(self, theta, a, b):
        logits = np.pad(a * theta - b, ((0, 0), (1, 0), (0, 0)))
        return special.log_softmax(logits, axis=1)

    def symbolic(self, theta, a, b):
        logits = a * theta - b
        logits = pt.concatenate([pt.zeros_like(logits[:, :1]), logits], axis=1)
        return pt.special.log_softmax(logits, axis=1)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    a, b = rng.normal(1, 0.8, (12, 3)), rng.normal(0, 0.7, (12, 3))
    answers = pmcore.simulate(100_000, 12, family="nominal", a=a, b=b, random_seed=0)["responses"]
    fit = pmcore.find_map(pmcore.irt_model(answers, "nominal"), random_seed=0)

    print(pmcore.fit_summary(fit)[["converged", "coreset_size", "distance"]])
    print(pmcore.item_table(fit).filter(regex=r"^[ab]_\d$").head().round(2))
    slopes, errors = fit["posterior"]["a"].values[0, 0], fit["standard_errors"]["a"].values
    gap = np.sqrt(np.mean(((slopes - a) / errors) ** 2))
    print(f"Slopes are {gap:.2f} standard errors (rms) from the truth.")

    own = pmcore.find_map(pmcore.irt_model(answers, Nominal()), random_seed=0)
    gap = np.abs((own["posterior"]["a"].values[0, 0] - slopes) / errors).max()
    print(f"The family written by hand differs by at most {gap:.2f} standard errors.")
