"""The likelihood pass: estimate abilities, count answers at them, and differentiate."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmcore._data.stores import Block, Store
from pmcore._families.items import Items
from pmcore._families.itemset import ItemSet
from pmcore._kernels import linear, mass
from pmcore._kernels.rows import aligned, complete_rows, unpack
from pmcore._passes.abilities import Abilities, estimate
from pmcore._passes.by_score import ScoreTable
from pmcore._passes.packing import Packing
from pmcore._passes.run import Sums, Work, cut, run_pass
from pmcore._passes.scales import integrate
from pmcore._passes.tables import FEW, Coded, Tables, per_row
from pmcore._passes.threads import ordered_map


class ItemTerms(NamedTuple):
    """The items' log-likelihood given the abilities, its gradient, and each group's information."""

    loglik: float
    gradient: np.ndarray
    information: list[np.ndarray]


class Counts(NamedTuple):
    """The persons' weight at each node, for each code or as one row for every item's first code.

    Complete rows of linear families are all counted at the first codes. What their answers add is
    in ``sums``: each code's total of weight, and of weight times ability.
    """

    at_nodes: np.ndarray
    sums: np.ndarray | None


def _tally(tables: Tables, coded: Coded, found: Abilities, weights: Any) -> dict[str, np.ndarray]:
    itemset, n_nodes = tables.items.set, tables.grid.nodes.size
    short, totals = coded.linear, {}
    if short.any():
        own = per_row(weights * short, 0)
        totals["persons"] = mass.at_nodes(found.spans, found.mass, own, n_nodes)
        codes = itemset.first_code, itemset.n_codes
        totals["sums"] = linear.code_sums(coded.dense, *codes, own, found.rows["theta"])
        if coded.gaps is not None:
            totals["gaps"] = gaps = aligned((itemset.size, n_nodes), np.zeros)
            rows = (*coded.gaps, np.arange(itemset.size), short)
            mass.general_counts(*rows, found.spans, found.mass, own, gaps)
    if not short.all():
        packing, counts = coded.packing, aligned((coded.packing.n_codes, n_nodes), np.zeros)
        rows = (*coded.packed, packing.first, ~short)
        mass.general_counts(*rows, found.spans, found.mass, per_row(weights, short.size), counts)
        totals[f"counts {packing.radix} {packing.size}"] = counts
    return totals


def _one_by_one(
    tables: Tables, marginal: bool, by_code: bool, block: Block, mu: Any, sigma: Any, weights: Any
) -> Sums:
    """Give each row its own curve. See `count_pass` for ``by_code``."""
    if weights is None:
        return Sums({}, estimate(tables, marginal, block, mu, sigma).rows)
    coded = tables.coded(block, by_code=by_code)
    found = estimate(tables, marginal, coded if tables.subset is None else block, mu, sigma)
    return Sums(_tally(tables, coded, found, weights), found.rows)


def _on_scales(
    tables: Tables, by_code: bool, block: Block, mu: Any, sigma: Any, weights: Any
) -> Sums:
    joint, totals = integrate(tables, block, mu, sigma, by_code=by_code), {}
    if weights is None:
        return Sums({}, {name: joint.rows[name] for name in ("theta", "variance", "loglik")})
    for k, scale in joint.scales.items():
        assert scale.coded is not None
        for name, total in _tally(scale.tables, scale.coded, scale.found, weights).items():
            totals[f"{k}{name}"] = total
    return Sums(totals, joint.rows)


def _block(one_by_one: Work, table: ScoreTable | None, block: Block, *people: Any) -> Sums:
    """Read the complete rows from the table, if there is one, and the others one by one."""
    if table is None or (complete := complete_rows(dense := unpack(block).dense)).mean() <= FEW:
        return one_by_one(block, *people)
    mu, _, weights = people
    if complete.all():
        return table.read(dense, mu, None if weights is None else per_row(weights, complete.size))
    found = table.read(dense, mu, None if weights is None else per_row(weights * complete, 0))
    others = np.flatnonzero(~complete)
    totals, rows = one_by_one(block[others], *(cut(values, others) for values in people))
    for name, values in rows.items():
        found.rows[name][others] = values
    for name in totals.keys() & found.totals.keys():
        totals[name] += found.totals[name]
    return Sums(found.totals | totals, found.rows)


def count_pass(
    store: Store,
    tables: Tables,
    marginal: bool,
    mu: Any,
    sigma: Any,
    weights: Any,
    *,
    by_code: bool = False,
) -> tuple[Counts, dict[str, np.ndarray]]:
    """Return the counts from which `item_terms` works, and each person's ability.

    With ``by_code``, every answer is counted at its own code.
    """
    itemset = tables.items.set
    if not itemset.scales:
        table = None if by_code else ScoreTable.of(tables, marginal, mu, sigma, store.shape[0])
        work = partial(_block, partial(_one_by_one, tables, marginal, by_code), table)
        totals, rows = run_pass(store, work, mu, sigma, weights)
        return _counts(itemset, totals, table), rows
    totals, rows = run_pass(store, partial(_on_scales, tables, by_code), mu, sigma, weights)
    counts, sums = (
        np.zeros((itemset.n_codes, tables.grid.nodes.size)),
        np.zeros((itemset.n_codes, 2)),
    )
    for k, scale in itemset.by_scale.items():
        own = _counts(scale.set, {name[1:]: v for name, v in totals.items() if name[0] == str(k)})
        codes = scale.codes if own.at_nodes.ndim == 2 else itemset.first_code[scale.items]
        counts[codes], sums[scale.codes] = own.at_nodes, 0.0 if own.sums is None else own.sums
    return Counts(counts, sums if sums.any() else None), rows


def _counts(itemset: ItemSet, totals: dict[str, Any], table: ScoreTable | None = None) -> Counts:
    """Join what the several ways of reading a row have counted."""
    sums = totals.pop("sums", None)
    persons = [totals.pop("persons")] if "persons" in totals else []
    if table is not None and "scores" in totals:
        persons.append(table.at_nodes(totals.pop("scores")))
    if (gaps := totals.pop("gaps", None)) is not None:
        persons.append(-gaps)
        totals.setdefault("counts 0 1", np.zeros((itemset.n_codes, gaps.shape[1])))
    if not totals:
        return Counts(np.sum(persons, axis=0), sums)
    counts, *more = (
        Packing(itemset, *map(int, k.split()[1:])).by_code(v) for k, v in totals.items()
    )
    for each in more:
        counts += each
    for each in persons:
        counts[itemset.first_code] += each
    return Counts(counts, sums)


def ability_pass(store: Store, tables: Tables, marginal: bool, mu: Any, sigma: Any) -> Sums:
    """Return each person's ability alone. On several scales it must be ``marginal``."""
    if tables.items.set.scales:
        return run_pass(store, partial(_on_scales, tables, False), mu, sigma, None)
    table = ScoreTable.of(tables, marginal, mu, sigma, store.shape[0])
    work = partial(_block, partial(_one_by_one, tables, marginal, False), table)
    return run_pass(store, work, mu, sigma, None)


