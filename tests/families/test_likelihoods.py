"""Every family in the Op, the distributions and `simulate`."""

import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from ordered import KINDS, MIXED, Case, Nominal
from scipy import sparse, stats

import pmcore

MODES = {"C": pytensor.compile.mode.Mode("cvm", "fast_run"), "NUMBA": "NUMBA", "JAX": "JAX"}


def answers(case):
    return pmcore.as_responses(case.y, categories=dict(enumerate(map(range, case.counts))))


def both(case, y, mode):
    """Return the joint and the marginal log-likelihood, each with its slope in one direction."""
    rng, t = np.random.default_rng(1), pt.dscalar()
    moves = {name: 0.02 * rng.normal(size=values.shape) for name, values in case.items.items()}
    away = rng.normal(size=case.theta.size)

    def items(t, pad=np.asarray):
        return {name: pad(values) + t * moves[name] for name, values in case.items.items()}

    given = items(t, lambda values: np.where(np.isnan(values), 0.5, values)) | case.options
    with pm.Model() as model:
        rv = pmcore.MarginalIRT("y", mu=0.3 + t, sigma=1.2 - t, observed=y, **given)
    values = [
        pmcore.weighted_loglik(y, case.theta + t * away, **given),
        pm.logp(rv, model.rvs_to_values[rv]).sum(),
    ]
    found = pm.pytensorf.compile([t], [*values, *(pt.grad(v, t) for v in values)], mode=mode)(0.0)

    def plain(t):
        joint = case.joint_rows(case.theta + t * away, items(t))
        return np.array([joint.sum(), case.marginal_rows(0.3 + t, 1.2 - t, items(t)).sum()])

    return np.array(found), np.r_[plain(0.0), (plain(1e-5) - plain(-1e-5)) / 2e-5]


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_gradients_equal_numpy(kind, missing):
    case = Case(kind, n=40, missing=missing)
    np.testing.assert_allclose(*both(case, answers(case), "FAST_COMPILE"), rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("backend", plain.long_cases(both_stacks=["C"], newest=["NUMBA", "JAX"]))
def test_a_mixed_test_on_every_backend(backend):
    case = Case("mixed", n=40, m=3)  # Compiling takes long, and longer with each family.
    np.testing.assert_allclose(*both(case, answers(case), MODES[backend]), rtol=1e-6, atol=1e-4)


def test_sparse_answers_equal_dense():
    case = Case("mixed", n=300, missing=0.6)
    rows, columns = np.nonzero(~np.isnan(case.y))
    matrix = sparse.coo_array((case.y[rows, columns], (rows, columns)), case.y.shape)
    y = pmcore.as_responses(matrix, categories=dict(enumerate(map(range, case.counts))))
    np.testing.assert_allclose(*both(case, y, "FAST_COMPILE"), rtol=1e-6, atol=1e-3)


def test_one_wild_ability_costs_the_others_no_accuracy():
    case = Case("partial_credit", n=20, missing=0)
    dist = pmcore.IRT.dist(theta=np.r_[1e7, case.theta[1:]], **case.items, **case.options)
    found = pm.logp(dist, case.y).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found[1:], case.joint_rows(case.theta)[1:], atol=1e-8)


@pytest.mark.parametrize("source", ["simulate", "IRT"])
@pytest.mark.parametrize("kind", ["mixed", "own"])
def test_draws_follow_the_probabilities(kind, source):
    case, theta = Case(kind, n=1), np.full(20_000, 0.4)
    given = {"theta": theta, **case.items, **case.options}
    if source == "simulate":
        y = pmcore.simulate(theta.size, 6, random_seed=0, **given)["responses"].values
    else:
        y = pm.draw(pmcore.IRT.dist(**given), random_seed=0, mode="FAST_COMPILE")
    assert y.dtype == np.uint8
    for column, table in zip(y.T, case.tables(theta[:1]), strict=True):
        assert stats.chisquare(np.bincount(column), theta.size * table[0]).pvalue > 1e-3


def test_simulate_pads_and_orders_its_own_thresholds():
    data = pmcore.simulate(500, 6, family=MIXED, n_categories=[3, 2, 5, 2, 2, 4], random_seed=0)
    assert data["b"].dims == ("item", "threshold")
    assert data["b"].notnull().sum("threshold").values.tolist() == [2, 1, 4, 1, 1, 3]
    assert not (data["b"].diff("threshold") <= 0).any()
    assert data["u"].notnull().values.tolist() == [False] * 4 + [True, False]


def test_falling_thresholds_are_impossible():
    b = pt.dmatrix()
    dist = pmcore.MarginalIRT.dist(a=1.0, b=b, family="graded", categories=3, shape=(1, 2))
    logp = pm.pytensorf.compile([b], pm.logp(dist, np.array([[0, 2]])), mode="FAST_COMPILE")
    assert np.isfinite(logp([[0, 1], [0, 1]])).all()
    assert np.isneginf(logp([[0, 1], [1, 0]])).all()


Y = pd.DataFrame({"p": [0, 1, 2, 1], "q": [0, 1, 1, 0], "r": [2, 0, 1, 1]})


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"b": np.zeros(3)}, ValueError, r"up to 3 categories.*\(items, 2\)"),
        ({"b": np.zeros((3, 4))}, ValueError, "declare others with categories="),
        ({"b": [[0, 1], [0, np.nan], [1, 0]]}, ValueError, "position 2, 1.*threshold before"),
        ({"c": 0.2}, ValueError, "c= is given, but these items have only"),
        ({"family": ["graded", "3pl", "graded"]}, TypeError, "need the parameter c="),
        ({"slope": 2}, TypeError, "slope= is not an option"),
        ({"family": None}, ValueError, "irt_model"),
    ],
)
def test_parameters_that_do_not_suit_the_items_are_refused(given, error, message):
    good = {"a": 1.0, "b": [[0, 1]] * 3, "family": "graded", "observed": Y}
    with pm.Model(), pytest.raises(error, match=message):
        pmcore.MarginalIRT("y", **good | given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "grm"}, "Choose among 1pl"),
        ({"family": Nominal}, r"Give an instance: Nominal\(\)"),
        ({"family": "2pl"}, "irt_model"),
        ({"family": ["graded", "2pl", "3pl"]}, "item 'r' has 3 categories"),
        ({"family": ["graded"] * 2}, "2 entries for 3 items"),
        ({"family": {"p": "graded", "q": "2pl"}}, "nothing of the items 'r'"),
        ({"family": {"p": "graded", "z": "2pl"}}, "names the item 'z'"),
        ({"family": "partial_credit", "link": "probit"}, "has no probit link"),
        ({"family": Nominal(), "link": "probit"}, "has its own"),
        ({"family": "graded", "link": "cloglog"}, 'Choose "logit" or "probit"'),
        ({"family": "graded", "priors": {"c": 0.2}}, "'c', which this model lacks"),
    ],
)
def test_families_that_do_not_suit_the_answers_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pmcore.irt_model(Y, **options)


def test_a_missing_code_is_never_a_category():
    with pytest.raises(ValueError, match=r"(?s)'p'.*missing=.*categories="):
        pmcore.irt_model(Y.assign(p=[0, 1, 2, 9]), "graded")
