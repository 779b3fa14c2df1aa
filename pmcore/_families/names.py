"""Families from the names that users and stored results give them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from pytensor.graph.basic import Constant, Variable

from pmcore._data.cells import show, show_some
from pmcore._data.order import check_order
from pmcore._families import binary
from pmcore._families.base import Family, Parameter
from pmcore._families.graded import Graded
from pmcore._families.links import LINKS
from pmcore._families.nominal import Nominal
from pmcore._families.partial_credit import PartialCredit
from pmcore._families.rating_scale import RatingScale

_LOGISTIC_ONLY = {family.name: family for family in (PartialCredit(), RatingScale(), Nominal())}
NAMES = (*binary.NAMES, Graded.name, *_LOGISTIC_ONLY)
# Users had families of these names before pmcore did, and may keep them.
_OPEN_NAMES = (RatingScale.name, Nominal.name)
# Models and results use these names for something else.
_RESERVED = {"theta", "mu", "sigma", "beta", "weights", "y", "family", "link", "categories"}
_RESERVED |= {"correlation", "scale", "scales", "group", "groups"}
BUILT_IN_PARAMETERS = ("a", "b", "c", "u")
_users: dict[str, Family] = {}


@cache
def _built_in(name: str, link: str) -> Family:
    if name == Graded.name:
        return Graded(link)
    if name in binary.NAMES:
        fused = link == "logit" and name != "4pl"
        return binary.Logistic(name) if fused else binary.Binary(name, link)
    if link != "logit":
        raise ValueError(
            f'The {name.replace("_", " ")} model has no {link} link. Use "graded", or give link= '
            'for each item, with "logit" for these.'
        )
    return _LOGISTIC_ONLY[name]


def implied_family(given: dict[str, object]) -> str:
    """Return the family that some parameters imply. A ``c`` of 0 is taken out of them."""
    c = c.data if isinstance(c := given.get("c"), Constant) else c
    if "u" in given:
        given.setdefault("c", 0.0)
    elif not isinstance(c, Variable) and not np.asarray(c).any():
        given.pop("c", None)
    return "4pl" if "u" in given else "3pl" if "c" in given else "2pl"


def one_family(family: object, link: object = "logit") -> Family:
    """Return the family of this name and link, or check a user's own."""
    if not (isinstance(link, str) and link in LINKS):
        raise ValueError(f'link is {link!r}. Choose "logit" or "probit".')
    if isinstance(family, str) and family in NAMES:
        return _built_in(str(family), str(link))
    if not isinstance(family, Family):
        remedy = f"Choose among {', '.join(NAMES)}, or give a pmcore.Family."
        if isinstance(family, type) and issubclass(family, Family):
            remedy = f"Give an instance: {family.__name__}()."
        raise ValueError(f"family is {family!r}. {remedy}")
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
    if not isinstance(name, str) or (name in NAMES and name not in _OPEN_NAMES):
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
    for p in parameters:
        if p.zero_sum and not (p.shared and p.per_threshold and not p.ordered):
            raise ValueError(
                f"{name}'s {p.name} is zero_sum. It must then be shared and per_threshold, and "
                "not ordered."
            )


def families_of(family: object, link: object, items: pd.Index | None) -> list[Family]:
    """Return one family for all items, or one for each if either argument is a list or a dict."""
    each = [for_items(value, name, items) for name, value in (("family", family), ("link", link))]
    size = max(map(len, each))
    if {len(values) for values in each} - {1, size}:
        raise ValueError(
            "family and link have different lengths. Give each of them an entry for every item."
        )
    families, links = (values * (size // len(values)) for values in each)
    return [one_family(*pair) for pair in zip(families, links, strict=True)]


def for_items(value: object, name: str, items: pd.Index | None) -> list[object]:
    """Return the argument ``name`` as one entry for all items, or as one for each."""
    if isinstance(value, pd.Series) and items is not None and value.index.isin(items).all():
        value = value.to_dict()
    if isinstance(value, Mapping):
        if items is None:
            raise ValueError(
                f"{name} is a dict, but there are no responses from which to take the items' "
                "labels. Give a list."
            )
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
    if not (is_list_like(value, allow_sets=False) and isinstance(value, Iterable)):
        return [value]
    if not (listed := list(value)) or (items is not None and len(listed) != len(items)):
        count = "some" if items is None else len(items)
        raise ValueError(
            f"{name} has {len(listed)} entries for {count} items. Give one for each item."
        )
    if items is not None:
        check_order(value, items, name)
    return listed


def stored_family(text: str) -> Family:
    """Return the family that a result calls ``text``."""
    name, _, link = text.partition(" ")
    if name in NAMES and text not in _OPEN_NAMES:
        return _built_in(name, link or "logit")
    if (family := _own_family(text)) is None:
        raise ValueError(
            f"This result has items of your own family {text}, and their curves are needed here. "
            "Import or define its class first; if that takes arguments, build a model with it."
        )
    return family


def table_family(text: str) -> Family | None:
    """Return the family that an item table calls ``text``, if there is one."""
    name, _, link = text.partition(" ")
    if name in NAMES and link in ("", *LINKS):
        return (text in _OPEN_NAMES and _own_family(text)) or _built_in(name, link or "logit")
    return _own_family(text)


def table_name(text: str) -> str:
    """Return what an item table calls the family that a result calls ``text``."""
    short = text.removesuffix(" logit")
    return short if short in _OPEN_NAMES and _own_family(short) is None else text


def _own_family(text: str) -> Family | None:
    """Look among the families that models were built with, and then among the defined classes."""
    if text in _users:
        return _users[text]
    name, candidates = text.partition("(")[0], list(_users.values())
    for subclass in _subclasses(Family):
        if getattr(subclass, "name", None) == name:
            with suppress(TypeError):  # It is abstract, or needs arguments.
                candidates.append(subclass())
    custom = (family for family in candidates if not is_built_in(family))
    return next((family for family in custom if text in (repr(family), _as_printed(family))), None)


def _as_printed(family: Family) -> str:
    """Return the family's text in results of pmcore 0.2, which NumPy's print options shaped."""
    settings = ", ".join(f"{name}={value!r}" for name, value in sorted(vars(family).items()))
    return f"{family.name}({settings})"


def _subclasses(base: type) -> Iterator[type]:
    subclasses: list[type] = base.__subclasses__()
    for subclass in reversed(subclasses):
        yield subclass
        yield from _subclasses(subclass)
