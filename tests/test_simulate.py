import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from pmcore._families.simulate import simulate

# The chance that a correct simulator fails one statistical test.
FALSE_ALARM = 1e-6


def assert_binomial(counts, trials, probability):
    low, high = stats.binom.interval(1 - FALSE_ALARM / np.size(counts), trials, probability)
    assert np.all((low <= counts) & (counts <= high))


def test_layout():
    data = simulate(30, 4, random_seed=0)
    assert data["responses"].dims == ("person", "item")
    assert data["responses"].dtype == np.uint8
    assert set(np.unique(data["responses"])) == {0, 1}
    assert list(data.coords) == ["item"]
    assert_array_equal(data["item"], np.arange(4))
    assert_allclose(data["difficulty"], data["b"] / data["a"])


@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["1pl", "2pl", "3pl"])
def test_proportions_match_the_model(kind, missing):
    levels = np.array([-2.0, -0.5, 0.0, 0.7, 1.5])
    theta = levels.repeat(10_000)
    data = simulate(50_000, 12, kind=kind, theta=theta, missing=missing, random_seed=0)
    a, b, c = (data[name].values for name in "abc")
    assert (np.ptp(a) == 0) == (kind == "1pl")
    assert c.any() == (kind == "3pl")
    responses = data["responses"].values.reshape(5, 10_000, 12)
    probability = c + (1 - c) * expit(a * levels[:, None] - b)
    assert_binomial((responses == 1).sum(axis=1), 10_000, (1 - missing) * probability)
    assert_binomial(np.isnan(responses).sum(axis=1), 10_000, missing)


def test_default_distributions():
    items = simulate(1, 20_000, kind="3pl", random_seed=0)
    theta = simulate(20_000, 1, random_seed=0)["theta"]
    for values, distribution in [
        (items["a"], stats.norm(2.75, 0.3)),
        (items["b"], stats.norm()),
        (items["c"], stats.truncnorm(-1, 4, 0.1, 0.1)),
        (theta, stats.norm()),
    ]:
        assert stats.kstest(values.values, distribution.cdf).pvalue > FALSE_ALARM


def test_every_way_to_give_a_parameter():
    data = simulate(
        5,
        3,
        kind="3pl",
        a=1.5,
        b=[-1, 0, 1],
        c=stats.uniform(0.2, 0.05),
        theta=lambda rng, size: 10 + rng.random(size),
        random_seed=0,
    )
    assert_array_equal(data["a"], [1.5, 1.5, 1.5])
    assert_array_equal(data["b"], [-1, 0, 1])
    assert ((data["c"] >= 0.2) & (data["c"] <= 0.25)).all()
    assert (data["theta"] >= 10).all()


def test_a_seed_repeats_and_keeps_the_items_as_persons_are_added():
    data = simulate(100, 5, kind="3pl", random_seed=1)
    assert data.identical(simulate(100, 5, kind="3pl", random_seed=1))
    assert data.identical(simulate(50_000, 5, kind="3pl", random_seed=1).isel(person=slice(100)))
    assert not data.identical(simulate(100, 5, kind="3pl", random_seed=2))


def test_missing_cells_only_hide_answers():
    complete = simulate(20_000, 9, random_seed=0)["responses"].values
    masked = simulate(20_000, 9, missing=0.4, random_seed=0)["responses"].values
    assert masked.dtype == np.float32
    assert ((masked == complete) | np.isnan(masked)).all()


def test_extreme_logits_and_flat_items_raise_no_warning():
    data = simulate(2, 2, a=[5.0, 0.0], b=[0.0, -100.0], theta=[-1e6, 1e6], random_seed=0)
    assert_array_equal(data["responses"], [[0, 1], [1, 1]])


def test_no_temporary_is_as_large_as_the_result():
    tracemalloc.start()
    try:
        data = simulate(20_000, 500, random_seed=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * data["responses"].nbytes


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n_persons": 0}, ValueError, "n_persons must be at least 1"),
        ({"n_persons": 1e3}, TypeError, "n_persons must be an integer"),
        ({"n_items": True}, TypeError, "n_items must be an integer"),
        ({"n_persons": 10**9, "n_items": 10**6}, MemoryError, "Simulate fewer persons"),
        ({"kind": "5pl"}, ValueError, "Choose among 1pl"),
        ({"missing": 1.0}, ValueError, "missing must be a probability"),
        ({"missing": "some"}, ValueError, "missing must be a probability"),
        ({"a": [1, 2]}, ValueError, r"a has shape \(2,\)"),
        ({"a": "steep"}, TypeError, "a must be a number"),
        ({"kind": "1pl", "a": [1, 2, 3]}, ValueError, "one slope"),
        ({"b": [0, np.nan, 0]}, ValueError, r"b\[1\] is nan"),
        ({"c": 0.2}, ValueError, "has no guessing"),
        ({"kind": "3pl", "c": [0, 0, 1]}, ValueError, r"c\[2\] is 1"),
        ({"theta": lambda rng, size: np.zeros(2)}, ValueError, r"theta has shape \(2,\)"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        simulate(**{"n_persons": 10, "n_items": 3, **arguments})
