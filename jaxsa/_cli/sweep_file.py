"""A sweep or a search described in TOML. Its keys are the arguments of the Python functions."""

import copy
import dataclasses
import functools
import importlib.util
import inspect
import re
import sys
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsa
from jaxsa import cooperation, domains, moves, problems, schedules
from jaxsa._cli import study_table
from jaxsa._core import checks
from jaxsa._engine import grid
from jaxsa._readers.points import read_points
from jaxsa._readers.text import read_text
from jaxsa.problems import _problem

_BUILDERS = ("separable", "chained", "pairwise", "embedded_atom")
# The options that a builder accepts in addition to its named arguments and those of `Problem`.
_MORE_OPTIONS = {
    **dict.fromkeys(("pairwise", "embedded_atom"), ("length",)),
    **dict.fromkeys(("lennard_jones", "morse", "gupta", "sutton_chen"), ("cutoff", "length")),
    "from_atoms": ("cutoff", "parameters", "p", "q", "c"),
}
_PARTS = {"schedule": schedules, "move": moves, "cooperation": cooperation}
_KEYS = {
    "grid": [name for name in grid.OPTIONS if name not in ("problem", *_PARTS)],
    "run": ["output", "checkpoint_seconds", "target", "time_limit", "chunk", "devices", "threads"],
    "minimize": [
        *("output", "seed", "target", "maxfun", "time_limit", "method", "patience", "chains"),
        *("keep", "integrality", "workers", "noisy", "devices"),
    ],
}
_TABLES = ("problem", "grid", *_PARTS, "study", "run", "minimize")


@dataclasses.dataclass(frozen=True)
class SweepFile:
    grid: Any  # A `Grid` or a `Study`.
    output: Path
    options: dict[str, Any]  # These are keyword arguments for `sweep`.


def _read_tables(path: Path) -> dict[str, Any]:
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        hint = "quote text with straight quotes, and write paths with / and numbers like 0.5"
        raise ValueError(f"{path} is not valid TOML: {error}; {hint}") from None
    _check_keys("the file", tables, _TABLES)
    for name in _TABLES:
        if not isinstance(tables.get(name, {}), dict):
            raise ValueError(f"{name} must be a table: begin it with a line [{name}]")
    return tables


def _require(path: Path, tables: dict[str, Any], *names: str) -> None:
    for name in names:
        if name not in tables:
            raise ValueError(f"{path} has no [{name}] table")


def read_search(path: Path) -> tuple[jaxsa.Problem, dict[str, Any]]:
    """Read the problem, and the table [minimize] with its `output` as a path.

    A file that has no table at all may be a problem itself, as those of TSPLIB are.
    """
    toml_syntax = r"^\s*\[|=\s*[{\"']"  # A table's header, an inline table or a quoted value.
    if path.suffix.lower() != ".toml" and not re.search(toml_syntax, read_text(path), re.M):
        return problems.read(path), {}
    tables = _read_tables(path)
    _require(path, tables, "problem")
    options = dict(tables.get("minimize", {}))
    _check_keys("[minimize]", options, _KEYS["minimize"])
    if "output" in options:
        options["output"] = _path(options["output"], path.parent)
    return _read_problem(dict(tables["problem"]), path.parent), options


def read(path: Path) -> SweepFile:
    """Read a sweep file. Its paths are relative to it, and asking for float64 enables it in JAX."""
    tables = _read_tables(path)
    run = dict(tables.get("run", {}))
    _check_keys("[run]", run, _KEYS["run"])
    output = _path(run.pop("output", f"{path.stem}.nc"), path.parent)
    if "study" not in tables:
        return SweepFile(_read_grid(path, tables), output, run)
    axes = study_table.read_axes(tables["study"], ("problem", "grid", *_PARTS))
    make_grid = functools.partial(_read_varied_grid, path, tables)
    return SweepFile(jaxsa.Study(make_grid, **axes), output, run)


