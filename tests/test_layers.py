"""Imports point down the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

import jaxsa
from tests.support import ROOT

PACKAGE = Path(jaxsa.__file__).parent


def _imported(file):
    """The parts that a file imports as it loads."""
    for statement in ast.parse(file.read_text("utf-8")).body:
        if isinstance(statement, ast.ImportFrom) and statement.module.startswith("jaxsa"):
            yield from statement.module.split(".")[1:2] or [one.name for one in statement.names]


def test_no_part_imports_one_that_stands_before_it():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    first_column = " ".join(re.findall(r"^\| (`.*?) \|", text, re.M))
    order = re.findall(r"`(\w+)`", first_column)
    parts = {
        file: file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for file in PACKAGE.rglob("*.py")
    }
    assert set(order) == set(parts.values()) - {"__init__", "__main__"}
    for file, part in parts.items():
        if part in order:
            assert not set(_imported(file)) & set(order[: order.index(part)]), file
