"""The memory and CPUs that this process may use, within a container's or a batch job's limits.

Linux sets those by control groups, of version 1 or 2, and a group's limits bind all below it.
joblib and Dask read only the top group, which misses the limits of Slurm and systemd.
"""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")


def usable_memory() -> float:
    """Return the machine's memory in bytes, or the limit on it."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = (n for group in _groups("memory") for name in names for n in _numbers(group / name))
    return min([psutil.virtual_memory().total, *limits])


def usable_cpus() -> int:
    """Return how many CPUs the process may run on, and has the time quota to keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    allowed = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min(allowed, _cpu_quota()))


# Every evaluation of a likelihood asks.
@cache
def _cpu_quota() -> float:
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    found = ([n for name in names for n in _numbers(group / name)] for group in _groups("cpu"))
    # A group without a quota has only its period.
    return min((pair[0] / pair[1] for pair in found if len(pair) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's control group, and of the visible groups above it."""
    paths = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            # A container mounts its own group, and may still know it by the host's path.
            root, folder = mount.split()[3:5]
            inside = paths[kind].is_relative_to(root) and ".." not in paths[kind].parts
            below = paths[kind].relative_to(root) if inside else PurePosixPath()
            yield from (Path(folder, group) for group in (below, *below.parents))


def _numbers(path: Path) -> list[int]:
    """Return a file's positive numbers; "max" and -1 stand for no limit."""
    return [int(word) for word in _read(path).split() if word.isdigit() and int(word)]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
