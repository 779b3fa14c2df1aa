import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from pmcore._coresets.sampling import build_coreset, check_size, draw, inclusion_probabilities
from pmcore._coresets.scores import sampling_scores

METHODS = ["leverage", "uniform", "l1_leverage", "lewis", "distance"]
# The chance that a correct sampler fails one statistical test.
FALSE_ALARM = 1e-6


def own_scores(design):
    return 1 + design[:, 0] ** 2


def problem(n):
    """Heavy-tailed abilities, and each person's loss at three values of one item's (a, b)."""
    rng = np.random.default_rng(0)
    theta = rng.standard_t(3, n)
    signs = np.where(rng.logistic(size=n) < 2 * theta - 0.5, 1, -1)
    logits = theta[:, None] * [2.0, 0.3, -1.0] - [0.5, -2.0, 1.0]
    return theta, np.logaddexp(0, -signs[:, None] * logits)


def assert_unbiased(estimates, truth):
    estimates = np.array(estimates)
    standard_error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    bound = stats.t.isf(FALSE_ALARM / (2 * truth.size), len(estimates) - 1) * standard_error
    assert (np.abs(estimates.mean(axis=0) - truth) < bound).all()


@pytest.mark.parametrize("floored", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("method", [*METHODS, own_scores])
def test_the_weighted_loss_is_unbiased(method, weighted, floored):
    rng = np.random.default_rng(1)
    theta, loss = problem(300)
    weights = rng.lognormal(size=300) * (rng.random(300) < 0.9) if weighted else None
    floor = np.where(np.arange(300) % 10 == 0, rng.random(300), 0) if floored else None
    design = np.column_stack([theta, -np.ones(300)])
    scores = sampling_scores(design, method, weights=weights, rng=rng)
    loss = loss * weights[:, None] if weighted else loss
    draws = (draw(scores, 40, rng, floor=floor) for _ in range(1_000))
    assert_unbiased([weight @ loss[index] for index, weight in draws], loss.sum(axis=0))


def test_build_coreset_includes_the_survey_weights():
    theta, loss = problem(300)
    weights = np.exp(np.clip(theta, -2, 2))
    coresets = (build_coreset(theta, 40, weights=weights, random_seed=s) for s in range(300))
    assert_unbiased([c["weight"].values @ loss[c["index"]] for c in coresets], weights @ loss)


@pytest.mark.parametrize("method", METHODS)
def test_the_error_falls_as_the_coreset_grows(method):
    rng = np.random.default_rng(1)
    theta, loss = problem(5_000)
    scores = sampling_scores(np.column_stack([theta, -np.ones(5_000)]), method, rng=rng)

    def error(size):
        draws = (draw(scores, size, rng) for _ in range(50))
        return np.mean([np.abs(w @ loss[index] / loss.sum(axis=0) - 1) for index, w in draws])

    assert error(20) > error(200) > error(2_000)


@pytest.mark.parametrize("floor", [None, np.array([0, 0.5, 0, 0, 0, 0, 0, 0.9, 1.0])])
def test_rows_are_drawn_as_often_as_their_weights_say(floor):
    rng, repeats = np.random.default_rng(0), 5_000
    scores = np.array([0, 0.1, 0.5, 1, 1, 2, 3, 0.2, 50])
    probability = inclusion_probabilities(scores, 4, floor=floor)
    counts = np.zeros(len(scores))
    for _ in range(repeats):
        index, weight = draw(scores, 4, rng, floor=floor)
        counts[index] += 1
    assert_allclose(weight, 1 / probability[index])
    low, high = stats.binom.interval(1 - FALSE_ALARM / len(scores), repeats, probability)
    assert ((low <= counts) & (counts <= high)).all()


@pytest.mark.parametrize("floor_total", [0, 10, 80, 400])
@pytest.mark.parametrize("spread", [0.0, 1.0, 8.0])
@pytest.mark.parametrize("size", [2, 50, 199])
def test_probabilities_match_a_root_finder_and_fix_the_size(size, spread, floor_total):
    rng = np.random.default_rng(0)
    scores = rng.lognormal(sigma=spread, size=200)
    floor = rng.dirichlet(np.full(200, 0.3)) * floor_total
    total = min(200, max(size, int(np.ceil(np.minimum(floor, 1).sum() + size / 2 - 1e-9))))

    def clipped(log_scale):
        return np.minimum(np.maximum(np.exp(log_scale) * scores, floor), 1)

    expected = clipped(optimize.brentq(lambda t: clipped(t).sum() - total, -100, 100))
    floor = floor if floor_total else None
    assert_allclose(inclusion_probabilities(scores, size, floor=floor), expected)
    index, _ = draw(scores, size, rng, floor=floor)
    assert len(index) == total
    assert (np.diff(index) > 0).all()
    assert np.isin(np.flatnonzero(expected == 1), index).all()


def test_floors_enlarge_the_coreset_only_beyond_half_of_it():
    rng = np.random.default_rng(0)
    for n_required, expected in [(3, 20), (10, 20), (11, 21), (60, 70)]:
        index, weight = draw(np.ones(500), 20, rng, floor=1.0 * (np.arange(500) < n_required))
        assert len(index) == expected
        assert_array_equal(index[:n_required], np.arange(n_required))
        assert_allclose(weight.sum(), 500)


@pytest.mark.parametrize("floor", [None, np.ones(5)])
def test_rows_with_score_zero_are_never_drawn(floor):
    index, weight = draw(np.array([0, 2.0, 0, 1e-9, 0]), 4, np.random.default_rng(0), floor=floor)
    assert_array_equal(index, [1, 3])
    assert_array_equal(weight, [1, 1])


def test_negligible_scores_do_not_break_the_size():
    index, _ = draw(np.array([1e-30, 3, 0.1, 0.1, 1e-30]), 3, np.random.default_rng(0))
    assert_array_equal(index, [1, 2, 3])


def test_a_periodic_row_order_does_not_show_in_the_sample():
    index, weight = draw(np.ones(1_000), 100, np.random.default_rng(0))
    assert_allclose(weight, 10)
    assert len(set(index % 10)) > 1


def test_seeds_repeat_and_abilities_equal_their_design():
    theta, _ = problem(300)
    coreset = build_coreset(theta, 30, random_seed=3)
    assert dict(coreset.sizes) == {"coreset_row": 30}
    design = np.column_stack([theta, -np.ones(300)])
    assert coreset.identical(build_coreset(design, 30, random_seed=np.random.default_rng(3)))
    assert not coreset.identical(build_coreset(theta, 30, random_seed=4))


@pytest.mark.parametrize("size", [4, np.int64(9)])
def test_a_size_of_n_or_more_is_the_full_data(size):
    coreset = build_coreset([0.1, -1, 2, 0.5], size, weights=[2, 0, 1, 0.5])
    assert_array_equal(coreset["index"], [0, 1, 2, 3])
    assert_array_equal(coreset["weight"], [2, 0, 1, 0.5])


@pytest.mark.parametrize(
    ("size", "error"),
    [(True, TypeError), (2.0, TypeError), ("9", TypeError), (1, ValueError), (-5, ValueError)],
)
def test_bad_sizes_are_refused(size, error):
    with pytest.raises(error, match="item_coreset_size must be"):
        check_size(size, "item_coreset_size")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"theta": [0, np.nan, 1]}, ValueError, r"theta\[1\] is nan"),
        ({"theta": [[0, 1], [1, 1], [np.inf, 1]]}, ValueError, r"theta\[2\]"),
        ({"theta": np.zeros((3, 3))}, ValueError, r"shape \(3, 3\)"),
        ({"theta": []}, ValueError, r"shape \(0,\)"),
        ({"theta": 1.0}, ValueError, r"shape \(\)"),
        ({"theta": ["low", "high"]}, TypeError, "theta must be numbers"),
        ({"weights": [1, -2, 1]}, ValueError, r"weights\[1\] is -2"),
        ({"weights": [1, 1, np.nan]}, ValueError, r"weights\[2\] is nan"),
        ({"weights": [np.inf, 1, 1]}, ValueError, r"weights\[0\] is inf"),
        ({"weights": [1, 1]}, ValueError, r"shape \(2,\), but there are 3 rows"),
        ({"weights": [0, 0, 0]}, ValueError, "all zero"),
        ({"weights": "W_FSTUWT"}, TypeError, "weights must be numbers"),
        ({"method": "best", "size": 10}, ValueError, "Unknown method"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        build_coreset(**{"theta": [0.0, 1.0, 2.0], "size": 2, **arguments})
