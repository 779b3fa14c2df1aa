"""Upgrades, read-only machines, containers and old dependencies."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numba
import numpy as np
import psutil
import pytest

import pmcore
from pmcore import _folders, _limits
from pmcore._kernels import simd
from pmcore._passes.threads import thread_count

ROOT, PACKAGE = Path(__file__).parents[2], Path(pmcore.__file__).parent


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def python(code, folder, prefix=(), **options):
    command = [*prefix, sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


KERNEL = """
from pmcore._data.codes import OFFSET
from pmcore._kernels.part import part
from pmcore._kernels.simd import kernel

@kernel
def whole(x):
    return part(x) + OFFSET
"""
PART = "from pmcore._kernels.simd import helper\n@helper\ndef part(x):\n    return {} * x\n"


@pytest.mark.long(both_stacks=True)
def test_kernels_on_disk_follow_their_helpers_and_constants(tmp_path):
    package = tmp_path / "pmcore"
    files = {
        name: (PACKAGE / name).read_text()
        for name in ("_kernels/simd.py", "_kernels/instructions.py", "_kernels/disk_cache.py")
    }
    write(package, files | {"__init__.py": "", "_kernels/whole.py": KERNEL})
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    code = "from pmcore._kernels.whole import whole; print(whole(1), len(whole.stats.cache_hits))"

    def after(files):
        write(package, files)
        return python(code, tmp_path, env=environment)

    assert after({"_kernels/part.py": PART.format(2), "_data/codes.py": "OFFSET = 10"}) == [
        "12",
        "0",
    ]
    assert after({"_data/codes.py": "OFFSET = 10\nUNUSED = 1"}) == ["12", "1"]
    assert after({"_kernels/unrelated.py": PART.format(5)}) == ["12", "1"]
    assert after({"_kernels/part.py": PART.format(3)}) == ["13", "0"]
    assert after({"_data/codes.py": "OFFSET = 20"}) == ["23", "0"]
    assert len(list(package.rglob("*.nbi"))) == 1


def test_a_kernel_runs_with_no_place_for_its_cache():
    # Code without a file has none.
    assert simd.kernel(eval("lambda x: x + 1"))(1) == 2


def test_a_kernel_runs_when_its_cache_cannot_be_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    kernel = simd.kernel(lambda x: x + 1)

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(kernel._cache._cache_file, "save", full)
    assert kernel(1) == 2


@pytest.mark.parametrize("name", ["FunctionCache", "IndexDataCacheFile"])
def test_a_kernel_runs_without_the_private_names_of_numbas_cache(name, monkeypatch):
    monkeypatch.delattr(f"numba.core.caching.{name}")
    assert simd.kernel(lambda x: x + 1)(1) == 2


FIT = """
import os
assert not any(os.access(folder, os.W_OK) for folder in ("pmcore/_kernels", os.environ["HOME"]))
import pmcore
assert os.path.samefile(pmcore.__path__[0], "pmcore")
data = pmcore.simulate(2000, 8, a=1.5, b=0.0, random_seed=0)["responses"]
fit = pmcore.find_map(pmcore.two_pl(data, abilities="marginal"), progressbar=False)
print(pmcore.item_table(fit)["a"].mean())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's permissions")
@pytest.mark.long
def test_a_fit_needs_neither_the_install_nor_the_home_to_be_writable(tmp_path):
    install, home, temporary = (tmp_path / name for name in ("install", "home", "temporary"))
    shutil.copytree(PACKAGE, install / "pmcore", ignore=shutil.ignore_patterns("__pycache__"))
    home.mkdir()
    temporary.mkdir()
    locked = [home, install, *(path for path in install.rglob("*") if path.is_dir())]
    environment = {"HOME": str(home), "TMPDIR": str(temporary), "PATH": os.environ["PATH"]}
    environment |= {name: value for name, value in os.environ.items() if "OPENBLAS" in name}
    # Root may write anywhere, until it gives up its capabilities.
    prefix = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] * (os.geteuid() == 0)
    for folder in locked:
        folder.chmod(0o555)
    try:
        (slope,) = python(FIT, install, prefix, env=environment)
    finally:
        for folder in locked:
            folder.chmod(0o755)
    assert float(slope) == pytest.approx(1.5, abs=0.15)
    assert list(temporary.rglob("*.nbi"))


@pytest.fixture
def no_home(monkeypatch, tmp_path):
    """An environment whose home cannot be made, before PyTensor's import."""
    environment = {"HOME": os.devnull}
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delitem(sys.modules, "pytensor")
    return environment


def test_the_users_own_folders_and_flags_are_kept(no_home, tmp_path):
    write(tmp_path, {"rc": "[global]\nbase_compiledir = mine\n"})
    for chosen in (
        {"HOME": str(tmp_path)},
        {"XDG_CACHE_HOME": str(tmp_path), "PYTENSOR_FLAGS": "cxx=,compiledir=mine"},
        {"XDG_CACHE_HOME": str(tmp_path), "PYTENSORRC": str(tmp_path / "rc")},
    ):
        no_home.clear()
        no_home.update({"HOME": os.devnull} | chosen)
        _folders.provide_cache_folders()
        assert no_home == {"HOME": os.devnull} | chosen


