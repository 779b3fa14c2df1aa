"""A matrix passes through the data layer once, so each part imports only from those before it."""

import ast
from pathlib import Path

import pytest

import pmcore

FOLDER = Path(pmcore.__file__).parent / "_data"
ORDER = [
    *("cells", "stores", "weights", "labels", "responses", "order", "grouping"),
    *("coding", "storage", "layout", "files"),
    *("assemble", "convert", "read", "matching"),
]
PARTS = {path.relative_to(FOLDER).parts[0].removesuffix(".py") for path in FOLDER.rglob("*.py")}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}" for alias in node.names)
            yield from (name.split(".")[2] for name in names if name.startswith("pmcore._data."))


@pytest.mark.parametrize("part", sorted(PARTS))
def test_parts_import_in_one_direction(part):
    allowed = set(ORDER[: ORDER.index(part) + 1]) if part in ORDER else set()
    if part in ("coding", "storage", "layout", "files"):
        allowed.remove("responses")  # Only the last step makes them.
    for path in [*FOLDER.glob(f"{part}.py"), *FOLDER.glob(f"{part}/*.py")]:
        assert set(imported_parts(path)) <= allowed, path
