"""Add the site's pages that are not in docs/: the README, the examples and the docstrings."""

import ast
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import pmcore

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
SCRIPTS = [*sorted(EXAMPLES.glob("*.py")), *sorted(EXAMPLES.glob("*/*.py"))]
NAMES = sorted(pmcore.__all__, key=str.lower)


def on_config(config: MkDocsConfig) -> None:
    """List the pages of ``examples/`` and ``api/`` in the navigation."""
    folders = {
        "examples/": [
            {"All scripts": "examples/index.md"},
            *({_name(script): f"examples/{_name(script)}.md"} for script in SCRIPTS),
        ],
        "api/": [{name: f"api/{name}.md"} for name in NAMES],
    }

    def fill(entry: Any) -> Any:
        if isinstance(entry, dict):
            return {title: fill(below) for title, below in entry.items()}
        return list(map(fill, entry)) if isinstance(entry, list) else folders.get(entry, entry)

    config.nav = fill(config.nav)


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Make the pages."""
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8"),
        "licence.md": "# Licence\n\n" + (ROOT / "LICENSE").read_text("utf-8"),
        "examples/index.md": "# Examples\n\n| Script | What it does |\n|---|---|\n",
    }
    for script in SCRIPTS:
        name, source = _name(script), script.read_text("utf-8")
        summary = (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
        pages["examples/index.md"] += f"| [{name}]({name}.md) | {summary} |\n"
        # A `py` fence is shown but not run.
        pages[f"examples/{name}.md"] = f"# examples/{name}\n\n````py\n{source}````\n"
    pages |= {f"api/{name}.md": f"::: pmcore.{name}\n" for name in NAMES}
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    files.append(File.generated(config, "CITATION.cff", abs_src_path=str(ROOT / "CITATION.cff")))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Turn links that are written for the repository into links within the site."""
    if page.file.src_uri == "reference.md":
        markdown = re.sub(r"(?<!\[)`(\w+)(\([^`]*\))?`", _link_to_docstring, markdown)
    # The README is a folder above the other pages.
    up = "" if page.file.src_uri == "index.md" else r"\.\./"
    for target, moved in {
        "docs/": "",
        r"README\.md": "index.md",
        "LICENSE": "licence.md",
        r"CITATION\.cff": "CITATION.cff",
        r"(examples/[\w/]+\.py)": r"\1.md",
        r"examples[\w/]*(?=\))": "examples/index.md",
    }.items():
        markdown = re.sub(rf"(?<=\]\(){up}{target}", moved, markdown)
    return markdown


def _name(script: Path) -> str:
    return script.relative_to(EXAMPLES).as_posix()


def _link_to_docstring(code: re.Match[str]) -> str:
    return f"[{code[0]}](api/{code[1]}.md)" if code[1] in NAMES else code[0]
