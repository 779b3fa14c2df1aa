"""A Griffe extension that gives the reference the docstrings as ``help`` shows them."""

import inspect
import re

import griffe
from latex2mathml.converter import convert

import pmcore


class AsImported(griffe.Extension):
    """Replace the source's docstrings, since some are completed at import."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        """Take each public name's docstring from the object itself."""
        for name in pmcore.__all__:
            public, described = getattr(pmcore, name), pkg[name]
            described.docstring.value = _markdown(inspect.getdoc(public))
            # To the source, a class such as Family.Parameter is a mere attribute.
            for part, value in vars(public).items():
                if inspect.isclass(value) and part in described.members:
                    text, member = _markdown(inspect.getdoc(value)), described[part]
                    member.docstring = griffe.Docstring(text, parent=member, parser="numpy")
                    member.docstring.parser_options = {"warnings": False}


def _markdown(text: str) -> str:
    """Translate reStructuredText's citations and formulas. MathML needs no script or font."""
    # Griffe would show the first choice of an optional argument as its default.
    text = re.sub(r"(?m)^(\w+ : )\{(.+), (.+)\}, optional$", r"\1\2 or \3, optional", text)
    text = re.sub(r"(?m)^\.\. math:: (.+)", lambda tex: convert(tex[1], display="block"), text)
    # Markdown would take a bare formula at the start of a line for a paragraph.
    text = re.sub(r":math:`([^`]+)`", lambda tex: f"<span>{convert(tex[1])}</span>", text)
    return re.sub(r"(\[\d+\])_|\.\. (\[\d+\])", r"\1\2", text)
