"""Single parameters of a full and a coreset fit, with their uncertainty."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy

from pmcore._compat import Result, density
from pmcore._diagnostics.pair import INTERVAL, Pair
from pmcore._plots.canvas import CORESET, FULL, GUIDE, Canvas, GivenAxes, as_text
from pmcore._plots.selection import listed, worst

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROLES = (("full", FULL), ("coreset", CORESET))


def plot_forest(
    full: Result,
    coreset: Result,
    *,
    var_names: str | Sequence[str] | None = None,
    max_parameters: int = 20,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw both fits' 50% and 90% intervals, around the full fit's estimates.

    The unit is the full fit's posterior SD or standard error, because with many persons the
    intervals are too narrow to see on the parameters' own scale.

    Parameters
    ----------
    full, coreset : InferenceData or DataTree
        As for `compare`. A mode's intervals are normal, from its standard errors.
    var_names : str or list of str, optional
        Variables, such as "a", or rows of the comparison's ``summary()``, such as "a[q1]".
    max_parameters : int, default 20
        If there are more, show those with the largest shifts.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    pair = Pair.of(full, coreset)
    chosen, title = _choose(pair, var_names, max_parameters)
    centre, unit = pair.estimates[0].mean[chosen], pair.estimates[0].sd[chosen]
    canvas, rows = Canvas.of(ax, 1, (7.0, 0.8 + 0.28 * chosen.size)), -np.arange(chosen.size)
    (axes,) = canvas.panels
    for (role, colour), estimates, lift in zip(_ROLES, pair.estimates, (0.17, -0.17), strict=True):
        for mass, style in ((INTERVAL, {"linewidth": 1.2}), (0.5, {"linewidth": 3, "label": role})):
            lower, upper = (estimates.interval(mass)[:, chosen] - centre) / unit
            axes.hlines(rows + lift, lower, upper, color=colour, **style)  # type: ignore[arg-type]
        middle = (estimates.mean[chosen] - centre) / unit
        axes.scatter(middle, rows + lift, s=16, color="white", edgecolors=colour, zorder=3)
    axes.set_yticks(rows, [as_text(label) for label in pair.variables.index[chosen]])
    axes.axvline(0.0, color=GUIDE, linewidth=0.8, zorder=0)
    axes.set(xlabel=f"Distance from the full estimate ({pair.unit})", ylabel="Parameter")
    axes.set_ylim(rows[-1] - 0.6, 0.6)
    return canvas.finish(f"{title}: 50% and {INTERVAL:.0%} intervals")


def plot_density(
    full: Result,
    coreset: Result,
    *,
    var_names: str | Sequence[str] | None = None,
    max_parameters: int = 8,
    axes: GivenAxes = None,
) -> "Figure":
    """Draw both fits' marginal densities, in a panel for each parameter.

    Parameters
    ----------
    full, coreset : InferenceData or DataTree
        As for `compare`. A mode's density is normal, from its standard error.
    var_names : str or list of str, optional
        Variables, such as "a", or rows of the comparison's ``summary()``, such as "a[q1]".
    max_parameters : int, default 8
        If there are more, show those with the largest shifts.
    axes : array of matplotlib.axes.Axes, optional
        Where to draw, at least one for each parameter shown; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    pair = Pair.of(full, coreset)
    chosen, title = _choose(pair, var_names, max_parameters)
    canvas = Canvas.of(axes, chosen.size, (2.4, 1.8))
    for panel, k in zip(canvas.panels, chosen, strict=True):
        for (role, colour), estimates, line in zip(
            _ROLES, pair.estimates, ("-", "--"), strict=True
        ):
            if pair.full.is_posterior:
                grid, values = density(estimates.draws[..., k])
            else:
                normal = scipy.stats.norm(estimates.mean[k], estimates.sd[k])
                grid = normal.mean() + normal.std() * np.linspace(-4, 4, 161)
                values = normal.pdf(grid)
            panel.plot(grid, values, line, color=colour, label=role)
            panel.fill_between(grid, values, color=colour, alpha=0.15, linewidth=0)
        panel.set(xlabel=as_text(pair.variables.index[k]), yticks=[], ylim=(0, None))
        panel.locator_params(axis="x", nbins=3)
    return canvas.finish(title, ylabel="Density" if pair.full.is_posterior else "Normal density")


def _choose(
    pair: Pair, var_names: str | Sequence[str] | None, limit: int
) -> tuple[np.ndarray, str]:
    """Return the positions of the parameters to show, and a title that says which they are."""
    variables, labels = pair.variables, pair.variables.index
    wanted = np.ones(len(labels), bool)
    if var_names is not None:
        names = listed(var_names)
        if unknown := sorted(set(names) - {*variables, *labels}):
            raise ValueError(
                f"var_names has {unknown[0]!r}, which the fits lack. Choose among "
                f"{', '.join(variables.unique())}, or single parameters such as {labels[0]!r}."
            )
        wanted = variables.isin(names).to_numpy() | labels.isin(names)
    uncertain = np.all([np.isfinite(each.sd) & (each.sd > 0) for each in pair.estimates], axis=0)
    candidates = np.flatnonzero(wanted & uncertain)
    if not candidates.size:
        raise ValueError(
            f"No chosen parameter has {pair.unit} in both fits. Choose var_names that are not "
            "fixed, and fits that converged."
        )
    chosen = candidates[worst(np.abs(pair.shift[candidates]), limit, "max_parameters")]
    if chosen.size == candidates.size:
        return chosen, "Full and coreset fits"
    return chosen, f"The {chosen.size} worst-agreeing of {candidates.size:,} parameters"
