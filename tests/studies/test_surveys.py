"""Sandwich errors, against published ones, plain NumPy and repeated samples."""

import json

import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain import AWKWARD, fit, mode, se

import pmcore

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")
A, B = np.linspace(0.9, 1.8, 8), np.linspace(-1.2, 1.2, 8)[[3, 0, 6, 2, 7, 4, 1, 5]]


def survey(seed, n_schools=160, size=15):
    """Schools hold a quarter of the variance, and the second country is 0.4 ahead."""
    rng, school = np.random.default_rng(seed), np.arange(n_schools * size) // size
    country = school % 2
    theta = (
        0.4 * country
        + rng.normal(0, 0.5, n_schools)[school]
        + rng.normal(0, 0.75**0.5, school.size)
    )
    design = {"country": country, "school": school, "weight": rng.uniform(1, 4, n_schools)[school]}
    table = pd.DataFrame(plain.responses(rng, school.size, A, B, theta=theta)).add_prefix("q")
    return pmcore.as_responses(table.assign(**design), person_data=list(design))


def test_published_errors(real_data):
    sets = json.loads((real_data / "ordered" / "reference.json").read_text())["data_sets"]
    model = pmcore.irt_model(
        pd.read_csv(real_data / "ordered" / "science.csv.gz"), "graded", priors="flat"
    )
    table = pmcore.item_table(pmcore.robust_errors(fit(model), model))
    expected = sets["science"]["results"][0]["published"]["se_sandwich"]
    assert_allclose(table[["a_se", "b_1_se", "b_2_se", "b_3_se"]], expected, rtol=0.05)


@pytest.mark.parametrize("clusters", [None, "school"])
@pytest.mark.parametrize("strata", [None, "country"])
def test_the_formula_in_numpy(clusters, strata):
    data = survey(0, 80, 6)
    y, design = np.asarray(data), data.person_data
    model = pmcore.irt_model(data, groups="country", weights="weight", priors="flat")
    result, group, w = fit(model), design["country"].to_numpy(), design["weight"].to_numpy()
    x = np.r_[mode(result, "a"), mode(result, "b"), mode(result, "mu")[1], mode(result, "sigma")[1]]
    nodes = np.linspace(-8, 8, 81)

    def rows(x):
        wrong, right = plain.log_probabilities(nodes, x[:8], x[8:16])
        mu, sigma = np.array([0, x[16]])[group, None], np.array([1, x[17]])[group, None]
        density = np.exp((1 - y) @ wrong.T + y @ right.T - ((nodes - mu) / sigma) ** 2 / 2) / sigma
        return w * np.log(density.sum(axis=1))

    def scores(x):
        return np.array([rows(x + step) - rows(x - step) for step in 1e-4 * np.eye(18)]).T / 2e-4

    bread = np.linalg.inv(
        [(scores(x + step) - scores(x - step)).sum(0) / 2e-4 for step in 1e-4 * np.eye(18)]
    )
    keys = [
        group if strata else 0 * group,
        design[clusters].to_numpy() if clusters else np.arange(len(y)),
    ]
    totals = pd.DataFrame(scores(x)).groupby(keys).sum()
    meat = sum(len(own) * np.cov(own.T) for _, own in totals.groupby(level=0))
    found = pmcore.robust_errors(result, model, clusters=clusters, strata=strata)
    errors = np.r_[se(found, "a"), se(found, "b"), se(found, "mu")[1], se(found, "sigma")[1]]
    assert_allclose(errors, np.sqrt((bread @ meat @ bread).diagonal()), rtol=2e-3)
    assert pmcore.fit_summary(found)["errors"].startswith("sandwich")
    assert "errors" not in pmcore.fit_summary(result)


def test_neither_the_weights_unit_nor_the_coreset_matters():
    data, found = survey(1, 1200), []
    for unit, size in ((1, None), (5000, None), (5000, 2000)):
        model = pmcore.irt_model(data, groups="country", weights=unit * data.person_data["weight"])
        own = pmcore.robust_errors(fit(model, coreset_size=size), model, clusters="school")
        found.append(np.r_[se(own, "mu"), se(own, "a"), se(own, "b")])
    assert_allclose(found[1], found[0], rtol=1e-3)
    assert_allclose(found[2], found[0], rtol=0.07)