def test_the_users_variables_outlast_an_import_that_needs_others(no_home, tmp_path, monkeypatch):
    chosen = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "PYTENSOR_FLAGS": "cxx="}
    no_home.update(chosen)
    seen = {}
    monkeypatch.setattr(_folders, "import_module", lambda _: seen.update(no_home))
    _folders.provide_cache_folders()
    assert seen["PYTENSOR_FLAGS"].startswith(f"cxx=,base_compiledir='{tmp_path}")
    assert seen["XDG_CACHE_HOME"].startswith(str(tmp_path))
    assert no_home.items() >= chosen.items()


def test_a_cache_folder_that_others_can_write_to_is_not_used(no_home, tmp_path):
    usual = tmp_path / f"pmcore-{os.getuid()}"
    usual.mkdir()
    usual.chmod(0o777)
    _folders.provide_cache_folders()
    used = Path(no_home["XDG_CACHE_HOME"])
    assert used != usual
    assert used.stat().st_mode & 0o777 == 0o700


V2 = "30 24 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "33 32 0:30 {root} {top}/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {root} {top}/cpuset ro - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {root} {top}/memory ro - cgroup cgroup rw,memory\n"
    "42 32 0:39 / {top}/unified rw - cgroup2 cgroup2 rw"
)
V1_GROUPS = "4:memory:{0}\n3:cpuset:/\n2:cpu,cpuacct:{0}\n0::/"
MB_100 = "100000000\n"


def v1_files(group, memory, quota):
    return {
        f"memory/{group}/memory.limit_in_bytes": memory,
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": "100000\n",
    }


# The process's groups, the mounts, the group that is mounted, and the groups' files.
LIMITED = {
    "v2 container": ("0::/", V2, "/", {"memory.max": MB_100, "cpu.max": "250000 100000\n"}),
    "v2 batch job": (
        "0::/slurm/job/step",
        V2,
        "/",
        {
            "slurm/job/step/memory.max": "max\n",
            "slurm/job/step/cpu.max": "600000 100000\n",
            "slurm/job/memory.max": MB_100,
            "slurm/job/cpu.max": "150000 50000\n",
            "slurm/cpu.max": "max 100000\n",
            "slurm/other/memory.max": "1000\n",
        },
    ),
    "v1 container": (
        V1_GROUPS.format("/docker/f0"),
        V1,
        "/docker/f0",
        v1_files(".", MB_100, "300000"),
    ),
    "v1 batch job": (V1_GROUPS.format("/job/step"), V1, "/", v1_files("job", MB_100, "300000")),
}
FREE = {
    "v2": ("0::/", V2, "/", {"memory.max": "max\n", "cpu.max": "max 100000\n"}),
    "v1": (V1_GROUPS.format("/"), V1, "/", v1_files(".", "9223372036854771712\n", "-1\n")),
    "none": ("", "", "/", {}),
}


@pytest.fixture
def control_groups(request, tmp_path, monkeypatch):
    groups, mounts, root, files = request.param
    write(tmp_path / "top", files)
    write(tmp_path, {"cgroup": groups, "mountinfo": mounts.format(root=root, top=tmp_path / "top")})
    monkeypatch.setattr(_limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(_limits, "_cpu_quota", _limits._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    previous = pmcore.set_threads(100)
    yield
    pmcore.set_threads(previous)


@pytest.mark.parametrize("control_groups", LIMITED.values(), ids=LIMITED, indirect=True)
def test_a_containers_limits_hold(control_groups):
    assert (thread_count(), _limits.usable_memory()) == (3, 1e8)
    responses = pmcore.as_responses(np.zeros((10_000, 1_000), np.uint8))
    with pytest.raises(MemoryError, match="this process may use"):
        responses.to_pandas()


@pytest.mark.parametrize("control_groups", FREE.values(), ids=FREE, indirect=True)
def test_without_limits_the_machine_counts(control_groups):
    assert (thread_count(), _limits.usable_memory()) == (64, psutil.virtual_memory().total)


def test_ci_runs_on_the_declared_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    users = [name for name in extras if name not in ("bench", "test", "docs", "lint")]
    declared = " ".join([*project["dependencies"], *(r for name in users for r in extras[name])])
    pinned = re.findall(r"(?m)^([\w-]+)==([\d.]+)\.\*$", (ROOT / ".ci" / "floors.txt").read_text())
    assert dict(pinned) == dict(re.findall(r"([\w-]+)(?:\[\S+\])?>=([\d.]+)", declared))


def test_the_citation_names_this_release():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_installed_package_offers_its_types():
    assert (PACKAGE / "py.typed").is_file()
