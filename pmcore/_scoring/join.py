"""A result or an item table, joined to some persons.

Every table, score and statistic that reads answers starts here, so that labels, weights,
populations and the items' versions mean the same in all of them.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pmcore._compat import Result
from pmcore._data.cells import show_some
from pmcore._data.grouping import person_column, read_grouping, read_weights
from pmcore._data.matching import match
from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._data.storage.spread import Part, Selection, SpreadStore
from pmcore._data.stores import MISSING, MemoryStore, Store, densify
from pmcore._data.weights import Weights, WeightType
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.scales import is_nested
from pmcore._families.versions import Versions
from pmcore._guards import warn
from pmcore._ops.arguments import for_persons
from pmcore._ops.graphs import value_of
from pmcore._passes.run import PerPerson, cut
from pmcore._passes.summary import Summary, fingerprints, summarise
from pmcore._persons.choice import integrator_for
from pmcore._persons.latent import with_shape
from pmcore._persons.population import MultiNormal, Normal
from pmcore._results.fitted import Draw, Fitted, evenly
from pmcore._results.format import Stored, is_ours, weights_fingerprint
from pmcore._results.persons import FittedPersons, log_shape
from pmcore._results.table import from_table

# So many persons place a population to within 0.01 SDs, and chance alone never gives 5 errors.
_MOST_CHECKED, _CLEAR = 20_000, 5.0
# Published banks on a standard normal scale have median slopes well inside this range.
_SLOPES = (0.1, 10.0)
# One person may well never give the lowest answer, but ten rarely do.
_FEWEST_PERSONS = 10
_NO_GROUPS = (
    "groups= needs a fit of irt_model(groups=) with no covariates. Pass model= with a model of "
    "these persons, or each one's mu= and sigma=."
)


class _Persons(NamedTuple):
    """Answers, the ``positions`` of their items among the fit's, and who gave them.

    ``at`` has all of the fit's items. Each person's ``group`` picks their versions of those.
    ``lack_weights`` says that the fit has weights, and these rows are likely to need some too.
    """

    data: Responses
    positions: np.ndarray
    at: Callable[[int | None], Draw]
    group: np.ndarray | None = None
    weights: PerPerson = 1.0
    pooled: str = ""
    lack_weights: bool = False


@dataclass(frozen=True, eq=False)
class Joined:
    """The ``data`` as given, and as a ``store`` with a column for each version of their items.

    Those columns have an ``itemset``, ``labels``, and ``rows`` among the items of the ``source``.
    ``item_of_column`` is the place of each in the data, whose items the source knows by their
    ``item_labels``, and ``group`` picks each person's versions. ``at`` returns the items and each
    person's population at one of ``n_draws``, or for None at their mean. ``pooled`` says why one
    population stands in for the persons' own, if it does. A table's is ``assumed`` to be N(0, 1).
    """

    source: Stored | Fitted
    data: Responses
    store: Store
    itemset: ItemSet
    labels: pd.Index
    rows: np.ndarray
    item_of_column: np.ndarray
    item_labels: pd.Index
    group: np.ndarray | int
    n_draws: int
    at: Callable[[int | None], Draw]
    weights: Weights
    pooled: str
    assumed: bool

    @cached_property
    def summary(self) -> Summary:
        """The unweighted counts of the answers."""
        return summarise(self.store, self.itemset)

    @property
    def stored(self) -> Stored | None:
        """The result, if pmcore fitted it."""
        stored = self.source if isinstance(self.source, Stored) else self.source.stored
        return None if stored is None or stored.is_table else stored

    @property
    def stored_rows(self) -> np.ndarray:
        """The columns' rows among its items."""
        source = self.source
        return source.item_positions[self.rows] if isinstance(source, Fitted) else self.rows

    @property
    def is_fitted(self) -> np.ndarray:
        """Flags of the columns whose items were fitted to these answers, in whatever order."""
        stored, summary, source = self.stored, self.summary, self.source
        if stored is not None:
            known = stored.statistics.isel(item=self.stored_rows)
            counts = np.array([known["n_answers"], known["n_right"]])
            return (counts == [summary.item_given, summary.item_score]).all(axis=0)
        same = False
        if isinstance(source, Fitted) and source.same_persons:
            same = summary.fingerprints == fingerprints(source.structure.store)
        return np.full(self.itemset.size, same)

    def warn_if_pooled(self, effect: str) -> None:
        """Say what follows from a prior that is not the persons' own."""
        if self.pooled:
            warn(
                f"{self.pooled}, so the overall population is their prior, and {effect}. Pass "
                "groups= if only groups differ, or model= with a model of these persons, or both "
                "mu= and sigma=."
            )

    def warn_if_assumed(self, least_gap: float, *, across_scales: bool = False) -> None:
        """Say if an assumed population is clearly off, by so many of its SDs or more.

        Its correlations decide the answer if items load on several scales, or ``across_scales``.
        """
        if not (self.assumed and isinstance(self.source, Stored)):
            return
        # The specific scales of a bifactor model are uncorrelated by design.
        may_correlate = (~is_nested(self.source.items.set.loads)).sum() > 1
        if may_correlate and (across_scales or self.itemset.has_slope_vectors):
            warn(
                "An item table holds no correlations, so its scales are taken as uncorrelated. "
                "If they are, confirm it with mu=0, sigma=1. If not, pass the fit in its place."
            )
        (items, population), rows = self.at(None), evenly(self.data.shape[0], _MOST_CHECKED)
        store = MemoryStore(self.store.take(rows))
        found = integrator_for(items, population).estimate(store, population)
        theta, known = found.theta, (1 - found.variance).clip(1e-9)
        weights = np.broadcast_to(cut(self.weights.values, rows), rows.shape)
        weights = weights / np.sqrt(max(np.mean(weights**2), 1e-300))
        gradient = np.abs([weights @ theta, weights @ (theta**2 - known)])
        information = np.array([weights**2 @ known, 2 * weights**2 @ known**2])
        off = gradient > np.maximum(_CLEAR * np.sqrt(information + 0.01), least_gap * information)
        if off.any() or not _SLOPES[0] < np.median(items.steepness) < _SLOPES[1]:
            warn(
                "An item table knows no population, so abilities are taken to have mean 0 and SD "
                "1. That does not suit these items and answers. Pass mu= and sigma= on the table's "
                "scale, or pass the fit instead of the table."
            )


