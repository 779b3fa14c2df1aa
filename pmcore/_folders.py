"""Cache folders for a process whose home is read-only, as in many containers and clusters.

PyTensor and ArviZ cannot even be imported without one.
"""

import atexit
import os
import re
import shutil
import stat
import sys
import tempfile
from importlib import import_module
from pathlib import Path


def provide_cache_folders() -> None:
    """Import PyMC with a temporary folder for each cache that cannot be written.

    A variable that the user has set is as it was afterwards. The others stay in the environment,
    where spawned workers find them too.
    """
    if not (settings := _settings()):
        return
    given = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        import_module("pymc")
    finally:
        os.environ.update(given)


def _settings() -> dict[str, str]:
    if os.name != "posix":
        return {}
    home, settings = os.path.expanduser("~"), {}
    # Numba turns to this one if the install is read-only.
    if not _is_writable(os.environ.get("XDG_CACHE_HOME") or os.path.join(home, ".cache")):
        settings["XDG_CACHE_HOME"] = _private_folder()
    settled = "pytensor" in sys.modules or _has_compile_folder()
    if not settled and not _is_writable(os.path.join(home, ".pytensor")):
        folder = os.path.join(_private_folder(), "pytensor")
        flags = (os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir='{folder}'")
        settings["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
    return settings


def _is_writable(folder: str) -> bool:
    """Tell whether a folder can be written to, or made."""
    while not os.path.lexists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return os.path.isdir(folder) and os.access(folder, os.R_OK | os.W_OK | os.X_OK)


def _has_compile_folder() -> bool:
    files = map(os.path.expanduser, os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep))
    readable = (name for name in files if os.path.isfile(name) and os.access(name, os.R_OK))
    settings = [Path(name).read_text(errors="replace") for name in readable]
    settings += os.environ.get("PYTENSOR_FLAGS", "").split(",")
    return any(re.search(r"(?m)^\s*(base_)?compiledir\s*[=:]", text) for text in settings)


def _private_folder() -> str:
    """Return a folder that lasts between runs, unless another user could put code in it."""
    folder = Path(tempfile.gettempdir(), f"pmcore-{os.getuid()}")
    if not os.path.lexists(folder):
        folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid == os.getuid() and stat.filemode(found.st_mode) == "drwx------":
        return str(folder)
    fresh = tempfile.mkdtemp(prefix="pmcore-")
    atexit.register(shutil.rmtree, fresh, ignore_errors=True)
    return fresh
