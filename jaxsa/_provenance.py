"""What made a result, as plain data; and whether a grid would have made the same.

A function cannot be stored, so it is known in two ways. Under the same versions of the libraries,
a digest of its traced code sees any change. Under other versions the code may trace differently,
and only its values at fixed points are compared.
"""

import dataclasses
import functools
import hashlib
import importlib.metadata
import json
import platform
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa import _notes
from jaxsa._engine import plan, start
from jaxsa._grid import Grid
from jaxsa._kernels.state import Model
from jaxsa._streams import fused_key
from jaxsa._tree import is_key, to_host
from jaxsa._version import __version__
from jaxsa.moves._move import Selection
from jaxsa.schedules._schedules import sample

if TYPE_CHECKING:
    from jaxsa._result import Result

_LARGEST_LISTED = 1024  # Longer arrays are given by their digest.
_HARMLESS = ("name", "minimum", "energy", "steps", "unroll")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _digest_of(array: Any) -> str:
    return _digest(np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes())


def _plain(value: Any, dtype: str) -> Any:
    """As JSON can hold it, with numbers at the precision of the run."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        if array.dtype.kind not in "biufc":
            return _plain(array.tolist(), dtype)
        with np.errstate(over="ignore"):
            array = array.astype({"f": dtype, "i": "int64"}.get(array.dtype.kind, array.dtype.name))
        if array.size > _LARGEST_LISTED:
            return {"shape": list(array.shape), "sha256": _digest(array.tobytes())}
        if array.ndim:
            return [_plain(part, dtype) for part in array]
        if array.dtype.kind in "iub":
            return array.item()
        return float(str(array)) if array.dtype.kind == "f" and np.isfinite(array) else str(array)
    if isinstance(value, dict):
        return {str(key): _plain(part, dtype) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(part, dtype) for part in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"kind": type(value).__name__.lstrip("_").lower(), **_plain(fields, dtype)}
    return getattr(value, "__name__", type(value).__name__)


def settings(grid: Grid) -> dict[str, Any]:
    problem, space = grid.problem, grid.problem._space
    names = "d sigma2 curve schedule chains steps seed move variance starts trace_every trace dtype"
    described = {
        "problem": {
            "name": problem.name,
            "energy": problem.energy,
            "change": problem.change,
            "shapes": space.shapes,
            "site_size": space.site_size,
            "x0": problem.x0,
            "bounds": problem.bounds,
            "boundary": problem.boundary,
            "args": problem.args,
        },
        **{name: getattr(grid, name) for name in [*names.split(), "platform", "unroll"]},
        "x64": jnp.result_type(float) == np.float64,
        "kernels": [
            f"{plan.kernel_name(grid, d)}/{plan.kernel_for(grid, d).block}" for d in grid.d
        ],
    }
    plain: dict[str, Any] = _plain(described, grid.dtype)
    if grid.cooperation is not None:
        plain["cooperation"] = _plain(grid.cooperation, grid.dtype)
        if (ladder := grid.cooperation._ladder) is not None:  # In full: results read it back.
            plain["cooperation"]["ladder"] = _plain(list(np.asarray(ladder)), grid.dtype)
    return plain


def versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxsa": __version__, **packages, "python": platform.python_version()}


def _probe_energies(dtype: str, model: Model) -> Array:
    """At sixteen points scattered about the starts, at several distances."""

    def one(i: Array) -> Array:
        x = model.problem._first_state(jnp.full(2, i, jnp.uint32), model.box).astype(dtype)
        pattern = ((jnp.arange(x.size) % 97 + 1) * (7 * i + 3) % 101 / 50 - 1).reshape(x.shape)
        x += ((1 + abs(x)) * pattern * 0.25 ** (i % 4)).astype(dtype)
        inside = x if model.box is None else jnp.clip(x, model.box.low, model.box.high)
        return model.problem._energy_of(inside)

    energies: Array = jax.lax.map(one, jnp.arange(16))
    return energies


def _propose(dtype: str, model: Model) -> Any:
    space, move = model.problem._space, model.move
    noise = move._draw(fused_key(jnp.zeros(2, jnp.uint32)), (1, *space.rows), dtype)
    selection = Selection(
        jnp.ones(space.rows, dtype), jnp.ones((), dtype), mask=jnp.ones(space.sites, bool)
    )
    memory = jax.tree.map(jnp.asarray, move._init(space, dtype))
    new, log_ratio = move._propose(memory, jax.tree.map(lambda leaf: leaf[0], noise), selection)
    return jnp.append(new.ravel()[:32], log_ratio)


def _temperature(dtype: str, model: Model) -> Array:
    return model.schedule(model.steps, model.steps)


_PARTS = {
    "energy or start": jax.jit(_probe_energies, static_argnums=0),
    "move": jax.jit(_propose, static_argnums=0),
    "schedule": jax.jit(_temperature, static_argnums=0),
}


def _bytecode(code: Any) -> str:
    if isinstance(code, frozenset):
        return repr(sorted(map(repr, code)))
    if not isinstance(code, types.CodeType):
        return repr(code)
    return repr((code.co_code, code.co_names, [_bytecode(part) for part in code.co_consts]))


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a function closes over. Newer JAX leaves them out of the lowered text."""
    yield from getattr(jaxpr, "consts", ())
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield from (one.val for one in equation.invars if isinstance(one, jax.extend.core.Literal))
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                if hasattr(part, "eqns"):
                    yield from _constants(part)


