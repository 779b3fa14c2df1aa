"""The thread pool behind every pass.

Kernels are serial and release the GIL. Numba's own parallel loops would kill ``pm.sample``'s
forked workers under OpenMP, and abort under nutpie with the workqueue layer.
"""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from numbers import Integral
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pmcore._limits import usable_cpus

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_requested: int | None = None
_inside = threading.local()
# What the calls under way hold, in all threads: running chains, and BLAS's limit.
_lock = threading.Lock()
_n_chains = _n_serial = 0
_blas_limit = ExitStack()


def set_threads(n_threads: int | None) -> int | None:
    """Set how many threads read the data. Results do not depend on it.

    Parameters
    ----------
    n_threads : int or None
        At most this many threads, and never more than the CPUs that this process may use,
        within a container's quota. None restores the default: all of those CPUs, or one in a
        worker process such as a chain of ``pm.sample``. `sample` divides them among its chains.

    Returns
    -------
    int or None
        The previous setting.
    """
    global _requested
    valid = isinstance(n_threads, Integral) and not isinstance(n_threads, bool) and n_threads >= 1
    if n_threads is not None and not valid:
        raise ValueError(f"n_threads is {n_threads!r}. Give a whole number from 1 up, or None.")
    previous, _requested = _requested, n_threads
    return previous


def thread_count() -> int:
    """Return how many threads a pass may use now."""
    return max(_process_threads() // max(_n_chains, 1), 1)


def _process_threads() -> int:
    allowed, parent = usable_cpus(), multiprocessing.parent_process()
    default = _inherited().get(("pmcore_threads", parent.pid), 1) if parent else allowed
    return min(_requested or default, allowed)


def _inherited() -> dict[tuple[str, int | None], int]:
    """Return the settings that multiprocessing hands to children, however it starts them.

    Their name is private. Without it, a child keeps to one thread.
    """
    return getattr(multiprocessing.current_process(), "_config", {})


@contextmanager
def shared_between(n_chains: int) -> Iterator[None]:
    """Divide the threads among chains that run at the same time, here or in child processes."""
    _add_chains(n_chains)
    try:
        yield
    finally:
        _add_chains(-n_chains)


def _add_chains(n_chains: int) -> None:
    global _n_chains
    with _lock:
        _n_chains += n_chains
        _inherited()["pmcore_threads", os.getpid()] = thread_count() if _n_chains else 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle workers spin on our CPUs, and its sums vary with them.

    Some libraries have one limit for the process, which the last fit to end restores. Others
    have one for each thread, which each fit restores. Working from a spare thread reaches only
    the first kind.
    """
    global _n_serial
    with _lock:
        if not _n_serial:
            _in_spare_thread(lambda: _blas_limit.enter_context(_blas().limit(limits=1)))
        _n_serial += 1
    try:
        rest = [library["filepath"] for library in _blas().info() if library["num_threads"] != 1]
        with _blas().select(filepath=rest).limit(limits=1):
            yield
    finally:
        with _lock:
            _n_serial -= 1
            if not _n_serial:
                _in_spare_thread(_blas_limit.close)


def _in_spare_thread(function: Callable[[], _Result]) -> _Result:
    with ThreadPoolExecutor(1) as spare:
        return spare.submit(function).result()


@cache
def _pool(n_threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_threads, "pmcore", lambda: setattr(_inside, "pool", True))


def _after_fork() -> None:
    global _requested, _n_chains, _lock
    # The child has the pool but not its threads, so it would wait for ever.
    _pool.cache_clear()
    # Chains fork side by side; each taking the parent's setting would oversubscribe.
    _requested, _n_chains, _lock = None, 0, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def ordered_map(function: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> Iterator[_Result]:
    """Yield results in order, with few tasks in flight, so memory is flat and Ctrl-C is prompt."""
    if hasattr(_inside, "pool") or len(tasks) == 1 or (n_threads := thread_count()) == 1:
        yield from map(function, tasks)
        return
    # Chains that are threads, as under nutpie, all use this pool.
    pool = _pool(_process_threads())
    pending: deque[Future[_Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) > 2 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