def read_fit(fit: Result | pd.DataFrame, model: pm.Model | None) -> Stored | Fitted:
    """Read an item table or a result, through the given model or if need be the context's."""
    if isinstance(fit, pd.DataFrame):
        if model is not None:
            raise TypeError("model= needs a result, and fit is an item table. Leave it out.")
        return from_table(fit)
    in_context = pm.Model.get_context(error_if_none=False) is not None
    through_model = model is not None or (in_context and not is_ours(fit))
    return Fitted.of(fit, model) if through_model else Stored.of(fit)


def join(
    source: Stored | Fitted,
    responses: object,
    *,
    groups: ArrayLike | Hashable | None = None,
    maybe_groups: ArrayLike | str | None = None,
    weights: ArrayLike | str | None = None,
    weight_type: WeightType | None = None,
    mu: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    recognise: bool = True,
) -> Joined:
    """Match any answers, or else a model's own, to the items and give each person their prior.

    With ``recognise``, the very responses that were fitted bring the fit's weights, groups and
    populations with them. Whatever the caller gives takes the place of those. But ``maybe_groups``
    count as the fit's groups only for other responses, and only if the fit has all their labels.
    """
    if isinstance(source, Fitted):
        if groups is not None:
            raise TypeError("model= has its own groups. Give one or the other.")
        structure, persons, n_draws = source.structure, _in_model(source, responses), source.size
        whole, labels, versions = structure.itemset, structure.labels["item"], structure.versions
    else:
        persons = _in_result(source, responses, groups, maybe_groups, recognise)
        whole, labels, versions = source.items.set, source.items.labels, source.items.versions
        n_draws = source.statistics.sizes["chain"] * source.statistics.sizes["draw"]
    data, (store, rows, item_of_column) = persons.data, _placed(persons, versions)
    (itemset, places), positions = whole.subset(rows), persons.positions
    prior = _read_prior(data, itemset, mu=mu, sigma=sigma)
    shape = _prior_shape(source) if prior else None
    if recognise and weights is None and persons.lack_weights:
        warn(
            "The fit has weights, but holds none for these responses, so all rows get the same "
            "weight. Pass weights=. If they have none, pass a weight of 1 for each row."
        )

    def at(k: int | None) -> Draw:
        items, population = persons.at(k)
        if prior:
            mean, sd = prior.get("mu", population.mean), prior.get("sigma", population.sd)
            population = (
                MultiNormal.of(np.asarray(mean), np.asarray(sd), population.correlation)
                if isinstance(population, MultiNormal)
                else with_shape(Normal(mean, sd), shape)
            )
        return Items(itemset, items.values[places]), population

    mean = cache(lambda: at(None))
    of_fit = persons.weights if recognise else 1.0
    return Joined(
        *(source, data, store, itemset, labels[rows], rows, item_of_column),
        item_labels=labels[versions.columns[0, positions] if versions else positions],
        group=persons.group if versions and persons.group is not None else 0,
        n_draws=n_draws,
        at=lambda k: mean() if k is None else at(k),
        weights=Weights.of(of_fit if weights is None else read_weights(weights, data), weight_type),
        # The overall SD includes what the persons' means explain, so it takes both.
        pooled=persons.pooled if len(prior) < 2 else "",
        assumed=isinstance(source, Stored) and source.is_table and not prior,
    )


