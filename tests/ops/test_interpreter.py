"""`interpret` against PyTensor's own functions, and against SciPy."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import Elemwise
from scipy import special, stats

from pmcore._ops.interpreter import interpret, value_of

ifelse = pytensor.ifelse
POINT = np.random.default_rng(0).normal(size=(3, 4))


class Doubled(Op):
    """A user's Op, which works in a buffer of its own."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, storage):
        self.buffer = inputs[0].copy()
        self.buffer += np.linalg.solve(np.eye(len(self.buffer)), self.buffer)
        storage[0][0] = self.buffer


def with_gradient(x, *terms):
    return [*terms, pytensor.grad(sum(term.sum() for term in terms), x)]


def arithmetic(x):
    flags = pt.cast(x > 0, "int8")
    return [
        *with_gradient(
            x,
            pt.add(flags * 3, flags, x) * pt.mul(x, x, 3),
            pt.switch((x > 0) & (x < 1), pt.softplus(x), pt.clip(x, -0.5, 0.5)),
            pt.gammaln(abs(x)).T[1:, ::2].sum(axis=0)[:, None],
            x[[0, 0, 2]].max(axis=1) / x.shape[1] + pytensor.shared(np.ones(3)),
        ),
        pt.add(flags, x > 0, x > 1),
        pt.exp(flags),
        flags / (flags + 2),
        pt.zeros_like(flags) - x.argmax() // 2,
        x[x > 0].sum(),
    ]


def branches(x):
    # The branch that is not taken would raise an error.
    beyond = x[pt.cast(x[0, 0] * 0 + x.shape[0], "int64")]
    inner = ifelse(x.sum() > 1e9, beyond, x[0] ** 2)
    return [inner, *with_gradient(x, ifelse(x.mean() > 0, x.mean() ** 2, 2 * pt.exp(x).mean()))]


def recursion(x):
    step = lambda row, last: pt.tanh(last) + row * x[0, 0]  # noqa: E731
    return with_gradient(x, pytensor.scan(step, [x], [pt.zeros_like(x[0])], return_updates=False))


def inner_graph(x):
    z = x.type()
    op = OpFromGraph([z], [pt.log1p(z**2), z.sum(axis=0)])
    return with_gradient(x, *op(x), pt.special.softmax(x, axis=1) * x, pt.logsumexp(x, axis=0))


def batches(x):
    factors = pt.linalg.cholesky(x[:, :, None] * x[:, None, :] + np.eye(4))
    return with_gradient(x, pt.linalg.solve_triangular(factors, x, lower=True, b_ndim=1))


def scalar_loops(x):
    return with_gradient(x, pt.gammainc(abs(x) + 0.5, 1.5))


def users_op(x):
    return [Doubled()(x) + 1]


@pytest.mark.parametrize(
    "graph", [arithmetic, branches, recursion, inner_graph, batches, scalar_loops, users_op]
)
def test_any_op_gives_pytensors_values_from_threads_and_after_pickling(graph, monkeypatch):
    # The import settles whether this process has PyTensor's C machine.
    import_module("pytensor.link.c.cvm")
    monkeypatch.delattr("pytensor.link.c.op.COp.make_c_thunk")
    x = pt.dmatrix()
    outputs = graph(x)
    function, points = interpret([x], outputs), [POINT * k for k in (1, -1, 0.3, 2)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(function, points * 5))
    found.append(pickle.loads(pickle.dumps(function))(points[0]))
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        reference = pytensor.function([x], outputs)
        expected = [reference(point) for point in points]
    for k, values in enumerate(found):
        for ours, theirs in zip(values, expected[k % 4], strict=True):
            tolerance = 1e-6 if theirs.dtype == "float32" else 1e-10
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-14, strict=True)


FAR = np.array([-800.0, -30.0, -1e-12, -0.7])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda x: pt.log(pt.sigmoid(x)), special.log_expit(FAR)),
        (lambda x: pt.log1p(pt.exp(-x)), np.logaddexp(0, -FAR)),
        (pt.log1mexp, [0, -np.exp(-30), np.log(1e-12), np.log(1 - np.exp(-0.7))]),
        (lambda x: pt.logsumexp(-2 * x), 1600),
        (lambda x: pm.logcdf(pm.Normal.dist(), x), special.log_ndtr(FAR)),
        (lambda x: pm.logp(pm.Gamma.dist(-x, 1), 2.0), stats.gamma(-FAR).logpdf(2)),
        (lambda x: pytensor.grad(pt.psi(-x).sum(), x), -special.polygamma(1, -FAR)),
        (lambda x: pm.logp(pm.Normal.dist(0, x), 0.0), np.full(4, -np.inf)),
    ],
)
def test_formulas_are_stable_and_never_run_element_by_element(formula, expected, monkeypatch):
    x = pt.dvector()
    function = interpret([x], [formula(x)])
    monkeypatch.delattr(Elemwise, "perform")
    assert "_Linked" not in repr(function.steps)
    np.testing.assert_allclose(function(FAR)[0], expected, rtol=1e-7)


def test_intermediate_results_are_freed_and_outputs_are_the_callers_own():
    x = y = pt.dvector()
    for k in range(30):
        y = pt.sin(y) + k
    function, point = interpret([x], [y, x, pt.ones(2)]), np.zeros(100_000)
    tracemalloc.start()
    outputs = function(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * point.nbytes
    outputs[1][:], outputs[2][:] = 7, 7
    assert not point.any()
    assert function(point)[2].tolist() == [1, 1]


def test_random_variables_are_drawn_anew_but_not_for_their_shape():
    z = pm.Normal.dist(shape=3)
    function = interpret([], [z, 2 * z])
    first, second = function(), function()
    assert (first[0] != second[0]).all()
    np.testing.assert_array_equal(2 * first[0], first[1])
    assert value_of(pm.Flat.dist(shape=pytensor.shared(5)).shape).tolist() == [5]


def test_a_renamed_helper_of_pytensor_costs_only_speed(monkeypatch):
    x = pt.dvector()
    output = pt.exp(x)[1:]
    monkeypatch.setattr(type(output.owner.inputs[0].owner.op.scalar_op), "nfunc_spec", None)
    np.testing.assert_allclose(interpret([x], [output])([0, 1])[0], [np.e])
