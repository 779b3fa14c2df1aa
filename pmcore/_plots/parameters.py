"""Single parameters of a full and a coreset fit, with their uncertainty."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import scipy

from pmcore._compat import Result, density, forest
from pmcore._diagnostics.pair import INTERVAL, Estimates, Pair
from pmcore._plots.canvas import CORESET, FULL, GUIDE, as_text, legend_below, panels
from pmcore._plots.selection import listed, worst

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROLES = (("full", FULL), ("coreset", CORESET))


def plot_forest(
    full: Result,
    coreset: Result,
    *,
    var_names: str | Sequence[str] | None = None,
    max_parameters: int = 20,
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

    Returns
    -------
    matplotlib.figure.Figure
    """
    pair = Pair.of(full, coreset)
    chosen, title = _choose(pair, var_names, max_parameters)
    centre, unit = pair.estimates[0].mean[chosen], pair.estimates[0].sd[chosen]
    fits = [(_draws(estimates, chosen) - centre) / unit for estimates in pair.estimates]
    labels = [as_text(label) for label in pair.variables.index[chosen]]
    axes = forest(fits, labels, INTERVAL, (7.0, 1.8 + 0.28 * chosen.size))
    figure = cast("Figure", axes.figure)
    axes.axvline(0.0, color=GUIDE, linewidth=0.8, zorder=0)
    axes.set_xlabel(f"Distance from the full estimate ({pair.unit})")
    axes.set_ylabel("Parameter")
    for role, colour in _ROLES:
        axes.plot([], [], color=colour, linewidth=3, label=role)
    legend_below(figure, axes)
    figure.suptitle(f"{title}: 50% and {INTERVAL:.0%} intervals")
    return figure


def plot_density(
    full: Result,
    coreset: Result,
    *,
    var_names: str | Sequence[str] | None = None,
    max_parameters: int = 8,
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

    Returns
    -------
    matplotlib.figure.Figure
    """
    pair = Pair.of(full, coreset)
    chosen, title = _choose(pair, var_names, max_parameters)
    figure, all_axes = panels(chosen.size, (2.4, 1.8))
    for axes, k in zip(all_axes, chosen, strict=True):
        for (role, colour), estimates, line in zip(
            _ROLES, pair.estimates, ("-", "--"), strict=True
        ):
            if pair.full.is_posterior:
                grid, values = density(estimates.draws[..., k])
            else:
                normal = scipy.stats.norm(estimates.mean[k], estimates.sd[k])
                grid = normal.mean() + normal.std() * np.linspace(-4, 4, 161)
                values = normal.pdf(grid)
            axes.plot(grid, values, line, color=colour, label=role)
            axes.fill_between(grid, values, color=colour, alpha=0.15, linewidth=0)
        axes.set(xlabel=as_text(pair.variables.index[k]), yticks=[], ylim=(0, None))
        axes.locator_params(axis="x", nbins=3)
    legend_below(figure, all_axes[0])
    figure.supylabel("Density" if pair.full.is_posterior else "Normal density", fontsize="medium")
    figure.suptitle(title)
    return figure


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


def _draws(estimates: Estimates, chosen: np.ndarray) -> np.ndarray:
    """Return draws x parameters. Normal quantiles stand in for a mode's draws, with no noise."""
    draws = estimates.draws[..., chosen].reshape(-1, chosen.size)
    if len(draws) > 1:
        return draws
    return (
        draws + scipy.special.ndtri((np.arange(1001) + 0.5) / 1001)[:, None] * estimates.sd[chosen]
    )