def _prior_shape(source: Stored | Fitted) -> np.ndarray | None:
    """Return the shape that a person's mean and SD shift and stretch, unless it is normal."""
    if isinstance(source, Stored):
        return log_shape(source.abilities, "prior")
    shapes = source.average(source.priors(None))[1].log_shapes(1.0)
    return None if shapes is None else shapes[1]


def _placed(persons: _Persons, versions: Versions | None) -> tuple[Store, np.ndarray, np.ndarray]:
    """Return the answers by version, with each version's row in the fit and column in the data."""
    answers, positions, group = persons.data._store, persons.positions, persons.group
    if versions is None:
        return answers, positions, np.arange(positions.size)
    if not np.array(versions.varies)[positions].any():
        group = np.zeros(1, int)
    if group is None:
        raise ValueError(
            "Some of these items differ by group, and the persons' groups are not known. Pass "
            "groups=, or model= with a model of these persons."
        )
    if not np.ptp(group):
        return answers, versions.columns[np.min(group), positions], np.arange(positions.size)
    part, rows = versions.subset(positions)
    return part.store(answers, group), rows, part.item


def _in_result(
    stored: Stored,
    responses: object,
    groups: ArrayLike | Hashable | None,
    maybe_groups: ArrayLike | str | None,
    recognise: bool,
) -> _Persons:
    if responses is None:
        raise TypeError("A result holds no answers. Give responses, or model= to use its own.")
    stored.require_abilities()
    data, positions = _matched(stored, responses)
    values, by_group, persons = stored.items.draws(), None, FittedPersons(1.0, None, None)
    group = None if groups is None else _group_numbers(stored, data, groups)
    guess = group if maybe_groups is None else _if_fitted_groups(stored, data, maybe_groups)
    if recognise and _are_fitted(stored, data, positions, guess):
        persons = stored.persons
    digest = stored.record.attrs.get("weights_fingerprint")
    lack_weights = digest not in (None, weights_fingerprint(persons.weights)) and (
        "weight" not in stored.abilities or _carry_over(stored.persons.weights, data)
    )
    if maybe_groups is not None and persons.group is None and persons.population is None:
        group = guess
        _check_guess(stored, guess)
    if group is not None:
        by_group = stored.group_populations
    if groups is not None and not (by_group or stored.items.versions or persons.population):
        raise ValueError(_NO_GROUPS)

    def at(k: int | None) -> Draw:
        items = Items(stored.items.set, values.mean(axis=0) if k is None else values[k])
        if by_group is not None and group is not None:
            return items, by_group.at(k).take(group)
        return items, persons.population or stored.populations.at(k)

    known = stored.has_one_population or by_group is not None or persons.population is not None
    pooled = "" if known else "The fitted persons appear to differ in mu or sigma"
    group = persons.group if group is None else group
    return _Persons(data, positions, at, group, persons.weights, pooled, lack_weights)


