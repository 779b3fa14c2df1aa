"""Shared by every layer: warnings, missing extras and requests too large for memory."""

import contextlib
import importlib
import inspect
import os
import warnings
from types import ModuleType

from pmcore._folders import provide_cache_folders
from pmcore._limits import usable_memory

# A lock that decorates a function calls it from contextlib.
_OUR_FRAMES = os.path.dirname(__file__) + os.sep, contextlib.__file__

# The first layer imports this module, so it runs before PyTensor looks for its folder.
provide_cache_folders()


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{purpose} needs {module}, from the '{extra}' extra. "
            f'In a checkout of pmcore, run: pip install ".[{extra}]"'
        ) from error


def require_memory(n_bytes: float, what: str, alternative: str) -> None:
    """Refuse a request for more than half of the usable memory, leaving room for one copy."""
    limit = usable_memory() / 2
    if n_bytes > limit:
        raise MemoryError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and the limit here is "
            f"{limit / 1e9:,.1f} GB (half of the memory that this process may use). {alternative}"
        )
