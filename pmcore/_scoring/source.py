"""Answers matched to fitted items, with each person's prior at each draw."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pmcore._data.grouping import person_column, read_grouping, read_weights
from pmcore._data.matching import match
from pmcore._data.order import check_order
from pmcore._data.responses import Responses
from pmcore._data.stores import MemoryStore, Store
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._families.versions import Versions
from pmcore._guards import warn
from pmcore._ops.arguments import for_persons
from pmcore._ops.graphs import value_of
from pmcore._passes.run import cut
from pmcore._passes.summary import fingerprints
from pmcore._persons.choice import integrator_for
from pmcore._persons.population import MultiNormal, Normal
from pmcore._results.described import needs_model
from pmcore._results.fitted import Draw, Fitted, evenly
from pmcore._scoring.bank import Bank

# Persons, standard errors, and the median slopes that a standard normal's unit can have.
_MOST_CHECKED, _CLEAR, _SLOPES = 20_000, 5.0, (0.1, 10.0)


@dataclass(frozen=True, eq=False)
class Source:
    """The ``data`` as given, and as a ``store`` with a column for each of the fit's ``rows``.

    ``at`` takes a draw's number, or None for the mean. ``pooled`` says why one population stands in
    for the persons' own, if it does, and ``is_fitted`` whether the items were fitted to these data.
    A table's population is ``assumed`` to be standard normal.
    """

    data: Responses
    store: Store
    itemset: ItemSet
    rows: np.ndarray
    labels: pd.Index
    size: int
    at: Callable[[int | None], Draw]
    pooled: str
    is_fitted: Callable[[], bool]
    weights: Any = 1.0
    assumed: bool = False

    @classmethod
    def of(cls, fit: Any, responses: Any, model: pm.Model | None, groups: Any = None) -> "Source":
        """Read a result or an item table, through a model if there is one."""
        if model is not None and (groups is not None or isinstance(fit, pd.DataFrame)):
            raise TypeError("model= has its own groups, and needs a result. Give one or the other.")
        if not isinstance(fit, pd.DataFrame) and groups is None and needs_model(fit, model):
            return _through_model(Fitted.of(fit, model), responses)
        bank = Bank.of(fit)
        if responses is None:
            raise TypeError("A result holds no answers. Give responses, or model= to use its own.")
        return from_bank(bank, responses, groups)

    def with_prior(self, mu: Any, sigma: Any) -> "Source":
        """Replace the prior's mean, its SD or both, unless they are None."""
        given = {name: value for name, value in (("mu", mu), ("sigma", sigma)) if value is not None}
        if not given:
            return self
        if self.itemset.scales:
            given = {name: self._by_scale(name, value) for name, value in given.items()}
        else:
            checked = for_persons(self.data.shape, self.data, **given)
            given = {name: value_of(value).squeeze()[()] for name, value in checked.items()}

        def at(k: int | None) -> Draw:
            items, known = self.at(k)
            mean, sd = given.get("mu", known.mean), given.get("sigma", known.sd)
            if isinstance(known, MultiNormal):
                return items, MultiNormal.of(mean, sd, known.correlation)
            return items, Normal(mean, sd)

        # The overall SD includes what the persons' means explain, so it takes both.
        return replace(self, at=at, pooled=self.pooled * (len(given) < 2), assumed=False)

    def _by_scale(self, name: str, value: Any) -> np.ndarray:
        assert self.itemset.scales is not None
        names, values = pd.Index(self.itemset.scales.names), np.atleast_2d(np.asarray(value, float))
        check_order(value, self.data.persons, name)
        check_order(getattr(value, "columns", value), names, name, "scales")
        fits = values.shape[1:] in ((1,), (len(names),)) and len(values) in (1, self.data.shape[0])
        if not (fits and np.isfinite(values).all() and (name == "mu" or (values > 0).all())):
            raise ValueError(
                f"{name} has shape {np.shape(value)}. Give a number, one for each of the "
                f"{len(names)} scales, or persons x scales: all finite, and SDs positive."
            )
        return values * np.ones(len(names))

    def with_weights(self, weights: Any) -> "Source":
        """Replace the rows' weights, unless they are None."""
        if weights is None:
            return self
        return replace(self, weights=read_weights(weights, self.data))

    def warn_if_pooled(self, effect: str) -> None:
        """Say what follows from a prior that is not the persons' own."""
        if self.pooled:
            warn(
                f"{self.pooled}, so the overall population is their prior, and {effect}. Pass "
                "groups= if only groups differ, or model= with a model of these persons, or both "
                "mu= and sigma=."
            )

    def warn_if_assumed(self, least_gap: float) -> None:
        """Say if an assumed population is clearly off, by so many of its SDs or more."""
        if not self.assumed:
            return
        (items, population), n = self.at(None), self.data.shape[0]
        store = MemoryStore(self.store.take(evenly(n, _MOST_CHECKED)))
        found = integrator_for(items, population).estimate(store, population)
        theta, known = found.theta, (1 - found.variance).clip(1e-9)
        gradient = np.abs(np.sum([theta, theta**2 - known], axis=1))
        information = np.sum([known, 2 * known**2], axis=1)
        off = gradient > np.maximum(_CLEAR * np.sqrt(information + 0.01), least_gap * information)
        if off.any() or not _SLOPES[0] < np.median(items.steepness) < _SLOPES[1]:
            warn(
                "An item table knows no population, so abilities are taken as standard normal, "
                "which does not suit these items and answers. Pass mu= and sigma= on the table's "
                "scale, or the fit in its place."
            )


