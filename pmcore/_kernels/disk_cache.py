"""Numba's disk cache, keyed on all that is compiled into a kernel.

Numba watches only a kernel's own file, and would go on running old code after an upgrade that
changed a helper or a constant.
"""

import ast
import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import is_jitted

_KERNELS = Path(__file__).parent


def cached(compiled: Any) -> Any:
    """Keep a Numba function on disk. With nowhere to write, each process compiles it anew."""
    if is_jitted(compiled):
        with suppress(RuntimeError):
            compiled._cache = _Cache(compiled.py_func)
    return compiled


class _Cache(FunctionCache):
    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        # In the name, so that no index is unpickled whose types may be gone.
        self._prefix = f"pmcore-{_digest(Path(inspect.getfile(function)).parent)}-"
        name, stamp = self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file = IndexDataCacheFile(self.cache_path, self._prefix + name, stamp)

    def save_overload(self, signature: Any, result: Any) -> None:
        # A full disk is no reason to fail a fit.
        with suppress(OSError):
            super().save_overload(signature, result)
            for path in Path(self.cache_path).glob("pmcore-*.nb[ci]"):
                if not path.name.startswith(self._prefix):
                    path.unlink()


@cache
def _digest(folder: Path) -> str:
    """Hash the source of this layer and of ``folder``, and what they take from other layers."""
    digest, folders = hashlib.sha256(), {_KERNELS, folder}
    own = {f.name for f in folders}
    for path in sorted(path for f in folders for path in f.rglob("*.py")):
        source = path.read_bytes()
        digest.update(source)
        for value in _imported(source, own):
            digest.update(_content(value))
    return digest.hexdigest()[:16]


def _imported(source: bytes, own: set[str]) -> Iterator[Any]:
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom):
            package, *layers = (node.module or "").split(".")
            if package == "pmcore" and own.isdisjoint(layers):
                names = [alias.name for alias in node.names]
                module = __import__(node.module or "", fromlist=names)
                yield from (getattr(module, name) for name in names)


def _content(value: Any) -> bytes:
    """Return a constant's value, or the source file of a function, class or module."""
    value = getattr(value, "py_func", value)
    if inspect.isfunction(value) or inspect.isclass(value) or inspect.ismodule(value):
        return Path(inspect.getfile(value)).read_bytes()
    return pickle.dumps(value)
