import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pmcore._coresets.mu import estimate_mu, exact_mu
from pmcore._data.stores import MISSING
from pmcore._families.simulate import simulate


def by_definition(column, theta, weights, directions):
    seen = column != MISSING
    signs = np.where(column[seen] == 1, -1.0, 1.0)
    directions = np.concatenate([directions, -directions])
    z = signs * (directions[:, :1] * theta[seen] - directions[:, 1:])
    w = weights[seen]
    with np.errstate(divide="ignore", invalid="ignore"):
        mu_0 = ((z >= 0) @ w) / ((z < 0) @ w)
        mu_1 = (np.maximum(z, 0) @ w) / (np.maximum(-z, 0) @ w)
    return np.nanmax(mu_0), np.nanmax(mu_1)


def every_direction(theta):
    """A fine circle, a = 0, and the thresholds that put an answer exactly at zero."""
    angles = np.linspace(0, np.pi, 500)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack([circle, [[0.0, 1.0]], np.column_stack([np.ones_like(theta), theta])])


def small_problem(n, tied, weighted):
    rng = np.random.default_rng(n)
    theta = rng.integers(-3, 4, n) / 2 if tied else rng.normal(size=n)
    # More items than are sorted at once, with slopes of both signs.
    a, b = rng.integers(1, 4, 70) * rng.choice([-0.5, 0.5], 70), rng.integers(-2, 3, 70) / 4
    block = (rng.logistic(size=(n, 70)) < a * theta[:, None] - b).astype(np.uint8)
    block[2:][rng.random((n - 2, 70)) < 0.2] = MISSING
    theta[:2] = -0.5, 1.0
    weights = rng.exponential(size=n) if weighted else np.ones(n)
    if weighted:
        weights[2::3] = 0
    return block, theta, a, b, weights


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("n", [3, 10, 60])
class TestAgainstTheDefinition:
    def test_exact(self, n, tied, weighted):
        block, theta, _, _, weights = small_problem(n, tied, weighted)
        expected = [by_definition(y, theta, weights, every_direction(theta)) for y in block.T]
        mu = exact_mu(block, theta, weights=weights if weighted else None)
        assert_allclose(np.transpose(mu), expected, rtol=1e-10)

    def test_estimate(self, n, tied, weighted):
        block, theta, a, b, weights = small_problem(n, tied, weighted)
        fits = np.column_stack([a, b])[:, None]
        expected = [
            by_definition(y, theta, weights, fit) for y, fit in zip(block.T, fits, strict=True)
        ]
        mu = estimate_mu(block, theta, a, b, weights=weights if weighted else None)
        assert_allclose(np.transpose(mu), expected, rtol=1e-10)


@pytest.mark.parametrize("kind", ["2pl", "3pl"])
def test_exact_is_at_least_the_estimate(kind):
    data = simulate(2_000, 30, kind=kind, random_seed=0)
    block, theta, a, b = (data[name].values for name in ("responses", "theta", "a", "b"))
    estimate = np.array(estimate_mu(block, theta, a, b))
    assert (estimate >= 1).all()
    assert (np.array(exact_mu(block, theta)) >= estimate).all()


@pytest.mark.parametrize(
    "answers",
    [
        [1, 1, 1, 1, 1],
        [0, 0, MISSING, 0, 0],
        [0, 0, 0, 1, 1],
        [1, 1, 1, 0, 0],
        [0, 1, 0, 1, 1],  # Mixed only at the tie.
        [MISSING] * 5,
    ],
)
def test_constant_and_separable_items_are_infinite(answers):
    mu = exact_mu(np.array(answers, np.uint8), np.array([-1.3, 0.1, 0.1, 0.7, 2.9]))
    assert_array_equal(mu, [[np.inf], [np.inf]])


def test_equal_abilities_leave_the_ratio_of_right_to_wrong():
    mu = exact_mu(np.array([1, 1, 0, 1], np.uint8), np.full(4, 0.3))
    assert_array_equal(mu, [[np.inf], [3.0]])


def test_integer_weights_equal_repeated_rows():
    block, theta, *_ = small_problem(60, tied=False, weighted=False)
    counts = np.random.default_rng(0).integers(0, 4, 60)
    repeated = exact_mu(block.repeat(counts, axis=0), theta.repeat(counts))
    assert_allclose(exact_mu(block, theta, weights=counts), repeated, rtol=1e-10)


def test_one_column_equals_its_place_in_the_block():
    block, theta, a, b, _ = small_problem(60, tied=False, weighted=False)
    whole = np.array(estimate_mu(block, theta, a, b))
    assert_allclose(estimate_mu(block[:, 5], theta, a[5], b[5]), whole[:, [5]])


def test_mismatched_abilities_are_refused():
    with pytest.raises(ValueError, match=r"4 rows.*theta has shape \(3,\)"):
        exact_mu(np.zeros((4, 2), np.uint8), np.zeros(3))
