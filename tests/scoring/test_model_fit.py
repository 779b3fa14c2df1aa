"""M2 and C2: against the whole table of patterns, R mirt, and their null distribution."""

import json

import numpy as np
import pandas as pd
import plain
import pytest
from ordered import NODES, Case
from plain import AWKWARD, fit, mode
from scaled import Scales
from scipy import linalg, stats

import pmcore

pytestmark = pytest.mark.filterwarnings(f"ignore:{AWKWARD}")


def test_c2_by_enumeration():
    case = Case("mixed", n=3000, m=6, missing=0.0)
    result = fit(pmcore.irt_model(case.y, **case.options))
    items, patterns = (
        {k: mode(result, k) for k in case.items},
        np.indices(case.counts).reshape(6, -1).T,
    )
    density = stats.norm.pdf(NODES) * (NODES[1] - NODES[0])

    def moments(y):
        single = [y[:, i] == k for i in range(6) for k in range(1, case.counts[i])]
        return np.array([*single, *(y[:, i] * y[:, j] for i in range(6) for j in range(i))], float)

    def chances(name="a", at=0, step=0.0):
        moved = items[name].copy()
        moved[at] += step
        return np.exp(case.curves(patterns, items | {name: moved})) @ density

    features, p = moments(patterns), chances()
    free = [
        (k, at) for k, v in case.items.items() for at in zip(*np.nonzero(~np.isnan(v)), strict=True)
    ]
    jacobian = np.array([features @ (chances(*own, -1e-6) - p) for own in free])
    rest = linalg.null_space(jacobian)
    residual = (moments(case.y).mean(axis=1) - features @ p) @ rest
    covariance = rest.T @ np.cov(features, aweights=p, ddof=0) @ rest
    found = pmcore.model_fit(result, case.y)
    assert found["df"] == len(features) - len(free)
    expected = 3000 * residual @ np.linalg.solve(covariance, residual)
    assert found["statistic"] == pytest.approx(expected, rel=1e-3)


E_AND_N, N = np.r_[0:60:5, 3:60:5], np.r_[3:60:5]
CROSS = {"E": [*range(12), 13, 16, 19, 22], "N": [*range(12, 24), 2, 5, 8, 11]}
SPECIFIC = np.array(list("23233212111313121133113133132312"))
BIFACTOR = {"g": range(32)} | {k: np.flatnonzero(k == SPECIFIC) for k in "123"}
RASCH = {"priors": {"a": 1, "b": "flat", "sigma": "flat"}}
# For partial credit, mirt's C2 is not that of the definition, which the enumeration above follows.
MIRT = {
    "lsat7_2pl": ("lsat7", np.s_[:], {}),
    "lsat7_rasch": ("lsat7", np.s_[:], RASCH),
    "sat12_2pl": ("sat12", np.s_[:], {}),
    "sat12_rasch": ("sat12", np.s_[:], RASCH),
    "science_graded": ("ordered/science", np.s_[:], {"family": "graded"}),
    "bfi2_N_graded": ("ordered/bfi2", N, {"family": "graded"}),
    "bfi2_N_nominal": ("ordered/bfi2", N, {"family": "nominal"}),
    "bfi2_N_rsm": ("ordered/bfi2", N, {"family": "rating_scale"}),
    "bfi2_EN_efa2": ("ordered/bfi2", E_AND_N, {"family": "graded", "scales": 2}),
    "bfi2_EN_cross": ("ordered/bfi2", E_AND_N, {"family": "graded", "scales": CROSS}),
    "sat12_bifactor": ("sat12", np.s_[:], {"scales": BIFACTOR}),
}
NAMES = {"statistic": "M2", "rmsea_lower": "RMSEA_5", "rmsea_upper": "RMSEA_95"}


@pytest.mark.parametrize(
    "name", [k if k.startswith("lsat") else pytest.param(k, marks=pytest.mark.long) for k in MIRT]
)
@pytest.mark.filterwarnings("ignore")
def test_as_mirt(real_data, name):
    cases = json.loads((real_data / "factors" / "reference.json").read_text())["cases"]
    (path, columns, options), theirs = MIRT[name], cases[name]["fit"][0]
    y = pd.read_csv(real_data / f"{path}.csv.gz").to_numpy()[:, columns]
    found = pmcore.model_fit(fit(pmcore.irt_model(y, **{"priors": "flat"} | options)), y)
    assert found["df"] == theirs["df"]
    # The baseline of mirt's rating scale model keeps the steps equal, and ours is independence.
    skipped = ["df", "p_value", *(["cfi", "tli"] if "rsm" in name else [])]
    for key, value in found.drop(skipped).items():
        expected = theirs.get(NAMES.get(key, key.upper()), value)
        assert value == pytest.approx(expected, rel=0.01, abs=1e-4), key


def test_a_second_dimension_is_found_and_then_fitted():
    test = Scales(["2pl", "graded"], 3000, 6, missing=0.1)
    options = {k: v for k, v in test.options.items() if k != "scales"}
    one, two = (
        pmcore.model_fit(fit(pmcore.irt_model(test.y, **own)), test.y)
        for own in (options, test.options)
    )
    assert one["p_value"] < 1e-9 and one["rmsea_lower"] > 0.04 and one["cfi"] < 0.95
    assert two["p_value"] > 0.01 and two["srmsr"] < 0.03 and two["df"] == one["df"] - 1


def test_too_long_and_too_short():
    table = pd.DataFrame({"a1": 1.0, "d": np.zeros(200)})
    with pytest.raises(ValueError, match="too long for model_fit: it has 20,100"):
        pmcore.model_fit(table, np.ones((5, 200)))
    y = plain.responses(np.random.default_rng(0), 500, [1.0, 1.1, 1.2], np.zeros(3))
    with pytest.raises(ValueError, match="nothing is left to test"):
        pmcore.model_fit(table[:3].assign(a1=[1.0, 1.1, 1.2]), y)
