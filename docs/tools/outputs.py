"""Run a page's Python blocks in one namespace, and show what they print and draw under them."""

import io
import re
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

# A block, and the picture that follows it if there is one.
BLOCK = re.compile(
    r"(?ms)^(?P<block>```python\n(?P<code>.*?)^```)$"
    r"(?P<picture>\n\n!\[[^\]]*\]\((?P<file>[^)]+)\))?"
)
# The last state of a progress line, which ends in its clock.
PROGRESS = re.compile(r"(?m)^.* \d:\d\d:\d\d *\n")
# pandas fits a table to the terminal by dropping columns. On the site, a wide one scrolls.
WHOLE_TABLES = (
    *("display.max_columns", None),
    *("display.max_colwidth", None),
    *("display.expand_frame_repr", False),
)


def with_outputs(markdown: str, page: Path) -> str:
    """Add the outputs to the text of `page`, and save its figures beside it.

    A picture that directly follows a block is drawn afresh, if the block draws one.
    """
    plt.switch_backend("agg")
    names: dict[str, object] = {"__name__": "page"}

    def with_output(block: re.Match[str]) -> str:
        # Blank lines give a traceback the page's own line numbers.
        line = markdown.count("\n", 0, block.start("code"))
        text = _run("\n" * line + block["code"], page.name, names)
        shown = block["block"]
        if text:
            shown += f"\n\n````{{.text .output}}\n{text}\n````"
        shown += block["picture"] or ""
        for position, number in enumerate(plt.get_fignums()):
            file = block["file"]
            if position or not file:
                file = f"images/{page.stem}_{line}_{position}.png"
                shown += f"\n\n![What the code draws]({file})"
            plt.figure(number).savefig(page.parent / file, dpi=110)
        plt.close("all")
        return shown

    with tempfile.TemporaryDirectory() as folder, chdir(folder), pd.option_context(*WHOLE_TABLES):
        return BLOCK.sub(with_output, markdown)


def _run(code: str, filename: str, names: dict[str, object]) -> str:
    """Return what the code prints, with the warnings that are addressed to it."""
    printed = io.StringIO()

    def show(message: Warning, category: type[Warning], source: str, *_: object) -> None:
        if source == filename:
            print(f"{category.__name__}: {message}", file=printed)

    with warnings.catch_warnings(), redirect_stdout(printed):
        warnings.showwarning = show
        warnings.simplefilter("always", UserWarning)
        for category in (DeprecationWarning, FutureWarning, RuntimeWarning):
            warnings.filterwarnings("error", category=category, module=r"page$|pmcore\b")
        exec(compile(code, filename, "exec"), names)
    return PROGRESS.sub("", printed.getvalue()).strip("\n").rstrip()
