"""Imports point down the table in docs/architecture.md, lazy ones and type hints included."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import jaxsa
from tests.support import ROOT

PACKAGE = Path(jaxsa.__file__).parent
FILES = {
    ".".join(("jaxsa", *file.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): file
    for file in PACKAGE.rglob("*.py")
}


def imports_of(source):
    """Every module of jaxsa that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (one.name for one in node.names if one.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for one in node.names:
                names = f"{node.module}.{one.name}", node.module
                yield from [name for name in names if name in FILES][:1]


IMPORTS = {name: set(imports_of(file.read_text("utf-8"))) for name, file in FILES.items()}


def part_of(module):
    return [*module.split("."), "__init__"][1]


def upward(imports):
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## Layers")[1]
    first_column = " ".join(re.findall(r"^\| (`.*?) \|", text.split("\n## ")[0], re.M))
    order = re.findall(r"`(\w+)`", first_column)
    assert sorted(order) == sorted(set(map(part_of, FILES)))
    return [
        (module, imported)
        for module, others in imports.items()
        for imported in others
        if order.index(part_of(imported)) < order.index(part_of(module))
    ]


def test_no_part_imports_one_that_stands_above_it():
    assert not upward(IMPORTS)


def test_no_files_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)


@pytest.mark.parametrize("guard", ["def lazy():", "if TYPE_CHECKING:"])
def test_a_hidden_import_is_caught(guard):
    hidden = set(imports_of(f"{guard}\n    from jaxsa._result import Result"))
    assert upward({"jaxsa._results.table": hidden})
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(IMPORTS | {"jaxsa._results.table": hidden}).prepare()


def test_at_most_three_private_files_lie_loose():
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 3
