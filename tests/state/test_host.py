"""A good guest in PyMC's process: no patches, and nothing that a renamed internal would break."""

import pickle
import sys
import warnings
from unittest.mock import Mock

import numpy as np
import plain
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.configparser import ConfigParam
from scipy import stats

import pmcore
from pmcore import _compat
from pmcore._models.building.student import CutStudentT
from pmcore._models.compiling.cache import compile_model
from pmcore._models.reading.read import read_model
from pmcore._ops import backends, interpreter
from pmcore._ops.lock import graph_lock
from pmcore._passes import threads
from pmcore._posterior.samplers import nuts

Y = plain.gentle(0, 300, 5)[0]
QUIET = {"progressbar": False, "random_seed": 0}


def test_flags_change_only_under_the_lock_and_never_lose_the_compiler_to_a_linker(monkeypatch):
    unlocked, write = [], ConfigParam.__set__

    def spy(flag, config, value):
        # A default is written when it is first read.
        if getattr(flag, "val", value) != value and not graph_lock._lock._is_owned():
            unlocked.append(flag.name)
        write(flag, config, value)

    def prior(name, dims):
        with pytensor.config.change_flags(traceback__limit=1):
            pytensor.config.traceback__limit = 2
        return pm.AR(name, rho=[0.5], init_dist=pm.Normal.dist(), dims=dims)

    limit = pytensor.config.traceback__limit
    monkeypatch.setattr(ConfigParam, "__set__", spy)
    model = pmcore.irt_model(Y, groups=np.arange(300) % 2, priors={"b": prior})
    fit = pmcore.find_map(model, **QUIET)
    draws = pmcore.sample(model, laplace=True, draws=10, chains=1, check_draws=0, **QUIET)
    pmcore.score(fit, Y, groups=np.arange(300) % 2)
    pmcore.sample_predictive(model, draws, draws=2, random_seed=0)
    pmcore.coreset_model(model, fit)
    assert not unlocked
    assert pytensor.config.traceback__limit == limit
    machines = sys.modules.get("pytensor.link.c.cvm")
    assert machines is None or hasattr(machines, "CVM") or not pytensor.config.cxx


def test_a_users_data_keeps_its_class_and_type():
    with pm.Model() as model:
        data = pm.Data("answers", np.ones((9, 5), int))
        before = type(data), data.type
        pmcore.MarginalIRT("y", a=1.0, b=pm.Normal("b", shape=5), observed=data)
    assert (type(data), data.type) == before
    for each in (data, model.copy()["answers"], pickle.loads(pickle.dumps(data))):
        each.set_value(np.array([[0, 1, np.nan, 1, 0]]))
        assert each.get_value().tolist() == [[0, 1, 255, 1, 0]]


def test_an_op_can_be_registered_without_pytensors_numba_names(monkeypatch):
    monkeypatch.setitem(sys.modules, "pytensor.link.numba.dispatch.basic", None)
    assert backends.for_numba(type("Unused", (), {}))(print) is print


def test_broken_constraints_give_minus_infinity_without_pymcs_rewrite(monkeypatch):
    mode = interpreter._OUTER.excluding("local_check_parameter_to_ninf_switch")
    monkeypatch.setattr(interpreter, "_OUTER", mode)
    sd = pt.dscalar()
    logp = interpreter.interpret([sd], [pm.logp(pm.Normal.dist(0, sd), 0.0)])
    assert [logp(-1)[0], logp(1)[0]] == [-np.inf, pytest.approx(stats.norm.logpdf(0))]


def test_a_model_starts_without_pymcs_undocumented_initial_point(monkeypatch):
    with pm.Model() as model:
        b = pm.Normal("b", 0.5, shape=5, initval=np.full(5, 0.3))
        pmcore.MarginalIRT("y", a=pm.HalfNormal("a", 2.0), b=b, observed=Y)
    point = model.initial_point()
    monkeypatch.setattr(model, "initial_point", lambda: point)
    monkeypatch.delattr("pymc.initial_point.make_initial_point_expression")
    start = compile_model(read_model(model), jacobian=False).start
    np.testing.assert_allclose(start, [0.3] * 5 + [2.0])


def test_a_logp_is_registered_without_the_name_of_pymcs_dispatcher(monkeypatch):
    dispatcher, kind = pm.logprob.abstract._logprob, type("Unused", (), {})
    monkeypatch.delattr(pm.logprob.abstract, "_logprob")
    _compat.register_logp(kind)(print)
    assert dispatcher.dispatch(kind) is print


def test_a_gradient_is_stable_without_pymcs_rewrite(monkeypatch):
    monkeypatch.delattr(pm.pytensorf, "rewrite_pregrad")
    x = pt.dscalar()
    gradient = pytensor.grad(_compat.stabilised(pt.log(pt.sigmoid(x))), x)
    assert interpreter.interpret([x], [gradient])(-800.0)[0] == 1


@pytest.mark.long(both_stacks=True)
def test_sampling_goes_on_if_nutpie_refuses_its_undocumented_settings(monkeypatch):
    def renamed(options, _):
        return options | {"nuts_sampler_kwargs": {"no_such_setting": True}}

    monkeypatch.setattr(nuts, "_with_exact_normal", mock := Mock(side_effect=renamed))
    model = pmcore.irt_model(plain.gentle(0, 3000, 5)[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        draws = pmcore.sample(model, draws=100, chains=1, nuts_sampler="nutpie", **QUIET)
    best, means = plain.fit(model), draws["posterior"]["b"].mean(("chain", "draw"))
    assert mock.called and (abs(means - plain.mode(best, "b")) < plain.se(best, "b")).all()


def test_chains_share_threads_without_the_private_settings_of_multiprocessing(monkeypatch):
    alone = threads.thread_count()
    monkeypatch.setattr("multiprocessing.current_process", object)
    with threads.shared_between(2):
        assert threads.thread_count() == max(alone // 2, 1)


@pytest.mark.long
@pytest.mark.filterwarnings("error:.*object mode", "ignore:The RandomType")
@pytest.mark.parametrize("backend", ["jax", "numba"])
def test_default_priors_are_drawn_on_compiled_backends(backend):
    pytest.importorskip(backend)
    lower, folded = np.array([-np.inf, 0.5, -6.0]), np.array([0, 0, 1])
    prior = CutStudentT.dist(1.0, 2.0, lower, 6.0, folded, shape=(4000, 3))
    draws = pm.draw(prior, random_seed=0, mode=backend.upper())
    assert (draws[:, 2] < 0).mean() == pytest.approx(0.5, abs=0.03)
    columns = draws[:, 0], draws[:, 1], abs(draws[:, 2])
    for column, end in zip(columns, (-np.inf, 0.5, 0.0), strict=True):
        low, high = stats.t(4, 1, 2).cdf([end, 6])
        levels = (stats.t(4, 1, 2).cdf(column) - low) / (high - low)
        assert stats.kstest(levels, "uniform").pvalue > 1e-3
