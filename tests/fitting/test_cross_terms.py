"""Cross terms of the curvature are kept, or their absence is announced."""

import numpy as np
import plain
import pymc as pm
import pytest
from plain import fit, se
from scipy import sparse

import pmcore
from pmcore._fitting import elimination, information
from pmcore._fitting.curvature import Information


def links(kind, rng, n=700):
    first = np.arange(n)
    if kind == "crossed":
        return np.repeat(first[40:], 4), rng.integers(0, 40, 4 * (n - 40))
    return first, {"nested": first // 30 * 30, "chain": np.maximum(first - 1, 0)}[kind]


def curvature(kind):
    rng = np.random.default_rng(0)
    one, other = (np.eye(700)[ends] for ends in links(kind, rng))
    design = sparse.csr_array(one * rng.uniform(1, 2, (len(one), 1)) + other)
    matrix = sparse.csr_array(design.T @ design + sparse.eye_array(700))
    columns, core = rng.normal(size=(700, 2)) / 60, np.diag([3.0, -1.0])
    dense = matrix.toarray() + columns @ core @ columns.T
    return Information(matrix, columns, core), dense


@pytest.mark.parametrize("kind", ["nested", "crossed", "chain"])
def test_a_sparse_factor_is_the_dense_inverse(kind):
    found, dense = curvature(kind)
    covariance = found.inverse()
    assert covariance.whole and covariance.definite and covariance.whitener.nnz < 700**2 / 5
    np.testing.assert_allclose(covariance.solve(dense), np.eye(700), atol=1e-9)
    np.testing.assert_allclose(covariance.scale**2, np.linalg.inv(dense).diagonal())
    assert found.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])


def test_the_priors_share_is_right_where_all_parameters_move_together():
    rng = np.random.default_rng(0)
    prior, own = rng.uniform(0.5, 2, (2, 1000))
    # As when few persons set the scale: one direction keeps a thousandth of its information.
    along = (prior + own)[:, None] / np.sqrt((prior + own).sum())
    found = Information(sparse.diags_array(prior + own, format="csr"), along, np.array([[-0.999]]))
    inverse = np.linalg.inv(np.diag(prior + own) - 0.999 * along @ along.T)
    part = sparse.diags_array(prior * rng.choice([-1, 1], 1000), format="csr")
    expected = (inverse @ part @ inverse).diagonal() / inverse.diagonal()
    np.testing.assert_allclose(found.inverse().share_of(part), expected, atol=0.02)


def crossed_groups():
    rng = np.random.default_rng(0)
    first, second = rng.integers(0, 300, 2500), rng.integers(0, 20, 2500)
    y, weights = plain.gentle(1, 2500, 6, missing=0.02)[0], rng.uniform(0.5, 1.5, 2500)
    with pm.Model() as model:
        mu = pm.Normal("u", 0, 0.3, shape=300)[first] + pm.Normal("v", 0, 0.3, shape=20)[second]
        sigma = pm.LogNormal("s", 0, 0.1, shape=20)[second]
        a, b = pm.LogNormal("a", 0, 0.5, shape=6), pm.Normal("b", 0, 2, shape=6)
        pmcore.MarginalIRT("y", a=a, b=b, mu=mu, sigma=sigma, weights=weights, observed=y)
    return model


@pytest.mark.long
def test_many_groups_have_the_errors_of_the_dense_information(monkeypatch):
    model = crossed_groups()
    found = fit(model, expect=[plain.AWKWARD])
    monkeypatch.setattr(information, "_WIDE", np.inf)
    dense = fit(model, expect=[plain.AWKWARD])
    for name in "uvsab":
        np.testing.assert_allclose(se(found, name), se(dense, name), rtol=1e-4)


def test_a_curvature_too_tangled_to_factorise_is_announced(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_DENSE", 15)
    with pytest.warns(UserWarning, match="too entangled"):
        fit(crossed_groups(), tolerance=1.0)


@pytest.mark.parametrize("weak", [True, False])
def test_itemwise_errors_of_weakly_linked_forms_are_announced(weak, monkeypatch, recwarn):
    y = plain.gentle(0, 2000, 30, missing=0.0 if weak else 0.47)[0]
    if weak:
        y[:1000, 16:] = y[1000:, :14] = np.nan
    monkeypatch.setattr(information, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(information, "_MOST_WORK", 0)
    fit(pmcore.two_pl(y, abilities="marginal"))
    assert any("weakly linked" in str(each.message) for each in recwarn) == weak
