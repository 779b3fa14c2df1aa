"""Passes that need no model: counts of answers, who gave the rare ones, and which items meet."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pmcore._data.stores import Block, Store
from pmcore._kernels import rows
from pmcore._passes.run import Sums, run_pass


@dataclass(frozen=True, eq=False)
class Summary:
    """Unweighted counts of right and of given answers."""

    item_right: np.ndarray
    item_given: np.ndarray
    person_right: np.ndarray
    person_given: np.ndarray
    fingerprint: str

    @cached_property
    def n_answers(self) -> int:
        """How many cells are not missing."""
        return int(self.item_given.sum())

    def rough_abilities(self) -> np.ndarray:
        """Return the logit of each person's proportion correct."""
        return np.log((self.person_right + 0.5) / (self.person_given - self.person_right + 0.5))


def _tally(block: Block) -> Sums:
    by_item, by_person = rows.tally(*rows.unpack(block), block.shape[1])
    names = ("right", "given", "checksum")
    return Sums({"items": by_item.astype(np.int64)}, dict(zip(names, by_person, strict=True)))


def summarise(store: Store) -> Summary:
    """Count the answers, and fingerprint the matrix however it is stored."""
    totals, persons = run_pass(store, _tally)
    digest = hashlib.sha256(totals["items"].tobytes())
    for values in persons.values():
        digest.update(values.data)
    right, given = totals["items"]
    return Summary(right, given, persons["right"], persons["given"], digest.hexdigest()[:32])


def _largest(values: np.ndarray, block: Block) -> Sums:
    return Sums({}, {"largest": rows.largest_by_answer(*rows.unpack(block), values)})


def largest_by_answer(store: Store, values: np.ndarray) -> np.ndarray:
    """Return each person's largest ``values[item, answer]``."""
    return run_pass(store, partial(_largest, values.ravel())).rows["largest"]


def _links(block: Block) -> Sums:
    m = block.shape[1]
    parent = rows.linked_items(*rows.unpack(block), m)
    return Sums({"links": sparse.csr_array((np.ones(m), parent, np.arange(m + 1)), (m, m))}, {})


def item_groups(store: Store) -> np.ndarray:
    """Return each item's group, where no person links one group to another."""
    links = run_pass(store, _links).totals["links"]
    return sparse.csgraph.connected_components(links, directed=False)[1]
