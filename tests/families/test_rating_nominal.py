"""Rating scale and nominal items, against R mirt and simulated truth."""

import io
import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from ordered import chances, rms
from plain import AWKWARD, fit, mode, record, se

import pmcore

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")
TAU, B = np.array([-1.2, 0.2, 1.0]), np.linspace(-1, 1, 8)


@pytest.mark.parametrize("family", ["rating_scale", "nominal"])
@pytest.mark.parametrize(
    "name", ["science", *(pytest.param(k, marks=pytest.mark.long) for k in ("bfi2_N", "riasec_R"))]
)
def test_mirts_estimates(real_data, name, family):
    reference = json.loads((real_data / "factors" / "reference.json").read_text())
    case = reference["cases"][f"{name}_{'rsm' if family == 'rating_scale' else family}"]
    y = pd.read_csv(real_data / "ordered" / f"{name.partition('_')[0]}.csv.gz")[
        case["items"]["rows"]
    ]
    rasch = {"a": 1, "b": "flat", "tau": "flat", "sigma": "flat"}
    result = fit(pmcore.irt_model(y, family, priors="flat" if family == "nominal" else rasch))
    summary, ours = pmcore.fit_summary(result), pmcore.item_table(result)
    assert summary["converged"] and summary["n_parameters"] == case["n_parameters"]
    assert -0.02 < summary["log_likelihood"] - case["numpy_check"]["log_likelihood"] < 0.1
    frame = pd.DataFrame(*(case["items"][part] for part in ("values", "rows", "columns")))
    theirs = pmcore.read_items(frame, "mirt").filter(regex=r"^(a_|b|tau)")
    for column in theirs if case["converged"] else ():
        assert (abs(ours[column] - theirs[column]) < 0.15 * ours[f"{column}_se"]).all()
    if family == "rating_scale":
        assert mode(result, "sigma") ** 2 == pytest.approx(case["cov"][0][0], rel=2e-3)
    if errors := case.get("standard_errors", {}).get("GroupPars"):
        variance_se = 2 * mode(result, "sigma") * se(result, "sigma")
        assert variance_se == pytest.approx(errors["COV_11"], rel=0.02)


def simulated(family, n=3000, **options):
    rng = np.random.default_rng(0)
    items = {"a": 1.2, "b": B, "tau": TAU}
    if family == "nominal":
        items = {"a": rng.normal([0.5, 1, 1.5], 0.8, (8, 3)), "b": rng.normal(0, 0.6, (8, 3))}
    return pmcore.simulate(n, 8, family=family, random_seed=0, **items, **options)


def z_scores(result, data):
    found = result["item_statistics"]
    names = [name for name in ("a", "b", "tau") if name in data]
    return np.concatenate(
        [((found[k] - data[k]) / found[f"{k}_se"]).values.ravel() for k in names], axis=None
    )


@pytest.mark.long
@pytest.mark.parametrize("family", ["rating_scale", "nominal"])
def test_groups_anchors_scores_and_a_saved_result(family, tmp_path):
    group = np.arange(3000) % 2
    data = simulated(family, theta=np.random.default_rng(1).normal(0.6 * group, 1), missing=0.1)
    y = data["responses"].values
    result = fit(pmcore.irt_model(y, family, groups=group))
    assert rms(z_scores(result, data)) < 1.6
    assert abs(mode(result, "mu")[1] - 0.6) < 3 * se(result, "mu")[1]
    result.to_netcdf(tmp_path / "fit.nc")
    table = pd.read_csv(io.StringIO(pmcore.item_table(pmcore.load(tmp_path / "fit.nc")).to_csv()))
    prior = {name: mode(result, name)[group] for name in ("mu", "sigma")}
    assert_allclose(pmcore.score(table, y, **prior)["theta"], mode(result, "theta"), atol=1e-6)
    linked = fit(pmcore.irt_model(y[group == 1], family, anchors=table[:5]))
    assert abs(mode(linked, "mu") - mode(result, "mu")[1]) < se(linked, "mu")


