import numpy as np
import plain
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy import sparse

import pmcore
from pmcore._ops.rows import RowLoglik

NAMES = ("theta", "a", "b", "c", "weights")
MODES = {"C": pytensor.compile.mode.Mode("cvm", "fast_run"), "NUMBA": "NUMBA", "JAX": "JAX"}


def case(seed, n=30, m=7, missing=0.2):
    y, a, b, c = plain.gentle(seed, n, m, guessing=True, missing=missing)
    rng = np.random.default_rng(seed)
    return y, [rng.normal(size=n), a, b, c, rng.uniform(0, 3, n)]


def evaluate(build, values, mode="FAST_COMPILE"):
    inputs = [pt.dvector(name) for name in NAMES[: len(values)]]
    value = build(*inputs)
    return pm.pytensorf.compile(inputs, [value, *pt.grad(value, inputs)], mode=mode)(*values)


def bernoulli(y):
    def build(theta, a, b, c, weights):
        p = c + (1 - c) * pt.sigmoid(theta[:, None] * a - b)
        cells = pm.logp(pm.Bernoulli.dist(p), np.nan_to_num(y)) * ~np.isnan(y)
        return (weights * cells.sum(axis=1)).sum()

    return build


def ours(y):
    return lambda *parameters: pmcore.weighted_loglik(y, *parameters)


def marginal(y, **fixed):
    def build(mu, a, b, c, sigma):
        dist = pmcore.MarginalIRT.dist(a=a, b=b, c=c, mu=mu, sigma=0.5 + sigma / 3, **fixed)
        return pm.logp(dist, np.nan_to_num(y, nan=255).astype("uint8")).sum()

    return build


def assert_all_close(found, expected, **tolerance):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, **{"rtol": 1e-9, "atol": 1e-11, **tolerance})


@pytest.mark.parametrize("backend", MODES)
def test_value_and_gradient_equal_bernoulli(backend):
    y, values = case(0)
    assert_all_close(evaluate(ours(y), values, MODES[backend]), evaluate(bernoulli(y), values))


@pytest.mark.parametrize("backend", MODES)
@pytest.mark.long(both_stacks=True)
def test_marginal_agrees_across_backends_and_with_numpy(backend):
    y, values = case(1)
    found = evaluate(marginal(y), values, MODES[backend])
    mu, a, b, c, sigma = values
    assert found[0] == pytest.approx(plain.marginal_rows(y, a, b, c, mu, 0.5 + sigma / 3).sum())
    assert_all_close(found, evaluate(marginal(y), values), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_any_shape_matches_numpy(seed):
    n, m = np.random.default_rng(seed).integers(1, 70, 2)
    y, values = case(seed, n, m)
    expected = values[4] @ plain.joint_rows(y, *values[:4])
    assert evaluate(ours(y), values)[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("build", [ours, marginal])
def test_verify_grad(build):
    y, values = case(2, 6, 4)
    verify_grad(build(y), values, rng=np.random.default_rng(0), mode="FAST_COMPILE")
    assert np.isfinite(evaluate(build(y), values)[0])


@pytest.mark.parametrize("build", [ours, marginal])
@pytest.mark.long(both_stacks=True)
def test_second_derivatives_match_differences_of_the_gradient(build):
    y, values = case(3, 6, 3)
    a = pt.dvector("a")
    value = build(y)(values[0], a, 0.3 * a + values[2], values[3], values[4])
    gradient = pytensor.function([a], pt.grad(value, a), mode="FAST_COMPILE")
    rows = [pt.grad(pt.grad(value, a)[i], a) for i in range(3)]
    found = pytensor.function([a], rows, mode="FAST_COMPILE")(values[1])
    expected = [
        (gradient(values[1] + h) - gradient(values[1] - h)) / 2e-5 for h in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("abilities", ["joint", "marginal"])
def test_value_and_gradient_share_one_kernel_call(abilities):
    y, values = case(0)
    model = pmcore.three_pl(y, abilities=abilities, weights=values[4])
    mode = pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion")
    function = model.compile_fn([model.logp(), model.dlogp()], mode=mode).f
    assert sum(isinstance(node.op, RowLoglik) for node in function.maker.fgraph.apply_nodes) == 1


@pytest.mark.parametrize("backend", ["FAST_COMPILE", "JAX"])
@pytest.mark.parametrize("logit", [40.0, 800.0, 1e6])
def test_extreme_logits_are_exact(logit, backend):
    y, values = np.array([[0, 1], [1, 0]]), [np.array([logit, -logit]), np.ones(2), np.zeros(2)]
    found = evaluate(ours(y), values, backend)
    assert found[0] == pytest.approx(-2 * logit)
    np.testing.assert_allclose(found[1], [-1, 1])
    assert np.isfinite(np.concatenate(evaluate(ours(y), [*values, np.zeros(2)], backend)[1:])).all()


def test_no_guessing_equals_zero_guessing():
    y, values = case(4)
    with_zero = evaluate(ours(y), [*values[:3], np.zeros(7)])
    assert_all_close(with_zero[:4], evaluate(ours(y), values[:3]))


def test_integer_weights_repeat_rows_and_zero_drops_even_infinite_ones():
    y, (theta, a, b, c, _) = case(5)
    counts = np.arange(30) % 3
    theta[0] = np.inf
    weighted = evaluate(lambda *p: pmcore.weighted_loglik(y, *p, counts), [theta, a, b, c])
    repeated = evaluate(ours(y.repeat(counts, axis=0)), [theta.repeat(counts), a, b, c])
    assert_all_close([weighted[0], *weighted[2:]], [repeated[0], *repeated[2:]])


@pytest.mark.parametrize("backend", ["FAST_COMPILE", "NUMBA"])
def test_sparse_responses_equal_dense(backend):
    y, values = case(6, 2000, 600, missing=0.98)
    rows, columns = np.nonzero(~np.isnan(y))
    matrix = sparse.coo_array((y[rows, columns], (rows, columns)), y.shape)
    assert sparse.issparse(pmcore.as_responses(matrix)._store.block)
    assert_all_close(evaluate(ours(matrix), values, backend), evaluate(ours(y), values))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"responses": [[0, 0.7]]}, "0.7"),
        ({"responses": [[0, 257]]}, "257"),
        ({"responses": [0, 1]}, "must be a matrix"),
        ({"theta": [0.0, 1.0]}, r"theta has shape \(2,\)"),
        ({"a": np.ones(3)}, r"a has shape \(3,\)"),
        ({"b": np.ones((2, 1))}, "b has shape"),
        ({"c": [0.1, 1.0]}, "c is 1.0 at position 1"),
        ({"weights": [-1.0]}, "non-negative"),
        ({"weights": [np.inf]}, "finite"),
    ],
)
def test_bad_input_is_refused_before_compiling(change, message):
    good = {"responses": [[0, 1]], "theta": [0.0], "a": np.ones(2), "b": np.zeros(2)}
    with pytest.raises(ValueError, match=message):
        pmcore.weighted_loglik(**good | change)


def test_bad_input_that_arrives_at_run_time_is_refused():
    y, a = pt.lmatrix("y"), pt.dvector("a")
    value = pmcore.weighted_loglik(y, [0.0], a, 0.0)
    function = pytensor.function([y, a], value, mode="FAST_COMPILE")
    with pytest.raises(ValueError, match="row 0, column 1"):
        function([[0, 257]], [1.0, 1.0])
    with pytest.raises(ValueError, match="a has 3 entries"):
        function([[0, 1]], [1.0, 1.0, 1.0])
