"""Passes that need no model: counts of answers, who gave the rare ones, and which items meet."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, Store
from pmcore._families.itemset import ItemSet
from pmcore._kernels import tallies
from pmcore._kernels.rows import unpack
from pmcore._passes.run import Sums, run_pass

_PER_PERSON = ("score", "given", "checksum", "hash")


class Fingerprints(NamedTuple):
    """Digests of a matrix, however it is stored.

    Results of format 1 have only the ``rough`` one, which some reorderings of the rows keep.
    """

    rough: str
    exact: str


@dataclass(frozen=True, eq=False)
class Summary:
    """Unweighted counts. A score is a sum of answers, and ``person_possible`` its highest."""

    itemset: ItemSet
    code_counts: np.ndarray
    item_score: np.ndarray
    item_given: np.ndarray
    person_score: np.ndarray
    person_given: np.ndarray
    person_possible: np.ndarray
    fingerprints: Fingerprints

    @cached_property
    def n_answers(self) -> int:
        """How many cells are not missing."""
        return int(self.item_given.sum())

    @cached_property
    def categories_used(self) -> np.ndarray:
        """How many different answers each item has had."""
        return np.bincount(self.itemset.item_of_code, self.code_counts > 0).astype(int)

    def rough_abilities(self) -> np.ndarray:
        """Return the logit of each person's share of the possible score."""
        return np.log((self.person_score + 0.5) / (self.person_possible - self.person_score + 0.5))


@lru_cache(maxsize=4)
def _multipliers(size: int) -> np.ndarray:
    # Stored results depend on these numbers, and NumPy does not promise its generators' streams.
    return np.frombuffer(hashlib.shake_128(b"pmcore").digest(4 * size), "<i4") | 1


def _tally(ordered: ItemSet | None, block: Block) -> Sums:
    rows = unpack(block)
    by_item, by_person = tallies.tally(*rows, _multipliers(block.shape[1]))
    sums = Sums({"items": by_item.astype(np.int64)}, dict(zip(_PER_PERSON, by_person, strict=True)))
    if ordered is not None:
        highest = ordered.n_categories[ordered.item_of_code] - 1
        found = tallies.count_codes(*rows, ordered.first_code, highest)
        sums.totals["codes"], sums.rows["possible"] = found
    return sums


def _digests(sums: Sums) -> Fingerprints:
    digest = hashlib.sha256(sums.totals["items"].tobytes())
    for name in _PER_PERSON[:3]:
        digest.update(sums.rows[name].data)
    rough = digest.hexdigest()[:32]
    digest.update(sums.rows["hash"].data)
    return Fingerprints(rough, digest.hexdigest()[:32])


def fingerprints(store: Store) -> Fingerprints:
    """Return the matrix's digests."""
    return _digests(run_pass(store, partial(_tally, None)))


def summarise(store: Store, itemset: ItemSet) -> Summary:
    """Count the answers, and fingerprint the matrix."""
    binary = itemset.n_codes == 2 * itemset.size
    sums = run_pass(store, partial(_tally, None if binary else itemset))
    (score, given), persons = sums.totals["items"], sums.rows
    codes = sums.totals.get("codes", np.zeros(itemset.n_codes, np.int64))
    if binary:
        codes[itemset.first_code], codes[itemset.first_code + 1] = given - score, score
    by_person = (persons["score"], persons["given"], persons.get("possible", persons["given"]))
    return Summary(itemset, codes, score, given, *by_person, _digests(sums))


def _largest(first: np.ndarray, values: np.ndarray, block: Block) -> Sums:
    return Sums({}, {"largest": tallies.largest_by_answer(*unpack(block), first, values)})


def largest_by_answer(store: Store, itemset: ItemSet, values: np.ndarray) -> np.ndarray:
    """Return each person's largest ``values[code]``."""
    return run_pass(store, partial(_largest, itemset.first_code, values)).rows["largest"]


def _links(block: Block) -> Sums:
    m = block.shape[1]
    parent = tallies.linked_items(*unpack(block), m)
    return Sums({"links": sparse.csr_array((np.ones(m), parent, np.arange(m + 1)), (m, m))}, {})


def item_groups(store: Store) -> np.ndarray:
    """Return each item's group, where no person links one group to another."""
    links = run_pass(store, _links).totals["links"]
    return sparse.csgraph.connected_components(links, directed=False)[1]
