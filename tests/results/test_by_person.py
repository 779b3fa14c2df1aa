"""What a result keeps of each person, and how that follows their labels."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from plain import AWKWARD, fit, gentle, mode

import pmcore

Y = gentle(0, 2000, 8)[0]


def test_weights_follow_the_persons_labels():
    y = pd.DataFrame(Y[:600], [f"p{k}" for k in range(600)])
    model = pmcore.irt_model(y, weights=np.where(Y[:600, 0] == Y[:600, 1], 4.0, 1.0))
    result = fit(model, expect=[AWKWARD])
    straight, turned = (pmcore.item_table(result, v, model=model) for v in (y, y[::-1]))
    assert_allclose(turned["infit"], straight["infit"])


def test_the_prior_sd_is_each_groups():
    group = np.arange(2000) % 2
    y = gentle(0, 2000, 8, theta=np.random.default_rng(1).normal(0, 1 + 0.6 * group))[0]
    result = fit(pmcore.irt_model(y, groups=group))
    assert_allclose(result["abilities"]["prior_sd"], mode(result, "sigma")[group], rtol=1e-6)


def test_no_one_correlation_is_stored_where_groups_differ():
    rng, group = np.random.default_rng(1), np.arange(2000) % 2
    one, r = rng.normal(size=2000), np.where(group, -0.5, 0.5)
    other = r * one + 0.75**0.5 * rng.normal(size=2000)
    y = np.hstack([gentle(k, 2000, 6, theta=v)[0] for k, v in ((2, one), (3, other))])
    options = {"scales": [*"aaaaaabbbbbb"], "priors": {"correlation": "by_group"}}
    result = fit(pmcore.irt_model(y, groups=group, **options), expect=[AWKWARD])
    assert "prior_correlation" not in result["abilities"]
