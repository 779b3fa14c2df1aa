"""What each group's answers say of each item's place and slope."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pmcore._data.stores import Block, MemoryStore
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.links import LINKS
from pmcore._passes.counts import Counts
from pmcore._passes.item_fit import item_fit
from pmcore._passes.run import Sums, run_pass
from pmcore._persons.integrator import Integrator
from pmcore._persons.population import MultiNormal, Normal, Population
from pmcore._scoring.no_dif import NoDif


class Scores(NamedTuple):
    """Groups x items of gradients by a shift and a stretch, and of their information.

    Both moves are in logits, and the stretch is about an ability of 0. ``mean`` and ``sd`` are
    those of the group's abilities, times the item's slope.
    """

    gradient: np.ndarray
    information: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def _each_group(
    integrator: Integrator,
    with_lost: bool,
    block: Block,
    population: Population,
    group: np.ndarray,
    weights: np.ndarray,
) -> Sums:
    totals: dict[tuple[int, int | None], np.ndarray] = {}
    for g in np.unique(group).tolist():
        rows = np.flatnonzero(group == g)
        persons = MemoryStore(block[rows]), population.take(rows), weights[rows]
        totals[g, None] = integrator.count(*persons, by_code=True)[0].at_nodes
        for k, blocks in enumerate(integrator.lost_by_item(*persons) if with_lost else ()):
            totals[g, k] = blocks
    return Sums(totals, {})


def _counted(
    model: NoDif, weights: np.ndarray, *, with_lost: bool = False
) -> list[tuple[Counts, list[np.ndarray]]]:
    """Return each group's counts, and perhaps the information that its items lose."""
    work, grid = partial(_each_group, model.integrator, with_lost), model.integrator.tables.grid
    totals = run_pass(model.store, work, model.population, model.group, weights).totals
    alike, found = range(len(model.items.set.groups) * with_lost), []
    for g in range(len(model.by_group)):
        counts = Counts(grid.nodes, grid.ends, totals[g, None])
        found.append((counts, [totals[g, k] for k in alike]))
    return found


def _on_axes(model: NoDif) -> tuple[Items, np.ndarray, np.ndarray]:
    """Return the items as their counts see them, and groups x items of means and SDs there."""
    items, everyone = model.items, model.by_group
    if items.set.has_slope_vectors:
        slopes, normals = items.slope_matrix, [v for v in everyone if isinstance(v, MultiNormal)]
        variances = [(slopes @ each.covariance[0] * slopes).sum(axis=1) for each in normals]
        return (
            items.on_predictor,
            np.vstack([v.mean for v in normals]) @ slopes.T,
            np.sqrt(variances),
        )
    mean, sd = (np.vstack([getattr(each, name) for each in everyone]) for name in ("mean", "sd"))
    return items, mean[:, items.set.scale_of_item], sd[:, items.set.scale_of_item]


def deviations(model: NoDif) -> dict[str, np.ndarray]:
    """Return groups x items of answers, and of their mean and root mean square deviations."""
    (items, means, sds), found = _on_axes(model), []
    for (counts, _), mean, sd in zip(_counted(model, model.weights), means, sds, strict=True):
        measures = item_fit(items, counts, *Normal(mean, sd).overall())
        answers = np.bincount(items.set.item_of_code, counts.at_nodes.sum(axis=1))
        found.append([answers, measures["md"], measures["rmsd"]])
    return dict(zip(("n_answers", "md", "rmsd"), np.swapaxes(found, 0, 1), strict=True))


def _link_units(itemset: ItemSet) -> np.ndarray:
    """Return how many logits each item's own unit is worth."""
    found = np.ones(itemset.size)
    for alike in itemset.groups:
        if (link := LINKS.get(getattr(alike.family, "link", ""))) is not None:
            found[alike.items] = link.unit
    return found


def scores(model: NoDif, *, are_counts: bool) -> Scores:
    """Return the scores, which sampling weights scale to what a simple sample would give."""
    (items, mean, sd), whole, size = _on_axes(model), model.items.set, len(model.by_group)
    itemset = items.set
    count = np.bincount(itemset.item_of_value, itemset.kinds == "slope")
    # A nominal item's slopes may cancel, so its unit is the mean step from the least to the most.
    slopes = np.where(count > 1, items.steepness / count.clip(1), items.lines()[:, 0])
    logits = np.where(count, slopes, 1.0) * _link_units(itemset)
    moves = of_whole = items.moves(0.0)
    moves[:, 0] /= np.where(logits, logits, np.inf)[itemset.item_of_value]
    if whole.has_slope_vectors:
        of_whole = np.zeros((whole.n_values, 2))
        of_whole[whole.on_one_scale[1]] = moves
        of_whole[whole.slope_places, 1] = -model.items.values[whole.slope_places]
    gradient, information = np.empty((size, itemset.size, 2)), np.empty((size, itemset.size, 2, 2))
    counted = _counted(model, model.weights, with_lost=True)
    for g, (counts, lost) in enumerate(counted):
        terms = counts.terms(items)
        for k, alike in enumerate(itemset.groups):
            chain = moves[alike.values].reshape(alike.items.size, -1, 2)
            longer = of_whole[whole.groups[k].values].reshape(alike.items.size, -1, 2)
            gradient[g, alike.items] = (alike.matrix(terms.gradient)[:, None] @ chain)[:, 0]
            known = chain.swapaxes(1, 2) @ terms.information[k] @ chain
            information[g, alike.items] = known - longer.swapaxes(1, 2) @ lost[k] @ longer
    if not are_counts:
        # Each item's design effect (Rao and Scott, 1981), since weights may follow its answers.
        squares = items.by_ability(model.integrator.tables.grid.nodes) ** 2
        plain, variance = (
            np.array(
                [np.bincount(itemset.item_of_code, (c.at_nodes * squares).sum(1)) for c, _ in v]
            )
            for v in (counted, _counted(model, model.weights**2))
        )
        share = np.divide(plain, variance, out=np.zeros_like(plain), where=variance > 0)
        gradient, information = gradient * share[..., None], information * share[..., None, None]
    return Scores(gradient, information, mean * logits, sd * logits)