def _placed(
    data: Responses, positions: np.ndarray, versions: Versions | None, group: np.ndarray | None
) -> tuple[Store, np.ndarray]:
    """Return the answers by version, and those versions' rows among the fit's."""
    if versions is None:
        return data._store, positions
    if not np.array(versions.varies)[positions].any():
        group = np.zeros(1, int)
    if group is None:
        raise ValueError(
            "Some of these items differ by group, and the persons' groups are not known. Pass "
            "groups=, or model= with a model of these persons."
        )
    if not np.ptp(group):
        return data._store, versions.columns[np.min(group), positions]
    part, rows = versions.subset(positions)
    return part.store(data._store, group), rows


def read_answers(bank: Bank, responses: Any) -> tuple[Responses, np.ndarray]:
    """Return the answers, and the positions of their items among the bank's own."""
    labels, known = bank.items.labels[bank.items.own], bank.items.categories
    categories = [known[row] for row in bank.items.own]
    if bank.stored is None and isinstance(responses, Responses):
        # A table that names no codes takes those that the user declared.
        places = pd.Index(map(str, labels)).get_indexer(pd.Index(map(str, responses.items)))
        for place, own in zip(places, responses.categories, strict=True):
            if place >= 0 and categories[place] == tuple(range(len(own))):
                categories[place] = own
    return match(responses, labels, categories)


def from_bank(bank: Bank, responses: Any, groups: Any) -> Source:
    """Match the answers to a bank's items, and to its groups if any are given."""
    stored, (data, positions) = bank.stored, read_answers(bank, responses)
    if stored is not None:
        stored.require_abilities()
    group, populations = None, bank.populations
    differ = stored is not None and not stored.has_one_population
    if groups is not None:
        own = bank.by_group()
        if bank.groups is None or not (own or bank.items.versions):
            raise ValueError(
                "groups= needs a fit of irt_model(groups=) with no covariates. Pass model= with a "
                "model of these persons, or each one's mu= and sigma=."
            )
        if not isinstance(groups, str) or groups in data.person_data:
            groups = person_column(groups, "groups", data.person_data)
        labels = groups if np.ndim(groups) else [groups] * data.shape[0]
        group = read_grouping(labels, data.persons, "groups", bank.groups).codes
        populations, differ = own or populations, differ and not own
    store, rows = _placed(data, positions, bank.items.versions, group)
    (itemset, places), values = bank.items.set.subset(rows), bank.items.draws()

    def at(k: int | None) -> Draw:
        found, population = values.mean(axis=0) if k is None else values[k], populations.at(k)
        return Items(itemset, found[places]), population if group is None else population.take(
            group
        )

    def is_fitted() -> bool:
        return stored is not None and stored.has_data(fingerprints(store))

    pooled = "The fitted persons appear to differ in mu or sigma" if differ else ""
    described = itemset, rows, bank.items.labels[rows], len(values)
    return Source(data, store, *described, at, pooled, is_fitted, assumed=stored is None)


def _through_model(fitted: Fitted, responses: Any) -> Source:
    structure, own = fitted.structure, fitted.structure.responses
    data, positions, index, known = own, np.arange(len(own.items)), None, True
    if responses is None:
        fitted.answers(None)
    else:
        data, positions = match(responses, own.items, own.categories)
    if responses is not None and (structure.populations_differ or structure.versions):
        # Row numbers say nothing of who a person is.
        both = own.persons, data.persons
        if own.persons.is_unique and not any(p.equals(pd.RangeIndex(len(p))) for p in both):
            index = own.persons.get_indexer(data.persons)
            known = bool((index >= 0).all())
        else:
            known = fingerprints(data._store) == fingerprints(own._store)
    group = structure.group if index is None else cut(structure.group, index)
    store, rows = _placed(data, positions, structure.versions, group if known else None)
    (itemset, places), draw = (
        structure.itemset.subset(rows),
        fitted.priors(index, together=not known),
    )

    def at(k: int | None) -> Draw:
        items, population = fitted.average(draw) if k is None else draw(k)
        return Items(itemset, items.values[places]), population

    def is_fitted() -> bool:
        return fitted.same_persons and fingerprints(store) == fingerprints(structure.store)

    pooled = "" if known else "These responses are not the model's, nor labelled as its persons"
    weights = structure.weights if responses is None else 1.0
    labels = structure.labels["item"][rows]
    return Source(data, store, itemset, rows, labels, fitted.size, at, pooled, is_fitted, weights)
