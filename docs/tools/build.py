"""Build the manual as a site in ``site/``.

Zensical has no hooks, so the finished pages are first written to ``build/manual``.
"""

import argparse
import shutil
import subprocess
import sys

from outputs import with_outputs
from pages import ROOT, all_pages

STAGE = ROOT / "build" / "manual"


def main() -> None:
    """Run the pages' code and build the site. A block that raises or a broken link fails it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--run", nargs="*", metavar="PAGE", help="run only the code of these, such as tutorial.md"
    )
    pages = all_pages()
    chosen = parser.parse_args().run
    if unknown := set(chosen or []) - set(pages):
        parser.error(f"there is no page {', '.join(sorted(unknown))}")

    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGE, ignore=shutil.ignore_patterns("tools", "*.md"))
    shutil.copy(ROOT / "CITATION.cff", STAGE)
    for name, text in pages.items():
        path = STAGE / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            with_outputs(text, path) if chosen is None or name in chosen else text, "utf-8"
        )

    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    sys.exit(subprocess.run(command, cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
