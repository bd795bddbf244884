"""The package's parts depend on each other in one direction, through their doors."""

import ast
from pathlib import Path

import pytest

import skeval

PACKAGE = Path(skeval.__file__).parent
# A module may import only from itself and those before it.
LAYERS = """exceptions _utils procedures _families _data backends _fitting _inference
strategies _results _analysis _testers _selectors datasets simulation plotting _compat
__init__ __main__""".split()  # noqa: SIM905
SOURCES = {
    path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")
}


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def imported_layers(source, path=Path("_utils/any.py")):
    """Yield the part of the package that each import statement reaches."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            above = ["skeval", *path.parts][: -node.level] if node.level else []
            names = [
                ".".join(filter(None, [*above, node.module, alias.name]))
                for alias in node.names
            ]
        for first, *rest in (name.split(".") for name in names):
            if first == "skeval":
                yield rest[0] if rest and rest[0] in LAYERS else "__init__"


@pytest.mark.parametrize(
    ("statement", "layer"),
    [
        ("from skeval import EBH", "__init__"),
        ("import skeval", "__init__"),
        ("from skeval import plotting", "plotting"),
        ("import skeval.simulation", "simulation"),
        ("def f():\n    from skeval._data.roles import ROLES", "_data"),
        ("from .._results import summary", "_results"),
    ],
)
def test_every_form_of_import_is_seen(statement, layer):
    assert list(imported_layers(statement)) == [layer]


def test_imports_point_one_way():
    for path, source in SOURCES.items():
        for layer in imported_layers(source, path):
            assert LAYERS.index(layer) <= LAYERS.index(layer_of(path)), (path, layer)