def item_terms(
    tables: Tables, counts: Counts, shift: float = 0.0, scale: float = 1.0, observed: bool = False
) -> ItemTerms:
    """Evaluate the items at the counted abilities, moved to ``shift + scale * theta``."""
    nodes, ends = (shift + scale * each for each in (tables.grid.nodes, tables.grid.ends))
    sums = counts.sums
    if sums is not None:
        sums = np.column_stack([sums[:, 0], shift * sums[:, 0] + scale * sums[:, 1]])
    return terms_at(tables.items, nodes, ends, Counts(counts.at_nodes, sums), observed)


def terms_at(
    items: Items, nodes: np.ndarray, ends: np.ndarray, counts: Counts, observed: bool
) -> ItemTerms:
    """Evaluate the items at counts on any nodes. ``ends`` are two abilities well apart."""
    at_nodes = counts.at_nodes
    if at_nodes.ndim == 1:
        nodes, at_nodes = nodes[used := (at_nodes != 0) | ~at_nodes.any()], at_nodes[used]
    parts = [items.terms(nodes, at_nodes, observed, ordered_map)]
    if counts.sums is not None:
        # An answer adds a straight line to its item's first, so two abilities can carry its sums.
        weight, moment = counts.sums.T
        upper = (moment - ends[0] * weight) / (ends[1] - ends[0])
        moved = np.column_stack([weight - upper, upper])
        for group in items.set.groups:
            own = group.by_code(moved)
            own[:, 0] = -own[:, 1:].sum(axis=1)
        parts.append(items.terms(ends, moved, False))
    gradients = [np.concatenate([terms.gradient.ravel() for terms in part]) for part in parts]
    loglik = sum(terms.loglik.sum() for part in parts for terms in part)
    return ItemTerms(loglik, np.sum(gradients, axis=0), [terms.information for terms in parts[0]])