def _carry_over(weights: PerPerson, data: Responses) -> bool:
    """Tell whether rows that were not recognised may be a survey's, or the fitted ones moved."""
    return bool(np.any(weights != 1) and (np.any(weights % 1) or np.size(weights) == data.shape[0]))


def _matched(stored: Stored, responses: object) -> tuple[Responses, np.ndarray]:
    """Return the answers, and the positions of their items among the result's own."""
    labels, known = stored.items.labels[stored.items.first_versions], stored.items.categories
    categories = [known[row] for row in stored.items.first_versions]
    if stored.is_table and isinstance(responses, Responses):
        # A table that names no codes takes those that the user declared.
        places = pd.Index(map(str, labels)).get_indexer(pd.Index(map(str, responses.items)))
        for place, codes in zip(places, responses.categories, strict=True):
            if place >= 0 and categories[place] == tuple(range(len(codes))):
                categories[place] = codes
        pairs = zip(categories, stored.items.first_versions, strict=True)
        turned = np.array([codes == known[row][::-1] for codes, row in pairs])
        if (twice := turned & stored.items.mean().is_reversed[stored.items.first_versions]).any():
            warn(
                f"The items {show_some(labels[twice])} have negative slopes in the table, and "
                "their categories are declared from high to low, which reverses them again. "
                "Unless you mean that, declare them from low to high."
            )
    data, positions = match(responses, labels, categories)
    if stored.is_table and not isinstance(responses, Responses):
        _check_lowest_code(data)
    return data, positions


