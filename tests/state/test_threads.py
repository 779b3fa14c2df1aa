"""Fits side by side in threads, and chains that share the threads."""

import multiprocessing
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import plain
import pymc as pm
import pytensor
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pmcore
from pmcore import _limits
from pmcore._passes import threads

QUIET = {"progressbar": False, "random_seed": 0}
PATIENCE = 120


@pytest.fixture
def eight_cpus(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(_limits, "_cpu_quota", lambda: 8)
    monkeypatch.setattr(multiprocessing.process, "_parent_process", None)
    monkeypatch.setattr(threads, "_requested", None)


def workflow(seed):
    """Build, fit, score and sample. Even seeds share one compiled model."""
    y = plain.gentle(seed, 600, 12)[0]
    priors = {"b": pm.Normal.dist(0, 2.0 + seed % 2 * seed)}
    model = pmcore.two_pl(y, abilities="marginal", priors=priors)
    fit = pmcore.find_map(model, **QUIET)
    draws = pmcore.sample(model, laplace=True, draws=20, chains=1, check_draws=0, **QUIET)
    theta = pmcore.score(fit, y)["theta"]
    parts = (plain.mode(fit, "b"), plain.se(fit, "a"), draws["posterior"]["a"], theta)
    return np.concatenate([np.ravel(part) for part in parts])


def flags():
    return [getattr(pytensor.config, name) for name in ("cxx", "mode", "optdb__max_use_ratio")]


def test_threads_give_the_serial_results_and_leave_pytensors_flags_as_they_were():
    seeds, before = [0, 2, 4, 6, 1, 3], flags()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(workflow, seeds))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(together, [workflow(seed) for seed in seeds])
    assert flags() == before


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@contextmanager
def blas_at(n_threads):
    # threadpoolctl lets no other thread set limits while the one that did is alive.
    limiter = threads._in_spare_thread(lambda: threadpool_limits(n_threads, "blas"))
    try:
        yield
    finally:
        threads._in_spare_thread(limiter.restore_original_limits)


def test_blas_stays_serial_until_the_last_fit_ends():
    model = pmcore.two_pl(plain.gentle(0, 3000, 8)[0], abilities="marginal")
    reached, released = ([threading.Event() for _ in range(2)] for _ in range(2))
    seen = []

    def fit(k):
        def pause(design):
            reached[k].set()
            assert released[k].wait(PATIENCE)
            seen.append(blas_threads())
            return np.ones(len(design))

        pmcore.find_map(model, coreset_size=1000, method=pause, **QUIET)

    with blas_at(2), ThreadPoolExecutor(2) as pool:
        before, fits = blas_threads(), []
        for k in range(2):
            fits.append(pool.submit(fit, k))
            assert reached[k].wait(PATIENCE)
        # The first to begin is the first to end.
        for k in range(2):
            released[k].set()
            fits[k].result()
        assert blas_threads() == before
    assert seen and all(counts <= {1} for counts in seen)


def test_overlapping_chains_leave_the_setting_alone(eight_cpus):
    first, second = threads.shared_between(2), threads.shared_between(2)
    first.__enter__()
    second.__enter__()
    assert threads.thread_count() == 2
    assert pmcore.set_threads(6) is None
    first.__exit__(None, None, None)
    assert threads.thread_count() == 3
    second.__exit__(None, None, None)
    assert threads.thread_count() == pmcore.set_threads(None) == 6


def test_no_setting_exceeds_the_cpus(eight_cpus):
    assert threads.thread_count() == 8
    pmcore.set_threads(64)
    assert threads.thread_count() == 8


REPORT = """
import os
from pmcore import _limits
from pmcore._passes import threads
os.sched_getaffinity, _limits._cpu_quota = lambda _: range(8), lambda: 8
os._exit(threads.thread_count())
"""


def threads_of_a_worker(method):
    worker = multiprocessing.get_context(method).Process(target=exec, args=(REPORT, {}))
    worker.start()
    worker.join(PATIENCE)
    return worker.exitcode


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_worker_processes_get_their_share(method, eight_cpus):
    with threads.shared_between(2):
        assert threads_of_a_worker(method) == 4
    if method == "fork":
        assert threads_of_a_worker(method) == 1


def test_chains_in_one_process_all_get_their_share(eight_cpus):
    # Only eight tasks at once can pass.
    barrier = threading.Barrier(8, timeout=20)

    def chain(_):
        return list(threads.ordered_map(lambda _: barrier.wait(), range(2)))

    with threads.shared_between(4), ThreadPoolExecutor(4) as pool:
        assert sorted(np.ravel(list(pool.map(chain, range(4))))) == list(range(8))


@pytest.mark.filterwarnings(
    "ignore:Do not trust", "ignore:.*[Nn]umba", "ignore:.*samples per chain"
)
@pytest.mark.parametrize(
    "options",
    [{"nuts_sampler": "pymc", "mp_ctx": "fork"}, {"nuts_sampler": "nutpie"}],
    ids=["fork", "nutpie"],
)
def test_the_passes_of_real_chains_share_the_threads(options, eight_cpus, monkeypatch, tmp_path):
    count, parent = threads.thread_count, (os.getpid(), threading.get_ident())

    def spy():
        if (os.getpid(), threading.get_ident()) != parent:
            (tmp_path / str(count())).touch()
        return count()

    monkeypatch.setattr(threads, "thread_count", spy)
    # The pilot runs alone, with all threads.
    monkeypatch.setattr("pmcore._posterior.samplers.nuts._PILOT", 0)
    # A pass of one block asks for no threads, and a packed coreset is one block.
    monkeypatch.setattr("pmcore._persons.shared_nodes.PackedStore.of", lambda *_: None)
    monkeypatch.setattr("pmcore._passes.run._block_rows", lambda _: 100)
    model = pmcore.two_pl(plain.gentle(0, 600, 12)[0], abilities="marginal")
    pmcore.sample(model, draws=10, tune=10, chains=2, check_draws=0, **QUIET, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["4"]
    assert count() == 8
