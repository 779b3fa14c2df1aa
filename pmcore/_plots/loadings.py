"""Which items measure which scales."""

from typing import TYPE_CHECKING

import numpy as np

from pmcore._compat import Result
from pmcore._plots.canvas import Canvas, as_text
from pmcore._plots.selection import worst
from pmcore._results.format import Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Tables of loadings customarily leave out those below 0.3. Beyond 12 scales, numbers do not fit.
_SALIENT, _MOST_NUMBERED = 0.3, 12


def plot_loadings(fit: Result, *, max_items: int = 60, ax: "Axes | None" = None) -> "Figure":
    """Draw the standardised loadings as a heat map, with the items sorted by their main scale.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A result with items on several scales. `rotate` exploratory factors first. Loadings from
        0.3 up are written out, and grey cells are those that the model fixes at 0.
    max_items : int, default 60
        If there are more, show each scale's strongest items.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    stored = Stored.of(fit)
    items = stored.items
    if "loading" not in items.reported or items.scales is None:
        raise ValueError(
            "fit has no loadings, since each item is on one scale. pmcore.item_table has its "
            "slopes; for factors, fit irt_model(responses, scales=2)."
        )
    loads, size = items.set.loads[items.first_versions], items.set.n_scales
    loadings = stored.statistics["loading"].to_numpy().mean(axis=(0, 1))[items.first_versions]
    # A bifactor model's items all have the general scale, so their specific ones sort them.
    strength = np.abs(loadings) * ~(loads.all(axis=0) & ~loads.all())
    main, top = strength.argmax(axis=1), np.abs(loadings).max(axis=1)
    order = np.lexsort((-strength.max(axis=1), main))
    rank = np.arange(order.size) - np.searchsorted(main[order], main[order])
    rows = order[np.sort(worst(top[order] / 10 - rank, max_items, "max_items"))]
    shown = np.where(loads, loadings, np.nan)[rows]

    canvas = Canvas.of(ax, 1, (2.5 + min(0.6 * size, 8.0), 0.8 + 0.18 * rows.size))
    (axes,) = canvas.panels
    axes.set_facecolor("0.8")
    image = axes.imshow(shown, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for row, column in np.argwhere((np.abs(shown) >= _SALIENT) & (size <= _MOST_NUMBERED)):
        value = shown[row, column]
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=8)
    names = [as_text(name) for name in items.scales.names]
    axes.set_xticks(np.arange(size), names, rotation=90 * (sum(map(len, names)) > 40))
    labels = [as_text(label) for label in items.labels[items.first_versions][rows]]
    axes.set_yticks(np.arange(rows.size), labels, size=8)
    axes.set(xlabel="Scale", ylabel="Item")
    axes.grid(False)
    axes.figure.colorbar(image, ax=axes, label="Standardised loading", aspect=40)
    rotation = stored.record.attrs.get("rotation", "no" if loads.all() else "")
    some = f"{rows.size} of " * (rows.size < len(loads))
    title = f"Loadings of {some}{len(loads):,} items" + f", with {rotation} rotation" * bool(
        rotation
    )
    return canvas.finish(title, legend=False)
