"""The released interface still works, and the reference lists what is public."""

import dataclasses
import functools
import inspect
import re
from inspect import Parameter
from pathlib import Path

import pytest

import jaxsa
from tests.support import ROOT

RECORD = Path(__file__).with_name("released_api.txt").read_text("utf-8")
RELEASED = re.findall(r"^(jaxsa[\w.]+)(\(.*\))?$", RECORD, re.M)
REFERENCE = (ROOT / "docs" / "api.md").read_text("utf-8")
# Each `:::` line, with its options and the prose after it.
ENTRIES = dict(re.findall(r"^::: (\S+)\n(.*?)(?=^:::|^#|\Z)", REFERENCE, re.S | re.M))
MODULES = [jaxsa, *filter(inspect.ismodule, (getattr(jaxsa, name) for name in jaxsa.__all__))]
VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


def find(path):
    return functools.reduce(getattr, path.split(".")[1:], jaxsa)


def exists(path):
    parent, name = path.rsplit(".", 1)
    owner = find(parent)
    if inspect.ismodule(owner):
        return name in owner.__all__ and hasattr(owner, name)
    if issubclass(owner, BaseException):  # These set their attributes in __init__.
        return name in owner.__init__.__code__.co_names
    return any(name in {*vars(base), *inspect.get_annotations(base)} for base in owner.__mro__)


def parse(signature):
    return inspect.signature(eval(f"lambda {signature[1:-1]}: None")).parameters


def positional(parameters):
    return [name for name, one in parameters.items() if one.kind <= one.POSITIONAL_OR_KEYWORD]


def breaks(old, new):
    """The parameters for which a call written for `old` would fail or change under `new`."""
    moved = [name for i, name in enumerate(positional(old)) if positional(new)[i : i + 1] != [name]]
    changed = [
        name
        for name, one in old.items()
        if name not in new or (new[name].kind, new[name].default) != (one.kind, one.default)
    ]
    required = [
        name
        for name, one in new.items()
        if name not in old and one.default is one.empty and one.kind not in VARIADIC
    ]
    return moved + changed + required


def parameters_of(path):
    given = inspect.signature(find(path)).parameters
    return {name: one for name, one in given.items() if name != "self"}


def test_every_line_of_the_record_is_read():
    assert len(RELEASED) == len(re.findall(r"^[^#\n]", RECORD, re.M)) > 150


def test_every_released_name_exists():
    assert not [path for path, _ in RELEASED if not exists(path)]


def test_every_released_call_is_accepted():
    broken = {path: breaks(parse(old), parameters_of(path)) for path, old in RELEASED if old}
    assert not {path: names for path, names in broken.items() if names}


@pytest.mark.parametrize("path", ["jaxsa.gone", "jaxsa.Result.gone", "jaxsa.Interrupted.gone"])
def test_a_missing_name_is_caught(path):
    assert not exists(path)


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("(a, b=1, *, c=2, **options)", True),
        ("(a, b=1, extra=0, *, more=0, c=2, **options)", True),
        ("(a, extra=0, b=1, *, c=2, **options)", False),
        ("(renamed, b=1, *, c=2, **options)", False),
        ("(a, /, b=1, *, c=2, **options)", False),
        ("(a, *, b=1, c=2, **options)", False),
        ("(a, b=5, *, c=2, **options)", False),
        ("(a, b=1, *, c=2, required, **options)", False),
        ("(a, b=1, **options)", False),
        ("(a, b=1, *, c=2)", False),
    ],
)
def test_only_a_breaking_signature_is_caught(new, compatible):
    assert (not breaks(parse("(a, b=1, *, c=2, **options)"), parse(new))) == compatible


def test_the_reference_lists_exactly_the_public_names():
    public = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    assert set(ENTRIES) == public


def test_the_reference_mentions_every_released_attribute():
    members = [path.rsplit(".", 1) for path, _ in RELEASED if path not in ENTRIES]
    assert not [
        (owner, name)
        for owner, name in members
        if not re.search(rf"\b{name}\b", ENTRIES[owner] + find(owner).__doc__)
    ]


@pytest.mark.parametrize("owner", [jaxsa.Problem, jaxsa.Grid, jaxsa.Result])
def test_the_reference_leaves_out_the_inner_interface(owner):
    sources = [inspect.getsource(base) for base in owner.__mro__ if dataclasses.is_dataclass(base)]
    # The marker covers the fields up to the first method, or else the rest of the class.
    parts = [part for source in sources for part in source.split("# The inner interface")[1:]]
    inner = set()
    for part in parts:
        fields = re.findall(r"^    (\w+):", part.split("\n\n")[0], re.M)
        inner.update(fields or re.findall(r"^    def (\w+)", part, re.M))
    assert inner
    assert not inner & set(re.findall(r"\w+", ENTRIES[f"jaxsa.{owner.__name__}"]))