def _read_varied_grid(path: Path, tables: dict[str, Any], /, **changes: Any) -> jaxsa.Grid:
    return _read_grid(path, study_table.changed(copy.deepcopy(tables), changes.values()))


def _read_grid(path: Path, tables: dict[str, Any]) -> jaxsa.Grid:
    _require(path, tables, "problem", "schedule")
    grid = dict(tables.get("grid", {}))
    _check_keys("[grid]", grid, _KEYS["grid"])
    if grid.get("dtype") == "float64":
        jax.config.update("jax_enable_x64", True)
    problem = _read_problem(dict(tables["problem"]), path.parent)
    if isinstance(grid.get("sigma2"), dict):
        grid["sigma2"] = _call("sigma2", jaxsa.Curve, grid["sigma2"])
    if _names_a_file(grid.get("starts")):
        grid["starts"] = _as_states(_points(grid["starts"], path.parent), problem)
        grid.setdefault("chains", len(jax.tree.leaves(grid["starts"])[0]))
    if isinstance(observe := grid.get("observe"), dict):
        grid["observe"] = {name: _import_object(one, path.parent) for name, one in observe.items()}
    for name in filter(tables.__contains__, _PARTS):
        grid[name] = _build_part(_PARTS[name], tables[name], path.parent)
    return jaxsa.Grid(problem, **grid)


def _check_keys(where: str, table: dict[str, Any], known: Iterable[str]) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            homes = [name for name, keys in _KEYS.items() if key in keys]
            advice = f"it belongs under [{homes[0]}]" if homes else checks.suggestion(key, known)
            raise ValueError(f"unknown key {key!r} in {where}; {advice}")


def _call(
    where: str, function: Callable[..., Any], table: dict[str, Any], more: Iterable[str] = ()
) -> Any:
    named = [p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD]
    _check_keys(where, table, [*(p.name for p in named), *more])
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in table:
            raise ValueError(f"{where} needs the key {parameter.name!r}")
    return function(**table)


def _path(name: Any, folder: Path) -> Path:
    if not isinstance(name, str):
        raise ValueError(f"expected the name of a file in quotes, got {name!r}")
    if "\N{REPLACEMENT CHARACTER}" in name:
        raise ValueError(f"the path {name!r} is in an unknown encoding: save the file as UTF-8")
    if any(character < " " for character in name):
        raise ValueError(
            f"TOML read a backslash in the path {name!r} as an escape: write it with /"
        )
    return folder / Path(name.replace("\\", "/")).expanduser()


def _import_object(reference: Any, folder: Path) -> Any:
    """Import the object that ``file.py:name`` names. The file may import its neighbours."""
    file, _, name = str(reference).rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f'expected "file.py:function", got {reference!r}')
    path = _path(file, folder).resolve(strict=True)
    key = f"jaxsa_user_{path.stem}"
    if getattr(sys.modules.get(key), "__file__", None) != str(path):
        spec = importlib.util.spec_from_file_location(key, path)
        assert spec is not None and spec.loader is not None
        sys.path.insert(0, str(path.parent))
        sys.modules[key] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    names = vars(sys.modules[key])
    if name not in names:
        public = [known for known, value in names.items() if callable(value)]
        raise ValueError(f"{file} has no {name!r}; {checks.suggestion(name, public)}")
    return names[name]


def _build_part(module: Any, table: Any, folder: Path) -> Any:
    """Build a schedule, a move or a cooperation from its table, with any nested in it."""
    kind = module.__name__.rpartition(".")[2].removesuffix("s")
    if not isinstance(table, dict):
        return table
    table = dict(table)
    names = [name for name in module.__all__ if name.islower()]
    if "name" not in table:
        raise ValueError(f"[{kind}] needs the key 'name'; {checks.suggestion('', names)}")
    name = table.pop("name")
    if kind == "schedule" and ":" in str(name):
        _check_keys("[schedule]", table, ["name"])
        return _import_object(name, folder)
    for key, value in table.items():
        if key == "move":
            table[key] = _build_part(module, value, folder)
        elif key in ("moves", "schedules") and isinstance(value, list):
            table[key] = [_build_part(module, one, folder) for one in value]
        elif key in ("propose", "sample", "log_density"):
            table[key] = _import_object(value, folder)
        elif key == "parameters":
            table[key] = jax.tree.map(np.array, value, is_leaf=lambda one: isinstance(one, list))
    return _call(f"[{kind}] {name}", getattr(module, checks.one_of(kind, name, names)), table)


