"""The one road from laid-out cells to Responses: declare, store, and infer what is left open."""

import numpy as np

from pmcore._data.coding.declare import declare
from pmcore._data.coding.encoder import Coding, with_either_sign
from pmcore._data.coding.inference import settle
from pmcore._data.labels import check_persons
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.responses import Responses
from pmcore._data.storage.recode import codes_seen, recode
from pmcore._data.stores import MemoryStore, Store
from pmcore._guards import warn


def assemble(raw: Raw, options: Options) -> Responses:
    """Read cells as the user's options say."""
    coding = declare(raw.items, options.missing, options.key, options.categories, raw.own_order)
    return encode(raw, coding)


def encode(raw: Raw, coding: Coding) -> Responses:
    """Read cells under a coding."""
    store = with_either_sign(raw.store, coding)
    if any(rule.is_open for rule in coding.rules):
        held, coding = coding.categories, settle(coding, codes_seen(store))
        if isinstance(store, MemoryStore):
            store = recode(store, raw.persons, raw.items, held, coding.categories, spare=True)
        else:
            store = with_either_sign(raw.store, coding)
    _check_key_matched(store, coding)
    persons = check_persons(raw.persons)
    return Responses(
        store,
        persons,
        raw.items,
        coding.categories,
        _person_data=raw.person_data,
        _unlabelled=raw.unlabelled,
    )


def _check_key_matched(store: Store, coding: Coding) -> None:
    """Warn of a key that scores nothing as right, which is probably spelled unlike the data."""
    keyed = np.array([bool(rule.key) for rule in coding.rules])[coding.which]
    if keyed.any() and isinstance(store, MemoryStore) and not codes_seen(store)[1, keyed].any():
        warn(
            "No response matches key=, so nothing is scored as right. Spell the key as the data "
            "does, with an entry for each item: ['A', 'C'], not 'AC'."
        )
