import os
from pathlib import Path

import pytest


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
