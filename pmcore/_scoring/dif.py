"""Screening every item in every group for differential item functioning."""

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from scipy import special

from pmcore._compat import Result
from pmcore._data.cells import show
from pmcore._data.grouping import person_column, read_grouping
from pmcore._data.weights import WeightType
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet, Scales
from pmcore._guards import warn
from pmcore._passes.threads import serial_blas
from pmcore._persons.choice import has_grids
from pmcore._persons.latent import Latent
from pmcore._persons.population import Normal
from pmcore._scoring.by_group import Scores, deviations, scores
from pmcore._scoring.join import Joined, join, read_fit
from pmcore._scoring.no_dif import NoDif
from pmcore._scoring.significance import adjusted

# ETS calls DIF of under 0.43 logits negligible; a screen should also show what comes near that.
_FALSE_ALARMS, _LEAST_SIZE = 0.05, 0.25
# On the gap in logits. With less, the chi-square's far tail is wrong.
_LEAST_INFORMATION = 10.0
# A group with a skewness of 1.4 that is taken as normal gives sound items sizes of up to 0.3.
_SIZE_OF_SKEW = 0.5


def dif_table(
    fit: Result | pd.DataFrame,
    responses: object,
    groups: ArrayLike | str,
    *,
    weights: ArrayLike | str | None = None,
    weight_type: WeightType | None = None,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Test whether each item works in each group as it does in the others.

    Every group gets its own distribution of ability, with a free mean, SD and shape, and the items
    are estimated again along with those. So a weaker or a skewed group is no DIF, and neither are
    forms that differ by group.

    Parameters
    ----------
    fit : InferenceData, DataTree or DataFrame
        What `find_map` or `sample` returned, with or without groups, or an item table.
    responses : array_like, DataFrame, DataArray or Responses
        Any persons' answers, matched by item name. The very responses that were fitted keep their
        weights, groups and populations, so they may be screened by any other groups.
    groups : array_like or str
        A label for each person, or the name of a column of the responses' ``person_data``.
    weights : array_like or str, optional
        A weight for each person, or the name of such a column.
    weight_type : {"counts", "sampling"}, optional
        As for `item_fit`. With sampling weights, a group's ``n_answers`` are its effective size.
    model : pymc.Model, optional
        As for `score`. With ``responses=None``, its own are screened.

    Returns
    -------
    pandas.DataFrame
        A row for each item and group, with ``n_answers``. ``md`` and ``rmsd`` are the mean and
        root mean square of observed minus expected scores at the fit's items, as shares of the
        highest. ``shift`` is how many logits harder the item is than in the other groups, at this
        one's mean ability, and ``size`` is the root mean square of that gap over its abilities. A
        probit counts as 1.7 logits. ``statistic`` is a score test of the item's place and slope, a
        chi-square on 2 degrees of freedom, or NaN if there are too few answers. ``p_adjusted`` is
        Holm's ``p_value`` over the table, and ``flag`` says that this is under 0.05 and ``size`` at
        least 0.25.

    Notes
    -----
    The test takes persons as independent, and most items as free of DIF. A group that clearly
    differs on an item is left out of the others' comparison, as long as most groups remain.

    Where items load on several scales, each group is taken as normal. A skewed group can then pass
    for small DIF, and a warning says so.
    """
    source = read_fit(fit, model)
    joined = join(source, responses, maybe_groups=groups, weights=weights, weight_type=weight_type)
    data = joined.data
    grouping = read_grouping(
        person_column(groups, "groups", data.person_data), data.persons, "groups"
    )
    if len(grouping.labels) < 2:
        raise ValueError("groups has one label for everybody. Give two or more groups to compare.")
    if joined.pooled and (joined.summary.person_given < data.shape[1]).any():
        warn(
            f"{joined.pooled}, which is not known of these persons. If their forms differ along "
            "with that, sound items may be flagged. Pass model= with a model of these persons."
        )
    with serial_blas():
        normal = _start(joined, grouping.codes).with_means_and_spreads()
        found = deviations(normal)
        are_counts, itemset = joined.weights.are_counts, normal.items.set
        main = np.zeros(itemset.size, int) if itemset.has_slope_vectors else itemset.scale_of_item
        each = {
            scale: scores(normal.with_items_and_shapes(scale), are_counts=are_counts)
            for scale in np.unique(main).tolist()
        }
    by_column = zip(*([v[:, i] for v in each[k]] for i, k in enumerate(main.tolist())), strict=True)
    stacked = Scores(*(np.stack(parts, axis=1) for parts in by_column))
    columns = _by_item(found, stacked, joined.item_of_column)
    # Unlabelled columns take the fit's labels, which are text if it has versions.
    known = joined.item_labels
    labels = [data.items if data.items.astype(str).equals(known) else known, grouping.labels]
    index = pd.MultiIndex.from_product(labels, names=["item", "group"])
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    if (untested := table["statistic"].isna() & (table["n_answers"] > 0)).any():
        item, group = table.index[untested][0]
        warn(
            f"{untested.sum():,} of {len(table):,} rows have too few answers for a test, such as "
            f"the item {show(item)} in {show(group)}. Their flag is False whether they have DIF or "
            "not. Merge small groups, or model those items with dif=."
        )
    table["p_value"] = special.chdtrc(2, table["statistic"])
    # With two groups, an item's two rows are one test.
    repeats = 2 if len(grouping.labels) == 2 else 1
    table["p_adjusted"] = adjusted(table["p_value"].to_numpy()[::repeats]).repeat(repeats)
    table["flag"] = (table["p_adjusted"] < _FALSE_ALARMS) & (table["size"] >= _LEAST_SIZE)
    if itemset.has_slope_vectors and (table["flag"] & (table["size"] < _SIZE_OF_SKEW)).any():
        warn(
            "Where scales share items or are many, each group's abilities are taken as normal, so "
            f"flags with a size under {_SIZE_OF_SKEW} may come from a skewed group. To be sure, "
            "fit and screen the items of one scale alone."
        )
    return table


def _start(joined: Joined, group: np.ndarray) -> NoDif:
    """Return the fit's items and populations, for normal ones in the groups to start from."""
    items, population = joined.at(None)
    weights = np.broadcast_to(joined.weights.values, group.shape)
    if not joined.weights.are_counts:
        total, squares = (np.bincount(group, weights**k) for k in (1, 2))
        weights = weights * (total / np.maximum(squares, 1e-300))[group]
    population = population.normal if isinstance(population, Latent) else population
    if (scales := items.set.scales) and scales.of_item and not has_grids(items.set, population):
        # Without grids on which to shape a group, many scales are as if they shared items.
        vectors = Scales.loading(scales.names, items.set.loads)
        items = Items(ItemSet(items.set.families, items.set.n_categories, vectors), items.values)
    if joined.assumed and not items.set.scales and (lines := items.lines())[:, 0].any():
        # A table may be on any scale, where its persons are at least near its items.
        centre = np.linalg.lstsq(lines[:, :1], lines[:, 1], rcond=None)[0].item()
        population = Normal(centre, 1 / np.abs(lines[:, 0]).mean())
    return NoDif.of(joined.store, weights, group, items, population)


def _by_item(
    found: dict[str, np.ndarray], scores: Scores, item: np.ndarray
) -> dict[str, np.ndarray]:
    """Return groups x items of figures, from those of the ``item`` of each version."""
    first = np.unique(item, return_index=True)[1]

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, first, axis=1)

    answers = found["n_answers"]

    def mean(values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return total(answers * np.nan_to_num(values)) / total(answers)

    figures = {"md": mean(found["md"]), "rmsd": np.sqrt(mean(found["rmsd"] ** 2))}
    pooled = Scores(
        total(scores.gradient), total(scores.information), mean(scores.mean), mean(scores.sd)
    )
    return {"n_answers": total(answers).round()} | figures | _tests(pooled)


def _tests(by_column: Scores) -> dict[str, np.ndarray]:
    """Test each group against the others, less those that clearly differ on the same item.

    Without that, one group's DIF would show in all the rest.
    """
    scores, informations, mean, sd = by_column
    sound, items = np.ones(mean.shape, bool), np.arange(mean.shape[1])
    limit = special.chdtri(2, _FALSE_ALARMS / mean.size)
    for left in range(len(mean), 0, -1):
        # What the groups share of a misfit is the fit's, and no DIF.
        score, information = (
            np.einsum("gi,gi...->i...", sound, v) + np.einsum("gi,gi...->gi...", ~sound, v)
            for v in (scores, informations)
        )
        share = informations @ np.linalg.pinv(information)
        excess = scores - (share @ score[..., None])[..., 0]
        variance = informations - share @ informations
        gaps = (np.linalg.pinv(variance) @ excess[..., None])[..., 0]
        usable = (variance[..., 0, 0] > _LEAST_INFORMATION) & (np.linalg.det(variance) > 0)
        shift = gaps[..., 0] + gaps[..., 1] * mean
        size, statistic = np.hypot(shift, gaps[..., 1] * sd), (gaps * excess).sum(axis=2)
        clear = statistic * (sound & usable & (statistic > limit) & (size >= _LEAST_SIZE))
        # Most groups stay, or there would be no telling which of them differ.
        if 2 * (left - 1) <= len(mean) or not clear.any():
            break
        sound[clear.argmax(axis=0), items] &= ~clear.any(axis=0)
    tested = {"shift": shift, "size": size, "statistic": statistic}
    return {name: np.where(usable, values, np.nan) for name, values in tested.items()}
