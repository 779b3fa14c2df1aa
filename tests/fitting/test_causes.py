"""A warning names the parameter that the data cannot determine, and the right cause."""

import numpy as np
import pandas as pd
import pytest
from plain import fit

import pmcore

RNG = np.random.default_rng(0)
GROUP, SCALE = np.array(list("ABC")).repeat(300), np.repeat(["x", "y"], 5)
B = np.tile(np.linspace(-1, 1, 5), 2)
THETA = RNG.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 900) + 0.4 * (GROUP == "B")[:, None]
Y = (RNG.logistic(size=(900, 10)) < 1.5 * THETA.repeat(5, axis=1) - B) * 1.0


def without(*blocks):
    y = Y.copy()
    for groups, items in blocks:
        y[np.ix_(np.isin(GROUP, list(groups)), items)] = np.nan
    return y


@pytest.mark.parametrize(
    ("y", "scales", "message"),
    [
        (
            without(("A", SCALE == "y")),
            SCALE,
            r"'mu\[B, y\]'.*: nobody in the reference.*scale 'y'",
        ),
        (without(("B", SCALE == "y")), SCALE, r"'mu\[B, y\]'.*: none of the persons.*scale 'y'"),
    ],
    ids=["reference", "other"],
)
@pytest.mark.long
def test_a_group_that_skipped_a_scale(y, scales, message):
    with pytest.warns(UserWarning, match=message):
        fit(pmcore.irt_model(y, groups=GROUP, scales=scales))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (without(("A", SCALE != "")), r"'mu\[B\]'.*: nobody in the reference group"),
        (without(("AB", SCALE == "y"), ("C", SCALE == "x")), r"'mu\[C\]'.*: .*common items"),
    ],
    ids=["empty reference", "separate forms"],
)
def test_a_group_that_nothing_links(y, message):
    with pytest.warns(UserWarning, match=message):
        fit(pmcore.irt_model(y, groups=GROUP))


def test_anchors_link_forms_and_versions(recwarn):
    anchors = pd.DataFrame({"a": 1.5, "d": -B})
    forms = without(("AB", SCALE == "y"), ("C", SCALE == "x"))
    fit(pmcore.irt_model(forms, groups=GROUP, anchors=anchors.iloc[[0, 1, 8, 9]]))
    fit(pmcore.irt_model(Y[:, :5], groups=GROUP, anchors=anchors[:5], dif="all"))
    assert not [each for each in recwarn if "share no person" in str(each.message)]
    with pytest.warns(UserWarning, match="share no person"):
        fit(pmcore.irt_model(forms, groups=GROUP, anchors=anchors.iloc[:2]))


def test_one_person_is_too_few_for_an_sd():
    with pytest.warns(UserWarning, match="'sigma': that rests on only 1 person") as caught:
        fit(pmcore.irt_model(Y[:1], anchors=pd.DataFrame({"a": 1.5, "d": -B})))
    assert "link nothing" not in str(caught[0].message)


@pytest.mark.long
def test_a_prior_that_smooths_the_population_is_not_blamed():
    result = fit(pmcore.irt_model(Y[:100, :5], population="flexible"))
    # The data leave some of the shape's weights with nearly their prior's SD of 3.
    assert result["standard_errors"]["population_shape"].max() > 2.5
