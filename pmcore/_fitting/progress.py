"""The line that shows how a fit is going."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

_COMPILING = "Compiling pmcore's kernels for this computer. This happens only once"


class _Line(event.Listener):
    """Shows the fit's latest step, except while Numba compiles."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.text, self.depth = progress, "MAP", 0
        self.task = progress.add_task(self.text, total=None)

    def show(self, passes: int, rows: int, distance: float) -> None:
        self.text = f"MAP: pass {passes}, on {rows:,} rows, {distance:.2g} standard errors to go"
        self._update()

    def on_start(self, _: event.Event) -> None:
        self.depth += 1
        self._update()

    def on_end(self, _: event.Event) -> None:
        # Another thread may have begun to compile before this line was there.
        self.depth = max(self.depth - 1, 0)
        self._update()

    def _update(self) -> None:
        self.progress.update(self.task, description=_COMPILING if self.depth else self.text)


@contextmanager
def progress_line(visible: bool) -> Iterator[Callable[[int, int, float], None]]:
    """Yield a function of the passes so far, the rows in use and the distance to go."""
    if not visible:
        yield lambda *_: None
        return
    with Progress(SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()) as shown:
        line = _Line(shown)
        with event.install_listener("numba:compile", line):
            yield line.show
        shown.update(line.task, total=1, completed=1)
