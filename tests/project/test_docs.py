"""The examples in the docs run, and their links lead somewhere."""

import re

import pytest

from tests.support import ROOT, finish, python

PROGRAM = "from jaxsa._cli.main import program; program()"
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "notebooks" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_the_examples_of_a_page_run_in_order_without_warnings(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    # pyproject.toml gives the reasons for these two exceptions.
    filters = (
        "error,ignore:Error reading persistent compilation cache,ignore:invalid escape sequence"
    )
    finish(python(code, cwd=tmp_path, env={"PYTHONWARNINGS": filters}), timeout=600)


@pytest.mark.slow
@pytest.mark.sampled
def test_the_sweep_file_of_the_docs_is_sound(tmp_path):
    (text,) = blocks(ROOT / "docs" / "command-line.md", "toml")
    (tmp_path / "run.toml").write_text(text)
    (tmp_path / "model.py").write_text("def energy(x):\n    return (x**2).sum()\n")
    (tmp_path / "start.csv").write_text("1.0,2.0,3.0\n")
    command = python(PROGRAM, "sweep", tmp_path / "run.toml", "--dry-run")
    assert "1,000,000" in finish(command)


def _anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in _anchors(target)
