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
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_requested: int | None = None
_inside = threading.local()


def set_threads(n_threads: int | None) -> int | None:
    """Set how many threads read the data. Results do not depend on it.

    Parameters
    ----------
    n_threads : int or None
        At most this many threads, and never more than the CPUs that this process may use.
        None restores the default: all of those CPUs, or one in a worker process such as a chain
        of ``pm.sample``.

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
    affinity = getattr(os, "sched_getaffinity", None)
    allowed = len(affinity(0)) if affinity else os.cpu_count() or 1
    if _requested is not None:
        return min(_requested, allowed)
    return 1 if multiprocessing.parent_process() else allowed


@contextmanager
def shared_between(n_chains: int) -> Iterator[None]:
    """Divide the threads among chains that run at the same time."""
    previous = set_threads(max(thread_count() // n_chains, 1))
    try:
        yield
    finally:
        set_threads(previous)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: its idle workers spin on our CPUs, and its sums vary with them."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _pool(n_threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_threads, "pmcore", lambda: setattr(_inside, "pool", True))


def _after_fork() -> None:
    global _requested
    # The child has the pool but not its threads, so it would wait for ever.
    _pool.cache_clear()
    # Chains fork side by side; each taking the parent's setting would oversubscribe.
    _requested = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def ordered_map(function: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> Iterator[_Result]:
    """Yield results in order, with few tasks in flight, so memory is flat and Ctrl-C is prompt."""
    n_threads = thread_count()
    if n_threads == 1 or len(tasks) == 1 or hasattr(_inside, "pool"):
        yield from map(function, tasks)
        return
    pending: deque[Future[_Result]] = deque()
    try:
        for task in tasks:
            pending.append(_pool(n_threads).submit(function, task))
            if len(pending) > 2 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
