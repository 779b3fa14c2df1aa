import os
import runpy
from pathlib import Path

import pytest

# The workers fill the CPUs already, and idle BLAS threads spin. NumPy reads this at its import.
for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_xdist_auto_num_workers(config):
    """Keep within a container's quota. Each worker compiles for itself, so many gain little."""
    # Importing the whole package would hold up the workers' start.
    limits = runpy.run_path(str(config.rootpath / "pmcore" / "_limits.py"))
    return min(limits["usable_cpus"](), 4)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real response files, which may not be redistributed."""
    folder = os.environ.get("PMCORE_REAL_DATA")
    if not folder:
        pytest.skip("PMCORE_REAL_DATA is not set")
    return Path(folder)


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("PMCORE_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("Skipped tests count as failures because PMCORE_NO_SKIPS is set.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
