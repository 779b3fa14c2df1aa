"""What items say at given abilities."""

from collections.abc import Hashable, Iterator
from types import EllipsisType

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmcore._compat import Result
from pmcore._data.cells import show_some
from pmcore._data.grouping import read_grouping
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._guards import require_memory
from pmcore._passes.run import pieces
from pmcore._results.fitted import evenly
from pmcore._results.item_group import StoredItems
from pmcore._results.labels import storable
from pmcore._scoring.join import read_fit
from pmcore._scoring.measured import items_of

# A posterior is averaged over as many draws as make this many cells, within limits.
_CELL_BUDGET, _DRAW_LIMITS, _PIECE = 2e7, (10, 200), 1 << 19


def predict(
    fit: Result | pd.DataFrame,
    theta: ArrayLike | xr.Dataset,
    *,
    groups: ArrayLike | Hashable | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Return each item's answer probabilities, expected score and information at some abilities.

    Parameters
    ----------
    fit : InferenceData, DataTree or DataFrame
        What `find_map` or `sample` returned, or an item table as for `score`. A posterior's
        predictions are averaged over its draws.
    theta : float, array_like, Series, DataArray or Dataset
        The abilities, or what `score` returned. With several scales, give a column for each; a
        vector serves them all.
    groups : array_like or label, optional
        Needed if items differ by group: the group at each ability, or one for all.
    model : pymc.Model, optional
        Lets ``fit`` be any result of PyMC or pymc-extras.

    Returns
    -------
    xarray.Dataset
        ``expected_score`` and ``information`` are abilities x items, and ``probability`` also has
        ``category``, counted from 0 and NaN beyond an item's last. The first dimension is
        ``ability``, unless ``theta`` has its own. Sum over ``item`` for the whole test. An item
        that loads on several scales has its information in the direction of its slopes.

    Examples
    --------
    >>> import pandas as pd
    >>> items = pd.DataFrame({"a": [1.0, 2.0], "b": [0.0, 0.0]})
    >>> predict(items, [0.0])["information"].to_numpy().round(3).tolist()
    [[0.25, 1.0]]
    """
    bank = items_of(read_fit(fit, model))
    itemset, draws = bank.set, bank.draws()
    abilities, dim, coords = _abilities(theta, itemset)
    chosen = _versions(bank, groups, pd.Index(coords.get(dim, range(len(abilities)))))
    n, m, width = len(abilities), itemset.size, int(itemset.n_categories.max())
    require_memory(
        8 * n * m * (width + 2),
        f"Predictions of {m:,} items at {n:,} abilities",
        "Take fewer abilities at a time, or interpolate between those of a grid.",
    )
    picks = evenly(len(draws), int(np.clip(_CELL_BUDGET / (n * m), *_DRAW_LIMITS)))
    chances, information = np.zeros((n, m, width)), np.zeros((n, m))
    step = max(_PIECE // itemset.n_codes, 1)
    for values in draws[picks]:
        for index, items, axis in _on_one_axis(Items(itemset, values), abilities):
            of_items = items.set
            for rows in pieces(n, step):
                nodes = axis[rows].copy()
                table = np.exp(items.log_probabilities(nodes)) / picks.size
                chances[rows, index[of_items.item_of_code], of_items.category_of_code] += table.T
                table *= items.by_ability(nodes) ** 2
                for alike in of_items.groups:
                    information[rows, index[alike.items]] += alike.by_code(table).sum(axis=1).T
    expected = chances @ np.arange(width, dtype=float)
    chances[:, np.arange(width) >= itemset.n_categories[:, None]] = np.nan
    variables = {
        "probability": ((dim, "item", "category"), chances[chosen]),
        "expected_score": ((dim, "item"), expected[chosen]),
        "information": ((dim, "item"), information[chosen]),
    }
    coords |= {"item": storable(bank.labels[bank.first_versions]), "category": np.arange(width)}
    if (scales := itemset.scales) and not itemset.has_slope_vectors:
        names = storable(pd.Index(scales.names)[itemset.scale_of_item[bank.first_versions]])
        return xr.Dataset(variables, coords).assign_coords(scale=("item", names))
    return xr.Dataset(variables, coords)


def _on_one_axis(
    items: Items, abilities: np.ndarray
) -> Iterator[tuple[np.ndarray, Items, np.ndarray]]:
    """Yield the positions of items that see one ability, those items, and that ability."""
    if not items.set.has_slope_vectors:
        for k, of_scale in items.by_scale.items():
            yield items.set.by_scale[k].items, of_scale, abilities[:, k]
        return
    for index, slopes in zip(np.arange(items.set.size)[:, None], items.slope_matrix, strict=True):
        direction = slopes / max(float(np.linalg.norm(slopes)), 1e-300)
        yield index, items.along_slopes.subset(index), abilities @ direction


def _versions(
    bank: StoredItems, groups: ArrayLike | Hashable | None, rows: pd.Index
) -> tuple[np.ndarray, np.ndarray] | EllipsisType:
    """Return the index that takes each ability's own version of every item."""
    if bank.versions is None and groups is not None:
        raise ValueError("groups= has no effect, since no item differs by group. Leave it out.")
    if bank.versions is None or (groups is None and len(bank.versions.groups) == 1):
        return ...
    known = pd.Index(bank.versions.groups)
    if groups is None:
        raise ValueError(
            f"Some items differ by group. Pass groups=: one of {show_some(known)}, or one for each "
            "ability."
        )
    labels = groups if np.ndim(np.asarray(groups)) else [groups] * len(rows)
    codes = read_grouping(labels, rows, "groups", known).codes
    return np.arange(len(rows))[:, None], bank.versions.columns[codes]


def _abilities(
    theta: ArrayLike | xr.Dataset, itemset: ItemSet
) -> tuple[np.ndarray, str, dict[str, np.ndarray | pd.Index]]:
    """Return abilities x scales, and their dimension with its labels."""
    theta = theta["theta"] if isinstance(theta, xr.Dataset) else theta
    if isinstance(theta, xr.DataArray):
        theta = theta.expand_dims("ability") if theta.dims == ("scale",) else theta
        theta = theta.transpose(..., "scale", missing_dims="ignore")
        theta = theta.to_pandas() if 0 < theta.ndim < 3 else theta
    values = np.atleast_1d(np.asarray(theta, float))
    names = itemset.scales.names if itemset.scales else ()
    numbered = [0], list(range(len(names)))
    if isinstance(theta, pd.DataFrame) and set(map(str, theta)) == set(map(str, names)):
        values = theta.rename(columns=str)[list(map(str, names))].to_numpy(float)
    elif isinstance(theta, pd.DataFrame) and names and list(theta) not in numbered:
        raise ValueError(
            f"theta has the columns {show_some(theta.columns, 6)}. Name them as the scales: "
            f"{show_some(names, 6)}."
        )
    if values.shape[1:] not in ((), (1,), (itemset.n_scales,)) or not values.size:
        columns = f", or a column for each of {show_some(names, 6)}" if names else ""
        raise ValueError(f"theta has shape {values.shape}. Give a vector of abilities{columns}.")
    if not np.isfinite(values).all():
        raise ValueError(
            f"theta is not finite at position {np.argwhere(~np.isfinite(values))[0, 0]}. Drop it."
        )
    abilities = np.broadcast_to(values.reshape(len(values), -1), (len(values), itemset.n_scales))
    if isinstance(theta, pd.Series | pd.DataFrame):
        dim = str(theta.index.name or "ability")
        return abilities, dim, {dim: storable(theta.index)}
    return abilities, "ability", {"ability": values} if values.ndim == 1 else {}
