"""A density that is evaluated in other processes, so that threads need not share Python's lock.

nutpie and JAX run their chains as threads, and about half of a gradient is Python. Each thread
therefore hands its point to a process and waits. The results are the same without processes.
"""

import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.context import BaseContext
from queue import SimpleQueue

import cloudpickle
import numpy as np

from pmcore._ops.lock import graph_lock
from pmcore._passes.threads import shared_between

Evaluate = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]
# Rows in one message: a few hundredths of a second, beside which sending it costs nothing.
_BATCH = 25


class Workers:
    """Calls a `Target` in whichever process is idle, or here if there are none."""

    def __init__(self, target: Evaluate, connections: tuple[Connection, ...] = ()) -> None:
        self._target, self._count, self._owner = target, len(connections), os.getpid()
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        for connection in connections:
            self._idle.put(connection)

    def __reduce__(self) -> tuple[type, tuple[Evaluate]]:
        # A chain that has a process of its own does the work there.
        return Workers, (self._target,)

    def __call__(self, rows: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate some rows in one process."""
        if not self._count or os.getpid() != self._owner:
            return self._target(rows, gradient)
        connection = self._idle.get()
        try:
            connection.send((rows.tobytes(), len(rows), gradient))
            answer = connection.recv()
        except (EOFError, OSError) as error:
            raise RuntimeError(
                "A process that evaluates the posterior has ended, perhaps for lack of memory. "
                "Call pmcore.set_threads(1) to sample without other processes."
            ) from error
        finally:
            self._idle.put(connection)
        if isinstance(answer, Exception):
            raise answer
        return np.frombuffer(answer[0]), np.frombuffer(answer[1]).reshape(rows.shape)

    def divided(self, rows: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate many rows, in all processes. Their number changes no digit."""
        batches = [rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH)]
        with ThreadPoolExecutor(max(self._count, 1)) as threads:
            values, gradients = zip(
                *threads.map(self, batches, [gradient] * len(batches)), strict=True
            )
        return np.concatenate(values), np.concatenate(gradients)


@contextmanager
def started(
    target: Evaluate, count: int, mp_ctx: BaseContext | str | None = None
) -> Iterator[Workers]:
    """Run ``count`` processes, and divide the threads of a pass among them.

    They are forked unless ``mp_ctx`` says otherwise. Where there is no fork, none is started
    unasked, since it would run the user's script again.
    """
    if mp_ctx is None and "fork" in multiprocessing.get_all_start_methods():
        mp_ctx = "fork"
    if count < 2 or mp_ctx is None or multiprocessing.current_process().daemon:
        yield Workers(target)
        return
    context = multiprocessing.get_context(mp_ctx) if isinstance(mp_ctx, str) else mp_ctx
    sent = target if context.get_start_method() == "fork" else cloudpickle.dumps(target)
    processes, connections = [], []
    try:
        # Python and JAX warn of forking beside threads. The children use none of those.
        with shared_between(count), graph_lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", r".*fork\(\)")
            for _ in range(count):
                ours, theirs = context.Pipe()
                connections.append(ours)
                process = context.Process(  # type: ignore[attr-defined]
                    target=_serve, args=(sent, theirs, connections), daemon=True
                )
                process.start()
                processes.append(process)
                theirs.close()
        yield Workers(target, tuple(connections))
    finally:
        for process in processes:
            process.kill()
            process.join()
        for connection in connections:
            connection.close()


def _serve(sent: Evaluate | bytes, connection: Connection, parents: list[Connection]) -> None:
    # The parent answers Ctrl-C. Once nobody else holds its ends, its death ends the loop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for end in parents:
        end.close()
    target = cloudpickle.loads(sent) if isinstance(sent, bytes) else sent
    with suppress(EOFError, OSError):
        while True:
            data, n_rows, gradient = connection.recv()
            try:
                found = target(np.frombuffer(data).reshape(n_rows, -1).copy(), gradient)
                answer: object = [array.tobytes() for array in found]
            except Exception as error:
                answer = error
            connection.send(answer)
