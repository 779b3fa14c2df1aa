"""The lock under which pmcore builds, rewrites and compiles PyTensor graphs.

PyTensor has one configuration for the process, and changes it for a moment to infer a shape or to
rewrite a graph. Two threads that overlap there each restore the other's flags, for good.
"""

import os
import threading
from contextlib import ContextDecorator


class ProcessLock(ContextDecorator):
    """A reentrant lock, for ``with`` or as a decorator, that a forked process finds free."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()


# Whoever holds it must not wait for another thread that builds a graph.
graph_lock = ProcessLock()