def trace_digest(function: Callable[..., Any], *args: Any) -> int:
    """Of a fresh trace: JAX's caches would miss a change to an object or a dict that it reads."""
    traced = jax.make_jaxpr(lambda *args: function(*args))(*args)
    return int(_digest((str(traced) + "".join(map(_digest_of, _constants(traced)))).encode()), 16)


@functools.cache
def _tracer() -> str:
    """A digest of the software that turns a function into traced code, jaxsa's own included."""
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    software = versions()["jax"], versions()["jaxlib"], platform.python_version_tuple()[:2]
    return _digest(repr(software).encode() + sources)


def fingerprint(grid: Grid) -> dict[str, Any]:
    """What can be known of the grid's functions."""
    model = to_host(start.model_of(grid))
    code = {}
    for name, part in _PARTS.items():
        if name == "energy or start" and grid.problem._on_host:
            text = _bytecode(getattr(grid.problem.energy.function, "__code__", None))  # type: ignore[attr-defined]
        else:
            traced = part.trace(grid.dtype, model)
            text = traced.lower(lowering_platforms=("cpu",)).as_text()
            text += "".join(map(_digest_of, _constants(traced.jaxpr)))
        code[name] = _digest(text.encode())
    energies = _PARTS["energy or start"](grid.dtype, model)
    proposal = _PARTS["move"](grid.dtype, model)
    values = _plain({"energies": energies, "proposal": proposal}, grid.dtype)
    return {"tracer": _tracer(), "code": code, **values}


def _history(grid: Grid, steps: int) -> list[Any]:
    """The temperature at points across the first `steps` steps."""
    temperatures = sample(grid._schedule, steps, grid.steps, grid._captured)[1]
    history: list[Any] = _plain(temperatures, grid.dtype)
    return history[: steps and None]


def record_of(result: "Result", known: dict[str, Any] | None = None) -> dict[str, Any]:
    """All that is stored beside the arrays. `known` is the grid's fingerprint, if at hand."""
    if result.grid is None:
        return dict(json.loads(result._record))
    return {
        "settings": settings(result.grid),
        "versions": versions(),
        "fingerprint": known or fingerprint(result.grid),
        "temperatures": _history(result.grid, result.steps),
        "notes": _notes.remarks(result) + _notes.warnings(result),
    }


def _differences(old: Any, new: Any, name: str, ignored: tuple[str, ...]) -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        inner = ignored if name == "" else _HARMLESS if name == "problem." else ()
        parts = [key for key in old if key not in inner]
        return [
            one for key in parts for one in _differences(old[key], new[key], f"{name}{key}.", inner)
        ]
    texts = [text if len(text := json.dumps(one)) < 60 else text[:57] + "..." for one in (old, new)]
    return [] if old == new else [f"{name[:-1]} was {texts[0]} and is {texts[1]}"]


def _close(old: list[Any], new: list[Any], dtype: str) -> bool:
    """Equal but for rounding. A large offset common to all values earns no more slack than that."""
    a, b = np.array(old, float), np.array(new, float)
    finite = np.isfinite(a)
    if not finite.any() or not np.array_equal(a[~finite], b[~finite], equal_nan=True):
        return np.array_equal(a, b, equal_nan=True)
    a, b = a[finite], b[finite]
    spread = abs(a - np.median(a))
    slack = 1e-4 * (spread + np.median(spread)) + 32 * np.finfo(dtype).eps * abs(a)
    return bool((abs(a - b) <= slack).all())


def check_continues(
    result: "Result", grid: Grid, source: str, *, new_schedule: bool, known: Any = None
) -> None:
    """Refuse unless the steps of `result` are the first steps of `grid`."""
    record, now = record_of(result), known or fingerprint(grid)
    ignored = (*_HARMLESS, *["schedule"] * new_schedule)
    old, new = ({"cooperation": None, **one} for one in (record["settings"], settings(grid)))
    faults = _differences(old, new, "", ignored)
    then = record["fingerprint"]
    if not faults and then["tracer"] == now["tracer"]:
        changed = [name for name in _PARTS if then["code"][name] != now["code"][name]]
        faults = [f"the code of the {name} has changed" for name in changed if name not in ignored]
    if not faults and not _close(then["energies"], now["energies"], grid.dtype):
        faults = ["the energy gives other values, or the chains start elsewhere"]
    if not faults and not _close(then["proposal"], now["proposal"], grid.dtype):
        faults = ["the move proposes other values"]
    if not faults and result.steps > grid.steps:
        faults = [f"it has taken {result.steps:,} steps, and the grid has only {grid.steps:,}"]
    had, has = np.array([record["temperatures"], _history(grid, result.steps)], float)
    if not faults and not np.allclose(had, has, rtol=1e-5, atol=0):
        faults = [
            f"its {result.steps:,} steps had other temperatures (a geometric or linear schedule "
            "stretches with the steps; to add steps, resume with schedules.join([old, new], "
            f"steps=[{record['settings']['steps']}]), or begin anew from starts=result.x)"
        ]
        if grid._schedule is not grid.schedule and grid.cooperation is not None:
            faults.append(f"a population also needs a multiple of {grid.cooperation.every} steps")
    if faults:
        raise ValueError(f"{source} comes from another grid: {'; '.join(faults)}")