def test_a_rating_scale_in_an_own_model_and_with_fixed_steps():
    y = simulated("rating_scale", 1000)["responses"].values
    built = fit(pmcore.irt_model(y, "rating_scale", priors="flat"))
    assert_allclose(mode(built, "tau").sum(axis=1), 0, atol=1e-12)
    with pm.Model() as model:
        a, b = pm.HalfNormal("a", 20), pm.Normal("b", 0, 50, shape=8)
        tau = pm.ZeroSumNormal("tau", 50, shape=3)
        pmcore.MarginalIRT("y", a=a, b=b, tau=tau, family="rating_scale", observed=y)
    priors = {"a": "flat", "b": "flat", "tau": mode(built, "tau")[0]}
    for other in (fit(model), fit(pmcore.irt_model(y, "rating_scale", priors=priors))):
        assert record(other, "log_likelihood") == pytest.approx(
            record(built, "log_likelihood"), abs=0.01
        )


def test_a_rating_scale_has_one_number_of_categories():
    y = simulated("rating_scale", 500)["responses"].values
    with pytest.raises(ValueError, match="0 has 4 categories and 7 has 3"):
        pmcore.irt_model(np.minimum(y, [3] * 7 + [2]), "rating_scale")
    two, rasch = (fit(pmcore.irt_model(y > 1, family)) for family in ("rating_scale", "1pl"))
    assert_allclose(mode(two, "b"), mode(rasch, "b"), atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_the_key_of_multiple_choice_items_sets_the_direction():
    rng = np.random.default_rng(0)
    theta, key = rng.normal(size=1500), np.arange(8) % 3
    logits = (key[:, None] == np.arange(3)) * (1.5 * theta[:, None, None] + 0.5)
    y = (logits + rng.gumbel(size=logits.shape)).argmax(axis=2)
    with pytest.warns(UserWarning, match="direction is arbitrary"):
        fit(pmcore.irt_model(y, "nominal"))
    last = {i: [*(k for k in range(3) if k != own), own] for i, own in enumerate(key)}
    result = fit(pmcore.irt_model(pmcore.as_responses(y, categories=last), "nominal"))
    assert np.corrcoef(mode(result, "theta"), theta)[0, 1] > 0.8
    # Two anchors or two right/wrong items set it too, whichever way they point.
    for sign in (1, -1):
        anchors = {i: {"a": sign * 1.5 * (np.eye(3)[i, 1:] - (i == 0))} for i in (0, 1)}
        scored = np.column_stack([(y[:, :2] == key[:2]) == (sign > 0), y[:, 2:]])
        for model in (
            pmcore.irt_model(y, "nominal", anchors=anchors),
            pmcore.irt_model(scored, ["2pl"] * 2 + ["nominal"] * 6),
        ):
            assert sign * np.corrcoef(mode(fit(model), "theta"), theta)[0, 1] > 0.8


@pytest.mark.long
def test_nominal_items_beside_others_on_an_anchored_scale():
    rng, families = np.random.default_rng(0), ["2pl", "2pl", "3pl", "graded", "nominal", "nominal"]
    theta, y = rng.normal(1, 1, 3000), {}
    for i, family in enumerate(families):
        a, b = [0.8, 1.6] if family == "nominal" else 1.5, [1.0, 2.0][: 1 + (i > 2)]
        below = chances(family, "logit", theta, np.array(a), np.array(b)).cumsum(axis=1)[:, :-1]
        y[f"q{i}"] = (rng.random((theta.size, 1)) > below).sum(axis=1)
    anchors = pd.DataFrame({"a1": 1.5, "d": -1.0}, ["q0", "q1"])
    result = fit(pmcore.irt_model(pd.DataFrame(y), families, anchors=anchors))
    graded = pmcore.item_table(result).loc["q3"]
    assert abs(graded["b_2"] - 2.0) < 3 * graded["b_2_se"] < 1