def _read_problem(table: dict[str, Any], folder: Path) -> jaxsa.Problem:
    built_in = [name for name in problems.__all__ if name not in _BUILDERS]
    if "name" not in table:
        raise ValueError(f'[problem] needs a name: "file.py:function", or one of {built_in}')
    name = table.pop("name")
    options = [o for o in _problem.OPTIONS if o not in ("energy", "name")]
    if _names_a_file(table.get("x0")):
        table["x0"] = _points(table["x0"], folder)
    if "args" in table:
        args = table["args"] if isinstance(table["args"], list) else [table["args"]]
        table["args"] = tuple(np.array(arg) if isinstance(arg, list) else arg for arg in args)
    for key in table.keys() & {"change", "density", "embedding", "potential"}:
        if key != "potential" or ":" in str(table[key]):
            table[key] = _import_object(table[key], folder)
    for key in table.keys() & {"atoms", "path"}:
        table[key] = _path(table[key], folder)
    for key in table.keys() & {"J", "h", "Q", "distances", "A", "B"}:
        table[key] = _points(table[key], folder) if _names_a_file(table[key]) else table[key]
    if "domain" in table:
        table["domain"] = _read_domain(table["domain"], folder)
    if ":" not in str(name) and not str(name).endswith(".py"):
        build = getattr(problems, checks.one_of("problem", name, built_in))
    elif isinstance(energy := _import_object(name, folder), jaxsa.Problem):
        build = energy.replace
    elif "terms" in table:
        build = getattr(problems, checks.one_of("terms", table.pop("terms"), _BUILDERS))
        table[next(iter(inspect.signature(build).parameters))] = energy
    else:
        on_host = checks.flag("numpy", table.pop("numpy", False))
        table["energy"] = jaxsa.numpy_energy(energy) if on_host else energy
        build = jaxsa.Problem
        options = [*options, "numpy", "terms"]
    options += _MORE_OPTIONS.get(build.__name__, ())
    problem: jaxsa.Problem = _call("[problem]", build, table, options)
    return problem


def _read_domain(table: Any, folder: Path) -> Any:
    """Build a domain from ``{name = "spins", n = 8}``, or a dict from a table of such tables."""
    if isinstance(table, dict) and table and all(isinstance(one, dict) for one in table.values()):
        return {key: _build_part(domains, one, folder) for key, one in table.items()}
    if not isinstance(table, dict):
        raise ValueError(f'domain must be a table such as {{name = "spins", n = 8}}, got {table!r}')
    return _build_part(domains, table, folder)


def _names_a_file(value: Any) -> bool:
    return isinstance(value, str | dict)


def _points(value: Any, folder: Path) -> np.ndarray:
    """Read the points named by ``"file"`` or by ``{file = "file", decimal = ","}``."""
    table = value if isinstance(value, dict) else {"file": value}
    _check_keys("a start file's table", table, ("file", "decimal"))
    return read_points(_path(table.get("file"), folder), decimal=table.get("decimal"))


def _as_states(points: np.ndarray, problem: jaxsa.Problem) -> Any:
    """Reshape one flat row for each chain into states. Any other shape is left as it is."""
    space = problem.space
    flat = points.shape[1:] == (space.size,) or (points.ndim == 1 == space.size)
    return space.from_rows(points.reshape(-1, *space.rows)) if flat else points
