"""The examples in the docs run, their links lead somewhere, and the reference is the API."""

import inspect
import re

import pytest

import jaxsa
from tests.support import ROOT, finish, python

PROGRAM = "from jaxsa._cli.main import program; program()"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_the_examples_of_a_page_run_in_order_without_warnings(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    finish(python(code, cwd=tmp_path, env={"PYTHONWARNINGS": "error"}), timeout=600)


@pytest.mark.slow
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


def _call(name, function):
    """As the reference writes it: without annotations, or the catch-all for misspelt options."""
    given = inspect.signature(function).parameters
    kept = [one for key, one in given.items() if key not in ("self", "unknown")]
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in kept])
    return f"{name}{bare}".replace("'", '"')


def _entries(module):
    for name in module.__all__:
        value = getattr(module, name)
        built_by_users = value in (jaxsa.Curve, jaxsa.Grid, jaxsa.Problem)
        yield _call(name, value) if inspect.isfunction(value) or built_by_users else name
        if inspect.isclass(value):
            for key in {*vars(value), *inspect.get_annotations(value)}:
                if not key.startswith("_"):
                    member = getattr(value, key, None)
                    yield _call(f".{key}", member) if inspect.isfunction(member) else f".{key}"


MODULES = [jaxsa, *filter(inspect.ismodule, (getattr(jaxsa, name) for name in jaxsa.__all__))]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_the_reference_has_every_public_name_and_no_call_that_is_gone(module):
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    section = text.split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
    listed, public = set(re.findall(r"`([^`]+)`", section)), set(_entries(module))
    assert public <= listed
    assert set(re.findall(r"^\| `([^`]+)`", section, re.M)) <= public
