"""Screening every item in every group for differential item functioning."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pmcore._data.cells import show
from pmcore._data.grouping import Grouping, person_column, read_grouping, read_weights
from pmcore._data.stores import Store
from pmcore._families.items import Items
from pmcore._guards import warn
from pmcore._passes.counts import Counts
from pmcore._passes.item_fit import item_fit
from pmcore._passes.threads import serial_blas
from pmcore._persons.grid import OnGrid
from pmcore._persons.population import Normal
from pmcore._persons.scales import scale_store
from pmcore._scoring.bank import Bank
from pmcore._scoring.by_group import group_pass
from pmcore._scoring.significance import adjusted
from pmcore._scoring.source import read_answers

_FALSE_ALARMS, _LEAST_SIZE = 0.05, 0.25
# On the gap in logits. With less, the chi-square's far tail is wrong.
_LEAST_INFORMATION = 10.0
# In standard errors of a group's mean and SD.
_SETTLED, _MOST_STEPS = 0.3, 15


def dif_table(fit: Any, responses: Any, groups: Any, *, weights: Any = None) -> pd.DataFrame:
    """Test whether each item works in each group as it does in the others.

    Every group gets its own mean and SD of ability, so a weaker group is no DIF. The screen is one
    pass for each scale if the fit has these groups; otherwise a few more estimate them.

    Parameters
    ----------
    fit : InferenceData, DataTree or DataFrame
        What `find_map` or `sample` returned, with or without groups, or an item table.
    responses : array_like, DataFrame, DataArray or Responses
        Any persons' answers, matched by item name.
    groups : array_like or str
        A label for each person, or the name of a column of the responses' ``person_data``.
    weights : array_like or str, optional
        Sampling weights. Each group counts for its effective size (Kish's), also in ``n_answers``.

    Returns
    -------
    pandas.DataFrame
        A row for each item and group, with ``n_answers``. ``md`` and ``rmsd`` are the mean and
        root mean square of observed minus expected scores, as shares of the highest. ``shift`` is
        how many logits harder the item is than in the other groups, at this one's mean ability, and
        ``size`` is the root mean square of that gap over its abilities. ``statistic`` is a score
        test of the item's place and slope, a chi-square on 2 degrees of freedom, or NaN if there
        are too few answers. ``p_adjusted`` is Holm's ``p_value`` over the table, and ``flag`` says
        that this is under 0.05 and ``size`` at least 0.25.

    Notes
    -----
    The test takes persons as independent, and most items as free of DIF. A group that clearly
    differs on an item is left out of the others' comparison, as long as most groups remain.
    """
    bank = Bank.of(fit)
    data, positions = read_answers(bank, responses)
    groups = read_grouping(
        person_column(groups, "groups", data.person_data), data.persons, "groups"
    )
    if len(groups.labels) < 2:
        raise ValueError("groups has one label for everybody. Give two or more groups to compare.")
    weights = 1.0 if weights is None else _effective(read_weights(weights, data), groups)
    rows, mu, sigma = _fitted_groups(bank, groups)
    everything, m = bank.items.mean(), len(positions)
    items = [everything.subset(own[positions]) for own in rows]
    columns: dict[str, np.ndarray] = {}
    with serial_blas():
        for k, scale in items[0].set.by_scale.items():
            store, start = (
                scale_store(data._store, items[0].set, k),
                np.column_stack([mu[:, k], sigma[:, k]]),
            )
            found = _screen(store, [own.by_scale[k] for own in items], start, groups.codes, weights)
            for name, values in found.items():
                columns.setdefault(name, np.empty((m, len(rows))))[scale.items] = values.T
    known = bank.items.labels[bank.items.own[positions]]
    # A fit with versions has its labels as text.
    labels = [data.items if data.items.astype(str).equals(known) else known, groups.labels]
    index = pd.MultiIndex.from_product(labels, names=["item", "group"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    if (untested := table["statistic"].isna() & (table["n_answers"] > 0)).any():
        item, group = table.index[untested][0]
        warn(
            f"{untested.sum():,} of {len(table):,} rows have too few answers for a test, such as "
            f"the item {show(item)} in {show(group)}. Their flag is False whether they have DIF or "
            "not. Merge small groups, or model those items with dif=."
        )
    table["p_value"] = special.chdtrc(2, table["statistic"])
    # With two groups, an item's two rows are one test.
    repeats = 2 if len(rows) == 2 else 1
    table["p_adjusted"] = adjusted(table["p_value"].to_numpy()[::repeats]).repeat(repeats)
    return table.assign(flag=(table["p_adjusted"] < _FALSE_ALARMS) & (table["size"] >= _LEAST_SIZE))


def _effective(weights: np.ndarray, groups: Grouping) -> np.ndarray:
    total, squares = (np.bincount(groups.codes, weights**k) for k in (1, 2))
    return weights * (total / np.maximum(squares, 1e-300))[groups.codes]


def _fitted_groups(bank: Bank, groups: Grouping) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each group's rows of the items, and its means and SDs by scale as far as known."""
    size, known, versions = len(groups.labels), bank.groups, bank.items.versions
    places = np.full(size, -1)
    if known is not None:
        places = pd.Index(map(str, known)).get_indexer(pd.Index(map(str, groups.labels)))
    if versions and places.min() < 0:
        raise ValueError(
            "Some of the fit's items differ by other groups than these. Screen those groups, or "
            "use a fit without dif=."
        )
    own = bank.by_group() if places.min() >= 0 else None
    people = (own or bank.populations).at(None)
    shape = -1, bank.items.set.n_scales
    mu, sd = (np.reshape(v, shape)[places if own else 0 * places] for v in (people.mean, people.sd))
    return versions.columns[places] if versions else np.tile(bank.items.own, (size, 1)), mu, sd


def _screen(
    store: Store, items: list[Items], populations: np.ndarray, group: np.ndarray, weights: Any
) -> dict[str, np.ndarray]:
    """Return groups x items of figures, once the groups' populations fit the items."""
    size, whole = len(items), bool(np.ptp(populations, axis=0).any())
    for count in range(_MOST_STEPS):
        tables = [
            OnGrid.of(own, Normal(*prior)) for own, prior in zip(items, populations, strict=True)
        ]
        totals = group_pass(store, tables, populations, group, weights, whole=whole)
        gradient, information = np.hsplit(
            np.array([totals[f"population {g}"] for g in range(size)]), 2
        )
        steps = gradient / (information + 1 / populations[:, 1:] ** 2)
        largest = np.abs(steps * np.sqrt(information)).max()
        if whole and (largest < _SETTLED or count == _MOST_STEPS - 1):
            break
        whole = largest < 4 * _SETTLED or count >= _MOST_STEPS - 2
        populations = populations + np.clip(steps, -populations[:, 1:] / 2, populations[:, 1:])

    itemset, centre = items[0].set, populations[:, 0].mean()
    scores, informations = np.empty((size, itemset.size, 2)), np.empty((size, itemset.size, 2, 2))
    found = {name: np.empty((size, itemset.size)) for name in ("n_answers", "md", "rmsd")}
    for g, own in enumerate(tables):
        counts, moves = totals[f"counts {g}"], own.items.moves(centre)
        counted = Counts(own.tables.grid.nodes, own.tables.grid.ends, counts)
        terms, measures = counted.terms(own.items), item_fit(own.items, counted, *populations[g])
        found["n_answers"][g] = np.bincount(itemset.item_of_code, counts.sum(axis=1)).round()
        found["md"][g], found["rmsd"][g] = measures["md"], measures["rmsd"]
        for k, (alike, known) in enumerate(zip(itemset.groups, terms.information, strict=True)):
            chain = moves[alike.values].reshape(alike.items.size, -1, 2)
            scores[g, alike.items] = (alike.matrix(terms.gradient)[:, None] @ chain)[:, 0]
            informations[g, alike.items] = (
                chain.swapaxes(1, 2) @ (known - totals[f"lost {g} {k}"]) @ chain
            )
    slopes = np.array([own.lines()[:, 0] for own in items])
    sloped = np.bincount(itemset.item_of_value, itemset.kinds == "slope") > 0
    people = populations - [centre, 0]
    return found | _tests(scores, informations, np.where(sloped, slopes, 1.0), people)


def _tests(
    scores: np.ndarray, informations: np.ndarray, slopes: np.ndarray, populations: np.ndarray
) -> dict[str, np.ndarray]:
    """Test each group against the others, less those that clearly differ on the same item.

    Without that, one group's DIF would show in all the rest.
    """
    sound, items = np.ones(slopes.shape, bool), np.arange(slopes.shape[1])
    limit = special.chdtri(2, _FALSE_ALARMS / slopes.size)
    for left in range(len(slopes), 0, -1):
        # What the groups share of a misfit is the fit's, and no DIF.
        score, information = (
            np.einsum("gi,gi...->i...", sound, v) + np.einsum("gi,gi...->gi...", ~sound, v)
            for v in (scores, informations)
        )
        share = informations @ np.linalg.pinv(information)
        excess, variance = (
            scores - (share @ score[..., None])[..., 0],
            informations - share @ informations,
        )
        gaps = (np.linalg.pinv(variance) @ excess[..., None])[..., 0]
        usable = (variance[..., 0, 0] > _LEAST_INFORMATION * slopes**2) & (
            np.linalg.det(variance) > 0
        )
        shift = slopes * (gaps[..., 0] + gaps[..., 1] * populations[:, :1])
        size, statistic = (
            np.hypot(shift, slopes * gaps[..., 1] * populations[:, 1:]),
            (gaps * excess).sum(axis=2),
        )
        clear = statistic * (sound & usable & (statistic > limit) & (size >= _LEAST_SIZE))
        # Most groups stay, or there would be no telling which of them differ.
        if 2 * (left - 1) <= len(slopes) or not clear.any():
            break
        sound[clear.argmax(axis=0), items] &= ~clear.any(axis=0)
    tested = {"shift": shift, "size": size, "statistic": statistic}
    return {name: np.where(usable, values, np.nan) for name, values in tested.items()}
