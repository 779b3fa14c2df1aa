"""What the fitted items say about ability: their curves and their information."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pmcore._compat import Result
from pmcore._plots.canvas import GUIDE, as_text, legend_below, panels
from pmcore._plots.selection import abilities_of, item_positions, worst
from pmcore._results.format import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A bin with less than one answer's worth of posterior mass shows only noise.
_LEAST_ANSWERS = 1.0


def plot_item_curves(fit: Result, *, items: Any = None, max_items: int = 12) -> "Figure":
    """Draw items' fitted curves over the observed proportions of right answers.

    The proportions are those behind `item_table`'s ``rmsd``: in 16 bins of ability, with each
    person spread over their posterior. A point's area grows with its bin's answers. An item with
    more categories shows its share of the highest score, and each category's chance in grey.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned. A posterior's items are taken at their means.
    items : label or list of labels, optional
        Which items to choose from; by default all.
    max_items : int, default 12
        If there are more, show those with the largest ``rmsd``.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each item.
    """
    stored = Stored.of(fit)
    statistics = stored.statistics
    if "bin_observed" not in statistics:
        raise ValueError(
            "fit was interrupted before its items were checked. Resume it with start=."
        )
    candidates, rmsd = item_positions(stored, items), statistics["rmsd"].to_numpy()
    chosen = candidates[worst(rmsd[candidates], max_items, "max_items")]
    nodes = _nodes(stored)
    shown = stored.items.mean().subset(chosen)
    table = np.exp(shown.log_probabilities(nodes))
    tables = [
        table[k : k + n] for k, n in zip(shown.set.first_code, shown.set.n_categories, strict=True)
    ]
    answers, theta, observed = (
        statistics[f"bin_{name}"].to_numpy() for name in ("weight", "theta", "observed")
    )
    # Relative to the mean weight, so that weights that sum to one lose no bins.
    mean_weight = float(stored.record["total_weight"]) / stored.abilities.sizes["person"]
    figure, all_axes = panels(chosen.size, (2.4, 2.0), sharex=True, sharey=True)
    for axes, i, chances in zip(all_axes, chosen, tables, strict=True):
        axes.plot(nodes, np.linspace(0, 1, len(chances)) @ chances, color="C0", label="fitted")
        if len(chances) > 2:
            axes.plot(nodes, chances.T, color=GUIDE, linewidth=0.6, zorder=1)
        seen = answers[i] >= _LEAST_ANSWERS * mean_weight
        area = 5 + 35 * answers[i, seen] / answers[i].max()
        axes.scatter(theta[i, seen], observed[i, seen], area, "C1", zorder=3, label="observed")
        note = f"RMSD {rmsd[i]:.3f}" if np.isfinite(rmsd[i]) else "no answers"
        axes.set_title(f"Item {as_text(stored.items.labels[i])}\n{note}", fontsize="medium")
        axes.set_ylim(-0.05, 1.05)
        if axes.xaxis.get_tick_params()["labelbottom"]:
            axes.set_xlabel("Ability θ")
    ordered = shown.set.n_categories.max() > 2
    figure.supylabel(
        "Share of the highest score" if ordered else "Proportion right", fontsize="medium"
    )
    legend_below(figure, all_axes[0])
    everything = chosen.size == candidates.size
    figure.suptitle(
        "Item curves"
        if everything
        else f"The {chosen.size} worst-fitting of {candidates.size:,} items"
    )
    return figure


def plot_information(fit: Result, *, items: Any = None) -> "Figure":
    """Draw the test's information and the standard error of ability, over the persons' abilities.

    Where answers are missing, a second line counts each item by the share of persons who answered
    it, since nobody may have taken the whole test.

    Parameters
    ----------
    fit : InferenceData or DataTree
        What `find_map` or `sample` returned. A posterior's items are taken at their means.
    items : label or list of labels, optional
        The items that make the test, such as one booklet; by default all.

    Returns
    -------
    matplotlib.figure.Figure
    """
    stored = Stored.of(fit)
    chosen, theta, nodes = item_positions(stored, items), abilities_of(stored), _nodes(stored)
    information = stored.items.mean().subset(chosen).information(nodes)[0]
    curves = {"all items answered": information.sum(axis=0)}
    shares = stored.statistics["n_answers"].to_numpy()[chosen] / theta.size
    if shares.min() < 1:
        curves[f"as answered ({shares.sum():.1f} items a person)"] = shares @ information
    figure, (left, right) = panels(2, (4.2, 3.0), sharex=True)
    for k, (name, curve) in enumerate(curves.items()):
        left.plot(nodes, curve, color=f"C{k}", label=name)
        right.plot(nodes, 1 / np.sqrt(np.where(curve > 0, curve, np.nan)), color=f"C{k}")
    counts, edges = np.histogram(theta, 40, (nodes[0], nodes[-1]))
    top = curves["all items answered"].max()
    shade: dict[str, Any] = {"fill": True, "color": GUIDE, "alpha": 0.25, "linewidth": 0}
    left.stairs(0.4 * top * counts / max(counts.max(), 1), edges, label="persons", **shade)
    left.set(xlabel="Ability θ", ylabel="Test information", ylim=(0, None))
    # Errors grow without limit in the tails, and would flatten the part that matters.
    least = [1 / np.sqrt(curve.max()) for curve in curves.values() if curve.max() > 0]
    highest = min(right.get_ylim()[1], 6 * max(least, default=1.0))
    right.set(xlabel="Ability θ", ylabel="Standard error of θ", ylim=(0, highest))
    legend_below(figure, left)
    figure.suptitle(f"Information of {chosen.size:,} item{'s' * (chosen.size > 1)}")
    return figure


def _nodes(fit: Stored) -> np.ndarray:
    mean, sd = fit.population_draws().mean(axis=0)
    return mean + sd * np.linspace(-4, 4, 321)
