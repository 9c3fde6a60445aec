"""What made a result, as plain data; and whether a grid would have made the same.

A function cannot be stored, so it is known in three ways. Under the same versions of the libraries,
a digest of its traced code and data sees any change. Under other versions the code may trace
differently, so its values at fixed points are compared too. And the stored chains must have the
energies that the function gives their states now.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import json
import platform
import types
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._engine import admission, plan, start
from jaxsa._engine.admission import Admitted
from jaxsa._grid import Grid
from jaxsa._kernels.state import Chain, Model
from jaxsa._streams import fused_key
from jaxsa._tracing import mismatch
from jaxsa._tracing.cache import bounded_jit
from jaxsa._tracing.traced import digest_of
from jaxsa._tracing.user_function import is_x64
from jaxsa._tree import evolve, is_key, to_host
from jaxsa._version import __version__
from jaxsa.moves._move import Selection
from jaxsa.problems import _trial_states
from jaxsa.problems._structure import Terms
from jaxsa.schedules._schedules import sample

if TYPE_CHECKING:
    from jaxsa._result import Result

_LARGEST_LISTED = 1024  # Longer arrays are given by their digest.
_HARMLESS = ("name", "minimum", "energy", "steps", "unroll")
_PROBES = 16  # States at which the energy is recorded, and at which stored chains are checked.


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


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
        "x64": is_x64(),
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


def _probe_states(dtype: str, model: Model) -> Array:
    """Points scattered about the starts, at several distances."""

    def one(i: Array) -> Array:
        x = model.problem._first_state(jnp.full(2, i, jnp.uint32), model.box).astype(dtype)
        pattern = ((jnp.arange(x.size) % 97 + 1) * (7 * i + 3) % 101 / 50 - 1).reshape(x.shape)
        x += ((1 + abs(x)) * pattern * 0.25 ** (i % 4)).astype(dtype)
        return x if model.box is None else jnp.clip(x, model.box.low, model.box.high)

    states: Array = jax.lax.map(one, jnp.arange(_PROBES))
    return states


def _energies(model: Model, states: Array) -> Array:
    energies: Array = jax.lax.map(model.problem._energy_of, states)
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


def _bytecode(code: Any) -> str:
    if isinstance(code, frozenset):
        return repr(sorted(map(repr, code)))
    if not isinstance(code, types.CodeType):
        return repr(code)
    return repr((code.co_code, code.co_names, [_bytecode(part) for part in code.co_consts]))


@functools.cache
def _tracer() -> str:
    """A digest of the software that turns a function into traced code, jaxsa's own included."""
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    software = versions()["jax"], versions()["jaxlib"], platform.python_version_tuple()[:2]
    return _digest(repr(software).encode() + sources)


def _code(admitted: Admitted) -> dict[str, str]:
    """Digests of the functions. A NumPy energy has no trace, so its bytecode stands in."""
    energy, door = admitted.source.problem.energy, admitted.door
    kind = type(energy).__name__ if isinstance(energy, Terms) else ""
    if admitted.source.problem._on_host:
        kind = _bytecode(getattr(energy.function, "__code__", None))  # type: ignore[attr-defined]
    return {
        "energy or start": digest_of(kind, door.digest("energy", "start")),
        "move": door.digest("move"),
        "schedule": door.digest("schedule"),
    }


def fingerprint(admitted: Admitted) -> dict[str, Any]:
    """What can be known of the grid's functions."""
    dtype, model = admitted.grid.dtype, to_host(start.model_of(admitted.grid))
    energies = bounded_jit(_energies)(model, bounded_jit(_probe_states, 1)(dtype, model))
    values = {"energies": energies, "proposal": bounded_jit(_propose, 1)(dtype, model)}
    return {"tracer": _tracer(), "code": _code(admitted), **_plain(values, dtype)}


def _history(admitted: Admitted, steps: int) -> list[Any]:
    """The temperature at points across the first `steps` steps."""
    grid = admitted.grid
    history: list[Any] = _plain(sample(grid._schedule, steps, grid.steps)[1], grid.dtype)
    return history[: steps and None]


def labelled(result: "Result", admitted: Admitted) -> "Result":
    """The result with the user's own grid, and a record of what its functions were in the run."""
    record = {"code": _code(admitted), "x64": is_x64(), "doubts": admitted.doubts}
    return evolve(result, grid=admitted.source, _record=json.dumps(record))


