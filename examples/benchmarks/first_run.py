"""The README's example as a whole process: with empty compiler caches, and then again."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import parser, row, start


def main():
    quick = parser(__doc__).parse_args().quick
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    example = re.search(r"(?ms)^```python\n(.*?)^```", readme)[1]

    def seconds(code, **environment):
        began = time.perf_counter()
        command = [sys.executable, "-c", code]
        subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
        return f"{time.perf_counter() - began:.1f} s"

    start("First ever run", "Next run", "Importing PyMC alone")
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        caches = {} if quick else empty
        row(*(seconds(code, **caches) for code in (example, example, "import pymc")))


if __name__ == "__main__":
    main()
