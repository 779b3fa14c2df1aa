import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from scipy.special import expit

import pmcore

Y, A, B, C = plain.gentle(0, 200, 6, guessing=True, missing=0.1)
THETA, WEIGHTS = np.linspace(-2, 2, 200), np.linspace(0, 2, 200)


def rows(model):
    return model.compile_logp(model["y"], sum=False, mode="FAST_COMPILE")({})[0]


def test_logp_has_one_weighted_entry_a_person():
    with pm.Model() as joint:
        pmcore.IRT("y", theta=THETA, a=A, b=B, c=C, weights=WEIGHTS, observed=Y)
    with pm.Model() as marginal:
        pmcore.MarginalIRT("y", a=A, b=B, c=C, mu=THETA, sigma=0.7, weights=WEIGHTS, observed=Y)
    assert joint.free_RVs == marginal.free_RVs == joint.potentials == []
    np.testing.assert_allclose(rows(joint), WEIGHTS * plain.joint_rows(Y, THETA, A, B, C))
    expected = WEIGHTS * plain.marginal_rows(Y, A, B, C, THETA, 0.7)
    np.testing.assert_allclose(rows(marginal), expected, atol=1e-6)


def test_single_numbers_serve_every_item_and_person():
    with pm.Model() as model:
        pmcore.IRT("y", theta=0.3, a=1.5, b=0.2, c=0.1, observed=Y)
    expected = plain.joint_rows(Y, np.full(200, 0.3), np.full(6, 1.5), 0.2, 0.1)
    np.testing.assert_allclose(rows(model), expected)
    assert pm.draw(model["y"], mode="FAST_COMPILE").shape == (200, 6)


def test_draws_follow_the_model():
    n = 40_000
    joint = pm.draw(pmcore.IRT.dist(theta=0.5, a=A, b=B, c=C, size=n), random_seed=0)
    assert joint.dtype == np.uint8
    np.testing.assert_allclose(
        joint.mean(axis=0), C + (1 - C) * expit(0.5 * A - B), atol=2 / n**0.5
    )
    dist = pmcore.MarginalIRT.dist(a=A[:2], b=B[:2], mu=0.5, sigma=1.5, size=n)
    shares = np.bincount(pm.draw(dist, random_seed=0) @ [2, 1]) / n
    patterns = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    expected = np.exp(plain.marginal_rows(patterns, A[:2], B[:2], 0.0, 0.5, 1.5))
    np.testing.assert_allclose(shares, expected, atol=2 / n**0.5)


def test_labels_become_coordinates_and_must_not_clash():
    frame = pd.DataFrame(Y, columns=list("uvwxyz"))
    with pm.Model() as model:
        pmcore.MarginalIRT("y", a=A, b=B, observed=frame, dims=("pupil", "task"))
    assert model.coords["task"] == tuple("uvwxyz")
    with pm.Model(coords={"item": list("vuwxyz")}), pytest.raises(ValueError, match="same order"):
        pmcore.MarginalIRT("y", a=A, b=B, observed=frame)
    with pm.Model(coords={"item": [1, 2]}), pytest.raises(ValueError, match="length 2"):
        pmcore.MarginalIRT("y", a=A, b=B, observed=frame)


def test_mutable_data_is_checked_and_can_be_resized():
    with pm.Model(), pytest.raises(ValueError, match="3"):
        pmcore.MarginalIRT("y", a=1, b=0, observed=pm.Data("data", np.array([[0, 3]])))
    model = pmcore.two_pl(Y, abilities="marginal")
    fewer = np.nan_to_num(Y[:150], nan=255).astype("uint8")
    pm.set_data({"responses": fewer}, model=model, coords={"person": range(150)})
    fresh = plain.fit(pmcore.two_pl(Y[:150], abilities="marginal"))
    np.testing.assert_allclose(plain.mode(plain.fit(model), "a"), plain.mode(fresh, "a"))


def test_shapes_given_by_dims_are_checked():
    with pm.Model(coords={"other": range(5)}):
        a = pm.HalfFlat("a", dims="other")
        with pytest.raises(ValueError, match=r"a has shape \(5,\)"):
            pmcore.MarginalIRT("y", a=a, b=B, observed=Y)


@pytest.mark.parametrize("sampler", plain.long_cases(both_stacks=["pymc"], newest=["nutpie"]))
def test_joint_op_samples_like_bernoulli_on_two_cores(sampler):
    # Enough rows for the thread pool, which is running by the time the chains fork.
    rng = np.random.default_rng(1)
    theta = rng.normal(size=3000)
    y = plain.responses(rng, 3000, A[:3], B[:3], theta=theta)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 3, shape=3)
        pmcore.IRT("y", theta=theta, a=A[:3], b=b, observed=y)
        model.point_logps()
        options = {"chains": 2, "cores": 2, "tune": 300, "progressbar": False, "random_seed": 0}
        draws = pm.sample(500, nuts_sampler=sampler, compute_convergence_checks=False, **options)
    grid = np.linspace(-0.5, 0.5, 201)
    for i in range(3):
        logs = [plain.joint_rows(y[:, [i]], theta, A[[i]], B[i] + g).sum() for g in grid]
        density = np.exp(logs - np.max(logs) - (B[i] + grid) ** 2 / 18)
        mean = np.average(B[i] + grid, weights=density)
        sd = np.average((B[i] + grid - mean) ** 2, weights=density) ** 0.5
        assert abs(draws["posterior"]["b"][..., i].mean() - mean) < 4 * sd / 500**0.5
