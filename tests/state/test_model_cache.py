"""Wherever a model keeps its data, a fit uses today's values."""

import numpy as np
import plain
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from plain import fit, mode
from pymc.logprob.transforms import LogTransform
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import sparse

import pmcore
from pmcore._models.compiling.cache import compile_model
from pmcore._models.reading.read import read_model

M, SD = 4, 0.001
Y = plain.gentle(0, 300, M)[0]


def likelihood(a):
    pmcore.MarginalIRT("y", a=a, b=pm.Normal("b", shape=M), observed=Y)


def around(centre):
    return pm.Normal("a", centre, SD, shape=M)


# Each makes slopes near ``data``, a pm.Data, or near ``box[0]``, which only Python can see.
def custom_logp(data, box):
    return pm.CustomDist("a", logp=lambda v: pm.logp(pm.Normal.dist(data, SD), v), shape=M)


def custom_logp_of_a_number(data, box):
    return pm.CustomDist("a", logp=lambda v: -0.5 * ((v - box[0]) / SD) ** 2, shape=M)


def custom_dist(data, box):
    return pm.CustomDist(
        "a", data, dist=lambda mu, size: pm.Normal.dist(mu, SD, size=size), shape=M
    )


def custom_likelihood(data, box):
    a = pm.Normal("a", shape=M)
    pm.CustomDist(
        "seen", a, logp=lambda v, a: -0.5 * ((a - v - data) / SD) ** 2, observed=[0.0] * M
    )
    return a


def custom_in_a_mixture(data, box):
    part = pm.CustomDist.dist(
        logp=lambda v: -0.5 * ((v - data) / SD) ** 2, support_point=lambda rv, size: pt.ones(size)
    )
    return pm.Mixture("a", [0.5, 0.5], [part, part], shape=M)


def inner_graph(data, box):
    x = pt.dscalar()
    return around(OpFromGraph([x], [pt.sqrt(x * x)], inline=True)(data))


def scan(data, box):
    steps = pytensor.scan(
        lambda x: x + data / 2, None, [np.float64(0)], n_steps=2, return_updates=False
    )
    return around(steps[-1])


def wrapped_function(data, box):
    return around(wrap_py([pt.dscalar], [pt.dscalar])(lambda x: x * box[0])(pt.ones(())))


def function_in_an_inner_graph(data, box):
    x, op = pt.dscalar(), wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.array(x * box[0]))
    return around(OpFromGraph([x], [op(x)], inline=True)(np.float64(1)))


class Read(Op):
    __props__ = ()

    def make_node(self):
        return Apply(self, [], [pt.dscalar()])

    def perform(self, node, inputs, storage):
        storage[0][0] = np.array(self.box[0])


def own_op(data, box):
    op = Read()
    op.box = box
    return around(op())


@pytest.mark.parametrize(
    "slopes",
    [
        custom_logp,
        custom_logp_of_a_number,
        custom_dist,
        custom_likelihood,
        custom_in_a_mixture,
        inner_graph,
        scan,
        wrapped_function,
        function_in_an_inner_graph,
        own_op,
    ],
)
def test_hidden_data_is_read_again(slopes):
    box = [1.0]
    with pm.Model() as model:
        likelihood(slopes(pm.Data("centre", 1.0), box))
    for box[0] in (1.0, 2.0):
        pm.set_data({"centre": box[0]}, model=model)
        np.testing.assert_allclose(mode(fit(model), "a"), box[0], atol=0.01)


def test_a_transforms_jacobian_is_read_again():
    class Tilted(LogTransform):
        def log_jac_det(self, value, *inputs):
            return -0.5 * ((pt.exp(value) - data) / SD) ** 2

    with pm.Model() as model:
        data = pm.Data("centre", 1.0)
        likelihood(pm.HalfNormal("a", shape=M, default_transform=Tilted()))
    options = {"laplace": True, "draws": 20, "chains": 1, "check_draws": 0, "progressbar": False}
    for centre in (1.0, 2.0):
        pm.set_data({"centre": centre}, model=model)
        draws = pmcore.sample(model, random_seed=0, **options)["posterior"]["a"]
        np.testing.assert_allclose(draws, centre, atol=0.01)


def test_sparse_data_is_read_again():
    matrix = pytensor.shared(sparse.csr_matrix(np.eye(M)))
    with pm.Model() as model:
        likelihood(around(pytensor.sparse.dense_from_sparse(matrix).sum(axis=1)))
    for centre in (1.0, 2.0):
        matrix.set_value(sparse.csr_matrix(centre * np.eye(M)))
        np.testing.assert_allclose(mode(fit(model), "a"), centre, atol=0.01)


def test_writing_to_an_array_does_not_reach_a_later_model():
    def slopes(design):
        with pm.Model():
            likelihood(pm.Deterministic("a", pt.dot(design, pm.Normal("z", 1, SD, shape=M))))
            return mode(fit(None), "a")

    mine = 1.25 * np.eye(M)
    slopes(mine)
    mine *= 2
    np.testing.assert_allclose(slopes(1.25 * np.eye(M)), 1.25, atol=0.01)
    np.testing.assert_allclose(slopes(mine), 2.5, atol=0.01)


def test_the_model_in_context_does_not_switch_off_constraints():
    with pm.Model() as model:
        likelihood(pm.Beta("a", pm.Normal("shape", 3), 2, shape=M))
    with pm.Model(check_bounds=False):
        compiled = compile_model(read_model(model), jacobian=False)
        x = compiled.start.copy()
        x[compiled.slices["shape"]] = -0.5
        rows = np.zeros(0, int)
        assert compiled.backward(x, rows, np.zeros_like(compiled.forward(x, rows)[0]))[0] == -np.inf


def usual_priors():
    with pm.Model() as model:
        a = pm.LogNormal("a", 0, pm.HalfNormal("spread"), shape=M)
        b = pm.Laplace("b", 0, 1, shape=M) + pm.TruncatedNormal("shift", lower=-3, upper=3)
        pmcore.MarginalIRT("y", a=a, b=b, c=pm.Beta("c", 2, 8), observed=Y)
    return model


@pytest.mark.parametrize(
    "build",
    [
        lambda: pmcore.one_pl(Y),
        lambda: pmcore.two_pl(Y),
        lambda: pmcore.three_pl(Y, abilities="marginal"),
        lambda: pmcore.two_pl(Y, covariates=np.linspace(-1, 1, len(Y))[:, None]),
        usual_priors,
    ],
)
def test_an_equal_model_is_not_built_again(build):
    first, second = (compile_model(read_model(build()), jacobian=False) for _ in range(2))
    assert first is second
