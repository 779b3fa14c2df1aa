import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest

import pmcore

NUMBERED = pd.DataFrame(plain.gentle(0, 300, 6)[0])
NAMED = NUMBERED.add_prefix("q").rename(index="p{}".format)


def marginal(y, **options):
    return pmcore.two_pl(y, abilities="marginal", **options)


def own_model(y, **options):
    with pm.Model():
        pmcore.MarginalIRT("y", observed=y, **{"a": 1.0, "b": 0.0, **options})


# The axis that the values follow, and a call that takes them.
TAKERS = {
    "weights": (0, lambda y, v: marginal(y, weights=v)),
    "covariates": (0, lambda y, v: marginal(y, covariates=v - 1.5)),
    "fixed slopes": (1, lambda y, v: marginal(y, priors={"a": v})),
    "fixed means": (0, lambda y, v: marginal(y, priors={"mu": v})),
    "own weights": (0, lambda y, v: own_model(y, weights=v)),
    "own sigma": (0, lambda y, v: own_model(y, sigma=v)),
    "own b": (1, lambda y, v: own_model(y, b=v)),
    "theta": (0, lambda y, v: pmcore.weighted_loglik(y, v, 1.0, 0.0)),
    "method": (0, lambda y, v: plain.fit(marginal(y), method=v)),
    "score": (0, lambda y, v: pmcore.score(plain.fit(marginal(y)), y, mu=v)),
}


@pytest.mark.parametrize("y", [NUMBERED, NAMED], ids=["numbered", "named"])
@pytest.mark.parametrize("name", TAKERS)
def test_labels_in_another_order_are_refused(name, y):
    axis, take = TAKERS[name]
    values = pd.Series(np.linspace(1, 2, y.shape[axis]), y.axes[axis])
    turned = y.iloc[::-1] if axis == 0 else y.iloc[:, ::-1]
    for pair in ((y, values.iloc[::-1]), (turned, values), (turned, values.to_xarray())):
        with pytest.raises(ValueError, match=r"has ('\w+'|\d+) at position 0.* same order"):
            take(*pair)
    take(y, values)
    take(turned, values.to_numpy())


def test_names_that_partly_match_are_refused_but_row_numbers_beside_ids_are_not():
    weights = pd.Series(1.0, [*NAMED.index[1:], "stranger"])
    with pytest.raises(ValueError, match="'p1' at position 0"):
        marginal(NAMED, weights=weights)
    model = marginal(NUMBERED.set_axis(range(1, 301)), weights=weights.reset_index(drop=True))
    assert model.coords["person"][0] == 1
