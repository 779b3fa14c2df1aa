"""Inverses of information matrices beside NumPy's, and a coreset's corrected curvature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plain import SHORT, fit, gentle, record, se
from scipy import linalg, sparse

import pmcore
from pmcore._fitting import calibrated
from pmcore._fitting.curvature import Information


def arrow(n=300):
    """Blocks of one, and a border of one that meets them all."""
    matrix = np.diag(np.r_[2.0 * n, np.full(n - 1, 2.0)])
    matrix[0, 1:] = matrix[1:, 0] = 1.0
    return matrix


@pytest.mark.parametrize("rank", [0, 1])
def test_fixed_parameters_leave_the_others_inverse(rank):
    matrix, columns = arrow(), np.full((300, rank), 0.1)
    fixed = np.arange(300) % 3 == 1
    found = Information(sparse.csr_array(matrix), columns, np.eye(rank)).inverse(fixed)
    free = np.ix_(~fixed, ~fixed)
    expected = np.linalg.inv((matrix + columns @ columns.T)[free])
    assert_allclose(found.solve(np.eye(300))[free], expected, atol=1e-12)


def test_the_priors_share_is_exact_in_small_blocks():
    roots = np.random.default_rng(0).normal(size=(2, 100, 3, 5))
    prior, data = (linalg.block_diag(*v @ v.swapaxes(1, 2)) for v in roots)
    inverse = np.linalg.inv(prior + data)
    found = Information.of(sparse.csr_array(prior + data)).inverse()
    expected = (inverse @ prior @ inverse).diagonal() / inverse.diagonal()
    assert_allclose(found.share_of(sparse.csr_array(prior)), expected)


def test_a_saddle_in_the_border_is_reported():
    matrix = arrow()
    matrix[0, 0] = 100.0
    assert np.linalg.eigvalsh(matrix)[0] < 0
    assert not Information.of(sparse.csr_array(matrix)).inverse().definite


def test_a_saddle_in_the_low_rank_term_is_reported():
    along = np.full((300, 1), 300**-0.5)
    found = Information(sparse.eye_array(300, format="csr"), along, np.array([[-2.0]]))
    assert not found.inverse().definite


def test_a_joint_coresets_errors_are_the_full_datas():
    model = pmcore.two_pl(gentle(0, 20_000, 40)[0])
    small, full = (fit(model, coreset_size=size, expect=[SHORT]) for size in (1000, None))
    assert record(small, "coreset_size") < 5000
    for name in "ab":
        assert_allclose(se(small, name), se(full, name), rtol=0.001)


def test_the_low_rank_term_is_rescaled_too(monkeypatch):
    calls, real = [], calibrated.corrected
    monkeypatch.setattr(calibrated, "corrected", lambda *a: calls.append(a) or real(*a))
    fit(pmcore.irt_model(gentle(0, 20_000, 8)[0]), coreset_size=1000)
    _, *states = calls[-1]
    columns = np.random.default_rng(0).normal(size=(16, 2))
    apart = real(Information(np.eye(16), columns, np.eye(2)), *states)
    together = real(Information.of(np.eye(16) + columns @ columns.T), *states)
    assert_allclose(apart.times(np.eye(16)), together.times(np.eye(16)), atol=1e-10)
