"""Parts of docstrings that several public names share."""

import inspect
import re
from collections.abc import Callable
from textwrap import dedent
from typing import TypeVar

_Documented = TypeVar("_Documented")


def completed_by(shared: str) -> Callable[[_Documented], _Documented]:
    """Return a decorator that puts the text in place of a docstring's line of three dots."""

    def complete(owner: _Documented) -> _Documented:
        # Python 3.13 takes the indentation off docstrings, and earlier versions leave it.
        summary, text = inspect.cleandoc(owner.__doc__ or ""), dedent(shared).strip()
        owner.__doc__ = re.sub(r"(?m)^\.\.\.$", lambda _: text, summary, count=1)
        return owner

    return complete
