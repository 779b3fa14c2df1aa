"""The public names are promises, and the layers import in one direction."""

import ast
import doctest
import inspect
import re
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest

import pmcore

ROOT = Path(__file__).parent.parent
MANUAL = {
    name: (ROOT / "docs" / f"{name}.md").read_text() for name in ("architecture", "reference")
}
LAYERS = re.findall(r"(?m)^\| `(_\w+)` \|.*\| (Yes|No) \|$", MANUAL["architecture"])
PROMISED = (ROOT / "tests" / "signatures.txt").read_text().splitlines()


def signature(name):
    public = getattr(pmcore, name)
    found = inspect.signature(getattr(public, "dist", public))
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return name if name in ("Family", "Responses") else f"{name}{inspect.Signature(bare)}"


def parameters(line):
    """Return the parameters in a line of signatures.txt, with their defaults as written."""
    tree = ast.parse(f"def {line if '(' in line else line + '()'}: pass")
    arguments = tree.body[0].args
    for defaults in (arguments.defaults, arguments.kw_defaults):
        defaults[:] = [d and ast.Constant(ast.unparse(d)) for d in defaults]
    function = ast.Expression(ast.Lambda(arguments, ast.Constant(None)))
    function = eval(compile(ast.fix_missing_locations(function), "signature", "eval"))
    return list(inspect.signature(function).parameters.values())


def keeps(present, promised):
    """Tell whether every call that the promised signature allowed still means the same."""
    new, old = parameters(present), parameters(promised)
    added = [p for p in new if p.name not in {q.name for q in old}]
    # What could be given by position keeps its place.
    n_placed = sum(p.kind <= p.VAR_POSITIONAL for p in old)
    # A required argument may become optional.
    required = {p.name for p in old if p.default is p.empty}
    new = [p.replace(default=p.empty) if p.name in required else p for p in new]
    return (
        [p for p in new if p not in added] == old
        and new[:n_placed] == old[:n_placed]
        and all(
            p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in added
        )
    )


@pytest.mark.parametrize("line", PROMISED, ids=lambda line: line.partition("(")[0])
def test_a_promised_signature_still_holds(line):
    name = line.partition("(")[0]
    assert name in pmcore.__all__
    assert keeps(signature(name), line), f"{signature(name)} breaks {line}"


def test_every_present_signature_is_promised():
    unlisted = [line for line in map(signature, pmcore.__all__) if line not in PROMISED]
    assert not unlisted, "Add to tests/signatures.txt:\n" + "\n".join(unlisted)
    assert {name for name in dir(pmcore) if name[0] != "_"} == set(pmcore.__all__)


@pytest.mark.parametrize(
    ("present", "kept"),
    [
        ("f(x, y=1, *, p=None, q='a')", True),
        ("f(x, y=1, z=2, *, o=0, p=None, q='a', r=3, **more)", True),
        ("f(x, z=2, y=1, *, p=None, q='a')", False),
        ("f(x, y=1, *, p=None, q='a', r)", False),
        ("f(x, y=1, *, q='a', p=None)", False),
        ("f(x, y=1, *, p=None, q='b')", False),
        ("f(x, y=True, *, p=None, q='a')", False),
        ("f(x, *, y=1, p=None, q='a')", False),
        ("f(x, y=1, p=None, *, q='a')", False),
        ("f(w, y=1, *, p=None, q='a')", False),
        ("f(x, y=1, *, p=None, **more)", False),
    ],
)
def test_only_additions_keep_a_promise(present, kept):
    assert keeps(present, "f(x, y=1, *, p=None, q='a')") == kept


@pytest.mark.parametrize("name", pmcore.__all__)
def test_each_name_is_documented(name):
    public = getattr(pmcore, name)
    assert re.search(f"`{name}[`(]", MANUAL["reference"])
    assert "-----" in public.__doc__
    test = doctest.DocTestParser().get_doctest(
        public.__doc__, vars(pmcore) | {"np": np}, name, None, 0
    )
    assert not doctest.DocTestRunner().run(test).failed


def imports(source, package):
    """Yield the full name of everything that a module of ``package`` imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def barred_imports(source, package):
    layer, names = package.split(".")[1], [name for name, _ in LAYERS]
    # The package itself and its public names lead to every layer.
    barred = {f"pmcore.{name}" for name in [*names[names.index(layer) + 1 :], *pmcore.__all__, "*"]}
    if dict(LAYERS)[layer] == "No":
        barred |= {"pymc", "pytensor", "pmcore._compat"}
    return [
        name
        for name in imports(source, package)
        if name == "pmcore" or any(f"{name}.".startswith(f"{b}.") for b in barred)
    ]


@pytest.mark.parametrize("layer", dict(LAYERS))
def test_layers_import_only_from_earlier_ones(layer):
    for path in (ROOT / "pmcore" / layer).rglob("*.py"):
        package = ".".join(path.parent.relative_to(ROOT).parts)
        assert not barred_imports(path.read_text(), package), path


def test_every_layer_is_in_the_table():
    assert {path.parent.name for path in ROOT.glob("pmcore/*/__init__.py")} == set(dict(LAYERS))


@pytest.mark.parametrize(
    "source",
    [
        "from pmcore._fitting.solver import Solver",
        "from pmcore import _fitting",
        "from pmcore import _guards, _compat",
        "from pmcore import find_map",
        "import pmcore",
        "import os, pymc as pm",
        "from .._fitting import solver",
        "from .. import _data, _models",
        "def late():\n    import pytensor.tensor",
    ],
)
def test_every_spelling_of_a_barred_import_is_seen(source):
    assert barred_imports(source, "pmcore._passes")


@pytest.mark.parametrize("name", ["two_pl", "IRT", "MarginalIRT", "item_fit"])
def test_shared_parameters_reach_the_docstring(name):
    assert "weights" in inspect.getdoc(getattr(pmcore, name)).split("Parameters\n---")[1]
    assert "\n...\n" not in inspect.getdoc(getattr(pmcore, name))


def test_only_a_fit_changes_its_state():
    for path in Path(pmcore.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                assert ast.unparse(node.value) not in ("fit", "self.fit"), (path, node.lineno)
