"""Run each page's Python blocks in one namespace, and show what they print and draw under them."""

import base64
import io
import re
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from typing import Any

import matplotlib.pyplot as plt
from mkdocs.structure.pages import Page

BLOCK = re.compile(r"(?ms)^```python\n(.*?)^```$")
# The last state of a progress line, which ends in its clock.
PROGRESS = re.compile(r"(?m)^.* \d:\d\d:\d\d *\n")


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Add the outputs. A block that raises stops the build."""
    plt.switch_backend("agg")
    names: dict[str, Any] = {"__name__": "page"}

    def with_output(block: re.Match[str]) -> str:
        # Blank lines give a traceback the page's own line numbers.
        code = "\n" * markdown.count("\n", 0, block.start(1)) + block[1]
        text = _run(code, page.file.src_uri, names)
        printed = [f"````{{.text .output}}\n{text}\n````"] if text else []
        return "\n\n".join([block[0], *printed, *_take_figures()])

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return BLOCK.sub(with_output, markdown)


def _run(code: str, filename: str, names: dict[str, Any]) -> str:
    """Return what the code prints, with the warnings that are addressed to it."""
    printed = io.StringIO()

    def show(message: Warning, category: type[Warning], source: str, *_: Any) -> None:
        if source == filename:
            print(f"{category.__name__}: {message}", file=printed)

    with warnings.catch_warnings(), redirect_stdout(printed):
        warnings.showwarning = show
        warnings.simplefilter("always", UserWarning)
        for category in (DeprecationWarning, FutureWarning, RuntimeWarning):
            warnings.filterwarnings("error", category=category, module=r"page$|pmcore\b")
        exec(compile(code, filename, "exec"), names)
    return PROGRESS.sub("", printed.getvalue()).strip("\n").rstrip()


def _take_figures() -> list[str]:
    """Close the open figures, and return them as images."""
    images = []
    for number in plt.get_fignums():
        png = io.BytesIO()
        plt.figure(number).savefig(png, format="png", dpi=110)
        data = base64.b64encode(png.getvalue()).decode()
        images.append(f'<p><img alt="What the code draws" src="data:image/png;base64,{data}"></p>')
    plt.close("all")
    return images
