"""How coreset fits differ from the full fit, over all items, persons and coreset sizes."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pmcore._compat import Result, groups_of
from pmcore._diagnostics.compare import errors
from pmcore._diagnostics.pair import Pair
from pmcore._plots.canvas import CORESET, FULL, GUIDE, Canvas, GivenAxes, as_text
from pmcore._plots.selection import abilities_of, worst
from pmcore._posterior.checks.alarms import MOST_SHIFT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ITEM_PARAMETERS = {"a": "Slope a", "b": "Intercept b", "c": "Guessing c", "u": "Ceiling u"}
_MEASURES = {
    "rms_shift": "Shift from the full fit ({unit}, rms)",
    "relative_error": "Relative error of the log-likelihood",
    "mad_items": "Mean over items of the sum of |Δ parameter|",
    "mad_abilities": "Mean of |Δθ| over persons",
}
_ABILITY_BINS, _MOST_NAMED = 40, 5


def plot_item_bias(full: Result, coreset: Result, *, axes: GivenAxes = None) -> "Figure":
    """Draw each item's coreset estimates minus its full ones, against the full ones.

    Bars show two of the full fit's posterior SDs or standard errors either way, so a point
    outside its bar is an error that matters. The five furthest out in each panel are named.

    Parameters
    ----------
    full, coreset : InferenceData or DataTree
        As for `compare`.
    axes : array of matplotlib.axes.Axes, optional
        Where to draw, one for each parameter; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each of the items' parameters.
    """
    pair = Pair.of(full, coreset)
    reference, core = pair.estimates
    names = pair.full.items.parameters
    canvas = Canvas.of(axes, len(names), (4.0, 3.0))
    for panel, name in zip(canvas.panels, names, strict=True):
        rows = (pair.variables == name).to_numpy()
        value, reach = reference.mean[rows], 2 * reference.sd[rows]
        bias = core.mean[rows] - value
        panel.vlines(value, -reach, reach, color=FULL, alpha=0.3, label=f"±2 {pair.unit}")
        size = np.clip(2000 / value.size, 5, 20)
        panel.scatter(value, bias, s=size, color=CORESET, linewidths=0, zorder=3, label="item")
        panel.axhline(0.0, color=GUIDE, linewidth=0.8)
        # One barely identified item's bar must not flatten all the others.
        known = reach[np.isfinite(reach)]
        limit = max(
            np.abs(bias).max(), np.quantile(known, 0.95, method="lower") if known.size else 0.0
        )
        panel.set_ylim(-1.2 * (limit or 1), 1.2 * (limit or 1))
        panel.set(
            xlabel=f"{_ITEM_PARAMETERS.get(name, name)}, full fit",
            ylabel=f"Coreset minus full {name}",
        )
        shifts, labels = np.abs(pair.shift[rows]), pair.variables.index[rows]
        outside = np.flatnonzero(shifts > 2)
        for k in outside[worst(shifts[outside], _MOST_NAMED, "")]:
            label = labels[k].removeprefix(f"{name}[").removesuffix("]")
            _name(panel, as_text(label), value[k], bias[k])
    return canvas.finish(f"Bias of {len(pair.full.items.labels):,} items")


def _name(panel: "Axes", text: str, x: float, y: float) -> None:
    """Write beside a point, on the side with more room."""
    side = 1 if x < np.mean(panel.get_xlim()) else -1
    place: dict = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
    panel.annotate(text, (x, y), (4 * side, 0), va="center", fontsize="small", **place)


def plot_ability_agreement(full: Result, coreset: Result, *, axes: GivenAxes = None) -> "Figure":
    """Draw the persons' coreset abilities, and their errors, against their full abilities.

    Persons are counted in bins, so the figure is as light for millions as for hundreds.

    Parameters
    ----------
    full, coreset : InferenceData or DataTree
        As for `compare`.
    axes : array of matplotlib.axes.Axes, optional
        Where to draw, two of them; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The abilities with the line of equality, and the differences with their mean by bin.
    """
    from matplotlib.colors import LogNorm

    pair = Pair.of(full, coreset)
    theta = abilities_of(pair.full, "full").ravel()
    other = abilities_of(pair.coreset, "coreset").ravel()
    error = other - theta
    canvas = Canvas.of(axes, 2, (4.6, 3.2))
    left, right = canvas.panels
    edges = np.histogram_bin_edges([theta.min(), theta.max(), other.min(), other.max()], 80)
    heights = np.linspace(-1.05, 1.05, 62) * (np.abs(error).max() or 1.0)
    counts = [
        np.histogram2d(theta, values, (edges, rows))[0].T
        for values, rows in ((other, edges), (error, heights))
    ]
    norm = LogNorm(1, max(10, *(count.max() for count in counts)))
    for panel, rows, count in zip((left, right), (edges, heights), counts, strict=True):
        mesh = panel.pcolormesh(
            edges, rows, np.ma.masked_equal(count, 0), norm=norm, rasterized=True
        )
        panel.set_xlabel("Ability θ, full fit")
    left.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
    left.set(ylabel="Ability θ, coreset fit", xlim=edges[[0, -1]], ylim=edges[[0, -1]])
    persons, thetas, totals = (
        np.histogram(theta, _ABILITY_BINS, weights=weights)[0] for weights in (None, theta, error)
    )
    seen = persons > 0
    right.plot(thetas[seen] / persons[seen], totals[seen] / persons[seen], CORESET, label="mean")
    right.axhline(0.0, color=GUIDE, linewidth=0.8)
    right.set_ylabel("Coreset minus full θ")
    right.legend(loc="upper center")
    right.figure.colorbar(mesh, ax=right, label="Persons")
    return canvas.finish(
        f"Abilities of {pair.full.abilities.sizes['person']:,} persons: mean absolute difference "
        f"{np.abs(error).mean():.2g}",
        legend=False,
    )


def plot_error_by_size(
    full: Result,
    fits: Iterable[Result] | Mapping[str, Iterable[Result]],
    *,
    measure: Literal["rms_shift", "relative_error", "mad_items", "mad_abilities"] = "rms_shift",
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw coreset fits' errors against the number of persons that they ended on.

    Parameters
    ----------
    full : InferenceData or DataTree
        The reference, as for `compare`.
    fits : list of results, or dict of such lists
        A dict gives a line for each key; a list, one for calibrated fits and one for the others.
        Every fit is a point, and the lines join the medians of fits of equal size.
    measure : {"rms_shift", "relative_error", "mad_items", "mad_abilities"}, default "rms_shift"
        Which figure of `compare` to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if measure not in _MEASURES:
        raise ValueError(f"measure is {measure!r}. Choose among {', '.join(_MEASURES)}.")
    named = isinstance(fits, Mapping) and not groups_of(fits)
    rows = []
    for key, group in fits.items() if named else [(None, fits)]:  # type: ignore[union-attr]
        for k, fit in enumerate([group] if groups_of(group) else group):
            pair = Pair.of(full, fit, f"fits[{key!r}][{k}]" if named else f"fits[{k}]")
            record = pair.coreset.record
            kind = "uncalibrated" if record.attrs["calibration"] == "none" else "calibrated"
            line = str(key) if named else kind
            rows.append((line, int(record["coreset_size"]), errors(pair)[measure]))
    if not rows:
        raise ValueError("fits is empty. Give a list of coreset fits of several sizes.")
    table = pd.DataFrame(rows, columns=["line", "size", "error"])
    canvas = Canvas.of(ax, 1, (7.0, 3.4))
    (axes,) = canvas.panels
    for k, (name, points) in enumerate(table.groupby("line", sort=False)):
        medians = points.groupby("size")["error"].median()
        axes.plot(medians.index, medians, "o-", color=f"C{k + 1}", label=name)
        axes.scatter(points["size"], points["error"], s=12, color=f"C{k + 1}", alpha=0.5)
    if measure == "rms_shift":
        axes.axhline(MOST_SHIFT, color=GUIDE, linestyle=":", label="limit of agreement")
    positive = table["error"][table["error"] > 0]
    if len(positive) == len(table):
        axes.set_yscale("log")
    else:
        # A coreset that grew to the full data can have no error at all.
        axes.set_yscale("symlog", linthresh=positive.min() if len(positive) else 1.0)
    axes.set_xscale("log")
    if len(sizes := np.unique(table["size"])) <= 8:
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.set_xticks([], minor=True)
    axes.set(xlabel="Persons in the coreset", ylabel=_MEASURES[measure].format(unit=pair.unit))
    return canvas.finish(
        f"Error against the fit to {int(pair.full.record['coreset_size']):,} persons"
    )
