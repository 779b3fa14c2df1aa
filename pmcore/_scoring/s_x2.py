"""S-X2: an item's answers against the model's, among the persons with each total score.

The total is that of a *block*: the items that the same persons answered, on one scale. Whoever was
given a block on the strength of earlier answers still answers it according to their ability alone.
So the test holds under booklets and routing, if the takers' own distribution of ability is used.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special

from pmcore._data.storage.spread import Part, Selection, SpreadStore
from pmcore._data.stores import MISSING, Block, MemoryStore, densify
from pmcore._families.items import Items
from pmcore._passes.run import Sums, run_pass
from pmcore._passes.totals import by_item, counts_by_total, starting_from, without_each
from pmcore._persons.choice import integrator_for
from pmcore._persons.population import MultiNormal, Normal
from pmcore._scoring.join import Joined
from pmcore._scoring.points import ability_points
from pmcore._scoring.sum_scores import fine_nodes

# Orlando and Thissen (2000) merge the cells that expect fewer answers.
_LEAST_EXPECTED = 1.0
# Omitted answers change an item's count by a few percent, and a design of booklets by more.
_SAME_COUNT = 0.8
# For items that load on several scales. Given the total, little depends on the population.
_POINTS, _MOST_DRAWN = 2**12, 50_000


def s_x2(joined: Joined) -> pd.DataFrame:
    """Return each column's statistic, degrees of freedom and takers; NaN if it is in no block."""
    found = np.full((joined.itemset.size, 3), np.nan)
    weights, is_fitted = joined.weights, joined.is_fitted
    for index, items, nodes, density in _blocks(joined):
        store, itemset = SpreadStore((Part(joined.store, Selection(index)),)), items.set
        counts = variances = counts_by_total(store, items, weights.values)
        if not weights.are_counts:
            variances = counts_by_total(store, items, weights.variances)
        # Reverse-keyed items would cancel the others, so that totals said little of ability.
        keyed = zip(by_item(items, nodes), items.is_reversed, strict=True)
        curves = [of_item[::-1] if turned else of_item for of_item, turned in keyed]
        for i, rest in enumerate(without_each(starting_from(density), curves)):
            logs = np.full((len(curves[i]), counts.shape[1]), -np.inf)
            for k, curve in enumerate(curves[i]):
                logs[k, k : k + len(rest.logs)] = np.log(rest.shapes @ curve + 1e-300) + rest.logs
            codes, chances = itemset.first_code[i] + np.arange(len(logs)), special.softmax(logs, 0)
            observed = counts[codes] / _design_effects(counts[codes], variances[codes], chances)
            test = _chi_square(observed, chances * observed.sum(axis=0))
            found[index[i]] = *test, observed.sum()
        of_item = np.bincount(itemset.item_of_value, itemset.of_values(lambda p, _: not p.shared))
        found[index, 1] -= of_item * is_fitted[index].all()
    return pd.DataFrame(found, joined.labels, ["s_x2", "df", "n"]).rename_axis("item")


def _blocks(joined: Joined) -> Iterator[tuple[np.ndarray, Items, np.ndarray, np.ndarray]]:
    """Yield each block's columns and items, and nodes with its takers' distribution of ability."""
    (items, population), weights, n = joined.at(None), joined.weights.values, joined.data.shape[0]
    booklet, counts = _parts_of_booklet(joined), None
    vectors = items.set.has_slope_vectors
    scales = 0 if vectors else items.set.scale_of_item
    keys = pd.DataFrame({"scale": scales, "takers": _takers(joined), "part": booklet})
    for (scale, _, part), index in keys.groupby(list(keys)).indices.items():
        if index.size < 2 or not joined.summary.item_given[index[0]]:
            continue
        selected = part or joined.summary.item_given[index[0]] < n or joined.pooled
        if vectors:
            takers = _takers_normal(joined, index[0]) if selected else population
            points = ability_points(takers, weights, n, _POINTS)
            yield index, items.subset(index), points, np.ones(len(points))
            continue
        itemset, places = items.set.subset(index, merged=True)
        of_scale, prior = Items(itemset, items.values[places]), population.on_scale(scale)
        nodes = fine_nodes(of_scale, prior.mean, prior.sd)
        if isinstance(prior, Normal) and not (selected or prior.differs):
            yield index, of_scale, nodes, np.exp(-(((nodes - prior.mu) / prior.sigma) ** 2) / 2)
            continue
        if counts is None:
            integrator = integrator_for(items, population)
            counts = integrator.count(joined.store, population, weights, by_code=True)[0]
        posterior = counts.at_nodes[items.set.item_of_code == index[0]].sum(axis=0)
        yield index, of_scale, nodes, np.interp(nodes, counts.nodes, np.maximum(posterior, 0.0))


