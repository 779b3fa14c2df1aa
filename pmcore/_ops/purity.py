"""Whether a graph shows all that it computes.

A user's ``logp``, transform or Python function can read data that is nowhere in the graph.
"""

import sys
from collections.abc import Iterable
from functools import partial
from inspect import isclass, isroutine

import numpy as np
from pymc.distributions.transforms import Transform
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

_LIBRARIES = ("pymc", "pytensor", "numpy", "scipy", "builtins", "pathlib")


def is_transparent(variables: Iterable[Variable], transforms: Iterable[Transform | None]) -> bool:
    """Tell whether the variables' own Ops and the transforms are library code through and through.

    What is not known here counts as opaque.
    """
    pending: list[object] = [*(v.owner.op for v in variables if v.owner), *transforms]
    seen: dict[int, object] = {}
    while pending:
        if id(thing := pending.pop()) not in seen:
            seen[id(thing)] = thing
            if (parts := _parts(thing)) is None:
                return False
            pending += parts
    return True


def _parts(thing: object) -> list[object] | None:
    """Return what else a part of an Op relies on, or None if that cannot be known."""
    if isinstance(thing, list | tuple | set | frozenset):
        return list(thing)
    if isinstance(thing, dict):
        return list(thing.values())
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, Op | Transform):
        kind = type(thing)
        # CustomDist makes a class for each use, and registers the user's functions on it.
        published = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
        if not (published and _package(kind) in (*_LIBRARIES, "pmcore")):
            return None
        inner = getattr(getattr(thing, "fgraph", None), "outputs", ())
        return [*vars(thing).values(), *ancestors(inner)]
    if isinstance(thing, SharedVariable):
        return [] if isinstance(thing.type, RandomType) else None
    if isinstance(thing, Variable):
        return [thing.owner.op] if thing.owner else []
    if isroutine(thing) or isclass(thing):
        return [] if _package(thing) in (*_LIBRARIES, "pmcore") else None
    # An array can be written to, and a store of ours can be a file.
    return [] if _package(type(thing)) in _LIBRARIES and not isinstance(thing, np.ndarray) else None


def _package(thing: object) -> str:
    return (getattr(thing, "__module__", None) or "").partition(".")[0]
