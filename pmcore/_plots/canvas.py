"""Empty figures, and the colours and labels that every plot shares."""

from math import ceil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Colours come from the active cycle, so that ArviZ's styles and the user's own apply.
FULL, CORESET, GUIDE = "C0", "C1", "0.45"
_COLUMNS, _LEAST_WIDTH, _LONGEST_LABEL = 4, 7.0, 19


def panels(count: int, size: tuple[float, float], **options: Any) -> tuple["Figure", list["Axes"]]:
    """Return a figure with ``count`` panels of ``size`` inches each, in rows of up to four."""
    # Importing pyplot picks a backend, which a user who never plots should not pay for.
    import matplotlib.pyplot as plt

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
    return figure, axes[:count]


def legend_below(figure: "Figure", axes: "Axes") -> None:
    """Put one panel's legend under the whole figure, where it hides no data."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def as_text(label: Any) -> str:
    """Keep both ends of a long label, and stop matplotlib from reading dollars as mathematics."""
    text, half = str(label), _LONGEST_LABEL // 2
    text = text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[-half:]}"
    return text.replace("$", r"\$")
