"""A family of your own: Bock's nominal model, for answers that have no order."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

import pmcore


class Nominal(pmcore.Family):
    """``log P(k) / P(0) = a_k theta - b_k``."""

    name = "nominal"
    parameters = (
        pmcore.Family.Parameter("a", "slope", prior=(1.0, 2.0), per_threshold=True),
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
    data = pmcore.simulate(100_000, 12, family=Nominal(), a=a, b=b, random_seed=0)
    fit = pmcore.find_map(pmcore.irt_model(data["responses"], Nominal()), random_seed=0)

    print(pmcore.fit_summary(fit)[["converged", "coreset_size", "distance"]])
    print(pmcore.item_table(fit).filter(regex=r"^[ab]_\d$").head().round(2))
    errors = (fit["posterior"]["a"].squeeze() - a) / fit["standard_errors"]["a"]
    print(
        f"Slopes are {np.sqrt(np.mean(errors.values**2)):.2f} standard errors (rms) from the truth."
    )
