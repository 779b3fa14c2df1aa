"""PyTensor's temporary flags, kept to the thread in which pmcore causes them.

PyTensor has one configuration for the process, and changes it for a moment to infer a shape
(``cxx``) or to rewrite a graph (``mode``). Other threads would compile under those flags, and two
that overlap each restore the other's, for good. No lock of ours can hold a user's own threads, so
changes made beneath a pmcore call go to a layer that only their thread sees. All others work as
PyTensor wrote them.
"""

import threading
from typing import Any

from pytensor.configparser import ConfigParam, _ChangeFlagsDecorator

from pmcore._guards import is_inside_pmcore

_read = ConfigParam.__get__
_enter, _exit = _ChangeFlagsDecorator.__enter__, _ChangeFlagsDecorator.__exit__


class _Layers(threading.local):
    def __init__(self) -> None:
        self.values: dict[ConfigParam, Any] = {}
        # For each open change, the values to go back to, or None if it is the whole process's.
        self.outer: list[dict[ConfigParam, Any] | None] = []


_layers = _Layers()


def _read_flag(flag: ConfigParam, *args: Any, **kwargs: Any) -> Any:
    values = _layers.values
    if not values:
        return _read(flag, *args, **kwargs)
    if flag in values:
        return values[flag]
    # A default is worked out once, for everybody: without ``cxx``, there would never be a BLAS.
    _layers.values = {}
    try:
        return _read(flag, *args, **kwargs)
    finally:
        _layers.values = values


def _begin_change(change: _ChangeFlagsDecorator) -> None:
    if not is_inside_pmcore(but=__file__):
        _layers.outer.append(None)
        _enter(change)
        return
    new = {flag: flag.apply(change.new_vals[name]) for name, flag in change.confs.items()}
    for flag, value in new.items():
        flag.validate(value)
    _layers.outer.append(_layers.values)
    _layers.values = _layers.values | new


def _end_change(change: _ChangeFlagsDecorator, *error: Any) -> None:
    # A change may have begun before this module was imported.
    outer = _layers.outer.pop() if _layers.outer else None
    if outer is None:
        _exit(change, *error)
    else:
        _layers.values = outer


def confine_flags() -> None:
    """Install the layer."""
    ConfigParam.__get__ = _read_flag
    _ChangeFlagsDecorator.__enter__, _ChangeFlagsDecorator.__exit__ = _begin_change, _end_change