@pytest.mark.parametrize("clusters", [None, "school"])
def test_counts_are_repeated_rows(clusters):
    data, found = survey(0, 80, 6), []
    y, design = np.asarray(data), data.person_data
    counts = np.random.default_rng(0).integers(5, size=len(y)) * (design["school"] != 3).to_numpy()
    for rows, weights in ((np.arange(len(y)), counts), (np.arange(len(y)).repeat(counts), None)):
        own, model = design.iloc[rows].to_dict("list"), pmcore.irt_model(y[rows], weights=weights)
        given = {"clusters": own.get(clusters), "strata": own["country"], "weight_type": "counts"}
        robust = pmcore.robust_errors(fit(model), model, **given)
        found.append(np.r_[se(robust, "a"), se(robust, "b")])
    assert_allclose(*found, rtol=1e-3)


def test_clusters_in_another_likelihood_term():
    data = survey(0, 80, 6)
    school = data.person_data["school"].to_numpy()
    z = np.random.default_rng(0).normal(size=80)[school]
    with pm.Model() as model:
        pmcore.MarginalIRT("y", a=A, b=pm.Normal("b", shape=8), observed=np.asarray(data))
        pm.Normal("z", pm.Flat("mean"), observed=z)
        pm.Normal("elsewhere", pm.Flat("other"), observed=z[:25])
    with pytest.warns(UserWarning, match="terms 'elsewhere' are not known to have a row"):
        robust = pmcore.robust_errors(fit(model), model, clusters=school)
    assert_allclose(se(robust, "mean"), z[::6].std(ddof=1) / 80**0.5, rtol=1e-3)
    assert_allclose(se(robust, "other"), 1 / 5, rtol=1e-3)


@pytest.mark.long(by_hand=True)
def test_clustered_intervals_cover():
    covered = []
    for seed in range(120):
        data = survey(seed)
        model = pmcore.irt_model(data, groups="country", weights=data.person_data["weight"] / 2.5)
        plainly = fit(model)
        robust = pmcore.robust_errors(plainly, model, clusters="school", strata="country")
        gaps = np.abs(
            np.r_[mode(robust, "mu")[1] - 0.4, mode(robust, "b") - B, mode(robust, "a") - A]
        )
        covered.append(
            [
                gaps < 1.96 * np.r_[se(own, "mu")[1], se(own, "b"), se(own, "a")]
                for own in (robust, plainly)
            ]
        )
    robust, plainly = np.mean(covered, axis=0)
    assert 0.93 < robust.mean() < 0.97 and 0.93 < robust[1:9].mean() < 0.97
    # One parameter's share of 120 has a standard error of 0.02.
    assert robust[0] > 0.89 and plainly[0] < 0.8


def test_designs_that_cannot_give_errors():
    data = survey(0, 60)
    model, school = pmcore.irt_model(data, groups="country"), data.person_data["school"]
    result = fit(model)
    with pytest.raises(ValueError, match="strata 'lone' have only one cluster"):
        pmcore.robust_errors(
            result, model, clusters="school", strata=np.where(school == 3, "lone", "rest")
        )
    with pytest.raises(ValueError, match="clusters has no label for 15 person"):
        pmcore.robust_errors(result, model, clusters=school.where(school != 2))
    with pytest.raises(ValueError, match="another model"):
        pmcore.robust_errors(result, pmcore.irt_model(data, groups=school.to_numpy() // 30))
    with pytest.warns(UserWarning, match="only 29 degrees of freedom"):
        pmcore.robust_errors(result, model, clusters=school // 2)
    few = pmcore.irt_model(data, groups=np.where(school < 4, "small", "large"))
    with pytest.warns(UserWarning, match=r"mu_free\[small\].* under 10 clusters"):
        pmcore.robust_errors(fit(few), few, clusters="school")
    joint = pmcore.two_pl(data)
    with pytest.raises(ValueError, match="joint abilities"):
        pmcore.robust_errors(fit(joint, expect=[plain.SHORT]), joint)