def _check_lowest_code(data: Responses) -> None:
    """Warn if ordered answers that a table counts from 0 seem to be coded from 1."""
    assumed = [len(codes) > 2 and codes == tuple(range(len(codes))) for codes in data.categories]
    if any(assumed):
        rows = evenly(data.shape[0], max(_MOST_CHECKED // data.shape[1], _FEWEST_PERSONS))
        answers = densify(data._store.take(rows))[:, assumed]
        if (answers != MISSING).any(axis=1).sum() >= _FEWEST_PERSONS and answers.all():
            warn(
                "The item table's answers count from 0, and these have no 0. If they are coded "
                "from 1, subtract 1, or give the table their codes with "
                "pmcore.read_items(..., categories=). If not, declare them with "
                "pmcore.as_responses(answers, categories=...)."
            )


def _group_numbers(stored: Stored, data: Responses, groups: ArrayLike | Hashable) -> np.ndarray:
    """Return each person's place among the fit's groups, from labels, a column or one label."""
    if stored.group_labels is None:
        raise ValueError(_NO_GROUPS)
    if not isinstance(groups, str) or groups in data.person_data:
        groups = person_column(groups, "groups", data.person_data)
    labels = groups if np.ndim(np.asarray(groups)) else [groups] * data.shape[0]
    return read_grouping(labels, data.persons, "groups", stored.group_labels).codes


def _if_fitted_groups(
    stored: Stored, data: Responses, groups: ArrayLike | str
) -> np.ndarray | None:
    """Return `_group_numbers`, or None unless the fit has every label."""
    try:
        return _group_numbers(stored, data, groups)
    except ValueError:
        return None


def _check_guess(stored: Stored, group: np.ndarray | None) -> None:
    """Refuse groups that cannot pick the items' versions, and say if they may do so by chance."""
    if (versions := stored.items.versions) is None:
        return
    remedy = "Pass model= with a model of these persons in the fit's groups."
    if group is None:
        raise ValueError(f"Some of the fit's items differ by other groups than these. {remedy}")
    labels = pd.Index(versions.groups)
    if labels.dtype.kind in "iuf" and np.unique(group).size < len(labels):
        warn(
            f"groups has only some of the fit's labels, {show_some(labels)}, and is taken to mean "
            f"those groups. If it is another variable, the flags are wrong. {remedy}"
        )


def _are_fitted(
    stored: Stored, data: Responses, positions: np.ndarray, group: np.ndarray | None
) -> bool:
    """Tell whether these are the fitted persons in their order, whatever that of the items."""
    if stored.is_table or data.shape != (stored.n_persons, stored.items.first_versions.size):
        return False
    store = data._store
    if (np.diff(positions) < 0).any():
        store = SpreadStore((Part(store, Selection(np.argsort(positions))),))
    if versions := stored.items.versions:
        group = group if stored.persons.group is None else stored.persons.group
        if group is None:
            return False
        store = versions.store(store, group)
    return stored.has_data(fingerprints(store))


def _in_model(fitted: Fitted, responses: object) -> _Persons:
    structure, in_model = fitted.structure, fitted.structure.responses
    data, positions, index, known = in_model, np.arange(len(in_model.items)), None, True
    differ = structure.populations_differ or structure.versions is not None
    if responses is None:
        fitted.answers(None)
    else:
        data, positions = match(responses, in_model.items, in_model.categories)
    if responses is not None and (differ or np.any(structure.weights != 1)):
        # Row numbers say nothing of who a person is.
        both = in_model.persons, data.persons
        if in_model.persons.is_unique and not any(p.equals(pd.RangeIndex(len(p))) for p in both):
            index = in_model.persons.get_indexer(data.persons)
            known = bool((index >= 0).all())
        else:
            same_items = SpreadStore((Part(in_model._store, Selection(positions)),))
            known = fingerprints(data._store) == fingerprints(same_items)
    # The one place where a draw's population comes from a model.
    draw = fitted.priors(index, together=not known)

    def at(k: int | None) -> Draw:
        return fitted.average(draw) if k is None else draw(k)

    if not known:
        why = "These responses are not the model's, nor labelled as its persons"
        lack = _carry_over(structure.weights, data)
        return _Persons(data, positions, at, pooled=why if differ else "", lack_weights=lack)
    rows = slice(None) if index is None else index
    return _Persons(data, positions, at, cut(structure.group, rows), cut(structure.weights, rows))


def _read_prior(
    data: Responses, itemset: ItemSet, **given: ArrayLike | None
) -> dict[str, np.ndarray]:
    """Return the mean, the SD or both that the user gave, for everybody or by person."""
    given = {name: value for name, value in given.items() if value is not None}
    if not itemset.scales:
        checked = for_persons(data.shape, data, **given)
        return {name: value_of(value).squeeze()[()] for name, value in checked.items()}
    names, found = pd.Index(itemset.scales.names), {}
    for name, value in given.items():
        values = np.atleast_2d(np.asarray(value, float))
        check_order(value, data.persons, name)
        check_order(getattr(value, "columns", value), names, name, "scales")
        fits = values.shape[1:] in ((1,), (len(names),)) and len(values) in (1, data.shape[0])
        if not (fits and np.isfinite(values).all() and (name == "mu" or (values > 0).all())):
            raise ValueError(
                f"{name} has shape {np.shape(np.asarray(value))}. Give a number, one for each of "
                f"the {len(names)} scales, or persons x scales: all finite, and SDs positive."
            )
        found[name] = values * np.ones(len(names))
    return found
