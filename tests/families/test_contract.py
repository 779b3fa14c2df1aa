"""The rules that every family keeps."""

import pickle

import numpy as np
import pytensor.tensor as pt
import pytest
from ordered import KINDS, Case

from pmcore._families import symbolic
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.names import families_of, one_family
from pmcore._ops.graphs import interpret

THETA = np.linspace(-4, 4, 17)
STEP = 1e-6


@pytest.fixture(params=KINDS)
def case(request):
    return Case(request.param, n=1)


@pytest.fixture
def items(case):
    itemset = ItemSet(families_of(case.families, case.links, None), case.counts)
    return Items(itemset, itemset.gathered(case.items))


def by_item(items, table):
    return [
        table[k : k + n] for k, n in zip(items.set.first_code, items.set.n_categories, strict=True)
    ]


def test_probabilities_are_the_textbooks_and_add_up_to_one(case, items):
    tables = by_item(items, np.exp(items.log_probabilities(THETA)))
    for found, expected in zip(tables, case.tables(THETA), strict=True):
        np.testing.assert_allclose(found.T, expected, atol=1e-13)
        np.testing.assert_allclose(found.sum(axis=0), 1)


def test_far_tails_stay_finite(items):
    far = np.array([-1e4, -500, -40, 40, 500, 1e4])
    assert np.isfinite(items.log_probabilities(far)).all()
    assert np.isfinite(items.derivatives(far)).all()


def test_gradient_and_observed_information_match_differences(items):
    counts = np.random.default_rng(0).uniform(0, 3, (items.set.n_codes, THETA.size))

    def at(values, observed=False):
        found = Items(items.set, values).terms(THETA, counts, observed)
        blocks = items.set.block_diagonal([terms.information for terms in found]).toarray()
        gradient = np.concatenate([terms.gradient.ravel() for terms in found])
        return sum(terms.loglik.sum() for terms in found), gradient, blocks

    loglik, gradient, information = at(items.values, observed=True)
    assert loglik == pytest.approx((counts * items.log_probabilities(THETA)).sum())
    for k, step in enumerate(10 * STEP * np.eye(items.values.size)):
        high, low = at(items.values + step), at(items.values - step)
        assert gradient[k] == pytest.approx((high[0] - low[0]) / (20 * STEP), rel=1e-6, abs=1e-5)
        bends = (low[1] - high[1]) / (20 * STEP)
        np.testing.assert_allclose(information[k], bends, atol=2e-4 * np.abs(bends).max())


def test_symbolic_equals_tabulated(items):
    theta, values = pt.dvector(), pt.dvector()
    groups = symbolic.each_group(items.set.pattern, values)
    tables = [g.family.symbolic(theta, **named).reshape((-1, theta.size)) for g, _, named in groups]
    nodes = np.r_[-60, THETA, 60]
    found = interpret([theta, values], [pt.concatenate(tables)])(nodes, items.values)[0]
    np.testing.assert_allclose(found, items.log_probabilities(nodes), rtol=1e-9, atol=1e-12)


def test_rescaling_changes_no_probability(items):
    moved = items.rescaled(500.0, 100.0).log_probabilities(500 + 100 * THETA)
    np.testing.assert_allclose(moved, items.log_probabilities(THETA), atol=1e-10)


def test_slopes_in_ability_and_the_declared_shape(items):
    high, low = (items.log_probabilities(THETA + side * STEP) for side in (1, -1))
    slopes = items.by_ability(THETA)
    np.testing.assert_allclose(slopes, (high - low) / (2 * STEP), atol=1e-6)
    for family, own in zip(items.set.families, by_item(items, slopes), strict=True):
        assert not family.concave or (np.diff(own) < 1e-7).all()
        assert not family.linear or np.ptp(own - own[0], axis=1).max() < 1e-6


def test_the_grid_resolves_the_curves(items):
    # An eighth difference is about a thousand times the error of interpolation.
    nodes = np.arange(-8, 8, 0.4 / items.steepness.max())
    assert np.abs(np.diff(items.log_probabilities(nodes), 8)).max() < 3e-3


def test_any_subset_keeps_its_items(items):
    index = np.array([4, 0, 2, 2])
    part, tables = items.subset(index), by_item(items, items.log_probabilities(THETA))
    for i, table in zip(index, by_item(part, part.log_probabilities(THETA)), strict=True):
        np.testing.assert_array_equal(table, tables[i])


@pytest.mark.parametrize(
    ("family", "link", "values"),
    [
        ("graded", "logit", [1.3, 0.4]),
        ("graded", "probit", [1.3, 0.4]),
        ("partial_credit", "logit", [1.3, 0.4]),
        ("3pl", "probit", [1.3, 0.4, 0.0]),
        ("4pl", "logit", [1.3, 0.4, 0.0, 1.0]),
    ],
)
def test_two_categories_and_no_asymptotes_are_the_2pl(family, link, values):
    found, expected = (
        Items(ItemSet([one_family(name, link)], 2), np.array(own)).log_probabilities(THETA)
        for name, own in ((family, values), ("2pl", values[:2]))
    )
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_set_of_no_items_can_be_pickled():
    empty = ItemSet([one_family("2pl")], [])
    assert pickle.loads(pickle.dumps(empty)) == empty
