"""What the fitted items say about ability: their curves and their information."""

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from pmcore._compat import Result
from pmcore._diagnostics.pair import INTERVAL
from pmcore._families.items import Items
from pmcore._passes.predictors import predictor_axes
from pmcore._passes.totals import by_item
from pmcore._persons.population import MultiNormal
from pmcore._plots.bands import bands, shares
from pmcore._plots.canvas import GUIDE, Canvas, GivenAxes, as_text
from pmcore._plots.selection import Labels, abilities_of, item_positions, worst
from pmcore._results.format import Stored
from pmcore._scoring.join import read_fit
from pmcore._scoring.measured import measured

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A bin with less than one answer's worth of posterior mass shows only noise.
_LEAST_ANSWERS = 1.0


def plot_item_curves(
    fit: Result,
    *,
    items: Labels = None,
    max_items: int = 12,
    model: pm.Model | None = None,
    axes: GivenAxes = None,
) -> "Figure":
    """Draw items' fitted curves over the observed proportions of right answers.

    The proportions are those behind `item_table`'s ``rmsd``: in 16 bins of ability, with each
    person spread over their posterior. A point's area grows with its bin's answers. An item with
    more categories shows its share of the highest score, and each category's chance in grey.
    The band is a pointwise 90% interval: of a posterior's draws, or roughly from a mode's errors.
    An item on several scales is drawn along the mix of them that it measures, with no band.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned. A posterior's items are taken at their means.
    items : label or list of labels, optional
        Which items to choose from; by default all.
    max_items : int, default 12
        If there are more, show those with the largest ``rmsd``.
    model : pymc.Model, optional
        As for `item_table`: for PyMC's own results, or held-out persons.
    axes : array of matplotlib.axes.Axes, optional
        Where to draw, at least one for each item shown; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each item.
    """
    stored = measured(read_fit(fit, model))
    statistics = stored.statistics
    if "bin_observed" not in statistics:
        raise ValueError(
            "fit was interrupted before its items were checked. Resume it with start=."
        )
    candidates, rmsd = item_positions(stored, items), statistics["rmsd"].to_numpy()
    chosen = candidates[worst(rmsd[candidates], max_items, "max_items")]
    nodes = _nodes(stored)
    shown = stored.items.mean().subset(chosen)
    if has_vectors := shown.set.has_slope_vectors:
        shown = _on_own_axes(shown, stored)
    tables = by_item(shown, nodes)
    answers, theta, observed = (
        statistics[f"bin_{name}"].to_numpy() for name in ("weight", "theta", "observed")
    )
    # Relative to the mean weight, so that weights that sum to one lose no bins.
    mean_weight = float(stored.record["total_weight"]) / stored.n_persons
    canvas = Canvas.of(axes, chosen.size, (2.4, 2.0), sharex=True, sharey=True)
    curves = shares(shown, nodes)
    lower, upper = (curves * np.nan,) * 2 if has_vectors else bands(stored, chosen, nodes)
    band: dict = {"color": "C0", "alpha": 0.25, "linewidth": 0}
    for k, (panel, i, chances) in enumerate(zip(canvas.panels, chosen, tables, strict=True)):
        panel.plot(nodes, curves[k], color="C0", label="fitted")
        if len(chances) > 2:
            lines = panel.plot(nodes, chances.T, color=GUIDE, linewidth=0.6, zorder=1)
            lines[0].set_label("each category")
        seen = answers[i] >= _LEAST_ANSWERS * mean_weight
        area = 5 + 35 * answers[i, seen] / answers[i].max()
        panel.scatter(theta[i, seen], observed[i, seen], area, "C1", zorder=3, label="observed")
        if np.isfinite(lower[k]).any():
            panel.fill_between(nodes, lower[k], upper[k], label=f"{INTERVAL:.0%} interval", **band)
        note = f"RMSD {rmsd[i]:.3f}" if np.isfinite(rmsd[i]) else "no answers"
        panel.set_title(f"Item {as_text(stored.items.labels[i])}\n{note}", fontsize="medium")
        panel.set_ylim(-0.05, 1.05)
        if panel.xaxis.get_tick_params()["labelbottom"]:
            panel.set_xlabel("Ability θ")
    ordered, everything = shown.set.n_categories.max() > 2, chosen.size == candidates.size
    worst_ones = f"The {chosen.size} worst-fitting of {candidates.size:,} items"
    return canvas.finish(
        "Item curves" if everything else worst_ones,
        ylabel="Share of the highest score" if ordered else "Proportion right",
    )


