"""Empty figures, and the colours and labels that every plot shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GivenAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

# Colours come from the active cycle, so that ArviZ's styles and the user's own apply.
FULL, CORESET, GUIDE = "C0", "C1", "0.45"
_COLUMNS, _LEAST_WIDTH, _LONGEST_LABEL = 4, 7.0, 19


@dataclass(frozen=True)
class Canvas:
    """A plot's panels. On a figure that is not its ``own``, it draws nothing outside them."""

    figure: "Figure"
    panels: list["Axes"]
    own: bool

    @classmethod
    def of(
        cls, given: GivenAxes, count: int, size: tuple[float, float], **options: Any
    ) -> "Canvas":
        """Take the ``given`` axes, or make panels of ``size`` inches, in rows of up to four."""
        # Importing pyplot picks a backend, which a user who never plots should not pay for.
        import matplotlib.pyplot as plt

        if given is not None:
            axes = list(np.ravel(np.asarray(given, object)))
            if len(axes) < count or not all(isinstance(each, plt.Axes) for each in axes):
                raise ValueError(
                    f"This plot needs {count} matplotlib axes, and got {len(axes)} x "
                    f"{type(next(iter(axes), None)).__name__}. Make them with plt.subplots."
                )
            return cls(axes[0].figure.figure, axes[:count], own=False)
        rows = ceil(count / _COLUMNS)
        columns = ceil(count / rows)
        inches = (max(size[0] * columns, _LEAST_WIDTH), size[1] * rows + 1.0)
        figure, grid = plt.subplots(
            rows, columns, figsize=inches, layout="constrained", squeeze=False, **options
        )
        axes = list(grid.flat)
        for spare in range(count, len(axes)):
            axes[spare].remove()
            axes[spare - columns].tick_params(labelbottom=True)
        return cls(figure, axes[:count], own=True)

    def finish(self, title: str, *, legend: bool = True, ylabel: str = "") -> "Figure":
        """Add the title, a legend of all the panels' labels, and a label that they share."""
        first = self.panels[0]
        pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in self.panels)
        entries = {label: handle for each in pairs for handle, label in each}
        handles, labels = list(entries.values()), list(entries)
        if self.own:
            self.figure.suptitle(title)
            if ylabel:
                self.figure.supylabel(ylabel, fontsize="medium")
            if legend:
                # At this font, an inch holds about 13 letters, and a handle is as long as 8.
                fitting = int(13 * self.figure.get_figwidth()) // (
                    max(map(len, labels), default=0) + 8
                )
                columns = max(min(len(labels) if len(labels) <= 4 else 3, fitting), 1)
                self.figure.legend(
                    handles, labels, frameon=False, loc="outside lower center", ncols=columns
                )
            return self.figure
        if not first.get_title():
            first.set_title(title, fontsize="medium")
        if ylabel:
            first.set_ylabel(ylabel)
        if legend:
            first.legend(handles, labels, fontsize="small")
        return self.figure


def as_text(label: object) -> str:
    """Keep both ends of a long label, and stop matplotlib from reading dollars as mathematics."""
    text, half = str(label), _LONGEST_LABEL // 2
    text = text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[-half:]}"
    return text.replace("$", r"\$")
