"""Families from the names that users and stored results give them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant, Variable

from pmcore._data.cells import show, show_some
from pmcore._data.order import check_order
from pmcore._families import binary
from pmcore._families.base import Family, Parameter
from pmcore._families.graded import Graded
from pmcore._families.links import LINKS
from pmcore._families.partial_credit import PartialCredit

NAMES = (*binary.NAMES, Graded.name, PartialCredit.name)
# Models and results use these names for something else.
_RESERVED = {"theta", "mu", "sigma", "beta", "weights", "y", "family", "link", "categories"}
_RESERVED |= {"correlation", "scale", "scales", "group", "groups"}
BUILT_IN_PARAMETERS = ("a", "b", "c", "u")
_users: dict[str, Family] = {}


@cache
def _built_in(name: str, link: str) -> Family:
    if name == Graded.name:
        return Graded(link)
    if name != PartialCredit.name:
        fused = link == "logit" and name != "4pl"
        return binary.Logistic(name) if fused else binary.Binary(name, link)
    if link != "logit":
        raise ValueError(
            f'The partial credit model has no {link} link. Use "graded", or give link= for each '
            'item, with "logit" for these.'
        )
    return PartialCredit()


def implied_family(given: dict[str, Any]) -> str:
    """Return the family that some parameters imply. A ``c`` of 0 is taken out of them."""
    c = given["c"].data if isinstance(given.get("c"), Constant) else given.get("c")
    if "u" in given:
        given.setdefault("c", 0.0)
    elif not isinstance(c, Variable) and not np.any(c):
        given.pop("c", None)
    return "4pl" if "u" in given else "3pl" if "c" in given else "2pl"


def one_family(family: Any, link: Any = "logit") -> Family:
    """Return the family of this name and link, or check a user's own."""
    if not (isinstance(link, str) and link in LINKS):
        raise ValueError(f'link is {link!r}. Choose "logit" or "probit".')
    if isinstance(family, str) and family in NAMES:
        return _built_in(str(family), str(link))
    if not isinstance(family, Family):
        call = isinstance(family, type) and issubclass(family, Family)
        raise ValueError(
            f"family is {family!r}. "
            + (f"Give an instance: {family.__name__}()." if call else "")
            + ("" if call else f"Choose among {', '.join(NAMES)}, or give a pmcore.Family.")
        )
    if link != "logit":
        raise ValueError(f"link={link!r} applies to named families, and {family!r} has its own.")
    if not is_built_in(family):
        _check(family)
        _users[repr(family)] = family
    return family


def is_built_in(family: Family) -> bool:
    """Tell our families from a user's."""
    return type(family).__module__.split(".")[0] == "pmcore"


def _check(family: Family) -> None:
    name, parameters = getattr(family, "name", None), getattr(family, "parameters", ())
    if not isinstance(name, str) or name in NAMES:
        raise ValueError(f"{type(family).__name__}.name is {name!r}. Give it a name of its own.")
    names = [p.name for p in parameters if isinstance(p, Parameter)]
    kinds = {p.kind for p in parameters if isinstance(p, Parameter)}
    if not names or len(set(names) - _RESERVED) != len(parameters):
        raise ValueError(
            f"{name}.parameters must be a tuple of Family.Parameter with distinct names, none "
            f"of them among {sorted(_RESERVED)}."
        )
    if not kinds <= {"slope", "intercept", "location", "other"}:
        raise ValueError(f"{name} has the parameter kinds {kinds}. See help(Family.Parameter).")


def families_of(family: Any, link: Any, items: pd.Index | None) -> list[Family]:
    """Return one family for all items, or one for each if either argument is a list or a dict."""
    each = [_for_items(value, name, items) for name, value in (("family", family), ("link", link))]
    size = max(map(len, each))
    if {len(values) for values in each} - {1, size}:
        raise ValueError("family and link have different lengths. Give one entry an item.")
    families, links = (values * (size // len(values)) for values in each)
    return [one_family(*pair) for pair in zip(families, links, strict=True)]


def _for_items(value: Any, name: str, items: pd.Index | None) -> list[Any]:
    if isinstance(value, pd.Series) and items is not None and value.index.isin(items).all():
        value = value.to_dict()
    if isinstance(value, Mapping):
        if items is None:
            raise ValueError(f"{name} is a dict, and no responses label the items. Give a list.")
        if unknown := [label for label in value if label not in items]:
            raise ValueError(
                f"{name} names the item {show(unknown[0])}, which the responses lack. Their items "
                f"are named like {show(items[0])}."
            )
        if name == "family" and (absent := [label for label in items if label not in value]):
            raise ValueError(
                f"family says nothing of the items {show_some(absent)}. Name them all."
            )
        return [value.get(label, "logit") for label in items]
    if isinstance(value, str) or not (isinstance(value, Sequence) or hasattr(value, "tolist")):
        return [value]
    if not len(value) or (items is not None and len(value) != len(items)):
        count = "some" if items is None else len(items)
        raise ValueError(f"{name} has {len(value)} entries for {count} items. Give one an item.")
    if items is not None:
        check_order(value, items, name)
    return list(value)


def stored_family(text: str) -> Family:
    """Return the family that a result calls ``text``."""
    name, _, link = text.partition(" ")
    if name in NAMES:
        return _built_in(name, link or "logit")
    if text in _users:
        return _users[text]
    for subclass in _subclasses(Family):
        with suppress(TypeError):  # It is abstract, or needs arguments.
            if getattr(subclass, "name", None) == text.partition("(")[0] and (
                repr(family := subclass()) == text
            ):
                return family
    raise ValueError(
        f"This result has items of your own family {text}, and their curves are needed here. "
        "Import or define its class first; if that takes arguments, build a model with it."
    )


def _subclasses(base: Any) -> Iterator[Any]:
    for subclass in reversed(base.__subclasses__()):
        yield subclass
        yield from _subclasses(subclass)
