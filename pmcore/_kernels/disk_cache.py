"""Numba's disk cache, keyed on all that is compiled into a kernel.

Numba watches only a kernel's own file, and would go on running old code after an upgrade that
changed a helper or a constant. It has no public way to widen that key, so this module uses its
private names. If they change, kernels are compiled anew in each process.
"""

import ast
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from numba.extending import is_jitted

_Compiled = TypeVar("_Compiled", bound=Callable)


def cached(compiled: _Compiled) -> _Compiled:
    """Keep a Numba function on disk. With nowhere to write, each process compiles it anew."""
    if is_jitted(compiled):
        with suppress(Exception):
            vars(compiled)["_cache"] = _disk_cache(inspect.unwrap(compiled))
    return compiled


def _disk_cache(function: Callable) -> object:
    from numba.core.caching import FunctionCache, IndexDataCacheFile

    # In the files' names, so that no index is unpickled whose types may be gone.
    module = f"pmcore-{Path(inspect.getfile(function)).stem}-"
    version = f"{module}{_digest(function.__module__)}-"
    disk = FunctionCache(function)
    name, load, save = version + disk._impl.filename_base, disk.load_overload, disk.save_overload
    if not isinstance(disk._cache_file, IndexDataCacheFile):
        raise TypeError("Numba would not use the wider key.")
    disk._cache_file = IndexDataCacheFile(disk.cache_path, name, version)

    def load_if_sound(*args: object) -> object:
        with suppress(Exception):
            return load(*args)
        return None

    def save_and_tidy(*args: object) -> None:
        # A full disk is no reason to fail a fit.
        with suppress(Exception):
            save(*args)
            for path in Path(disk.cache_path).glob(f"{module}*.nb[ci]"):
                if not path.name.startswith(version):
                    path.unlink()

    disk.load_overload, disk.save_overload = load_if_sound, save_and_tidy
    return disk


@cache
def _digest(module: str) -> str:
    """Hash a module's source and the constants that it imports, and so on for imported kernels."""
    source = Path(inspect.getfile(sys.modules[module])).read_bytes()
    digest = hashlib.sha256(source)
    for origin, value in _imported(source):
        if is_jitted(value):
            digest.update(_digest(value.__module__).encode())
        elif inspect.ismodule(value):
            digest.update(_digest(value.__name__).encode())
        elif not callable(value):
            digest.update(pickle.dumps(value))
        elif origin.startswith(__package__) and origin != __name__:
            # Intrinsics and decorators. Compiled code can call no other Python function.
            digest.update(_digest(origin).encode())
    return digest.hexdigest()[:16]


def _imported(source: bytes) -> Iterator[tuple[str, object]]:
    """Yield what a module takes from the package with a top-level ``from``, and from where."""
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and (origin := node.module or "").startswith("pmcore"):
            yield from ((origin, getattr(sys.modules[origin], name.name)) for name in node.names)
