import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from pmcore._coresets.scores import check_method, sampling_scores

METHODS = ["leverage", "uniform", "l1_leverage", "lewis", "distance"]
N = 40


def persons(theta):
    return np.column_stack([theta, -np.ones(len(theta))])


def make_designs():
    rng = np.random.default_rng(0)
    theta = rng.standard_t(3, N)
    items = np.column_stack([rng.lognormal(size=N), rng.normal(size=N)])
    return {
        "persons": persons(theta),
        "tied": persons(theta.round()),
        "items": items,
        "zero rows": items * (np.arange(N) % 4 > 0)[:, None],
        "on the axes": np.tile([[1.0, 0], [0, 2], [-3, 0], [0, -1]], (N // 4, 1)),
        "equal abilities": persons(np.full(N, 0.7)),
        "zero abilities": persons(np.zeros(N)),
        "collinear": np.outer(theta, [0.3, -1.7]),
        "zero intercepts": items * [1, 0],
        "all zero": np.zeros((N, 2)),
    }


DESIGNS = make_designs()


@pytest.fixture(params=DESIGNS)
def design(request):
    return DESIGNS[request.param]


@pytest.fixture(params=["unweighted", "weighted"])
def weights(request):
    return np.random.default_rng(1).lognormal(size=N) if request.param == "weighted" else None


def scores_of(design, method, weights=None):
    return sampling_scores(design, method, weights=weights, rng=np.random.default_rng(0))


def rows_and_share(design, weights):
    w = np.ones(len(design)) if weights is None else weights
    return design * w[:, None], w / w.sum()


def test_leverage_matches_an_svd(design, weights):
    rows, share = rows_and_share(design, weights)
    u = np.linalg.svd(rows, full_matrices=False)[0][:, : np.linalg.matrix_rank(rows)]
    assert_allclose(scores_of(design, "leverage", weights), np.linalg.norm(u, axis=1) + share)


def test_leverage_survives_a_large_offset():
    theta = np.random.default_rng(0).normal(size=1_000)
    # Adding 1e6 rounds the abilities at 1e-10; the normal equations would keep four digits.
    shifted = scores_of(persons(theta + 1e6), "leverage")
    assert_allclose(shifted, scores_of(persons(theta), "leverage"), rtol=1e-8)


@pytest.mark.parametrize("method", ["leverage", "l1_leverage", "lewis"])
def test_sign_flips_change_nothing(design, method):
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (N, 1))
    assert_allclose(scores_of(design * signs, method), scores_of(design, method))


def test_l1_leverage_matches_a_linear_program(design, weights):
    rows, share = rows_and_share(design, weights)
    # By duality, the supremum is the least max-norm of a u with X'u = x_j.
    identity, ones = np.eye(N), np.ones((N, 1))
    program = {
        "c": np.r_[np.zeros(N), 1],
        "A_ub": np.block([[identity, -ones], [-identity, -ones]]),
        "b_ub": np.zeros(2 * N),
        "A_eq": np.c_[rows.T, np.zeros(2)],
        "bounds": (None, None),
    }
    expected = np.array([linprog(b_eq=row, **program).fun for row in rows])
    assert_allclose(scores_of(design, "l1_leverage", weights), expected + share, rtol=1e-6)


def test_lewis_weights_satisfy_their_fixed_point(design, weights):
    rows, share = rows_and_share(design, weights)
    lewis = scores_of(design, "lewis", weights) - share
    nonzero = rows.any(axis=1)
    x, t = rows[nonzero], lewis[nonzero]
    inverse = np.linalg.pinv(x.T @ (x / t[:, None]), rcond=1e-12)
    assert_allclose(np.sqrt(np.einsum("ij,jk,ik->i", x, inverse, x)), t, rtol=1e-6)
    assert_allclose(lewis.sum(), np.linalg.matrix_rank(rows), rtol=1e-6)


def test_distance_gives_each_tight_cluster_an_equal_share():
    sizes = np.array([900, 90, 10])
    scores = scores_of(persons(np.repeat([-2.0, 0.0, 5.0], sizes)), "distance")
    assert_allclose(scores, np.repeat(1 / (3 * sizes), sizes))


def test_distance_favours_an_outlier():
    theta = np.r_[np.random.default_rng(0).normal(size=2_000), 1_000]
    assert scores_of(persons(theta), "distance").argmax() == 2_000


@pytest.mark.parametrize("method", METHODS)
def test_scores_are_positive_and_leave_the_inputs_alone(design, weights, method):
    design = np.asfortranarray(design)
    design.flags.writeable = False
    scores = scores_of(design, method, weights)
    assert scores.shape == (N,)
    assert np.isfinite(scores).all()
    assert (scores > 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_weight_equals_a_dropped_row_in_any_unit(method):
    design, kept = DESIGNS["persons"], np.arange(N) % 3 > 0
    scores = scores_of(design, method, 250.0 * kept)
    assert_array_equal(scores[~kept], 0)
    assert_allclose(scores[kept], scores_of(design[kept], method))


def test_own_scores_are_multiplied_by_the_weights():
    design, weights = DESIGNS["items"], np.arange(N, dtype=float)
    assert_array_equal(scores_of(design, list(design[:, 0])), design[:, 0])
    assert_array_equal(scores_of(design, lambda x: x[:, 0], weights), design[:, 0] * weights)


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        ("levrage", ValueError, "Unknown method 'levrage'.*'leverage'"),
        (None, ValueError, "3 scores, but gave None"),
        ([1, 2], ValueError, r"3 scores, but gave shape \(2,\)"),
        ([1, 0, 2], ValueError, "row 1 has 0.0"),
        ([1, 2, np.inf], ValueError, "row 2 has inf"),
        (["x", "y", "z"], TypeError, "numeric scores"),
    ],
)
def test_bad_methods_are_refused(method, error, message):
    with pytest.raises(error, match=message):
        check_method(method, 3)


def test_a_function_is_checked_when_it_runs():
    def negative(design):
        return design[:, 1]

    check_method(negative, N)
    with pytest.raises(ValueError, match=r"row 0 has -1\.0"):
        scores_of(DESIGNS["persons"], negative)
