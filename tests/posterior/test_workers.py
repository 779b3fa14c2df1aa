"""Processes that evaluate a density for the samplers' threads."""

import multiprocessing
import os
import pickle

import numpy as np
import pytest

from pmcore._posterior.samplers.workers import started

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="Processes are then opt-in.")


def where(rows, gradient):
    if rows[0, 0] < 0:
        raise ValueError("a fault in the density")
    if np.isnan(rows[0, 0]):
        os._exit(1)
    return np.full(len(rows), float(os.getpid())), rows * gradient


def test_rows_come_back_in_order_from_other_processes():
    rows = np.arange(600.0).reshape(200, 3)
    with started(where, 2) as workers:
        pids, same = workers.divided(rows, True)
        assert pickle.loads(pickle.dumps(workers))(rows, True)[0][0] == os.getpid()
    np.testing.assert_array_equal(same, rows)
    assert len(set(pids) - {os.getpid()}) == 2
    assert set(pids).isdisjoint(child.pid for child in multiprocessing.active_children())


def test_errors_and_deaths_reach_the_caller():
    with started(where, 2) as workers:
        with pytest.raises(ValueError, match="a fault in the density"):
            workers(-np.ones((1, 1)), True)
        with pytest.raises(RuntimeError, match=r"has ended.*set_threads"):
            workers(np.full((1, 1), np.nan), True)