def record_of(result: "Result", known: tuple[Admitted, Any] | None = None) -> dict[str, Any]:
    """All that is stored beside the arrays. `known` is the run's grid and its fingerprint."""
    run = json.loads(result._record)
    if result.grid is None:
        return dict(run)
    record: dict[str, Any] = {
        "settings": result.settings,
        "versions": versions(),
        "notes": result.notes,
    }
    with jax.enable_x64(run["x64"]):
        admitted, now = known or (None, {"code": {}})
        with contextlib.suppress(Exception):  # An edit may have broken the function since.
            if admitted is None:
                admitted = admission.traced(result.grid)
                now = fingerprint(admitted)
        # Values of a function that has been edited since the run would be another function's.
        same = {name for name, digest in run["code"].items() if now["code"].get(name) == digest}
        record["fingerprint"] = {
            "tracer": _tracer(),
            "code": run["code"],
            "energies": now["energies"] if "energy or start" in same else None,
            "proposal": now["proposal"] if "move" in same else None,
        }
        unchanged = admitted is not None and "schedule" in same
        record["temperatures"] = _history(admitted, result.steps) if unchanged else None  # type: ignore[arg-type]
    return record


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


def _holds_energies(admitted: Admitted, chains: Chain) -> bool:
    """Whether most of a few stored states have the energies that are stored with them."""
    grid, model = admitted.grid, to_host(start.model_of(admitted.grid))
    chosen = np.linspace(0, len(chains.x) - 1, _PROBES).astype(int)
    states, stored = np.asarray(chains.x)[chosen], np.asarray(chains.energy)[chosen].tolist()
    evaluate, eps = (
        functools.partial(bounded_jit(_energies), model),
        float(np.finfo(grid.dtype).eps),
    )
    now = np.asarray(evaluate(states)).tolist()
    if all(map(mismatch.is_close, stored, now, [eps] * _PROBES)):
        return True
    step = admission.typical_step(grid)
    around = np.stack([_trial_states.around(grid.problem, one, step) for one in states], axis=1)
    nearby = np.transpose([evaluate(one) for one in around]).tolist()
    return 2 * sum(map(mismatch.is_among, stored, nearby, [eps] * _PROBES)) > _PROBES


def _faults(
    result: "Result", admitted: Admitted, now: dict[str, Any], new_schedule: bool
) -> Iterator[list[str]]:
    """How the run behind `result` differs from the grid: the most telling kind of fault first."""
    record, grid = record_of(result), admitted.source
    then, ignored = record["fingerprint"], (*_HARMLESS, *["schedule"] * new_schedule)
    old, new = ({"cooperation": None, **one} for one in (record["settings"], settings(grid)))
    yield _differences(old, new, "", ignored)
    traced_alike = then["tracer"] == now["tracer"]
    changed = [name for name in now["code"] if then["code"].get(name) != now["code"][name]]
    if traced_alike:
        yield [f"the code of the {name} has changed" for name in changed if name not in ignored]
    for name, fault in _VALUES.items():
        if then[name] is not None and not _close(then[name], now[name], grid.dtype):
            yield [fault]
    if then["proposal"] is None and not traced_alike:
        yield ["its move was edited between the run and the save"]
    if not _holds_energies(admitted, result._chains):
        yield ["the energy gives other values at its states than those stored with them"]
    if result.steps > grid.steps:
        yield [f"it has taken {result.steps:,} steps, and the grid has only {grid.steps:,}"]
    if record["temperatures"] is None:
        if "schedule" in changed or _differences(old, new, "", ("unroll",)):
            yield ["its schedule was edited after the run"]
        return
    had, has = np.array([record["temperatures"], _history(admitted, result.steps)], float)
    if not np.allclose(had, has, rtol=1e-5, atol=0):
        faults = [
            f"its {result.steps:,} steps had other temperatures (a geometric or linear schedule "
            "stretches with the steps; to add steps, resume with schedules.join([old, new], "
            f"steps=[{record['settings']['steps']}]), or begin anew from starts=result.x)"
        ]
        if grid._schedule is not grid.schedule and grid.cooperation is not None:
            faults.append(f"a population also needs a multiple of {grid.cooperation.every} steps")
        yield faults


_VALUES = {
    "energies": "the energy gives other values, or the chains start elsewhere",
    "proposal": "the move proposes other values",
}


def check_continues(
    result: "Result", admitted: Admitted, source: str, *, new_schedule: bool, known: Any = None
) -> None:
    """Refuse unless the steps of `result` are the first steps of the grid."""
    for faults in filter(
        None, _faults(result, admitted, known or fingerprint(admitted), new_schedule)
    ):
        raise ValueError(f"{source} comes from another grid: {'; '.join(faults)}")


def as_begun(grid: Grid, earlier: "Result") -> Grid:
    """The grid with the container that `earlier` has, if that is the one for a length of 1.

    Files from before `pairwise` measured the bond length have that container, whatever the bond.
    """
    problem = grid.problem
    if problem._defaults is None or problem._defaults.length is not None:
        return grid
    given = {"x0": problem.x0, "bounds": problem.bounds}
    unit = dataclasses.replace(problem._defaults, length=1.0).complete(problem.energy, given)
    try:
        older = grid.replace(problem=problem.replace(**unit, minimum=problem.minimum))
    except ValueError:  # The start does not fit.
        return grid
    stored, own, other = (
        [one["problem"][name] for name in given]
        for one in (earlier.settings, settings(grid), settings(older))
    )
    return older if own != stored == other else grid
