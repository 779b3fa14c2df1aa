"""How one fit went: its convergence and its coreset."""

from typing import TYPE_CHECKING

import numpy as np

from pmcore._compat import Result
from pmcore._diagnostics.pair import is_full_data
from pmcore._plots.canvas import CORESET, FULL, GUIDE, Canvas, GivenAxes
from pmcore._plots.selection import abilities_of
from pmcore._results.format import Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_convergence(fit: Result, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the distance left to the optimum at each step, in standard errors.

    Steps on a coreset approach the coreset's own optimum. Only the distances from the full data's
    optimum say whether the answer is right.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned; of the latter, this shows the search for the mode.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    record = Stored.of(fit).record
    distance, rows = record["trace_distance"].to_numpy(), record["trace_rows"].to_numpy()
    if not distance.size:
        raise ValueError("fit stopped before its first step. Resume it with start=fit.")
    is_full, steps = record["trace_is_full"].to_numpy().astype(bool), np.arange(distance.size) + 1
    canvas = Canvas.of(ax, 1, (7.0, 3.4))
    (axes,) = canvas.panels
    if not is_full.all():
        on_coreset = np.where(is_full, np.nan, distance)
        axes.plot(
            steps, on_coreset, ".-", color=CORESET, linewidth=1, label="from the coreset's optimum"
        )
    if is_full.any():
        axes.plot(steps[is_full], distance[is_full], "o-", color=FULL, label="from the full data's")
    if (final := float(record["distance"])) > 0:
        axes.axhline(final, color=FULL, linestyle=":", label=f"at the end: {final:.2g}")
    for k in np.flatnonzero(np.diff(rows)) + 1:
        axes.axvline(k + 0.5, color=GUIDE, linewidth=0.8)
        place = {
            "transform": axes.get_xaxis_transform(),
            "rotation": 90,
            "va": "bottom",
            "ha": "right",
        }
        axes.text(k + 0.5, 0.02, f"grown to {rows[k]:,}", place, color=GUIDE, fontsize="small")
    if (distance > 0).any():
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="Step", ylabel="Distance (standard errors, rms)")
    axes.locator_params(axis="x", integer=True)
    outcome = "Converged" if record["converged"] else f"Not converged ({record.attrs['stop']})"
    return canvas.finish(
        f"{outcome} on {int(record['coreset_size']):,} rows; "
        f"{int(record['n_passes'])} passes over the data in all"
    )


def plot_weights(fit: Result, *, axes: GivenAxes = None) -> "Figure":
    """Draw the coreset's weights against ability, and their distribution.

    The title gives Kish's effective size, ``sum(w)**2 / sum(w**2)``. Far fewer than the coreset's
    persons means that a few of them carry the fit, and that a larger coreset is safer.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned from a coreset.
    axes : array of matplotlib.axes.Axes, optional
        Where to draw, two of them; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    stored = Stored.of(fit)
    if is_full_data(stored):
        raise ValueError(
            "fit ended on the full data, so it has no coreset weights. "
            "Fit with a coreset_size well below the number of persons."
        )
    index, weight = (stored.groups["coreset"][name].to_numpy() for name in ("index", "weight"))
    theta, weight = abilities_of(stored)[index[weight > 0]], weight[weight > 0]
    theta = theta.reshape(weight.size, -1).mean(axis=1)
    canvas = Canvas.of(axes, 2, (3.8, 3.2), sharey=True, width_ratios=[3, 1])
    left, right = canvas.panels
    opacity = float(np.clip(1500 / weight.size, 0.1, 0.7))
    left.scatter(theta, weight, s=8, color=CORESET, alpha=opacity, linewidths=0, rasterized=True)
    left.axhline(weight.mean(), color=GUIDE, linestyle=":", label="equal weights")
    left.set(xlabel="Ability θ", ylabel="Weight (persons represented)")
    left.legend(loc="upper right")
    # Calibration can spread weights over orders of magnitude.
    wide = weight.max() > 100 * weight.min()
    left.set_yscale("log" if wide else "linear")
    edges = (np.geomspace if wide else np.linspace)(weight.min() / 1.05, weight.max() * 1.05, 41)
    right.stairs(*np.histogram(weight, edges), orientation="horizontal", fill=True, color=CORESET)
    right.set(xlabel="Persons", yscale=left.get_yscale(), ylim=left.get_ylim())
    return canvas.finish(
        f"Weights of {weight.size:,} of {stored.n_persons:,} persons: "
        f"effective size {weight.sum() ** 2 / np.sum(weight**2):,.0f}",
        legend=False,
    )
