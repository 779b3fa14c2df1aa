"""A block's abilities on several correlated scales, from the curves of each scale alone."""

from typing import Any, NamedTuple

import numpy as np

from pmcore._data.storage.spread import Part, Selection, SpreadStore
from pmcore._data.stores import MISSING, Block, Store
from pmcore._families.itemset import ItemSet
from pmcore._kernels import scales
from pmcore._kernels.simd import WIDTH
from pmcore._passes.abilities import Abilities, estimate
from pmcore._passes.population import deviations
from pmcore._passes.tables import Coded, Tables

# The other scales can pull an ability several SDs from where its own answers put it.
_DEPTH = 36.0
# The product grid's spacing in SDs, and its depth on top of 1 for each scale.
_GRIDS = {"exact": (1.3, 11.0), "finer": (1.0, 14.0)}


class OneScale(NamedTuple):
    """A scale's part of a block: its items' ``values`` among all, and its persons' mass."""

    values: Any
    tables: Tables
    block: Block
    coded: Coded | None
    found: Abilities


class Joint(NamedTuple):
    """The scales that have items, the persons' ``rows``, and what the kernels left."""

    scales: dict[int, OneScale]
    rows: dict[str, np.ndarray]
    covariances: np.ndarray
    spans: np.ndarray
    mass: np.ndarray


def scale_store(store: Store, itemset: ItemSet, scale: int) -> Store:
    """Return a view of the answers to one scale's items."""
    if not itemset.scales:
        return store
    return SpreadStore((Part(store, Selection(itemset.by_scale[scale].items)),))


def integrate(tables: Tables, block: Block, mu: Any, sigma: Any, *, by_code: bool = False) -> Joint:
    """Integrate all abilities out, as accurately as the tables say."""
    n, itemset, nodes = block.shape[0], tables.items.set, tables.grid.nodes
    mu, sigma = (np.array(np.broadcast_to(v, (n, v.shape[1])), order="C") for v in (mu, sigma))
    sd, spans = deviations(sigma), np.empty((itemset.n_scales, n, 3), np.int64)
    read: dict[int, tuple[Block, Coded]] = {}
    curves: list[np.ndarray] = []
    for k in range(itemset.n_scales):
        if (own := tables.by_scale.get(k)) is not None:
            part = Selection(itemset.by_scale[k].items).apply(block)
            read[k] = part, (coded := own.coded(part, by_code=by_code))
        else:
            own = next(iter(tables.by_scale.values()))
            coded = own.coded(np.full((n, own.items.set.size), MISSING, np.uint8))
        spans[k], values = own.curves(coded, mu[:, k], sd[:, k], _DEPTH)
        used = -(-(spans[k, :, 1] + spans[k, :, 2]).max() // WIDTH) * WIDTH
        spans[k, :, 2] += sum(map(len, curves))
        curves.append(values[:used])
    mass, places = np.concatenate([*curves, np.ones(2 * WIDTH)]), scales.packed_places(len(spans))
    loglik, theta, covariances = scales.propagate(spans, mass, nodes, mu, sigma, places)
    if tables.accuracy in _GRIDS:
        coarseness, depth = _GRIDS[tables.accuracy]
        slopes = np.full(len(spans), 1e-300)
        np.maximum.at(slopes, itemset.scale_of_item, tables.items.steepness)
        found = loglik, theta, covariances
        scales.refine(spans, mass, nodes, *found, slopes, coarseness, depth + len(spans))
    pull, bend = scales.against_prior(theta, covariances, mu, sigma, places)
    variance = np.einsum("jkk->jk", covariances)
    each = {
        k: OneScale(
            itemset.by_scale[k].values,
            tables.by_scale[k],
            *read[k],
            Abilities(spans[k], mass, {"theta": theta[:, k].copy()}),
        )
        for k in read
    }
    rows = {"theta": theta, "variance": variance, "loglik": loglik, "pull": pull, "bend": bend}
    return Joint(each, rows, covariances, spans, mass)


def each_scale(
    tables: Tables, marginal: bool, block: Block, mu: Any, sigma: Any
) -> dict[int, OneScale]:
    """Return each scale's mass, however many scales there are."""
    if tables.items.set.scales:
        return integrate(tables, block, mu, sigma).scales
    return {
        0: OneScale(slice(None), tables, block, None, estimate(tables, marginal, block, mu, sigma))
    }
