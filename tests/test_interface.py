"""The public names are promises, and the layers import in one direction."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import pmcore

ROOT = Path(__file__).parent.parent
MANUAL = {
    name: (ROOT / "docs" / f"{name}.md").read_text() for name in ("architecture", "reference")
}
LAYERS = re.findall(r"(?m)^\| `(_\w+)` \|.*\| (Yes|No) \|$", MANUAL["architecture"])


def signature(name):
    public = getattr(pmcore, name)
    found = inspect.signature(getattr(public, "dist", public))
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return name if name == "Responses" else f"{name}{inspect.Signature(bare)}"


def test_signatures_are_the_promised_ones():
    promised = (ROOT / "tests" / "signatures.txt").read_text().splitlines()
    assert [signature(name) for name in pmcore.__all__] == promised
    assert {name for name in dir(pmcore) if name[0] != "_"} == set(pmcore.__all__)


@pytest.mark.parametrize("name", pmcore.__all__)
def test_each_name_is_documented(name):
    public = getattr(pmcore, name)
    assert re.search(f"`{name}[`(]", MANUAL["reference"])
    assert "-----" in public.__doc__
    test = doctest.DocTestParser().get_doctest(
        public.__doc__, vars(pmcore) | {"np": np}, name, None, 0
    )
    assert not doctest.DocTestRunner().run(test).failed


@pytest.mark.parametrize(("layer", "uses_pymc"), LAYERS)
def test_layers_import_only_from_earlier_ones(layer, uses_pymc):
    names = [name for name, _ in LAYERS]
    barred = {f"pmcore.{name}" for name in names[names.index(layer) + 1 :]}
    barred |= {"pymc", "pytensor", "pmcore._compat"} if uses_pymc == "No" else set()
    for path in (ROOT / "pmcore" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None) or node.names[0].name
                assert not any(f"{module}.".startswith(f"{b}.") for b in barred), (path, module)
