"""Which items work differently in which groups."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pmcore._plots.canvas import Canvas, as_text
from pmcore._plots.selection import worst

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_dif(
    table: pd.DataFrame, *, max_items: int = 30, max_groups: int = 40, ax: "Axes | None" = None
) -> "Figure":
    """Draw how much harder each item is in each group, and mark what is flagged.

    Parameters
    ----------
    table : pandas.DataFrame
        What `dif_table` returned, or some of its rows. Grey cells have too few answers.
    max_items, max_groups : int, default 30 and 40
        If there are more, show those with flags first, and then those with the largest gaps.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not (
        isinstance(table, pd.DataFrame) and len(table) and {"shift", "size", "flag"} <= {*table}
    ):
        raise ValueError("table is not from pmcore.dif_table, or is empty. Call that first.")
    items, groups = (table.index.unique(level) for level in ("item", "group"))
    shift, size, flag = (
        table[name].astype(float).unstack().reindex(index=items, columns=groups).to_numpy()
        for name in ("shift", "size", "flag")
    )
    badness = np.nan_to_num(size + 100 * flag)
    rows = np.sort(worst(badness.max(axis=1), max_items, "max_items"))
    columns = np.sort(worst(badness.max(axis=0), max_groups, "max_groups"))
    shift, flag = (each[np.ix_(rows, columns)] for each in (shift, flag))
    canvas = Canvas.of(ax, 1, (3.0 + 0.22 * columns.size, 1.2 + 0.2 * rows.size))
    (axes,), limit = canvas.panels, max(np.abs(np.nan_to_num(shift)).max(), 0.5)
    axes.set_facecolor("0.8")
    image = axes.imshow(shift, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    marked = np.nonzero(flag == 1)
    axes.scatter(marked[1], marked[0], s=22, color="black", edgecolors="white", label="flagged")
    names = [as_text(label) for label in groups[columns]]
    axes.set_xticks(np.arange(columns.size), names, rotation=90 * (sum(map(len, names)) > 40))
    axes.set_yticks(np.arange(rows.size), [as_text(label) for label in items[rows]])
    axes.set(xlabel="Group", ylabel="Item")
    axes.grid(False)
    axes.figure.colorbar(image, ax=axes, label="Logits harder than in the other groups")
    return canvas.finish(
        f"DIF of {rows.size} of {len(items):,} items in {columns.size} of {len(groups):,} groups"
    )
