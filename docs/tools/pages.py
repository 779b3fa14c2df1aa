"""The site's pages: those in docs/, the README, the examples and one for each public name."""

import ast
import re
from pathlib import Path

import pmcore

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
NAMES = sorted(pmcore.__all__, key=str.lower)


def all_pages() -> dict[str, str]:
    """Return the Markdown of every page, by its path within the site."""
    pages = {
        "index.md": _with_site_links((ROOT / "README.md").read_text("utf-8"), root=""),
        "licence.md": "# Licence\n\n" + (ROOT / "LICENSE").read_text("utf-8"),
    }
    for path in sorted((ROOT / "docs").glob("*.md")):
        pages[path.name] = _with_site_links(path.read_text("utf-8"), root="../")
    pages["reference.md"] = re.sub(
        r"(?<!\[)`(\w+)(\([^`]*\))?`", _link_to_docstring, pages["reference.md"]
    )
    for name in NAMES:
        pages[f"api/{name}.md"] = f"---\ntitle: {name}\n---\n\n::: pmcore.{name}\n"
    return pages | _example_pages()


def _example_pages() -> dict[str, str]:
    pages = {"examples/index.md": "# Examples\n\n| Script | What it does |\n|---|---|\n"}
    for script in [*sorted(EXAMPLES.glob("*.py")), *sorted(EXAMPLES.glob("*/*.py"))]:
        name, source = script.relative_to(EXAMPLES).as_posix(), script.read_text("utf-8")
        summary = (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
        pages["examples/index.md"] += f"| [{name}]({name}.md) | {summary} |\n"
        # A `py` fence is shown but not run.
        pages[f"examples/{name}.md"] = f"# {script.name}\n\n````py\n{source}````\n"
    return pages


def _with_site_links(markdown: str, root: str) -> str:
    """Turn links into the repository, whose top folder is at `root`, into links within the site."""
    for target, moved in {
        "docs/": "",
        r"README\.md": "index.md",
        "LICENSE": "licence.md",
        r"CITATION\.cff": "CITATION.cff",
        r"(examples/[\w/]+\.py)": r"\1.md",
        r"examples[\w/]*(?=\))": "examples/index.md",
    }.items():
        markdown = re.sub(rf"(?<=\]\(){re.escape(root)}{target}", moved, markdown)
    return markdown


def _link_to_docstring(code: re.Match[str]) -> str:
    return f"[{code[0]}](api/{code[1]}.md)" if code[1] in NAMES else code[0]