def _takers_normal(joined: Joined, column: int) -> MultiNormal:
    """Return the normal distribution nearest to the posteriors of those who answered an item."""
    (items, population), n = joined.at(None), joined.data.shape[0]
    rng = np.random.default_rng(0)
    rows = np.sort(rng.permutation(n)[:_MOST_DRAWN])
    block = densify(joined.store.take(rows))
    rows, block = (v[block[:, column] != MISSING] for v in (rows, block))
    levels = rng.random((rows.size, -(-_MOST_DRAWN // 2 // rows.size)))
    theta = integrator_for(items, population).draw(
        MemoryStore(block), population.take(rows), levels
    )
    weights = np.broadcast_to(joined.weights.values, n)[rows].repeat(levels.shape[1])
    points = MultiNormal(
        theta.reshape(weights.size, -1), np.zeros((1, np.shape(population.parameters[1])[1]))
    )
    return points.pooled(weights)


def _takers(joined: Joined) -> np.ndarray:
    """Return a number for each column, which is equal where the same persons answered."""
    n = joined.data.shape[0]
    if (joined.summary.item_given == n).all():
        return np.zeros(joined.itemset.size)
    # Whole numbers of this size add up exactly, in any order.
    marks = np.random.default_rng(0).integers(2**52 // n, size=n) * (joined.weights.values > 0.0)
    return run_pass(joined.store, _add_marks, marks.astype(float)).totals["marks"]


def _add_marks(block: Block, marks: np.ndarray) -> Sums:
    return Sums({"marks": marks @ (densify(block) != MISSING)}, {})


def _parts_of_booklet(joined: Joined) -> np.ndarray:
    """Rank the columns by how many fitted persons took them, if the fit has other items too.

    Such responses may be one booklet, whose takers were chosen by their total on the items that
    everybody took. Those items get 0.
    """
    parts, stored = np.zeros(joined.itemset.size, int), joined.stored
    if stored is None or joined.data.shape[1] == stored.items.first_versions.size:
        return parts
    versions, takers = stored.items.versions, stored.statistics["n_answers"].to_numpy()
    takers = np.bincount(versions.item, takers)[versions.item] if versions else takers
    takers = takers[joined.stored_rows]
    order = np.argsort(-takers)
    ranked = np.r_[stored.n_persons, takers[order]]
    parts[order] = np.cumsum(ranked[1:] < _SAME_COUNT * ranked[:-1])
    return parts


def _design_effects(counts: np.ndarray, variances: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return how much the weights inflate the statistic at each total (Rao and Scott, 1981).

    Single cells are thin, so a cell's effect is that of its total times that of its answer.
    """
    if np.array_equal(counts, variances):
        return np.ones(counts.shape[1])
    with np.errstate(invalid="ignore"):
        by_total = np.nan_to_num(variances.sum(axis=0) / counts.sum(axis=0), nan=1.0)
        by_answer = np.nan_to_num(variances.sum(axis=1) / (counts @ by_total), nan=1.0)
    return by_total * (by_answer @ (1 - chances)) / (len(chances) - 1)


def _chi_square(observed: np.ndarray, expected: np.ndarray) -> tuple[float, int]:
    """Return Pearson's statistic of categories x totals, and its free cells, merging thin ones."""
    cells = np.stack([observed, expected])[..., 1:-1].transpose(2, 0, 1)
    statistic, degrees = 0.0, 0
    for band in _merged(cells, lambda band: (band[1] >= _LEAST_EXPECTED).sum() > 1):
        seen, wanted = np.transpose(_merged(band.T, lambda cell: cell[1] >= _LEAST_EXPECTED))
        statistic += ((seen - wanted) ** 2 / wanted).sum()
        degrees += len(seen) - 1
    return statistic, degrees


def _merged(parts: np.ndarray, is_enough: Callable[[np.ndarray], bool]) -> list[np.ndarray]:
    """Add up neighbours until each sum is enough. What is left over joins the last."""
    found, running = [], 0 * parts[:1].sum(axis=0)
    for part in parts:
        if is_enough(running := running + part):
            found.append(running)
            running = 0 * running
    return [*found[:-1], found[-1] + running] if found else []