def plot_information(
    fit: Result, *, items: Labels = None, model: pm.Model | None = None, axes: GivenAxes = None
) -> "Figure":
    """Draw the test's information and the standard error of ability, over the persons' abilities.

    Where answers are missing, a second line counts each item by the share of persons who answered
    it, since nobody may have taken the whole test. Each scale has its own lines.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned. A posterior's items are taken at their means.
    items : label or list of labels, optional
        The items that make the test, such as one booklet; by default all.
    model : pymc.Model, optional
        As for `item_table`: for PyMC's own results, or held-out persons.
    axes : array of matplotlib.axes.Axes, optional
        Where to draw, two of them; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    stored = measured(read_fit(fit, model))
    chosen, theta, nodes = item_positions(stored, items), abilities_of(stored), _nodes(stored)
    numbers = stored.items.set.scale_of_item[chosen]
    information = stored.items.mean().subset(chosen).information(nodes)[0]
    answered = stored.statistics["n_answers"].to_numpy()[chosen] / len(theta)
    curves, scales, versions = {}, stored.items.scales, stored.items.versions
    # Nobody answers two versions of an item, so the whole test is the first group's.
    whole = versions.group[chosen] == 0 if versions and items is None else np.ones(chosen.size)
    for k in np.unique(numbers):
        on_scale, name = numbers == k, f"{as_text(scales.names[k])}, " if scales else ""
        curves[f"{name}all items answered"] = (whole * on_scale) @ information
        if answered[on_scale].sum() < whole[on_scale].sum() - 1e-9:
            count = f"{answered[on_scale].sum():.1f} items a person"
            curves[f"{name}as answered ({count})"] = (answered * on_scale) @ information
    canvas = Canvas.of(axes, 2, (4.2, 3.0), sharex=True)
    left, right = canvas.panels
    for k, (name, curve) in enumerate(curves.items()):
        left.plot(nodes, curve, color=f"C{k}", label=name)
        right.plot(nodes, 1 / np.sqrt(np.where(curve > 0, curve, np.nan)), color=f"C{k}")
    counts, edges = np.histogram(theta, 40, (nodes[0], nodes[-1]))
    top = max(curve.max() for curve in curves.values())
    shade: dict = {"fill": True, "color": GUIDE, "alpha": 0.25, "linewidth": 0}
    left.stairs(0.4 * top * counts / max(counts.max(), 1), edges, label="persons", **shade)
    left.set(xlabel="Ability θ", ylabel="Test information", ylim=(0, None))
    # Errors grow without limit in the tails, and would flatten the part that matters.
    least = [1 / np.sqrt(curve.max()) for curve in curves.values() if curve.max() > 0]
    highest = min(right.get_ylim()[1], 6 * max(least, default=1.0))
    right.set(xlabel="Ability θ", ylabel="Standard error of θ", ylim=(0, highest))
    size = np.count_nonzero(whole)
    return canvas.finish(f"Information of {size:,} item{'s' * int(size > 1)}")


def _on_own_axes(items: Items, fit: Stored) -> Items:
    """Return the items on the axes along which their fit was measured."""
    population = fit.populations.at(None)
    assert isinstance(population, MultiNormal)
    moments = population.mean[0], population.covariance[0]
    slopes, offsets = predictor_axes(items, *moments, *population.overall())
    plain = items.with_one_slope(slopes)
    shift = items.on_predictor.moves(0.0)[:, 0] * offsets[plain.set.item_of_value]
    return Items(plain.set, plain.values - shift)


def _nodes(fit: Stored) -> np.ndarray:
    mean, sd = fit.populations.at(None).overall()
    return mean + sd * np.linspace(-4, 4, 321)
